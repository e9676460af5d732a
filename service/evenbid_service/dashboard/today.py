"""What each campaign has bought today, by its own time zone."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.ledger import ReportStore
from evenbid_service.reporting.report import build_report, figures


@dataclass(frozen=True, slots=True)
class Today:
    """Spend is in currency units."""

    spent: float = 0.0
    impressions: float = 0
    clicks: int = 0


def read_today(store: ReportStore, campaigns: Iterable[StoredCampaign], now_s: float) -> dict[str, Today]:
    """By id, for those that have bought anything."""
    ids_by_day: dict[int, list[str]] = {}
    for campaign in (stored.definition for stored in campaigns):
        day = datetime.fromtimestamp(now_s, ZoneInfo(campaign.time_zone)).toordinal()
        ids_by_day.setdefault(day, []).append(campaign.id)
    today = {}
    for day, ids in ids_by_day.items():
        for (id_,), measures in build_report(store, ["campaign"], ids, day, day).items():
            row = figures(measures)
            today[id_] = Today(row["spent"], row["impressions"], row["clicks"])
    return today
