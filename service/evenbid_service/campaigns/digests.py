"""Digests of a campaign's keys, by which a later load of the file tells which of them were edited."""

from collections.abc import Mapping
from hashlib import blake2b
from typing import Any

import orjson

from evenbid_service.config.service import ServedCampaign

Digests = Mapping[str, str]

# Digests are stored, so a key that a release adds must not change them: it counts only where it differs from
# its default. These keys of each table date from format 1, whose digests cover their defaults too.
_FIRST_KEYS = {
    table: frozenset(keys.split())
    for table, keys in {
        "campaign": "id budget start end duration max_bid notice_window max_overspend overspend_penalty "
        "learn policy objective max_cpm max_cpa daily_cap time_zone traffic hours source creative seat",
        "objective": "kind of goal zero_cost",
        "source": "id rate auction price floor floors soft_floor impression_value conversion_rate "
        "conversion_rates conversion_value match",
        "price": "law mean median sigma scale shape low high prices counts probabilities",
        "conversion_rates": "conversion_rate share price",
        "match": "exchanges formats sizes countries device_types domains bundles blocked_domains "
        "blocked_bundles segments deals open_auction_only",
        "creative": "id format width height markup native adomain adid bundle cat cattax attr apis language "
        "secure mimes duration protocol",
        "native": "link title images data impression_trackers click_trackers",
        "images": "type url width height",
    }.items()
}


def digest(value: object) -> str:
    return blake2b(orjson.dumps(value, option=orjson.OPT_SORT_KEYS), digest_size=8).hexdigest()


def key_digests(campaign: ServedCampaign) -> dict[str, str]:
    whole, given = (campaign.model_dump(mode="json", exclude_defaults=sparse) for sparse in (False, True))
    return {key: digest(value) for key, value in _lasting("campaign", whole, given).items()}


def _lasting(table: str, whole: Any, given: Any) -> Any:
    """`whole` less the later keys that `given`, its dump without defaults, leaves out."""
    if isinstance(whole, dict):
        first, given = _FIRST_KEYS.get(table, frozenset()), given or {}
        return {
            key: _lasting(key, value, given.get(key))
            for key, value in whole.items()
            if key in first or key in given
        }
    if isinstance(whole, list) and whole and isinstance(whole[0], dict):
        return [_lasting(table, *pair) for pair in zip(whole, given or [None] * len(whole), strict=True)]
    return whole
