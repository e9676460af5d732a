"""What a change to a campaign must satisfy, given the campaign's books."""

from collections.abc import Callable
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from evenbid_service.campaigns.catalog import Check
from evenbid_service.config.checks import check_campaign
from evenbid_service.config.service import ServedCampaign, ServiceConfig
from evenbid_service.ledger.store import MoneyStore
from evenbid_solver.errors import InvalidKeys

_QUARTER_HOUR_S = 900
"""Every zone's days begin on one."""


def change_check(config: ServiceConfig, books: MoneyStore, clock: Callable[[], float], where: str) -> Check:
    def check(old: ServedCampaign, new: ServedCampaign) -> None:
        check_campaign(new, config, where, unless_in=old)
        check_time_zone(old, new, books, clock(), where)

    return check


def check_time_zone(
    old: ServedCampaign, new: ServedCampaign, books: MoneyStore, now_s: float, where: str
) -> None:
    """The ledger files spend under the local date, so a zone with another date would reopen today's cap."""

    def dates(at_s: float) -> list[int]:
        return [datetime.fromtimestamp(at_s, ZoneInfo(each.time_zone)).toordinal() for each in (old, new)]

    if new.daily_cap is None or len(set(dates(now_s))) == 1:
        return
    spent = any(row.spent_nanos for row in books.spend_by_day(old.id) if row.day >= min(dates(now_s)))
    if not (spent or books.balances([old.id])[old.id].held_nanos):
        return
    first_s = (int(now_s) // _QUARTER_HOUR_S + 1) * _QUARTER_HOUR_S
    moments_s = range(first_s, first_s + 86400, _QUARTER_HOUR_S)
    if agreed_s := next((at_s for at_s in moments_s if len(set(dates(at_s))) == 1), None):
        agreed = datetime.fromtimestamp(agreed_s, UTC)
        cure = f"change it when both have the same date, next at {agreed:%H:%M} UTC"
    else:
        cure = "go by way of a zone that lies between them"
    problem = (
        f"the date in {new.time_zone} is not the date in {old.time_zone}, so today's daily_cap could be "
        f"spent again; {cure}"
    )
    raise InvalidKeys(f"{where}: campaign {old.id!r}, key time_zone: {problem}", [(("time_zone",), problem)])
