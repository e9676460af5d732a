"""The budgets at which V is computed.

Spacing is a share of S near 0, where V goes as a root of S, and of √S further up, which follows the layer
of width √n around the budget that just buys everything. Payments that have a probability of their own (atoms
and floors) make V jump at their sums, so the first of those sums are nodes, each with a twin just below it.

The `bargain` is the frequent atom that buys the most value for its price. V ripples with that `period`, and
its multiples are the `crests`. Nodes that must be where they are are `fixed`; the rest are `loose`. Money is
in CPM.
"""

import heapq
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.model.laws import Floats
from evenbid_solver.numerics.fluid import best_outcome
from evenbid_solver.numerics.hjb.scales import Scales

Flags = NDArray[np.bool_]
_RELATIVE_STEP = 0.05
"""The spacing near 0, as a share of S."""
_LAYER_STEP = 0.25
"""The spacing higher up, as a share of √(S · typical payment)."""
_SUMS, _DISCRETE_SUMS, _MULTIPLES = 48, 192, 64
"""How many jumps a grid follows, for each unit of `detail`."""
_CLIMBS, _SPLIT_PERIODS = 13, 150
"""How many crests get nodes just above them, and how many periods are split."""
_TWIN_QUANTA = 1000
"""How far under a jump its twin lies. A quantum is about 10⁻¹⁰ of the dearest payment."""
_CROWDING = 0.4
"""A node gives way to a fixed one that is nearer than this share of its own spacing."""
_TOP_MARGIN = 1.001
_QUANTUM_DIGITS = 10
_FEWEST_CELLS = 16
_ON_CRESTS_SPACING = 0.7
"""Past the jumps, nodes that are further apart than this share of a period are moved onto crests."""
_LAST_JUMPS_FROM = 0.75
"""The last few jumps of a kind are those above this share of the highest."""
_MOST_HALVINGS = 9
"""Of one period."""
_CLIMB_TOP, _CLIMB_RATIO, _CLIMB_NODES = 0.3, 1.7, 14
"""A climb's nodes begin at this share of a period above the crest, and close in on it by this ratio."""


@dataclass(frozen=True)
class BudgetGrid:
    """Rising budgets, of shape (nodes,), and what V does in the cell above each but the last."""

    nodes: Floats
    is_flat: Flags
    """V keeps the lower node's value all through the cell."""
    lattice: float = 0.0
    """If not 0, every payment is a multiple of this, and what is left over is worth nothing."""
    tie: float = 0.0
    """A payment may exceed the gap between two nodes by this much, which is rounding."""
    jumps_end: float = 0.0
    """Jumps above this are smoothed over."""
    last_jumps: tuple[NDArray[np.intp], ...] = ()
    """For each kind of jump that goes on above the last one followed, the cells of the last few."""

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.nodes)

    def reach(self, price: float) -> NDArray[np.intp]:
        """For each node, the lowest cell into which a payment up to `price` can lead."""
        return np.maximum(self.nodes.searchsorted(self.nodes - price + self.tie, side="right") - 1, 0)


def _graded(top: float, offset: float, price: float, fineness: float, period: float = 0.0) -> Floats:
    """Nodes from 0 to past `top`, spaced as if they began at `offset`, for a typical payment of `price`.

    The first periods are split, as V ripples within each.
    """
    nodes, negligible = [0.0], min(price, top) / 100
    while nodes[-1] < top:
        here = nodes[-1] + offset
        relative = _RELATIVE_STEP * (2 if here < negligible else 1)
        step = min(relative * here, _LAYER_STEP * math.sqrt(price * here), top / _FEWEST_CELLS)
        if period < here < _SPLIT_PERIODS * period:
            step = min(step, math.sqrt(here * period / _SPLIT_PERIODS) * (1 + here / period / _SPLIT_PERIODS))
        nodes.append(nodes[-1] + step / fineness)
    return np.array(nodes)


def _least_sums(atoms: list[int], top: float, count: int) -> list[int]:
    """The least `count` sums of atoms, from 0 to the first beyond `top`."""
    sums: list[int] = []
    waiting, seen = [0], {0}
    while waiting and len(sums) < count and (not sums or sums[-1] <= top):
        sums.append(least := heapq.heappop(waiting))
        for following in {least + atom for atom in atoms[:count]} - seen:
            seen.add(following)
            heapq.heappush(waiting, following)
    return sums


def _distance(nodes: Floats, fixed: Floats) -> Floats:
    """From each node to the nearest fixed one."""
    bounded = np.concatenate([[-np.inf], fixed, [np.inf]])
    above = bounded.searchsorted(nodes)
    return np.asarray(np.minimum(nodes - bounded[above - 1], bounded[above] - nodes))


def _clear_of(nodes: Floats, fixed: Floats) -> Floats:
    """The nodes that do not crowd a fixed one."""
    is_clear = _distance(nodes, fixed) > _CROWDING * np.diff(nodes, append=nodes[-1])
    return nodes[is_clear]


