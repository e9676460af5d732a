"""A fit, told in words, as JSON and as a picture."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from evenbid_solver.estimation.fitting.campaigns import CampaignFit
from evenbid_solver.estimation.fitting.refitting import MarketChange
from evenbid_solver.estimation.fitting.sources import SourceFit
from evenbid_solver.io.plotting import COLOURS, figure_file, literal
from evenbid_solver.model.campaign import Source
from evenbid_solver.model.law_specs import LawSpec
from evenbid_solver.model.laws import make_law

_MOST_PLOTTED = 9
_MOST_CHECKPOINTS = 20
_EVIDENCE = {"exact": "prices seen", "at_most": "at most a bid or floor", "above": "above a losing bid"}


def source_warnings(fit: SourceFit) -> list[str]:
    warnings = []
    for unknown in fit.unknown:
        where = f"between {unknown.low:g} and {unknown.high:g}" if unknown.high else ""
        if unknown.high is None:
            where = f"above {unknown.low:g}, the highest bid"
        elif not unknown.low:
            where = f"below {unknown.high:g}, the lowest bid or floor"
        warnings.append(
            f"the data tell nothing of prices {where}: {unknown.share:.1%} of auctions lie there, "
            "and the law's shape there is a guess"
        )
    return warnings + fit.notes


def as_text(fits: list[CampaignFit]) -> Iterator[str]:
    for fit in fits:
        traffic, hours = fit.campaign.traffic, fit.covered_s / 3600
        profile = (
            f"traffic from {min(traffic):.2f} to {max(traffic):.2f} times the mean"
            if traffic
            else "level traffic"
        )
        yield f"campaign {fit.campaign.id}: {fit.rows:,} rows over {hours:,.4g} hours, {profile}"
        yield from (f"  note: {note}" for note in fit.notes)
        for source in fit.campaign.sources:
            yield from ["", *_source_text(source, fit.sources[source.id])]


def changes_as_text(changes: dict[str, MarketChange]) -> Iterator[str]:
    for id_, change in changes.items():
        for place, keys in {"": change.keys, **change.sources}.items():
            if new := [key for key, value in keys.items() if value is not None]:
                yield f"  campaign {id_}{f', source {place}' if place else ''}: new {', '.join(new)}"


def _source_text(source: Source, fit: SourceFit) -> Iterator[str]:
    auction = source.auction.replace("_", " ")
    yield f"  source {source.id}: {fit.rows:,} rows, {source.rate:,.4g} auctions a second, {auction}"
    told = [f"{count:,} {_EVIDENCE[kind]}" for kind, count in fit.evidence.items() if count]
    yield f"    evidence     {', '.join(told) or 'none'}"
    assert source.price
    yield f"    price        {_law_text(source.price)}"
    if source.floors or source.floor:
        floors = [f"{band.floor:g} ({band.share:.0%})" for band in source.floors] or [f"{source.floor:g}"]
        yield f"    floors       {', '.join(floors)}"
    if bands := source.conversion_rates:
        laws = "each with its own law" if bands[0].price else "with one law"
        spread = f"{len(bands)} bands from {bands[0].conversion_rate:.3g} to {bands[-1].conversion_rate:.3g}"
        yield f"    conversions  mean rate {source.mean_conversion_rate:.3g}, in {spread}, {laws}"
    elif source.conversion_rate:
        yield f"    conversions  rate {source.conversion_rate:.3g}"
    if held := fit.held_out:
        yield (
            f"    held out     {held.rows:,} {held.chosen_by} rows: the chance of a win is off by at most "
            f"{held.largest_gap:.1%} (chance alone: {held.chance_gap:.1%})"
        )
        others = ", ".join(f"{law} {merit:.3f}" for law, merit in held.log_likelihood_of.items())
        yield f"                 log-likelihood a row {held.log_likelihood:.3f} ({others})"
    yield from (f"    note: {note}" for note in source_warnings(fit))


def _law_text(law: LawSpec) -> str:
    keys = law.model_dump(exclude={"law"})
    if "prices" in keys:
        return f"{law.law} of {len(keys['prices'])} prices, median {float(make_law(law).quantile(0.5)):.4g}"
    return ", ".join([law.law, *(f"{key} {value:.4g}" for key, value in keys.items())])


def as_json(fit: CampaignFit) -> dict[str, Any]:
    keys = fit.campaign.model_dump(include={"id", "budget", "duration_s", "max_bid", "time_zone", "traffic"})
    sources = [_source_json(source, fit.sources[source.id]) for source in fit.campaign.sources]
    return keys | {"rows": fit.rows, "covered_s": fit.covered_s, "sources": sources, "notes": fit.notes}


def _source_json(source: Source, fit: SourceFit) -> dict[str, Any]:
    held_out = asdict(fit.held_out) if fit.held_out else None
    if held_out:
        step = len(held_out["bids"]) // _MOST_CHECKPOINTS + 1
        held_out |= {key: held_out[key][::step] for key in ("bids", "predicted", "observed")}
    return source.model_dump(exclude={"match", "soft_floor"}) | {
        "rows": fit.rows,
        "censoring": fit.censoring,
        "evidence": fit.evidence,
        "held_out": held_out,
        "unknown": [asdict(unknown) for unknown in fit.unknown],
        "notes": source_warnings(fit),
    }


def plot(fits: list[CampaignFit], path: Path) -> None:
    """The laws of the largest sources against their held-out rows, and the traffic."""
    sources = [(f"{fit.campaign.id}: {id_}", source) for fit in fits for id_, source in fit.sources.items()]
    sources = sorted(sources, key=lambda entry: -entry[1].rows)[:_MOST_PLOTTED]
    profiles = [fit.campaign for fit in fits if fit.campaign.traffic][: len(COLOURS)]
    columns = min(len(sources), 3)
    rows = -(-len(sources) // columns) + bool(profiles)
    with figure_file(path, 9.0, 3.0 * rows) as figure:
        cells = figure.add_gridspec(rows, columns)
        for at, (title, source) in enumerate(sources):
            _plot_law(figure.add_subplot(cells[divmod(at, columns)], title=literal(title)), source)
        if profiles:
            axes = figure.add_subplot(cells[-1, :], ylabel="traffic, as a multiple of the mean")
            steps = [axes.stairs(campaign.traffic or (), baseline=None) for campaign in profiles]
            axes.set_xticks(range(0, 168, 24), ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
            axes.set(xlim=(0, 168), ylim=(0, None))
            axes.legend(steps, [literal(campaign.id) for campaign in profiles])


def _plot_law(axes: Any, fit: SourceFit) -> None:
    assert fit.price
    law = make_law(fit.price)
    top = 1.2 * min(fit.top_price or 1.0, float(law.quantile(0.995)) or 1.0)
    bids = np.linspace(0, top, 500)
    axes.plot(bids, law.cdf(bids), label=f"fitted: {fit.price.law}")
    if held := fit.held_out:
        step = len(held.bids) // 40 + 1
        axes.plot(held.bids[::step], held.observed[::step], ".", label="held-out rows")
    for at, unknown in enumerate(fit.unknown):
        axes.axvspan(
            unknown.low, unknown.high or max(top, unknown.low), color="0.9", label=None if at else "no data"
        )
    axes.set(xlim=(0, top), ylim=(0, 1.02), xlabel="bid, CPM", ylabel="chance of a win")
    axes.legend(loc="lower right")
