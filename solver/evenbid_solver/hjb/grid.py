"""The budgets at which V is computed.

Spacing is a share of S near 0, where V goes as a root of S, and of √S further up, which follows the layer
of width √n around the budget that just buys everything. Payments that have a probability of their own (atoms
and floors) make V jump at their sums, so the first of those sums are nodes, each with a twin just below it.
"""

import heapq
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.fluid import best_outcome
from evenbid_solver.laws import Floats
from evenbid_solver.market import Market

Flags = NDArray[np.bool_]
_RELATIVE_STEP = 0.05
_LAYER_STEP = 0.3
_SUMS, _DISCRETE_SUMS, _MULTIPLES = 48, 192, 64
"""How many jumps a grid of fineness 1 follows. The number grows as the square of the fineness."""
_TWIN_QUANTA = 1000


@dataclass(frozen=True)
class Grid:
    """Rising nodes, and what V does in the cell above each."""

    nodes: Floats
    is_flat: Flags
    """V keeps the lower node's value all through the cell."""
    lattice: float = 0.0
    """If not 0, every payment is a multiple of this, and what is left over is worth nothing."""
    tie: float = 0.0
    """A payment may exceed the gap between two nodes by this much, which is rounding."""
    jumps_end: float = 0.0
    """Jumps above this are smoothed over."""

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.nodes)

    def reach(self, price: float) -> NDArray[np.intp]:
        """For each node, the lowest cell into which a payment up to `price` can lead."""
        return np.maximum(self.nodes.searchsorted(self.nodes - price + self.tie, side="right") - 1, 0)


class Scales:
    """The sizes of a market's payments."""

    def __init__(self, market: Market) -> None:
        self.market = market
        segments, max_bid = market.segments, market.max_bid
        self.value = sum(s.share * s.value for s in segments) / sum(s.share for s in segments)
        reach = [float(s.law.cdf(max_bid)) for s in segments]
        self.dearest = max(
            min(max(float(s.law.quantile(chance * (1 - 1e-9))), s.floor, _soft(s.soft_floor)), max_bid)
            for s, chance in zip(segments, reach, strict=True)
        )
        self.dearest = self.dearest or max_bid
        self.mean, self.typical = market.payment_sizes()

    def cheapest(self, auctions: float) -> float:
        """A payment so low that about one of `auctions` goes for it."""
        market, least = self.market, self.mean
        for s in market.segments:
            free, most = s.law.cdf([0.0, market.max_bid])
            level = free + (most - free) * min(max(1 / (auctions * s.share * most), 1e-6), 0.05)
            least = min(least, max(float(s.law.quantile(level * (1 + 1e-12))), s.floor) or least)
        return max(least, 1e-9 * self.mean)

    def atoms(self, auctions: float) -> tuple[list[float], float]:
        """The payments at whose sums V jumps, or nearly; and the best buy among those that come often."""
        atoms: set[float] = set()
        bargains = []
        for s in self.market.segments:
            law = s.law
            least = max(s.floor, float(law.corners[0]) if len(law.corners) else 0.0)
            own = np.append(law.atoms[law.atoms > least], least)
            if law.is_discrete and least < s.soft_floor < math.inf:
                own = np.append(own, s.soft_floor)
            own = own[(own > 1e-6 * self.mean) & (own <= self.market.max_bid)]
            atoms.update(own.tolist())
            common = own[auctions * s.share * law.cdf(own * 1.05) >= 8]
            if len(common):
                bargains.append((common.min() / s.value, common.min()))
        return sorted(atoms), float(min(bargains)[1]) if bargains else min(atoms, default=0.0)

    def overspend(self, auctions: float) -> tuple[float, float]:
        """With a penalty: the overspend that costs one win's value, and the deepest that a table answers."""
        assert self.market.penalty
        unit = math.sqrt(max(s.value for s in self.market.segments) / self.market.penalty)
        return unit, min(10 * unit, 200 * self.market.max_bid)


def _soft(soft_floor: float) -> float:
    return soft_floor if soft_floor < math.inf else 0.0


def _graded(top: float, offset: float, price: float, fineness: float, low_price: float) -> Floats:
    nodes = [0.0]
    while nodes[-1] < top or len(nodes) < 8:
        here = nodes[-1] + offset
        relative = _RELATIVE_STEP * (2 if here < low_price else 1)
        step = min(relative * here, _LAYER_STEP * math.sqrt(price * here), top / 16)
        nodes.append(nodes[-1] + step / fineness)
    return np.array(nodes)


def _least_sums(atoms: list[int], top: int, count: int) -> list[int]:
    """The least `count` sums of atoms, from 0 to the first beyond `top`."""
    sums, waiting, seen = [], [0], {0}
    while len(sums) < count and (not sums or sums[-1] <= top):
        sums.append(least := heapq.heappop(waiting))
        for following in {least + atom for atom in atoms[:count]} - seen:
            seen.add(following)
            heapq.heappush(waiting, following)
    return sums


