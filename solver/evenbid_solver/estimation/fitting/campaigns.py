"""Fit each campaign of a log, and make a configuration of them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.errors import EvenbidError
from evenbid_solver.estimation.fitting.arrivals import Arrivals, fit_arrivals
from evenbid_solver.estimation.fitting.evidence import Rows
from evenbid_solver.estimation.fitting.named_laws import rounded
from evenbid_solver.estimation.fitting.refitting import (
    MarketChange,
    market_change,
    rows_by_campaign,
    rows_by_source,
)
from evenbid_solver.estimation.fitting.sources import SourceFit, chunks, fit_source
from evenbid_solver.io.config import validate
from evenbid_solver.io.reading import AuctionLog
from evenbid_solver.model.campaign import Auction, Campaign
from evenbid_solver.model.fields import Identifier, Model, Positive, Seconds, TimeZone
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import Market
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM, MAX_AMOUNT

MOST_SOURCES = 32
_LEAST_ROWS_FOR_A_LAW = 30
_ASSUMED_SPAN_S = 86400.0
_PLACEHOLDER_SHARE = 0.1


class FitSettings(Model):
    """What a log does not say. Each field is a flag of `evenbid fit`."""

    campaign: Identifier | None = None
    budget: Positive | None = None
    duration: Seconds = 7 * 86400.0
    max_bid: Positive | None = None
    auction: Auction | None = None
    log_duration: Seconds | None = None
    sample: Positive | None = None
    time_zone: TimeZone = "UTC"


@dataclass(frozen=True)
class CampaignFit:
    """A fitted campaign, and how each part of it came about."""

    campaign: Campaign
    rows: int
    covered_s: float
    sources: dict[str, SourceFit]
    notes: list[str]
    change: MarketChange | None = None
    """What the fit changes, where the campaign existed."""


def fit_log(
    log: AuctionLog,
    settings: FitSettings,
    progress: Callable[[int, int], None] = lambda done, total: None,
    existing: Sequence[Campaign] | None = None,
) -> list[CampaignFit]:
    """`progress` is told the rows fitted so far, and their total. The result depends on no random state.

    With `existing`, the rows are fitted to those campaigns and their sources.
    """
    if settings.sample is not None and not 1e-12 <= settings.sample <= 1:
        raise EvenbidError("--sample is the share of auctions that the log holds; give at most 1, as in 0.01")
    everything = np.arange(log.rows, dtype=np.int32)
    campaigns = _grouped(everything, log.campaign, log.campaign_ids, settings.campaign or "fitted")
    notes: list[str] = []
    olds = {campaign.id: campaign for campaign in existing or ()}
    if existing is not None:
        campaigns = rows_by_campaign(campaigns, existing, settings.campaign, notes)
    elif settings.campaign:
        if settings.campaign not in campaigns:
            known = ", ".join(list(campaigns)[:20])
            raise EvenbidError(f"the log has no campaign {settings.campaign!r}; choose one of: {known}")
        campaigns = {settings.campaign: campaigns[settings.campaign]}
    del everything
    done, total = 0, sum(map(len, campaigns.values()))

    def advance(rows: int) -> None:
        nonlocal done
        done += rows
        progress(done, total)

    fits = {
        id_: _fit_campaign(log, id_, rows, settings, advance, olds.get(id_))
        for id_, rows in campaigns.items()
    }
    fitted = [fit for fit in fits.values() if fit]
    if not fitted:
        raise EvenbidError(
            "the log has no price and no win, so it sets no bound on prices; bid higher for a while"
        )
    notes += (f"campaign {id_!r} has no price and no win: left out" for id_ in fits if not fits[id_])
    fitted[0].notes.extend(notes)
    return fitted


def _grouped(
    rows: Rows, codes: NDArray[np.uint16] | None, labels: tuple[str, ...], sole: str
) -> dict[str, Rows]:
    """The rows of each label, by a valid id, in the ids' order."""
    if codes is None:
        return {sole: rows}
    own_codes = codes[rows]
    counts = sum(np.bincount(part, minlength=len(labels)) for part in chunks(own_codes))
    present = np.flatnonzero(counts)
    # One sort serves any number of labels, but a few are picked out in less memory.
    by_code = (
        np.split(rows[np.argsort(own_codes, kind="stable")], np.cumsum(counts)) if len(present) > 16 else None
    )
    groups: dict[str, Rows] = {}
    for code in sorted(present.tolist(), key=labels.__getitem__):
        stem = re.sub(r"^\.\.?$|/", "_", " ".join(labels[code].split()))
        stem = "".join(filter(str.isprintable, stem))[:64].strip() or (
            sole if len(present) == 1 else "unlabelled"
        )
        ids = (stem if not copy else f"{stem[:58].strip()}-{copy + 1}" for copy in range(len(groups) + 1))
        groups[next(id_ for id_ in ids if id_ not in groups)] = (
            by_code[code] if by_code else rows if len(present) == 1 else rows[own_codes == code]
        )
    return groups


