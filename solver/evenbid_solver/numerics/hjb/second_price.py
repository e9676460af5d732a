"""The best bids where the winner pays max(price, floor). `payments` defines nodes, cells, depths and kinds.

The best bid b is the willingness to pay whatever the floor, so floors only change the law of the payment.
With d the depth at which b ends, the gain at a node is

    F(b)·(w − D(top of cell d)) − (crossed·rise + bulge·curvature) of cell d
        + Σ over the cells above it of (uncrossed·rise − bulge·curvature)

`crossed` is the mean share of a cell that the payments ending in it cross, `uncrossed` is F at its bottom
less that, and `bulge` is the mean of (p − top)(bottom − p)/2 over those payments p. All come from the law's
own partial moments, so atoms are exact. The terms of the sum do not depend on w, so the kinds of one law
share them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evenbid_solver.model.laws import Floats, Law
from evenbid_solver.numerics.hjb.grid import Flags
from evenbid_solver.numerics.hjb.payments import BestBids, Landings, PaymentCells
from evenbid_solver.numerics.hjb.profile import TINY, Indices, Profile


class PaidLaw(NamedTuple):
    """The law of max(price, floor). `floors` has each floor, rising, with its share; the shares sum to 1."""

    law: Law
    floors: tuple[tuple[float, float], ...]


class _Moments:
    """E[pᵏ; the bid wins] of a `PaidLaw`, for k = 0, 1 and 2."""

    def __init__(self, paid: PaidLaw) -> None:
        self._law = paid.law
        self._floors, shares = np.array(paid.floors).T
        chance, first, second = paid.law.moments(self._floors)
        added = [np.ones_like(shares), self._floors * chance - first, self._floors**2 * chance - second]
        self._share, self._first, self._second = (np.append(0, np.cumsum(shares * row)) for row in added)

    def __call__(self, bids: Floats) -> tuple[Floats, Floats, Floats]:
        chance, first, second = self._law.moments(bids)
        if not self._floors[-1]:
            return chance, first, second
        passed = self._floors.searchsorted(bids, side="right")
        share = self._share.take(passed)
        return (
            share * chance,
            share * first + self._first.take(passed),
            share * second + self._second.take(passed),
        )


def _cell_weights(moments: Floats, least: Floats, width: Floats, is_flat: Flags) -> tuple[Floats, Floats]:
    """`crossed` and `bulge`, from the three moments of the payments in a cell whose top costs `least`."""
    mass, first, second = moments
    beyond, most = first - least * mass, mass * width
    into = np.minimum(np.maximum(beyond, 0), most)
    bulge = (width * into - (second - least * (first + beyond))) / 2
    return np.where(is_flat, mass, into / width), np.minimum(np.maximum(bulge, 0), most * width / 8)


class SecondPrice:
    """`groups` has each law with the share of all auctions that each value has under it."""

    def __init__(self, cells: PaymentCells, groups: Sequence[tuple[PaidLaw, dict[float, float]]]) -> None:
        self._cells, grid = cells, cells.grid
        kinds = [(law, *kind) for law, (_, shares) in enumerate(groups) for kind in sorted(shares.items())]
        self._law_of, self.values, self._shares = (
            np.array(column)[:, None] for column in zip(*kinds, strict=True)
        )
        self._kinds = np.arange(len(kinds))[:, None]
        ends = np.cumsum([len(shares) for _, shares in groups])
        self._highest: Indices = ends - 1
        """For each law, its kind of the highest value, which bids deepest."""
        self._laws = [
            (_Moments(paid), slice(end - len(shares), end))
            for (paid, shares), end in zip(groups, ends, strict=True)
        ]
        self._law_shares = np.array([sum(shares.values()) for _, shares in groups])[:, None]

        # Each table has the shape (laws, nodes, depth + 1), and is read at flat positions.
        at_tops = np.stack([moments(cells.bids) for moments, _ in self._laws], axis=1)
        cell = np.maximum(cells.tops - 1, 0)
        widths = np.where(cells.tops > 0, grid.widths[cell], TINY)
        in_cells = np.diff(at_tops, append=at_tops[..., -1:])
        crossed, self._bulge = _cell_weights(in_cells, cells.edges, widths, grid.is_flat[cell])
        self._at_tops = at_tops.reshape(3, -1)
        self._uncrossed = at_tops[0] + in_cells[0] - crossed
        self._ends_on_top = np.diff(self._uncrossed, prepend=0.0)
        """The chance that falls on each cell's top node, from a bid that passes the whole cell."""
        self._rows = (np.arange(len(groups))[:, None] * len(grid.nodes) + cells.index) * (cells.depth + 1)

    def best_bids(self, profile: Profile, count: int) -> BestBids:
        """At the lowest `count` nodes."""
        cells, shares = self._cells, self._shares
        at, inside = cells.willingness(profile, self.values, count)
        bids = np.minimum(at.least + inside + cells.grid.tie, cells.max_bid)
        moments = np.empty((3, *bids.shape))
        for law_moments, kinds in self._laws:
            moments[:, kinds] = law_moments(bids[kinds])
        row = self._rows[self._law_of[:, 0], :count]
        last = row + at.depth
        crossed, bulge = _cell_weights(
            moments - self._at_tops.take(last, axis=1), at.least, at.width, at.is_flat
        )
        chance, is_deep = moments[0], at.depth > 0
        gain = shares * (chance * at.spare - crossed * at.rise - bulge * at.curvature)
        on_top = chance - crossed - is_deep * self._uncrossed.take(last - 1)

        law, node, depth, passing = self._passed_cells(at.depth)
        position, cell = self._rows[law, node] + depth, node - 1 - depth
        terms = self._uncrossed.take(position) * profile.rises.take(cell)
        terms -= self._bulge.take(position) * profile.curvature.take(cell)
        shared = np.bincount(law * count + node, passing * terms, len(self._laws) * count)
        gain[self._highest] += shared.reshape(-1, count)

        nodes = cells.index[:count]
        landings = [
            Landings(self._kinds, nodes, at.depth, shares * on_top),
            Landings(self._kinds, nodes, at.depth + 1, shares * crossed),
            Landings(self._highest[law], node, depth, passing * self._ends_on_top.take(position)),
        ]
        return BestBids(
            gain, shares * chance, shares * np.where(is_deep, self._bulge.take(row), bulge), landings
        )

    def _passed_cells(self, depths: Indices) -> tuple[Indices, Indices, Indices, Floats]:
        """Each cell that some bid passes whole: its law, node and depth, and the share of auctions that pass.

        Most bids end in their first cell or two and a few go very deep, so these are flat lists.
        """
        lengths = depths[self._highest]
        ends = lengths.cumsum().reshape(lengths.shape)
        starts, total = ends - lengths, int(ends[-1, -1])
        owner = np.arange(lengths.size).repeat(lengths.ravel())
        law, node = np.divmod(owner, depths.shape[1])
        depth = np.arange(total) - starts.take(owner)
        if len(self._laws) == len(depths):
            return law, node, depth, self._law_shares.take(law)
        first = starts[self._law_of[:, 0]]
        shares = np.broadcast_to(self._shares, depths.shape).ravel()
        changes = np.bincount(first.ravel(), shares, total + 1)
        changes -= np.bincount((first + depths).ravel(), shares, total + 1)
        return law, node, depth, changes[:-1].cumsum()
