"""Laws that follow the data: a histogram, or a piecewise linear F with atoms.

Under the lowest informed price and over the highest, the data give only a total. A named law shapes it.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.estimation.fitting.evidence import AT_MOST, EXACT, Evidence, chances, levels
from evenbid_solver.estimation.fitting.named_laws import rounded
from evenbid_solver.model.law_specs import Cdf, Histogram
from evenbid_solver.model.laws import Floats, Law

Knots = NDArray[np.int64]
_PIECES = (8, 24, 64)
_STEPS = (4, 8, 16)
_TAIL_STEPS = np.array([1.1, 1.25, 1.5, 2, 3, 5, 10])
_HEAD_STEPS = np.array([0, 0.25, 0.5, 0.75])
_NEGLIGIBLE = 1e-7
_MOST_STEPS = 200
_TOLERANCE_NATS = 0.01


def histogram_law(evidence: Evidence, cdf: Floats, outer: Law) -> Histogram:
    informed = evidence.informed
    prices, reached = _with_tail(evidence.grid.knots[informed], cdf[informed], outer)
    counts = np.diff(reached, prepend=0) * evidence.rows
    kept = counts > _NEGLIGIBLE * evidence.rows
    return Histogram(prices=prices[kept].tolist(), counts=[rounded(count, 5) for count in counts[kept]])


def corner_choices(evidence: Evidence, cdf: Floats) -> Iterator[Knots]:
    """Sets of knots at which F might bend: coarse to fine, and then with its steepest steps made sharp."""
    informed = np.flatnonzero(evidence.informed)
    rises = np.diff(cdf, prepend=0) * ~_atoms(evidence)
    smooth = rises.cumsum()
    for pieces in _PIECES:
        yield np.searchsorted(smooth, levels(pieces) * smooth[-1] * (1 - 1e-9))
    if evidence.counts[AT_MOST].sum() > evidence.counts[EXACT].sum():
        # With no prices to repeat, an atom shows only as a step between two close bids.
        steepest = np.argsort(-rises[informed[1:]], kind="stable")
        for steps in _STEPS:
            yield np.concatenate([informed[steepest[:steps]], informed[steepest[:steps] + 1]])


def _atoms(evidence: Evidence) -> NDArray[np.bool_]:
    return np.asarray(evidence.grid.is_atom & (evidence.counts[EXACT] > 0))


def linear_law(evidence: Evidence, cdf: Floats, outer: Law, corners: Knots) -> tuple[Cdf, int]:
    """The likeliest F that is straight between corners and atoms, and the number of its parameters."""
    grid, is_atom = evidence.grid, _atoms(evidence)
    jumps = np.diff(cdf, prepend=0) * is_atom
    ends = np.flatnonzero(evidence.informed)[[0, -1]]
    at = np.unique(np.concatenate([ends, corners.clip(*ends), np.flatnonzero(is_atom)]))
    # An atom is a price given twice: F just under it, and at it.
    prices = np.repeat(grid.knots[at], 1 + is_atom[at])
    start = np.repeat(cdf[at], 1 + is_atom[at])
    start[:-1] -= (prices[1:] == prices[:-1]) * np.repeat(jumps[at], 1 + is_atom[at])[1:]
    reached = _likeliest_heights(evidence, prices, start)
    parameters = len(at)
    if reached[0] > _NEGLIGIBLE and prices[0] > 0:
        head = prices[0] * _HEAD_STEPS
        below = float(outer.cdf(prices[0]))
        shape = outer.cdf(head) / below if below > _NEGLIGIBLE else _HEAD_STEPS
        prices, reached = np.append(head.round(12), prices), np.append(shape * reached[0], reached)
    prices, reached = _with_tail(prices, reached, outer)
    return Cdf(prices=prices.tolist(), probabilities=reached.clip(0, 1).round(7).tolist()), parameters


def _likeliest_heights(evidence: Evidence, prices: Floats, start: Floats) -> Floats:
    """F at the prices, by EM on the weights of a mixture: a uniform law or atom a piece, and the rest."""
    lows, knots = np.append(0, prices[:-1]), evidence.grid.knots[:, None]
    ramps = np.where(
        knots >= prices, 1, (knots.clip(lows, prices) - lows) / np.maximum(prices - lows, 1e-300)
    )
    ramps = np.column_stack([ramps, np.zeros(len(knots))])
    observed = evidence.counts > 0
    chance_by_piece, counts = chances(ramps)[observed], evidence.counts[observed]
    weights = np.maximum(np.diff(start, prepend=0, append=1), 0) + 1 / (evidence.rows * len(prices))
    merit = -np.inf
    for _ in range(_MOST_STEPS):
        chance = chance_by_piece @ (weights / weights.sum())
        weights *= (counts / chance) @ chance_by_piece / evidence.rows
        before, merit = merit, counts @ np.log(chance)
        if merit - before < _TOLERANCE_NATS:
            break
    return np.asarray(weights.cumsum()[:-1] / weights.sum())


def _with_tail(prices: Floats, reached: Floats, outer: Law) -> tuple[Floats, Floats]:
    left = 1 - reached[-1]
    if left < _NEGLIGIBLE or prices[-1] == 0:
        return prices, reached / reached[-1]
    tail = np.array([rounded(price) for price in prices[-1] * _TAIL_STEPS])
    gains = outer.cdf(tail) - outer.cdf(prices[-1])
    shape = gains / gains[-1] if gains[-1] > _NEGLIGIBLE else np.linspace(0, 1, len(tail) + 1)[1:]
    return np.append(prices, tail), np.append(reached, reached[-1] + left * shape)
