"""The right-hand side of the equation, and its Jacobian.

Under a fixed bid the gain at a node is linear in V:

    w·F(b) − Σ over cells below of (crossed · rise + bulge · curvature)

`crossed` is the mean share of the cell that the payment crosses, and `bulge` the mean of (p − lo)(hi − p)/2
for payments p that end in it. Both come from the law's own partial moments, so atoms are exact. Arrays of
shape (depth, nodes) hold the k-th cell under node i at [k, i].
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from evenbid_solver.model.laws import Floats, Law
from evenbid_solver.model.market import MarketSegment
from evenbid_solver.numerics.hjb.grid import BudgetGrid, Flags
from evenbid_solver.numerics.hjb.profile import Indices, Profile, Stencil, below
from evenbid_solver.numerics.hjb.scales import Scales
from evenbid_solver.numerics.shading import best_response, sharpen

Moments = tuple[Floats, Floats, Floats]


class View(NamedTuple):
    """What lies under each node."""

    profile: Profile
    rises: Floats
    curvatures: Floats
    depths: Floats


class BestBids(NamedTuple):
    """The best bid's gain at each node, with the weights that the Jacobian needs."""

    gain: Floats
    crossed: Floats
    top_bulge: Floats


class PaymentCells:
    """The payments that lead from each node into each cell under it."""

    def __init__(self, grid: BudgetGrid, max_bid: float, dearest: float) -> None:
        self.grid, self.max_bid = grid, max_bid
        self.index = np.arange(len(grid.nodes))
        self.last = np.maximum(self.index - 1 - grid.reach(dearest), 0)
        """The depth of the lowest cell that a payment can reach."""
        self.depth = max(int(self.last.max()) + 1, 2)
        lower = np.maximum(self.index - np.arange(self.depth + 1)[:, None], 0)
        self.edges = grid.nodes - grid.nodes[lower]
        self.bids = np.minimum(self.edges + grid.tie, max_bid)
        self.bids[0] = 0

    def depth_of(self, cell: Indices) -> Indices:
        return np.asarray(np.minimum(np.maximum(self.index - 1 - cell, 0), self.last))

    def cell_at(self, depth: Indices) -> Indices:
        return np.asarray(np.maximum(self.index - 1 - depth, 0))

    def willingness(self, profile: Profile, value: float) -> tuple[Indices, Floats, Floats]:
        """Where D(b) = value: the cell's depth, the b at its top, and how far into it b goes."""
        depth = self.depth_of(profile.landing(value))
        cell = self.cell_at(depth)
        top = np.minimum(cell + 1, self.index)
        spare = np.maximum(value * (1 + 1e-9) - profile.values + profile.values[top], 0)
        h, rise, c = self.grid.widths[cell], profile.rises[cell], profile.curvature[cell]
        slope = rise / h + c * h / 2
        inside = 2 * spare / np.maximum(slope + np.sqrt(np.maximum(slope * slope - 2 * c * spare, 0)), 1e-150)
        inside = np.where(spare >= rise, h, np.where(self.grid.is_flat[cell], 0, np.minimum(inside, h)))
        inside[0] = 0
        return depth, self.grid.nodes - self.grid.nodes[top], inside


def _cell_weights(start: Moments, end: Moments, lo: Floats, h: Floats, flat: Flags) -> tuple[Floats, Floats]:
    """`crossed` and `bulge` of the payments from lo, the cell's top, up to where `end` was taken."""
    mass, first, second = (b - a for a, b in zip(start, end, strict=True))
    into = np.minimum(np.maximum(first - lo * mass, 0), mass * h)
    bulge = (h * into - (second - 2 * lo * first + lo * lo * mass)) / 2
    return np.where(flat, mass, into / h), np.minimum(np.maximum(bulge, 0), mass * h * h / 8)