def make_grid(scales: Scales, auctions: float, top: float, fineness: float, detail: float) -> BudgetGrid:
    """A grid past `top` for up to `auctions` auctions. Spacing goes as 1/`fineness`, jumps as `detail`."""
    market, top = scales.market, _TOP_MARGIN * top
    atoms, bargain = scales.atoms(auctions)
    offset = min(scales.cheapest(auctions), top / 4)
    if market.penalty:
        return _grid_with_penalty(scales, auctions, top, fineness, offset, bargain)

    # Money is counted in whole quanta here, so that equal sums are equal.
    quantum = 10.0 ** (math.floor(math.log10(min(scales.dearest, top))) - _QUANTUM_DIGITS)
    loose = _graded(top, offset, scales.typical, fineness, bargain) / quantum
    whole = [max(round(atom / quantum), 1) for atom in atoms]
    is_discrete = bool(atoms) and all(s.law.is_discrete for s in market.segments)
    lattice = math.gcd(*whole) if is_discrete else 1
    twin, end = max(lattice, _TWIN_QUANTA), top / quantum
    count = round((_DISCRETE_SUMS if is_discrete else _SUMS) * detail)
    sums = np.array(_least_sums(whole, end, count), dtype=float)
    period = max(round(bargain / quantum), 1)
    crests = period * np.arange(min(_MULTIPLES * detail, end / period + 2) if atoms else 0, dtype=float)
    jumps = np.union1d(sums, crests[crests > sums[-1] + 2 * twin])
    fixed = jumps
    if not is_discrete:
        kinks = np.round(np.array(scales.kinks()) / quantum)
        kinks = kinks[np.diff(kinks, append=np.inf) > 2 * twin]
        fixed = np.union1d(jumps, kinks[(kinks < end) & (_distance(kinks, jumps) > 2 * twin)])

    if len(crests) > 2:
        loose = _repeating(loose, crests)
    # Above the jumps V still ripples with the best buy's period. Nodes on its crests see a smooth function.
    is_sparse = np.gradient(loose) > _ON_CRESTS_SPACING * period
    unit = np.where(bool(atoms) & (loose > jumps[-1]) & is_sparse, period, lattice)
    loose = _clear_of(np.unique(np.ceil(loose / unit) * unit), fixed)
    if len(crests) > 1 and scales.is_edge(bargain):
        loose = np.union1d(loose, np.round(_climbs(crests, auctions, fineness, loose, fixed)))
    twins = fixed[fixed > twin] - twin
    if is_discrete:
        loose, twins = loose[loose > sums[-1]], twins[twins > sums[-1]]
    nodes = np.unique(np.concatenate([fixed, twins, loose, [0, twin, 2 * twin] if is_discrete else []]))

    unfinished = [jumps[jumps % period == 0], sums[sums % period > 0] if sums[-1] < end else sums[:0]]
    return BudgetGrid(
        nodes * quantum,
        is_flat=(np.diff(nodes) <= twin) | (is_discrete & (nodes[1:] <= sums[-1])),
        lattice=lattice * quantum if lattice >= _TWIN_QUANTA else 0.0,
        tie=quantum + 1e-15 * top,
        jumps_end=float(jumps[-1]) * quantum,
        last_jumps=tuple(
            nodes.searchsorted(kind[kind > _LAST_JUMPS_FROM * kind[-1]]) - 1
            for kind in unfinished
            if len(kind) and 0 < kind[-1] < end
        ),
    )


def _repeating(loose: Floats, crests: Floats) -> Floats:
    """Between crests, nodes about as dense that repeat, so that paying one period leads from node to node."""
    period = crests[1]
    spacing = np.interp(crests[1:-1] + period / 2, loose[:-1], np.diff(loose))
    splits = np.minimum.accumulate(2 ** np.clip(np.round(np.log2(period / spacing)), 0, _MOST_HALVINGS))
    inner = [
        crest + np.round(period * np.arange(m) / m) for crest, m in zip(crests[1:-1], splits, strict=True)
    ]
    return np.concatenate([loose[loose < period], *inner, crests[-1:], loose[loose > crests[-1]]])


def _climbs(crests: Floats, auctions: float, fineness: float, loose: Floats, fixed: Floats) -> Floats:
    """Nodes just above the first crests: V climbs from the k-th within about k/n of a period."""
    period, climbs = crests[1], [crests[:0]]
    for k, crest in enumerate(crests[1:_CLIMBS].tolist(), 1):
        shares = _CLIMB_TOP * _CLIMB_RATIO ** (-np.arange(_CLIMB_NODES * fineness) / fineness)
        climbs.append(crest + period * shares[shares > 0.1 * k / auctions])
    nodes = np.concatenate(climbs)
    gap = nodes % period
    is_clear = _distance(nodes, np.union1d(loose, fixed)) > 0.15 * gap / fineness + 2 * _TWIN_QUANTA
    return np.asarray(nodes[is_clear & (nodes < loose[-1])])


def _grid_with_penalty(
    scales: Scales, auctions: float, top: float, fineness: float, offset: float, bargain: float
) -> BudgetGrid:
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
    above = _graded(top, offset, scales.typical, fineness)
    below = _graded(depth, offset, max(scales.typical, unit, depth / 30), fineness)
    nodes = np.concatenate([-below[:0:-1], above])
    jumps_end = 0.0
    if unit < 2 * bargain < 2 * top:
        # A stiff penalty rounds off each jump over one unit of overspend.
        crests = bargain * np.arange(1, min(_MULTIPLES * fineness / 2, top / bargain + 1))
        steps = np.linspace(-min(1.25 * max(unit, 1e-7 * bargain), 0.8 * bargain), 0, 6)
        fixed = (crests[:, None] + steps).ravel()
        nodes, jumps_end = np.union1d(_clear_of(nodes, fixed), fixed), float(crests[-1])
    return BudgetGrid(nodes, np.zeros(len(nodes) - 1, dtype=bool), jumps_end=jumps_end)