def _fit_campaign(
    log: AuctionLog,
    id_: str,
    rows: Rows,
    settings: FitSettings,
    advance: Callable[[int], None],
    old: Campaign | None,
) -> CampaignFit | None:
    if old:
        kept = {"budget": old.budget, "max_bid": old.max_bid, "duration": np.ptp(old.flight(0.0)).item()}
        settings = settings.model_copy(
            update={"time_zone": old.time_zone}
            | {key: value for key, value in kept.items() if key not in settings.model_fields_set}
        )
    arrivals = _arrivals(log, rows, settings, old.traffic if old else None)
    groups = _grouped(rows, log.source, log.source_ids, "default")
    notes = list(arrivals.notes)
    if old:
        groups = rows_by_source(groups, old, notes)
    notes += _like_ids(groups)
    if log.time_s is not None and len(groups) > 1:
        notes += _part_timers(log.time_s, groups)
    if len(groups) > MOST_SOURCES and not old:
        by_size = sorted(groups, key=lambda source: (source == "other", -len(groups[source])))
        smallest = by_size[MOST_SOURCES - 1 :]
        groups["other"] = np.sort(np.concatenate([groups.pop(source) for source in smallest]))
        notes.append(f"the {len(smallest)} smallest sources are merged as 'other'")
    fits = {}
    # A log's minimums to win look like second prices, so only an auction column outranks a first price.
    old_sources = old.sources if old and log.first_price is None else ()
    stated = {each.id for each in old_sources if each.auction == "first_price"}
    for source, own in groups.items():
        auction = settings.auction or ("first_price" if source in stated else None)
        fits[source] = fit = fit_source(log, own, auction)
        auctions = (
            len(own) if log.weight is None else sum(log.weight[part].sum(dtype=float) for part in chunks(own))
        )
        fit.keys["rate"] = rounded(auctions / (settings.sample or 1) / arrivals.traffic_s, 5)
        advance(len(own))
    if not any(fit.price for fit in fits.values()):
        return None
    _lend_laws(fits)
    if len(fits) > 1 and not old and not log.sources_are_exchanges:
        notes.append(
            "for OpenRTB, give each source a match table: without one, the first takes every request"
        )
    keys = _campaign_keys(id_, fits, arrivals, settings)
    campaign = validate(Campaign, keys, "the fitted campaign")
    if settings.budget is None:
        campaign = campaign.model_copy(update={"budget": _placeholder_budget(campaign, settings.duration)})
        notes.append(
            "the budget is a placeholder, a tenth of the whole market's cost; set yours with --budget"
        )
    change = market_change(campaign, old, log, not arrivals.is_assumed) if old else None
    if old and old.traffic and not campaign.traffic:
        notes.append("the log shows no traffic profile, so the campaign keeps its own")
    return CampaignFit(campaign, sum(map(len, groups.values())), arrivals.covered_s, fits, notes, change)