def _clear_of(nodes: Floats, fixed: Floats) -> Floats:
    """The nodes that do not crowd a fixed one."""
    above = np.clip(fixed.searchsorted(nodes), 1, len(fixed) - 1)
    distance = np.minimum(np.abs(nodes - fixed[above - 1]), np.abs(fixed[above] - nodes))
    return nodes[(distance > 0.4 * np.gradient(nodes)) | (nodes >= max(nodes[-1], fixed[-1]))]


def make_grid(scales: Scales, auctions: float, top: float, fineness: float) -> Grid:
    """A grid up to `top`, for up to `auctions` auctions. Doubling `fineness` halves its spacing."""
    market, top = scales.market, 1.001 * top
    atoms, bargain = scales.atoms(auctions)
    offset = min(scales.cheapest(auctions), top / 4)
    if market.penalty:
        return _grid_with_penalty(scales, auctions, top, fineness, offset, bargain)
    smooth = _graded(top, offset, scales.typical, fineness, min(0.02 * scales.mean, top / 100))
    if not atoms or atoms[0] > top:
        return Grid(smooth, np.zeros(len(smooth) - 1, dtype=bool))

    # Sums are taken in whole quanta, so that equal ones are equal.
    quantum = 10.0 ** (math.floor(math.log10(atoms[-1])) - 10)
    whole = [max(round(atom / quantum), 1) for atom in atoms]
    period = max(round(bargain / quantum), 1)
    is_discrete = all(s.law.is_discrete for s in market.segments)
    lattice = math.gcd(*whole) if is_discrete else 1
    twin = max(lattice, _TWIN_QUANTA)
    count = round((_DISCRETE_SUMS if is_discrete else _SUMS) * fineness**2)
    sums = np.array(_least_sums(whole, round(top / quantum), max(count, 4)), dtype=float)
    multiples = period * np.arange(min(_MULTIPLES * fineness**2, top / bargain + 2), dtype=float)
    jumps = np.union1d(sums, multiples[multiples > sums[-1] + 2 * twin])

    loose = smooth / quantum
    # Above the jumps V still ripples with the best buy's period. Nodes on its crests see a smooth function.
    on_crest = (loose > jumps[-1]) & (np.gradient(loose) > 0.7 * period)
    unit = np.where(on_crest, period, lattice)
    loose = np.ceil(_clear_of(np.unique(np.append(0, np.ceil(loose / unit) * unit)), jumps))
    twins = jumps[1:] - twin
    if is_discrete:
        loose, twins = loose[loose > sums[-1]], twins[twins > sums[-1]]
    nodes = np.unique(np.concatenate([jumps, twins[twins > 0], loose]))
    is_flat = (np.diff(nodes) <= twin) | (is_discrete & (nodes[1:] <= sums[-1]))
    return Grid(
        nodes * quantum,
        is_flat,
        lattice=lattice * quantum if lattice >= _TWIN_QUANTA else 0.0,
        tie=quantum + 1e-15 * top,
        jumps_end=float(jumps[-1]) * quantum,
    )


def _grid_with_penalty(
    scales: Scales, auctions: float, top: float, fineness: float, offset: float, bargain: float
) -> Grid:
    """It goes far enough below 0 that its lower end, where bidding stops, is never felt."""
    market = scales.market
    assert market.penalty
    unit, answered = scales.overspend(auctions)
    ratios = np.geomspace(1e-12, 1, 200) / (2 * market.penalty * answered)
    planned = np.minimum(
        answered + auctions * best_outcome(market, ratios)[1], 0.5 / (market.penalty * ratios)
    )
    depth = 1.5 * max(planned.max(), answered) + 8 * min(unit, scales.dearest)
    offset = max(min(max(offset, min(unit, scales.mean) / 30), unit / 2), 1e-9 * scales.mean)
    above = _graded(top, offset, scales.typical, fineness, 0.0)
    below = _graded(depth, offset, max(scales.typical, unit, depth / 30), fineness, 0.0)
    nodes = np.concatenate([-below[:0:-1], above])
    jumps_end = 0.0
    if unit < 2 * bargain < 2 * top:
        # A stiff penalty rounds off each jump over one unit of overspend.
        crests = bargain * np.arange(1, min(_MULTIPLES * fineness / 2, top / bargain + 1))
        steps = np.linspace(-min(1.25 * max(unit, 1e-7 * bargain), 0.8 * bargain), 0, 6)
        fixed = (crests[:, None] + steps).ravel()
        nodes, jumps_end = np.union1d(_clear_of(nodes, fixed), fixed), float(crests[-1])
    return Grid(nodes, np.zeros(len(nodes) - 1, dtype=bool), jumps_end=jumps_end)