class SecondPrice:
    """Auctions of one law and value in which the winner pays max(price, floor), over a mix of floors.

    The best bid is the willingness to pay whatever the floor, so the floors only change the law.
    """

    def __init__(self, cells: PaymentCells, law: Law, value: float, floors: dict[float, float]) -> None:
        self.cells, self.law, self.value = cells, law, value
        self._floors = floors_cpm = np.array(sorted(floors))
        shares = np.array([floors[floor] for floor in floors_cpm])
        chance, first, second = law.moments(floors_cpm)
        added = [shares, shares * (floors_cpm * chance - first), shares * (floors_cpm**2 * chance - second)]
        self._share, self._first, self._second = (np.append(0, np.cumsum(row)) for row in added)

        grid = cells.grid
        self._moments = moments = self.moments(cells.bids)
        crossed, self._bulge = _cell_weights(
            (moments[0][:-1], moments[1][:-1], moments[2][:-1]),
            (moments[0][1:], moments[1][1:], moments[2][1:]),
            cells.edges[:-1],
            np.maximum(below(grid.widths, cells.depth), 1e-100),
            below(grid.is_flat.astype(float), cells.depth) > 0,
        )
        self._mean_chance = moments[0][1:] - crossed
        self._has_bulge = not grid.is_flat.all()

    def moments(self, bid: Floats) -> Moments:
        chance, first, second = self.law.moments(bid)
        passed = self._floors.searchsorted(bid, side="right") if self._floors[-1] else 1
        share = self._share[passed]
        return share * chance, share * first + self._first[passed], share * second + self._second[passed]

    def plan(self, view: View) -> BestBids:
        cells, profile, grid = self.cells, view.profile, self.cells.grid
        depth, lo, inside = cells.willingness(profile, self.value)
        cell, at = cells.cell_at(depth), depth * len(lo) + cells.index
        end = self.moments(np.minimum(lo + inside + grid.tie, cells.max_bid))
        start = (self._moments[0].take(at), self._moments[1].take(at), self._moments[2].take(at))
        last_crossed, last_bulge = _cell_weights(start, end, lo, grid.widths[cell], grid.is_flat[cell])

        rows = int(depth.max()) + 1
        whole = view.depths[:rows] < depth
        crossed = end[0] - self._mean_chance[:rows]
        crossed *= whole
        crossed.put(at, last_crossed)
        gain = self.value * end[0] - np.einsum("ki,ki->i", crossed, view.rises[:rows])
        if not self._has_bulge:
            return BestBids(gain, crossed, last_bulge)
        bulge = self._bulge[:rows] * whole
        bulge.put(at, last_bulge)
        return BestBids(gain - np.einsum("ki,ki->i", bulge, view.curvatures[:rows]), crossed, bulge[0])


class FirstPrice:
    """One segment in which the winner pays its bid, up to `most`.

    The search is global over the bids that end on a node. It is refined in the cells on either side of the
    best, and in the one where the fluid bid ends, by shading the willingness that the local slope implies.
    """

    def __init__(self, cells: PaymentCells, segment: MarketSegment, most: float) -> None:
        self.cells, self.segment, self.value, self._most = cells, segment, segment.value, most
        pays_its_bid = MarketSegment(0, 1.0, 1.0, 0.0, segment.law, segment.floor, math.inf)
        self._response = sharpen(*best_response(pays_its_bid, most))
        bids = np.minimum(cells.bids, most)
        self._chances = segment.law.cdf(bids) * (bids >= segment.floor)

    def plan(self, view: View) -> BestBids:
        cells, profile, grid, value = self.cells, view.profile, self.cells.grid, self.value
        deepest, lo, inside = cells.willingness(profile, value)
        rows = int(deepest.max()) + 1
        values = profile.values
        surplus = below(values[:-1], rows) + (value - values)
        surplus *= self._chances[1 : rows + 1]
        surplus *= view.depths[:rows] < cells.index
        best = surplus.argmax(axis=0)
        bid = np.interp(lo + inside, *self._response)
        landing = grid.nodes.searchsorted(grid.nodes - bid + grid.tie, side="right") - 1
        depth = np.minimum(np.stack([best, best + 1, cells.depth_of(landing)]), deepest)

        cell = cells.cell_at(depth)
        top = np.minimum(cell + 1, cells.index)
        lo, spare = grid.nodes - grid.nodes[top], value - values + values[top]
        h, rise, c, flat = grid.widths[cell], profile.rises[cell], profile.curvature[cell], grid.is_flat[cell]
        room = np.minimum(h, np.minimum(self._most, grid.nodes - grid.nodes[0]) - lo)
        top_slope = rise / h + c * h / 2
        inside = np.minimum(np.maximum(bid - lo, 0), room)
        left = spare - inside * (top_slope - c * inside / 2)
        willing = lo + inside + left / np.maximum(top_slope - c * inside, 1e-150)
        inside = np.minimum(np.maximum(np.interp(willing, *self._response) - lo, 0), room)
        inside = np.where(flat, room, inside)

        bid = np.minimum((lo + inside + grid.tie) * (1 + 1e-15), self._most)
        chance = self.segment.share * self.segment.law.cdf(bid) * ((bid >= self.segment.floor) & (room >= 0))
        part, bulge = np.where(flat, room > 0, inside / h), inside * (h - inside) / 2
        gains = chance * (spare - part * rise - bulge * c)
        at = gains.argmax(axis=0) * len(values) + cells.index
        gain, depth = gains.take(at), depth.take(at)
        chance = chance.take(at) * (gain >= -1e-9 * value * chance.take(at))

        crossed = chance * (view.depths[: depth.max() + 1] < depth)
        crossed.put(depth * len(values) + cells.index, chance * part.take(at))
        return BestBids(np.maximum(gain, 0), crossed, chance * bulge.take(at) * (depth == 0))


