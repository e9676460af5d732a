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

from collections.abc import Iterable, Sequence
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


def _cell_weights(
    moments: Iterable[Floats], least: Floats, width: Floats, is_flat: Flags
) -> tuple[Floats, Floats]:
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
        self._ends_higher = self._uncrossed - self._ends_on_top
        """The sum of those chances at lesser depths."""
        self._rows = (self._law_of * len(grid.nodes) + cells.index) * (cells.depth + 1)
        """Shape (kinds, nodes): the position of depth 0."""
        self._first_bulge = self._bulge.take(self._rows)

    def best_bids(self, profile: Profile, count: int) -> BestBids:
        """At the lowest `count` nodes."""
        cells, shares = self._cells, self._shares
        at, inside = cells.willingness(profile, self.values, count)
        bids = np.minimum(at.least + inside + cells.grid.tie, cells.max_bid)
        moments = np.empty((3, *bids.shape))
        for law_moments, kinds in self._laws:
            moments[0, kinds], moments[1, kinds], moments[2, kinds] = law_moments(bids[kinds])
        last = self._rows[:, :count] + at.depth
        in_cell = [whole - at_top.take(last) for whole, at_top in zip(moments, self._at_tops, strict=True)]
        crossed, bulge = _cell_weights(in_cell, at.least, at.width, at.is_flat)
        chance = moments[0]
        gain = shares * (chance * at.spare - crossed * at.rise - bulge * at.curvature)
        on_top = chance - crossed - self._ends_higher.take(last)

        nodes = cells.index[:count]
        landings = [
            Landings(self._kinds, nodes, at.depth, shares * on_top),
            Landings(self._kinds, nodes, at.depth + 1, shares * crossed),
            self._pass_cells(profile, at.depth, gain),
        ]
        top_bulge = np.where(at.depth, self._first_bulge[:, :count], bulge)
        return BestBids(gain, shares * chance, shares * top_bulge, landings)

    def _pass_cells(self, profile: Profile, depths: Indices, gain: Floats) -> Landings:
        """Add to `gain` the terms of the cells that bids pass whole, and give the payments that end in them.

        Most bids end in their first cell or two and a few go very deep, so those cells are one flat list. It
        has a run for each law and node, which is counted under the law's highest kind.
        """
        deepest = depths[self._highest]
        law, node = deepest.nonzero()
        kind, lengths = self._highest[law], deepest[law, node]
        starts, total = lengths.cumsum() - lengths, int(lengths.sum())
        depth = np.arange(total) - starts.repeat(lengths)
        position = self._rows[kind, node].repeat(lengths) + depth
        each_kind, each_node = kind.repeat(lengths), node.repeat(lengths)

        # The share of all auctions whose bids pass each cell.
        if len(self._laws) == len(depths):
            passing = self._shares.take(kind).repeat(lengths)
        else:
            first = np.zeros_like(deepest)
            first[law, node] = starts
            first, shares = first[self._law_of[:, 0]], (self._shares * (depths > 0)).ravel()
            changes = np.bincount(first.ravel(), shares, total + 1)
            changes -= np.bincount((first + depths).ravel(), shares, total + 1)
            passing = changes[:-1].cumsum()

        cell = each_node - 1 - depth
        terms = self._uncrossed.take(position) * profile.rises.take(cell)
        terms -= self._bulge.take(position) * profile.curvature.take(cell)
        gain[kind, node] += np.add.reduceat(passing * terms, starts)
        return Landings(each_kind, each_node, depth, passing * self._ends_on_top.take(position))