def _arrivals(
    log: AuctionLog, rows: Rows, settings: FitSettings, known_profile: Sequence[float] | None
) -> Arrivals:
    if settings.log_duration:
        return Arrivals(settings.log_duration, settings.log_duration)
    if log.time_s is not None:
        chosen = slice(None) if len(rows) == log.rows else rows
        zone = {"dates": settings.time_zone, "time_of_day": "UTC", "elapsed": None}[log.clock]
        weight = None if log.weight is None else log.weight[chosen]
        profile = known_profile if log.clock == "dates" else None
        if found := fit_arrivals(log.time_s[chosen], weight, zone, profile):
            if log.clock != "dates":
                reading = "times of day" if zone else "seconds"
                found.notes.append(
                    f"the times have no date, and as {reading} they cover "
                    f"{found.covered_s / 3600:,.4g} hours; if that is wrong, give --log-duration"
                )
            return found
    note = "the log has no times, so the rates are a guess that it covers one day; give --log-duration"
    return Arrivals(_ASSUMED_SPAN_S, _ASSUMED_SPAN_S, notes=[note], is_assumed=True)


def _like_ids(ids: dict[str, Rows]) -> Iterator[str]:
    alike = defaultdict(list)
    for id_ in ids:
        alike[unicodedata.normalize("NFKC", id_).casefold().strip(".,")].append(id_)
    for spellings in alike.values():
        if len(spellings) > 1:
            yield f"{' and '.join(map(repr, spellings))} are separate sources; if they are one, respell"


def _part_timers(time_s: Floats, groups: dict[str, Rows]) -> Iterator[str]:
    ends = {source: (time_s[own].min(), time_s[own].max()) for source, own in groups.items()}
    whole_s = np.ptp(list(ends.values()))
    brief = [id_ for id_, own in groups.items() if len(own) > 100 and np.ptp(ends[id_]) < 0.8 * whole_s]
    if brief:
        named = ", ".join(map(repr, brief[:10]))
        yield f"rates are means over the whole log, though only part of it has rows of {named}"


def _lend_laws(fits: dict[str, SourceFit]) -> None:
    """A source with next to no evidence takes the law of the source with most."""
    told = {source: sum(fit.evidence.values()) for source, fit in fits.items() if fit.price}
    lender = max(told, key=told.__getitem__)
    for source, fit in fits.items():
        if fit.price is None or told[source] < _LEAST_ROWS_FOR_A_LAW <= told[lender]:
            fit.price, fit.held_out, fit.unknown = fits[lender].price, None, []
            fit.notes = [f"its own rows say too little of the price, so it has the law of {lender!r}"]


def _campaign_keys(
    id_: str, fits: dict[str, SourceFit], arrivals: Arrivals, settings: FitSettings
) -> dict[str, Any]:
    sources = [{"id": source, "price": fit.price, **fit.keys} for source, fit in fits.items()]
    # Rates that vary by request are there to be bid on. A source with none would then be worth nothing.
    if any("conversion_rates" in keys for keys in sources) and all(
        keys.get("conversion_rate") or "conversion_rates" in keys for keys in sources
    ):
        sources = [keys | {"impression_value": 0.0, "conversion_value": 1.0} for keys in sources]
    return {
        "id": id_,
        "budget": settings.budget or 1.0,
        "duration": settings.duration,
        "max_bid": settings.max_bid
        or rounded(min(max(fit.top_price for fit in fits.values()), 1e9), 12)
        or 1.0,
        "time_zone": settings.time_zone,
        "traffic": arrivals.traffic,
        "source": sources,
    }


def _placeholder_budget(campaign: Campaign, duration_s: float) -> float:
    market = Market(campaign)
    cost_cpm = sum(segment.share * float(segment.outcome(campaign.max_bid)[1]) for segment in market.segments)
    cost = cost_cpm / IMPRESSIONS_PER_CPM * market.rate * duration_s
    return float(np.clip(rounded(_PLACEHOLDER_SHARE * cost, 2), 0.01, MAX_AMOUNT))