class SoftFloor:
    """Section 3.3.2: the better of paying one's bid under the soft floor, and second price above it."""

    def __init__(self, cells: PaymentCells, segment: MarketSegment) -> None:
        self.value = segment.value
        self._under = FirstPrice(cells, segment, segment.soft_floor)
        self._over = SecondPrice(cells, segment.law, segment.value, {segment.soft_floor: segment.share})

    def plan(self, view: View) -> BestBids:
        under, over = self._under.plan(view), self._over.plan(view)
        is_over = over.gain >= under.gain + 1e-12 * self.value * (over.crossed[0] == 0)
        crossed = np.zeros((max(len(under.crossed), len(over.crossed)), len(is_over)))
        crossed[: len(under.crossed)] = under.crossed * ~is_over
        crossed[: len(over.crossed)] += over.crossed * is_over
        bulge = np.where(is_over, over.top_bulge, under.top_bulge)
        return BestBids(np.where(is_over, over.gain, under.gain), crossed, bulge)


def group_segments(
    segments: list[MarketSegment],
) -> tuple[dict[tuple[Law, float], dict[float, float]], list[MarketSegment]]:
    """Shares by floor for each law and value at second price; and the segments that shade."""
    second_price: dict[tuple[Law, float], dict[float, float]] = defaultdict(lambda: defaultdict(float))
    for segment in segments:
        if segment.soft_floor <= segment.floor:
            second_price[segment.law, segment.value][segment.floor] += segment.share
    return second_price, [segment for segment in segments if segment.soft_floor > segment.floor]


class Hamiltonian:
    """∂V/∂n on one grid."""

    def __init__(self, scales: Scales, grid: BudgetGrid) -> None:
        self.stencil = Stencil(grid)
        self.cells = cells = PaymentCells(grid, scales.market.max_bid, scales.dearest)
        second_price, shaded = group_segments(scales.market.segments)
        self._parts: list[SecondPrice | FirstPrice | SoftFloor] = [
            *(SecondPrice(cells, law, value, floors) for (law, value), floors in second_price.items()),
            *(
                FirstPrice(cells, s, cells.max_bid) if s.soft_floor == math.inf else SoftFloor(cells, s)
                for s in shaded
            ),
        ]
        self._top_value = max(part.value for part in self._parts)
        self._depths = np.arange(cells.depth, dtype=float)[:, None]

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        """The gains, and the Jacobian: row r holds ∂gain[i] / ∂V[i + 1 − r].

        The Jacobian leaves out curvature below the top cell, which matters little.
        """
        profile = Profile(self.stencil, values)
        depth = max(int(self.cells.depth_of(profile.landing(self._top_value)).max()) + 1, 2)
        view = View(profile, below(profile.rises, depth), below(profile.curvature, depth), self._depths)
        gain, bulge = np.zeros(len(values)), np.zeros(len(values))
        # Weights on rises: that of the cell above each node, then of those under it.
        weights = np.zeros((depth + 1, len(values)))
        for part in self._parts:
            plan = part.plan(view)
            gain += plan.gain
            bulge += plan.top_bulge
            weights[1 : len(plan.crossed) + 1] += plan.crossed

        lower, upper = self.stencil.lower, self.stencil.upper
        top, bottom = bulge[1:] * profile.from_top, bulge[1:] * profile.from_bottom
        weights[0, 1:] += top * upper[1:]
        weights[1, 1:] += bottom * upper[:-1] - top * lower[1:]
        weights[2, 1:] -= bottom * lower[:-1]
        jacobian = np.zeros((depth + 2, len(values)))
        jacobian[1:] = weights
        jacobian[:-1] -= weights
        return gain, jacobian
