"""The best bids where the winner pays its bid b: the gain is F(b)·(w − D(b)), which can have several peaks.

The search is global over the bids that end on a node. It is refined in the cells on either side of the best,
and in the one where the fluid bid ends, by shading the willingness that the local slope implies. `payments`
defines nodes, cells, depths and kinds.

A bid that goes x into a cell of width h, whose top costs `least`, gains

    F(b)·(w − D(least) − part·rise − bulge·curvature),    part = x/h,    bulge = x·(h − x)/2

A node is *deep* if some kind's willingness passes its first cell. Only those are searched, and there may be
none.
"""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import MarketSegment
from evenbid_solver.numerics.hjb.payments import BestBids, Landings, PaymentCells
from evenbid_solver.numerics.hjb.profile import TIE, TINY, Indices, Profile
from evenbid_solver.numerics.shading import best_response, sharpen

_ROUNDED_UP = 1 + 1e-15
"""Keeps a bid that was worked out from an atom's price at or above it."""


class _Shading:
    """A run of `kinds` with one law and floor, whose bids go up to `most`."""

    def __init__(self, cells: PaymentCells, segment: MarketSegment, kinds: slice) -> None:
        self.kinds, self._law, self._floor = kinds, segment.law, segment.floor
        self.most = min(segment.soft_floor, cells.max_bid)
        pays_its_bid = MarketSegment(0, 1.0, 1.0, 0.0, segment.law, segment.floor, math.inf)
        self.response = sharpen(*best_response(pays_its_bid, self.most))
        reaches_a_node = cells.tops[:, :-1] > 0
        self.node_chances = (self.chance(np.minimum(cells.bids[:, 1:], self.most)) * reaches_a_node).astype(
            "f4"
        )
        """Shape (nodes, depth): F of the bid that passes the whole cell.

        It only picks cells, so it is coarse.
        """

    def chance(self, bids: Floats) -> Floats:
        return self._law.cdf(bids) * (bids >= self._floor)


class FirstPrice:
    """One kind for each of the `segments`, in their order.

    It is quickest if like laws and floors are adjacent.
    """

    def __init__(self, cells: PaymentCells, segments: Sequence[MarketSegment]) -> None:
        self._cells, self._kinds = cells, np.arange(len(segments))[:, None]
        self.values = np.array([[segment.value] for segment in segments])
        self._shares = np.array([[segment.share] for segment in segments])
        self._runs, self._most, first = [], np.empty_like(self.values), 0
        for _, alike in groupby(segments, lambda segment: (segment.law, segment.floor, segment.soft_floor)):
            kinds = slice(first, first + len(list(alike)))
            self._runs.append(run := _Shading(cells, segments[first], kinds))
            self._most[kinds], first = run.most, kinds.stop

    def best_bids(self, profile: Profile, count: int) -> BestBids:
        """At the lowest `count` nodes."""
        cells, grid, nodes = self._cells, self._cells.grid, self._cells.index[:count]
        willing, inside = cells.willingness(profile, self.values, count)
        fluid_bid = self._shade(willing.least + inside)
        # Where every kind's willingness ends in the first cell, there is no other cell to try.
        deep = np.flatnonzero(willing.depth.any(axis=0))
        deepest = willing.depth[:, deep]
        depth = np.zeros_like(willing.depth)
        ends = grid.nodes.searchsorted(grid.nodes[deep] - fluid_bid[:, deep] + grid.tie, side="right") - 1
        depth[:, deep] = np.minimum(np.maximum(deep - 1 - ends, 0), deepest)
        best = self._search(profile, deep, deepest)
        tried = np.hstack([depth, np.minimum(best + 1, deepest), np.minimum(best, deepest)])
        node = np.concatenate([nodes, deep, deep])
        gains, chances, parts, bulges = self._refine(profile, node, tried, fluid_bid[:, node])

        chosen = self._kinds * len(node) + nodes
        for start in (count, count + len(deep)):
            held, rival = chosen[:, deep], self._kinds * len(node) + np.arange(start, start + len(deep))
            chosen[:, deep] = np.where(gains.take(rival) >= gains.take(held), rival, held)
        gain, depth, chance = gains.take(chosen), tried.take(chosen), chances.take(chosen)
        chance *= gain >= -TIE * self.values * chance
        on_bottom = chance * parts.take(chosen)
        landings = [
            Landings(self._kinds, nodes, depth, chance - on_bottom),
            Landings(self._kinds, nodes, depth + 1, on_bottom),
        ]
        return BestBids(np.maximum(gain, 0), chance, chance * bulges.take(chosen) * (depth == 0), landings)

    def _shade(self, willingness: Floats) -> Floats:
        """The best bids if money had a constant worth."""
        return np.concatenate([np.interp(willingness[run.kinds], *run.response) for run in self._runs])

    def _search(self, profile: Profile, deep: Indices, deepest: Indices) -> Indices:
        """For each kind and `deep` node, the depth of the cell that the best bid to a node just passes."""
        best, most, unit = np.zeros_like(deepest), deepest.max(axis=0), self.values.max()
        # Nodes of like depth are searched together, as a few go far deeper than the rest.
        sizes = np.frexp(most)[1] // 2
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            node, cells = deep[alike], int(most[alike].max()) + 1
            drops = profile.values[node, None] - profile.values.take(self._cells.tops[node, 1 : cells + 1])
            surplus = (self.values / unit).astype("f4")[:, :, None] - (drops / unit).astype("f4")
            for run in self._runs:
                surplus[run.kinds] *= run.node_chances[node, :cells]
            best[:, alike] = surplus.argmax(axis=2)
        return best

    def _refine(self, profile: Profile, node: Indices, depth: Indices, bid: Floats) -> tuple[Floats, ...]:
        """Improve each `bid` in the cell at `depth` under its `node`, by shading once more.

        Gives its gain and F, both times the kind's share, then part and bulge. `node` has the shape (tries,),
        and the other arrays (kinds, tries).
        """
        grid, at = self._cells.grid, self._cells.reach(profile, self.values, node, depth)
        room = np.minimum(at.width, np.minimum(self._most, grid.nodes[node] - grid.nodes[0]) - at.least)
        inside = np.minimum(np.maximum(bid - at.least, 0), room)
        top_slope, bend = at.top_slope, at.curvature * inside
        left = at.spare - inside * (top_slope - bend / 2)
        willingness = at.least + inside + left / np.maximum(top_slope - bend, TINY)
        inside = np.minimum(np.maximum(self._shade(willingness) - at.least, 0), room)
        inside = np.where(at.is_flat, room, inside)

        bid = np.minimum((at.least + inside + grid.tie) * _ROUNDED_UP, self._most)
        chance = np.concatenate([run.chance(bid[run.kinds]) for run in self._runs])
        chance *= self._shares * (room >= 0)
        part, bulge = np.where(at.is_flat, room > 0, inside / at.width), inside * (at.width - inside) / 2
        return chance * (at.spare - part * at.rise - bulge * at.curvature), chance, part, bulge
