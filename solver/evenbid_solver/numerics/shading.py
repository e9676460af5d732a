"""The best bid for a given willingness to pay W, when money has a constant marginal value.

A bid b wins with chance F(b) and costs C(b) on average, so the best one maximises W·F(b) − C(b). At second
price that is W itself. Where a winner pays its bid (section 3.3.1, and under a soft floor, 3.3.2) there may
be several local maxima. The global ones are the lower convex hull of the points (F, C), whose slopes are
the willingness at which each bid gives way to the next.
"""

import math
from collections.abc import Iterable

import numpy as np

from evenbid_solver.model.laws import Floats, Law
from evenbid_solver.model.market import MarketSegment

JUMP_WIDTH = 1e-9
"""A jump in a tabulated function is a ramp of this relative width."""
_PRICE_STEP = 0.025
_LOW_LEVELS = np.geomspace(1e-10, 1e-4, 110)
_LEVELS = 1 / (1 + np.exp(-np.arange(-9.25, 23, 0.25)))


def candidate_bids(law: Law, max_bid: float, floors: Iterable[float]) -> Floats:
    """Rising bids from 0 to `max_bid`, close enough that F and G are nearly linear between them."""
    bids = np.concatenate([[0, max_bid], law.corners, list(floors)])
    if not law.is_discrete:
        reach = float(law.cdf(max_bid))
        body = np.clip(law.quantile(_LEVELS * reach), max_bid * 1e-18, max_bid)
        # Quantiles follow a narrow law and equal ratios a wide one: each gap takes whichever is finer.
        pieces = np.ceil(np.diff(np.log(body)) / _PRICE_STEP).astype(int)
        marks = np.append(0, np.cumsum(pieces))
        smooth = np.exp(np.interp(np.arange(marks[-1] + 1), marks, np.log(body)))
        smooth = np.unique(np.append(law.quantile(_LOW_LEVELS * reach), smooth))
        bids = np.unique(bids)
        above = np.clip(bids.searchsorted(smooth), 1, len(bids) - 1)
        clear = np.minimum(smooth - bids[above - 1], bids[above] - smooth) > 1e-7 * smooth
        bids = np.append(bids, smooth[clear])
    return np.unique(bids[bids <= max_bid])


def hull_links(chance: Floats, cost: Floats) -> tuple[list[int], list[float]]:
    """For each option, the later one that first beats it as W rises, and that W (infinite if none does)."""
    chances, costs = chance.tolist(), cost.tolist()
    count = len(chances)
    successor, switch = [count] * count, [math.inf] * count
    for here in range(count - 2, -1, -1):
        rival = here + 1
        while rival < count:
            gained = chances[rival] - chances[here]
            slope = (costs[rival] - costs[here]) / gained if gained > 1e-14 * chances[rival] else math.inf
            if slope < switch[rival]:
                successor[here], switch[here] = rival, slope
                break
            rival = successor[rival]
    return successor, switch


def best_response(segment: MarketSegment, max_bid: float) -> tuple[Floats, Floats]:
    """Points (W, best bid), to be joined by straight lines. A bid of −1 stands for staying out."""
    fixed = [segment.floor, segment.soft_floor]
    bids = candidate_bids(segment.law, max_bid, fixed)
    bids = bids[bids >= segment.floor]
    if segment.soft_floor <= segment.floor:
        steps = np.append(segment.law.atoms, segment.floor)
        willing = np.union1d(bids, steps[(steps >= segment.floor) & (steps <= max_bid)] * (1 - JUMP_WIDTH))
        return willing, np.where(willing < segment.floor, -1, willing)

    bids = np.append(-1, bids)
    chance, cost, _ = segment.outcome(bids)
    successor, switch = hull_links(chance, cost)
    path = [0]
    while successor[path[-1]] < len(bids):
        path.append(successor[path[-1]])
    if len(path) == 1:
        return np.zeros(1), np.full(1, -1.0)
    chosen, slope = bids[path], np.array(switch)[path[:-1]]

    # An edge is a ramp where it joins neighbouring bids on a smooth stretch of F, and otherwise a jump.
    is_ramp = (np.diff(path) == 1) & ~np.isin(chosen[1:], segment.law.atoms) & (chosen[:-1] >= 0)
    is_round = is_ramp[:-1] & is_ramp[1:] & ~np.isin(chosen[1:-1], np.append(segment.law.corners, fixed))
    width = np.diff(chosen)
    at_vertex = slope[:-1] + np.diff(slope) * width[:-1] / (width[:-1] + width[1:])
    begins, ends = slope * (1 - JUMP_WIDTH), slope.copy()
    begins[1:][is_round] = ends[:-1][is_round] = at_vertex[is_round]
    willing = np.maximum.accumulate(np.column_stack([begins, ends]).ravel())
    bid = np.column_stack([chosen[:-1], chosen[1:]]).ravel()
    distinct = np.append((np.diff(willing) > 0) | (np.diff(bid) > 0), True)
    return willing[distinct], bid[distinct]


def sharpen(willing: Floats, bid: Floats) -> tuple[Floats, Floats]:
    """The same response with jumps of no width, so that `np.interp` gives no bid from inside one."""
    in_jump = np.append(np.diff(willing) <= 2 * JUMP_WIDTH * willing[1:], False)
    return np.minimum.accumulate(np.where(in_jump, math.inf, willing)[::-1])[::-1], bid
