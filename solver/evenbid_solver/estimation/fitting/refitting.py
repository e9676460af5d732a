"""Fit a log to campaigns that exist: which rows are whose, and which keys a fit may change."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evenbid_solver.errors import EvenbidError
from evenbid_solver.estimation.fitting.evidence import Rows
from evenbid_solver.io.reading import AuctionLog
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.market import bands_without_laws
from evenbid_solver.wording import listed


@dataclass
class MarketChange:
    """New values for keys of a campaign, and of its sources by id. None removes a key."""

    keys: dict[str, Any] = field(default_factory=dict)
    sources: dict[str, dict[str, Any]] = field(default_factory=dict)


def rows_by_campaign(
    groups: dict[str, Rows], existing: Sequence[Campaign], chosen: str | None, notes: list[str]
) -> dict[str, Rows]:
    """Campaigns go by id. A log of one campaign goes to the chosen one, or the only one, whatever its id."""
    if not (ids := [campaign.id for campaign in existing]):
        raise EvenbidError("there is no campaign to update; fit to a new file, and copy its campaign over")
    if chosen and chosen not in ids:
        raise EvenbidError(f"there is no campaign {chosen!r} to update; choose one of {listed(ids)}")
    wanted = [chosen] if chosen else ids
    if len(groups) == len(wanted) == 1:
        return dict(zip(wanted, groups.values(), strict=True))
    if not (shared := groups.keys() & wanted):
        cure = "name one with --campaign"
        if len(groups) > 1:
            cure = "to fit all its rows to one campaign, give --columns campaign= and --campaign"
        raise EvenbidError(
            f"the log has {listed(groups)}, and the campaigns to update are {listed(wanted)}; {cure}"
        )
    if not chosen and (others := [id_ for id_ in groups if id_ not in shared]):
        notes.append(f"the log's {listed(others)} is no campaign here, and is left out")
    return {id_: rows for id_, rows in groups.items() if id_ in shared}


def _source_for(label: str, campaign: Campaign) -> str | None:
    """The source with the label as its id, or else as the only source that matches that exchange."""
    folded, sources = label.casefold(), campaign.sources
    for found in (
        [source for source in sources if source.id == label],
        [source for source in sources if source.id.casefold() == folded],
        [each for each in sources if folded in map(str.casefold, getattr(each.match, "exchanges", ()))],
    ):
        if len(found) == 1:
            return found[0].id
    return None


def rows_by_source(groups: dict[str, Rows], campaign: Campaign, notes: list[str]) -> dict[str, Rows]:
    """An only source that no label names takes all the rows."""
    owners = {label: _source_for(label, campaign) for label in groups}
    ids = [source.id for source in campaign.sources]
    if not any(owners.values()):
        if len(ids) > 1:
            raise EvenbidError(
                f"campaign {campaign.id!r} has the sources {listed(ids)}, but the log has {listed(groups)}; "
                "give it a source column with their ids or exchanges, as in --columns source=Exchange"
            )
        owners = dict.fromkeys(groups, ids[0])
    if strays := [label for label in groups if not owners[label]]:
        notes.append(f"the rows of {listed(strays)} belong to no source of the campaign, and are left out")
    if idle := [id_ for id_ in ids if id_ not in owners.values()]:
        notes.append(f"the log has no rows of source {listed(idle)}, which stays as it was")
    return {
        id_: np.sort(np.concatenate([rows for label, rows in groups.items() if owners[label] == id_]))
        for id_ in ids
        if id_ not in idle
    }


def market_change(fitted: Campaign, old: Campaign, log: AuctionLog, has_times: bool) -> MarketChange:
    """Only what the log has evidence of changes. What a win is worth is the user's to say, and stays."""
    change = MarketChange({"traffic": fitted.traffic} if fitted.traffic else {})
    olds = {source.id: source for source in old.sources}
    for source in fitted.sources:
        was, new = olds[source.id], source.model_dump(exclude_none=True)
        keys = change.sources[source.id] = {"price": new["price"]}
        if has_times or was.rate is None:
            keys["rate"] = source.rate
        if source.auction != was.auction:
            keys["auction"] = source.auction
        for key, bands in bands_without_laws(was).items():
            keys[key] = [band.model_dump(exclude_none=True) for band in bands]
        if log.floor_cpm is not None:
            keys |= {key: new[key] or None for key in ("floor", "floors")}
        is_first_rate = source.conversion_rate and not was.mean_conversion_rate
        if source.mean_conversion_rate and (log.conversion_rate is not None or is_first_rate):
            keys |= {key: new[key] or None for key in ("conversion_rate", "conversion_rates")}
    return change
