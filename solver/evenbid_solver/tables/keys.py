"""Which files serve a campaign. Campaigns with one model share a folder, whatever their ids and dates."""

import hashlib
import math
from collections.abc import Mapping
from pathlib import Path

import orjson

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import flight_auctions, total_rate
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM

FLUID = "fluid"
_METHOD = 1
"""Raise this when the solver's results change, so that older tables are solved again."""


def fingerprint(campaign: Campaign) -> str:
    """A digest of all that V depends on. Rates count only as shares of their sum."""
    rate = total_rate(campaign) or 1.0
    model: list[object] = [_METHOD, campaign.max_bid, campaign.overspend_penalty]
    for source in campaign.sources:
        model += [f"{(source.rate or 0) / rate:.10e}", source.model_dump(exclude={"id", "match", "rate"})]
    if campaign.objective.kind != "value":
        model += [campaign.objective.model_dump(), campaign.budget, f"{flight_auctions(campaign):.10e}"]
    return hashlib.blake2b(orjson.dumps(model, option=orjson.OPT_SORT_KEYS), digest_size=12).hexdigest()


def tables_folder(state_dir: Path) -> Path:
    return state_dir / "tables"


def has_table(campaign: Campaign, fluid: Mapping[str, Floats]) -> bool:
    """Whether the campaign asks for a table, and has anything to win."""
    return campaign.policy == "auto" and bool(fluid["curve"][1, -1] > 0)


def table_extent(campaign: Campaign, fluid: Mapping[str, Floats]) -> tuple[str, float]:
    """The name of the campaign's table, and its top budget in CPM: a power of 2, or the market's bound."""
    power, bound_cpm = math.ceil(math.log2(campaign.budget * IMPRESSIONS_PER_CPM)), float(fluid["bound"][0])
    return (f"table{power}", 2.0**power) if 2.0**power < bound_cpm else ("table", bound_cpm)
