"""Where a payment leads on the grid, and the form in which each kind of auction gives its best bids.

Node i has the budget Sᵢ, and cell j lies between nodes j and j + 1. A payment p made at node i ends at
Sᵢ − p. The *depth* of that cell counts down from the node: depth 0 is cell i − 1. A *kind* of auction is one
price law, value and set of floors. Money is in CPM.
"""

from typing import NamedTuple

import numpy as np

from evenbid_solver.model.laws import Floats
from evenbid_solver.numerics.hjb.grid import BudgetGrid, Flags
from evenbid_solver.numerics.hjb.profile import TIE, TINY, Indices, Profile


class Reached(NamedTuple):
    """One cell under a node, for each kind and node: every array has the shape (kinds, nodes)."""

    depth: Indices
    least: Floats
    """The payment that reaches the cell's top."""
    spare: Floats
    """w − D(`least`): what is left of a win's value there."""
    width: Floats
    rise: Floats
    """V at the cell's top less V at its bottom."""
    curvature: Floats
    """The c of `profile`."""
    top_slope: Floats
    """∂V/∂S just under the cell's top."""
    is_flat: Flags


class Landings(NamedTuple):
    """Chances that a payment ends on a node, which are the Jacobian's entries. The arrays share one shape."""

    kind: Indices
    node: Indices
    nodes_down: Indices
    chance: Floats


class BestBids(NamedTuple):
    """What the best bids do, each kind weighted by its share. The arrays have the shape (kinds, nodes)."""

    gain: Floats
    win_chance: Floats
    top_bulge: Floats
    """The weight in the gain of the curvature at depth 0."""
    landings: list[Landings]


class PaymentCells:
    """The payments that lead from each node into each cell under it, up to the `dearest` that can occur."""

    def __init__(self, grid: BudgetGrid, max_bid: float, dearest: float) -> None:
        self.grid, self.max_bid = grid, max_bid
        self.index = np.arange(len(grid.nodes))
        self.last = np.maximum(self.index - 1 - grid.reach(dearest), 0)
        """For each node, the depth of the lowest cell that a payment can reach."""
        self._deep_nodes = int(np.flatnonzero(self.last).max(initial=0)) + 1
        """From the nodes above these, no payment passes the first cell."""
        self.depth = max(int(self.last.max()) + 1, 2)
        self.tops = np.maximum(self.index[:, None] - np.arange(self.depth + 1), 0)
        """Shape (nodes, depth + 1): the node at the top of the cell at each depth."""
        self.edges = grid.nodes[:, None] - grid.nodes[self.tops]
        """The payments that reach those nodes. `bids` are the same, allowing for rounding and `max_bid`."""
        self.bids = np.minimum(self.edges + grid.tie, max_bid)
        self.bids[:, 0] = 0

    def depth_of(self, cell: Indices) -> Indices:
        """The depth of each `cell` under its node, within reach. The last axis runs over the lowest nodes."""
        count = cell.shape[-1]
        return np.asarray(np.minimum(np.maximum(self.index[:count] - 1 - cell, 0), self.last[:count]))

    def reach(self, profile: Profile, values: Floats, node: Indices, depth: Indices) -> Reached:
        """The cells at `depth` under each `node`, for the wins' `values` of shape (kinds, 1)."""
        grid, top = self.grid, node - depth
        cell = np.maximum(top - 1, 0)
        return Reached(
            depth,
            grid.nodes[node] - grid.nodes.take(top),
            values - (profile.values[node] - profile.values.take(top)),
            grid.widths.take(cell),
            profile.rises.take(cell),
            profile.curvature.take(cell),
            profile.top_slopes.take(cell),
            grid.is_flat.take(cell),
        )

    def willingness(self, profile: Profile, values: Floats, count: int) -> tuple[Reached, Floats]:
        """At the lowest `count` nodes, the cell in which D(b) = w, and how far into it that b goes."""
        depth, deep = np.zeros((len(values), count), np.intp), min(count, self._deep_nodes)
        depth[:, :deep] = self.depth_of(profile.landing(values, deep))
        at = self.reach(profile, values, self.index[:count], depth)
        spare, slope = np.maximum(at.spare + TIE * values, 0), at.top_slope
        root = slope + np.sqrt(np.maximum(slope * slope - 2 * at.curvature * spare, 0))
        inside = np.minimum(2 * spare / np.maximum(root, TINY), at.width)
        inside[at.is_flat] = 0
        np.copyto(inside, at.width, where=spare >= at.rise)
        inside[:, 0] = 0
        return at, inside
