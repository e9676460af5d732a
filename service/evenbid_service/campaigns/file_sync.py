"""Bringing the configuration file's campaigns into the ledger.

Key by key, the latest change wins: a key edited in the file since it was last loaded replaces the
stored one, and every other key keeps what the admin API set.
"""

from functools import partial
from hashlib import blake2b
from pathlib import Path
from typing import Any

import orjson

from evenbid_service.campaigns.catalog import CampaignConflict, Catalog, redefined
from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.config.service import ServedCampaign, ServiceConfig
from evenbid_service.files import read_cache, write_atomically

_FLIGHT_KEYS = {"start", "end", "duration"}


def sync_file(config: ServiceConfig, where: str, catalog: Catalog, state_dir: Path) -> None:
    """Store the file's campaigns. If any of them is refused, none is changed."""
    known = catalog.all()
    edited = [
        campaign
        for campaign in config.campaigns
        if (stored := known.get(campaign.id)) is None or merged(campaign, where, stored) != stored
    ]
    for campaign in edited:
        if campaign.id not in known:
            try:
                catalog.create(StoredCampaign(definition=campaign, file_digests=_digests(campaign)))
                continue
            except CampaignConflict:
                pass  # Another service is loading the same file.
        catalog.update(campaign.id, partial(merged, campaign, where))

    # Only this service's own earlier file counts: other services may load other files into one ledger.
    roll_path = state_dir / "file-campaigns.json"
    listed = dict.fromkeys((campaign.id for campaign in config.campaigns), True)
    for campaign_id in (read_cache(roll_path).keys() - listed.keys()) & known.keys():
        catalog.update(campaign_id, _left_file)
    write_atomically(roll_path, orjson.dumps(listed))


def merged(campaign: ServedCampaign, where: str, stored: StoredCampaign) -> StoredCampaign:
    digests, earlier = _digests(campaign), stored.file_digests or {}
    edited = {key for key, digest in digests.items() if earlier.get(key) != digest}
    if edited & _FLIGHT_KEYS:
        edited |= _FLIGHT_KEYS
    if edited:
        keys = {key: value for key, value in _keys(campaign).items() if key in edited}
        definition = redefined(stored.definition, keys, f"{where}, with the admin API's changes")
        stored = stored.changed(definition=definition, file_digests=digests)
    return stored.changed(status="active", left_file=False) if stored.left_file else stored


def _left_file(stored: StoredCampaign) -> StoredCampaign:
    return stored.changed(status="archived", left_file=True) if stored.status == "active" else stored


def _keys(campaign: ServedCampaign) -> dict[str, Any]:
    return campaign.model_dump(mode="json")


def _digests(campaign: ServedCampaign) -> dict[str, str]:
    return {
        key: blake2b(orjson.dumps(value, option=orjson.OPT_SORT_KEYS), digest_size=8).hexdigest()
        for key, value in _keys(campaign).items()
    }
