"""The HJB equation with a nonlinear terminal condition (section 3.3.3 of arXiv:1511.08409).

With n auctions expected, a count of I so far and a budget S, the least expected final cost c obeys

    ∂c/∂n = Σ share · min over b ≤ S of E[ν·c(n, I+1, S−p) + (1−ν)·c(n, I, S−p) − c(n, I, S); b wins]

where p is the payment, and ν is 1 when impressions are counted. At n = 0, c is 1/I for `least_cost`. For
`reach_goal` it is 1 short of the goal and 0 at it: the chance of missing keeps its digits as it nears 0,
where the chance of success would round to 1 and leave every bid as good as any other.

c is linear between evenly spaced budgets, and is integrated exactly against the law. That makes each bid a
weighted sum of shifted copies of c, and all bids together one matrix product. Heun's method steps n.
"""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from evenbid_solver.model.campaign import Campaign, Objective
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import Market, MarketSegment
from evenbid_solver.numerics.objective.grid import ObjectiveGrid, make_grid
from evenbid_solver.numerics.objective.size import check_size, linear_campaign

SHORTFALL_WEIGHT = 1e-5
"""A miss costs up to this much more the wider it is, so that a hopeless campaign still buys what it can."""
LEAST_COST = 1e-200
_UNAFFORDABLE = 1e60
_CELLS_AT_ONCE = 1500
_WORK_FOR_GROUPS = 2e11


def solve_objective(campaign: Campaign) -> tuple[dict[str, Any], NDArray[np.float32]]:
    """The table's axes and error, as JSON, and log c with the shape (auctions left, count, budget)."""
    check_size(campaign)
    market = Market(linear_campaign(campaign))
    grid = make_grid(campaign, market)
    times, log_costs = _integrate(campaign.objective, market, grid)
    cost, rough_cost = (
        math.exp(table[-1, 0, -1])
        for table in (log_costs, _integrate(campaign.objective, market, grid.halved())[1])
    )
    axes = {
        "auctions": times,
        "counts": grid.counts,
        "budgets": grid.budgets,
        "step_cpm": grid.step_cpm,
        "on_lattice": grid.on_lattice,
        "bids_cpm": grid.bids_cpm.tolist(),
        # The scheme is second order, so halving the grid makes its error four times as large.
        "error": abs(rough_cost - cost) / 3 / (1.0 if campaign.objective.goal else cost),
    }
    return axes, log_costs


def _integrate(
    objective: Objective, market: Market, grid: ObjectiveGrid
) -> tuple[list[float], NDArray[np.float32]]:
    equation = _Equation(objective, market, grid)
    cost = np.repeat(_final_cost(objective, grid.counts)[:, None], grid.budgets, axis=1)
    times, slices = [0.0], [np.log(cost).astype(np.float32)]
    for before, now in zip(grid.auctions[:-1].tolist(), grid.auctions[1:].tolist(), strict=True):
        guess = cost + (now - before) * equation.slope(cost)
        cost = np.maximum((cost + guess + (now - before) * equation.slope(guess)) / 2, LEAST_COST)
        if now - times[-1] >= min(0.1 * now, 0.05 * now + 2) or now == grid.auctions[-1]:
            times.append(now)
            slices.append(np.log(cost).astype(np.float32))
    return times, np.stack(slices)


def _final_cost(objective: Objective, counts: int) -> Floats:
    if objective.goal:
        return np.linspace(1 + SHORTFALL_WEIGHT, 1, counts, endpoint=False)
    return np.append(objective.zero_cost, 1 / np.arange(1, counts))


def _payment_weights(segment: MarketSegment, bids: Floats, nodes: Floats) -> Floats:
    """For each bid, the law of its payment, moved onto the nodes so that its mean is kept."""
    weights = np.zeros((len(bids), len(nodes)))
    chance = segment.outcome(bids)[0]
    # Under `least` the winner pays `least`. Above it, it pays the price to beat.
    least = np.minimum(bids, max(segment.floor, segment.soft_floor))
    edges = np.clip(nodes, least[:, None], bids[:, None])
    under, paid, _ = segment.law.moments(edges)
    mass, moment = np.diff(under), np.diff(paid)
    upper = np.clip((moment - mass * nodes[:-1]) / np.diff(nodes), 0, mass)
    weights[:, 1:] += upper
    weights[:, :-1] += mass - upper
    for node, hat in enumerate(np.eye(len(nodes))):
        weights[:, node] += under[:, 0] * np.interp(least, nodes, hat)
    return np.where((chance[:, None] > 0) & (weights > 1e-9 * chance[:, None]), weights, 0.0)


