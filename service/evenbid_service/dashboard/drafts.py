"""A campaign as it stands in the form, checked as a save would check it. Nothing is stored."""

from contextlib import closing
from typing import Any

from evenbid_service.campaigns.catalog import Catalog, edited
from evenbid_service.campaigns.checks import check_time_zone
from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.config.campaign_warnings import campaign_warnings
from evenbid_service.config.checks import check_campaign
from evenbid_service.config.service import ServedCampaign, ServiceConfig
from evenbid_service.setup import Setup
from evenbid_solver.errors import InvalidKeys
from evenbid_solver.io.config import validate

_WHERE = "the form"


def drafted(
    config: ServiceConfig, saved: StoredCampaign | None, now_s: float, keys: dict[str, Any]
) -> StoredCampaign:
    """The saved campaign with `keys` changed, or a new one made of them. Its books are not consulted."""
    if saved:
        return edited(saved, keys, lambda old, new: check_campaign(new, config, _WHERE, unless_in=old), now_s)
    campaign = validate(ServedCampaign, keys, _WHERE)
    check_campaign(campaign, config, _WHERE)
    return StoredCampaign(definition=campaign)


def warnings_of(campaign: ServedCampaign, config: ServiceConfig) -> list[str]:
    """Without the campaign's name, which the page shows already."""
    return [text.removeprefix(f"campaign {campaign.id!r}: ") for text in campaign_warnings(campaign, config)]


def check_draft(setup: Setup, now_s: float, campaign_id: str, keys: dict[str, Any]) -> dict[str, Any]:
    with closing(setup.open_store(lambda: now_s)) as store:
        saved = Catalog(store, lambda: now_s).get(campaign_id) if campaign_id else None
        campaign = drafted(setup.config, saved, now_s, keys).definition
        if saved:
            check_time_zone(saved.definition, campaign, store, now_s, _WHERE)
        elif store.campaign(campaign.id):
            problem = "a campaign has this name already; choose another"
            raise InvalidKeys(problem, [(("id",), problem)])
    return {"warnings": warnings_of(campaign, setup.config)}
