"""How far a fitted law can be trusted: on rows that it has not seen, and at prices that no row reached."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from evenbid_solver.estimation.fitting.evidence import ABOVE, AT_MOST, EXACT, Evidence, likeliest_cdf
from evenbid_solver.estimation.fitting.price_law import fit_bands
from evenbid_solver.model.laws import Floats, make_law

_BID_GROUPS = 10
_SPREAD_SHARE = 0.01
_LEAST_AT_RISK = 0.05
_LEAST_UNKNOWN_SHARE = 0.01
_LEAST_GAP_SHARE = 0.15


@dataclass(frozen=True)
class HeldOut:
    """The whole fit, repeated without some rows and then tried on them."""

    rows: int
    chosen_by: str
    log_likelihood: float
    """Per row, on the grid of prices: compare it with `log_likelihood_of`, not across sources."""
    log_likelihood_of: dict[str, float]
    largest_gap: float
    """Between the predicted and the observed chance of a win."""
    chance_gap: float
    """The gap that chance alone passes about one time in twenty."""
    bids: list[float]
    predicted: list[float]
    observed: list[float]


@dataclass(frozen=True)
class Unknown:
    """Prices within which no row tells one from another. `share` of the market lies there."""

    low: float
    high: float | None
    share: float


def hold_out(training: list[Evidence], held: list[Evidence], chosen_by: str) -> HeldOut:
    """Both lists have one entry for each band of conversion rate."""
    whole, fits = fit_bands(training)
    pairs = [(band, fit.cdf) for band, fit in zip(held, fits, strict=True) if band.rows]
    pooled = Evidence(held[0].grid, np.sum([band.counts for band in held], axis=0))
    exact, at_most, _ = pooled.counts.sum(axis=1)
    sees_prices = exact > at_most / 2
    bids, predicted, observed = _by_price(pairs) if sees_prices else _by_bid(pooled, pairs)
    spread = 1.36 if sees_prices else 1.4 * np.sqrt(len(bids))
    rows = pooled.rows
    return HeldOut(
        rows=int(rows),
        chosen_by=chosen_by,
        log_likelihood=sum(_score(band, cdf) for band, cdf in pairs) / rows,
        log_likelihood_of={
            law.law: _score(pooled, make_law(law).cdf(pooled.grid.knots)) / rows for law in whole.named
        },
        largest_gap=float(np.abs(observed - predicted).max(initial=0)),
        chance_gap=float(min(1, spread * np.sqrt(1 / rows + 1 / sum(band.rows for band in training)))),
        bids=bids.tolist(),
        predicted=predicted.tolist(),
        observed=observed.tolist(),
    )


def _score(held: Evidence, cdf: Floats) -> float:
    """A little of every law is spread over all cells, or one price new to a histogram would decide."""
    even = np.linspace(0, 1, len(cdf) + 2)[1:-1]
    return held.log_likelihood(cdf + _SPREAD_SHARE * (even - cdf))


def _by_price(pairs: list[tuple[Evidence, Floats]]) -> tuple[Floats, Floats, Floats]:
    """F as fitted and as estimated afresh, each band counting only at prices where it has rows to show."""
    knots = pairs[0][0].grid.knots
    predicted, excess, shown = np.zeros(len(knots)), np.zeros(len(knots)), np.zeros(len(knots), bool)
    rows = sum(band.rows for band, _ in pairs)
    for band, cdf in pairs:
        exact, at_most, above = band.counts / band.rows
        lost_below, hidden_above = above.cumsum() - above, at_most[::-1].cumsum()[::-1] - at_most
        at_risk, passed = np.cumsum((exact + above)[::-1])[::-1], np.cumsum(exact + at_most)
        known = ((at_risk > _LEAST_AT_RISK) | (lost_below == 0)) & (
            (passed > _LEAST_AT_RISK) | (hidden_above == 0)
        )
        predicted += band.rows / rows * cdf
        excess += band.rows / rows * known * (likeliest_cdf(band) - cdf)
        shown |= known & band.informed
    return knots[shown], predicted[shown], (predicted + excess)[shown].clip(0, 1)


def _by_bid(pooled: Evidence, pairs: list[tuple[Evidence, Floats]]) -> tuple[Floats, Floats, Floats]:
    """Win rates in groups of like bids, for logs that show few prices."""
    if pooled.counts[EXACT].any():
        # Rows that were told the price have left their bids, so the bids that remain are no fair sample.
        bids, predicted, observed = _by_price(pairs)
        middles = np.unique(((np.arange(_BID_GROUPS) + 0.5) / _BID_GROUPS * len(bids)).astype(int))[
            : len(bids)
        ]
        return bids[middles], predicted[middles], observed[middles]
    made = pooled.counts.sum(axis=0)
    expected = np.sum([band.counts.sum(axis=0) * cdf for band, cdf in pairs], axis=0)
    group = ((made.cumsum() - made / 2) / made.sum() * _BID_GROUPS).astype(int)
    sizes = np.bincount(group, made)
    bids, predicted, observed = (
        np.bincount(group, total)[sizes > 0] / sizes[sizes > 0]
        for total in (made * pooled.grid.knots, expected, pooled.counts[AT_MOST])
    )
    return bids, predicted, observed


def unknown_ranges(evidence: Evidence, cdf: Floats) -> list[Unknown]:
    """Below the lowest bid or floor, between bids that are far apart, and above the highest bid."""
    at = np.flatnonzero(evidence.informed).tolist()
    knots, (exact, at_most, above) = evidence.grid.knots.tolist(), evidence.counts
    ranges = []
    if at_most[at[0]] and cdf[at[0]] >= _LEAST_UNKNOWN_SHARE:
        ranges.append(Unknown(0.0, knots[at[0]], float(cdf[at[0]])))
    for low, high in pairwise(at):
        if not exact[high] and cdf[high] - cdf[low] >= _LEAST_GAP_SHARE:
            ranges.append(Unknown(knots[low], knots[high], float(cdf[high] - cdf[low])))
    if evidence.counts[ABOVE, at[-1]] or (above.any() and cdf[at[-1]] < 1 - _LEAST_UNKNOWN_SHARE):
        ranges.append(Unknown(knots[at[-1]], None, float(1 - cdf[at[-1]])))
    return ranges