def _groups(segments: list[MarketSegment], counts_conversions: bool, most: int) -> list[list[MarketSegment]]:
    """Segments that share a bid. At second price that loses nothing if their wins count alike.

    Past `most` groups, neighbours share one too. That understates the value a little; served bids differ.
    """
    alike = defaultdict(list)
    for segment in segments:
        shades = segment.soft_floor > segment.floor
        rules = (segment.source, segment.floor, segment.conversion_rate) if shades else ()
        alike[shades, segment.conversion_rate * counts_conversions, rules].append(segment)
    if len(alike) <= most:
        return list(alike.values())
    merged: dict[tuple[bool, int], list[MarketSegment]] = defaultdict(list)
    share_before = 0.0
    for key in sorted(alike):
        merged[key[0], int(share_before * most)] += alike[key]
        share_before += sum(segment.share for segment in alike[key])
    return list(merged.values())


class _Equation:
    """The right-hand side, on a grid."""

    def __init__(self, objective: Objective, market: Market, grid: ObjectiveGrid) -> None:
        self._has_goal = objective.goal is not None
        self._counts_conversions = objective.of == "conversions"
        bids = grid.bids_cpm
        in_steps = np.minimum(np.round(bids / grid.step_cpm, 9), grid.budgets - 1)
        shifts = np.unique([0, 1, *np.floor(in_steps[:1]), *np.ceil(in_steps)]).astype(int)
        self._reach = int(shifts[-1])
        self._windows = self._reach - shifts
        self._padded = np.full((grid.counts + 1, self._reach + grid.budgets), _UNAFFORDABLE)
        # The nudge keeps an atom on a node from falling, by rounding, into the interval above it.
        nodes = shifts * grid.step_cpm * (1 + 1e-13)

        work = len(grid.auctions) * grid.counts * grid.budgets * (len(bids) + 1) * len(shifts)
        most_groups = int(np.clip(_WORK_FOR_GROUPS / work / (1 + self._counts_conversions), 4, 24))
        groups = _groups(market.segments, self._counts_conversions, most_groups)
        # Columns: c at this count, shifted (only unshifted if every win counts); then at the next count.
        self._own_columns = len(shifts) if self._counts_conversions else 1
        self._options = np.zeros((len(groups), len(bids) + 1, self._own_columns + len(shifts)))
        for options, group in zip(self._options, groups, strict=True):
            for segment in group:
                weights = segment.share * _payment_weights(segment, bids, nodes)
                counted = segment.conversion_rate if self._counts_conversions else 1.0
                options[1:, self._own_columns :] += counted * weights
                options[1:, : self._own_columns] += (1 - counted) * weights[:, : self._own_columns]
                options[1:, 0] -= weights.sum(axis=1)

    def slope(self, cost: Floats) -> Floats:
        counts, budgets = cost.shape
        self._padded[:-1, self._reach :] = cost
        # One more than the last count adds 1 to the I that 1/I stands for.
        self._padded[-1, self._reach :] = 0.0 if self._has_goal else cost[-1] / (1 + cost[-1])
        shifted = sliding_window_view(self._padded, budgets, axis=1)
        own = self._windows[: self._own_columns]
        rows = np.repeat([0, 1], [len(own), len(self._windows)])
        windows = np.append(own, self._windows)
        slope = np.zeros_like(cost)
        at_once = math.ceil(_CELLS_AT_ONCE / budgets)
        for first in range(0, counts, at_once):
            these = np.arange(first, min(first + at_once, counts))
            terms = shifted[these[:, None] + rows, windows]
            for options in self._options:
                slope[first : first + at_once] += (options @ terms).min(axis=1)
        return slope
