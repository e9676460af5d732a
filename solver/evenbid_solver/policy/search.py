"""The best bid where the winner pays it and few wins remain, so that V bends or jumps within one payment.

It maximises F(b)·(w − V(n, S) + V(n, S − b)) over every bid of the law's win curve (section 3.3.1), and
compares that with second price above a soft floor (3.3.2). This is the only look-up that uses numpy.
"""

import numpy as np

from evenbid_solver.numerics.surface import ROUNDING, Surface
from evenbid_solver.policy.win_curve import WinCurve


def best_shaded_bid(
    surface: Surface,
    auctions: float,
    budget_cpm: float,
    value: float,
    win_curve: WinCurve,
    floor_cpm: float,
    soft_floor_cpm: float,
    most_cpm: float,
) -> float:
    """`most_cpm` is the willingness to pay, and the soft floor is infinite at first price."""
    nodes, rungs = surface.budgets, win_curve.rungs
    budget_cpm = surface.usable(budget_cpm)
    most_cpm = max(min(most_cpm, float(budget_cpm - nodes[0]) * ROUNDING), floor_cpm)
    first, last = rungs[0].searchsorted((floor_cpm, most_cpm), side="right")
    # Beside the win curve, a bid may just reach a jump in V.
    reach = (budget_cpm - most_cpm, min(budget_cpm - floor_cpm, surface.limits[2]))
    lowest, highest = nodes[1:].searchsorted(reach)
    to_jumps = budget_cpm - nodes[1:][lowest:highest][surface.is_flat[lowest:highest] > 0]
    bids = np.concatenate([(0.0, floor_cpm), rungs[0, first:last], (most_cpm,), to_jumps])
    values = surface.along(auctions, budget_cpm - bids, rounding=1e-9 * abs(budget_cpm))
    bids, surplus = bids[1:], value - values[0] + values[1:]
    chances = np.interp(bids, rungs[0], rungs[1])
    gains = np.where((bids <= soft_floor_cpm) & (chances > 0), chances * surplus, -np.inf)
    best = int(gains.argmax())
    if gains[best] == -np.inf:
        return most_cpm

    ordered = last - first + 2
    if most_cpm >= soft_floor_cpm:
        soft = int(bids[:ordered].searchsorted(soft_floor_cpm))
        paid, kept = np.diff(chances[soft:ordered]), surplus[soft:ordered]
        if chances[soft] * kept[0] + paid @ (kept[:-1] + kept[1:]) / 2 >= gains[best]:
            return most_cpm
    if 0 < best < ordered - 1 and not win_curve.is_atom(bids[best]):
        return _vertex(bids[best - 1 : best + 2].tolist(), gains[best - 1 : best + 2].tolist())
    return float(bids[best])


def _vertex(bids: list[float], gains: list[float]) -> float:
    """The top of the parabola through three points, if they look like one smooth hill."""
    left, right = bids[1] - bids[0], bids[2] - bids[1]
    rise, fall = gains[1] - gains[0], gains[1] - gains[2]
    weight = rise * right + fall * left
    if not (weight > 0 and max(rise, fall) < 0.01 * gains[1]):
        return bids[1]
    return bids[1] + (rise * right * right - fall * left * left) / (2 * weight)
