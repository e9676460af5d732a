"""V between the nodes, at one time.

In a cell from S₀ to S₁ it is the straight line less (c/2)·(S − S₀)·(S₁ − S). The curvature c is that of the
cubic through two nodes below the cell's top, the top and one above, taken a third of the way down. Money
only flows down, so this is third-order upwind; Koren's limiter keeps it from ringing at a kink.
"""

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.model.laws import Floats
from evenbid_solver.numerics.hjb.grid import BudgetGrid

Indices = NDArray[np.intp]
TIE = 1e-9
"""A win that is worth its payment to within this share is taken."""
TINY = 1e-150
"""Stands for 0 in a divisor. Its square is still a float."""


class Stencil:
    """Second differences on one grid.

    They stop at a jump, except for a cell that lies between two: that one is compared with the cells beyond.
    """

    def __init__(self, grid: BudgetGrid) -> None:
        self.grid = grid
        h, smooth = grid.widths, np.pad(~grid.is_flat, 2)
        # Node i lies between cells i − 1 and i, which are smooth[i + 1] and smooth[i + 2].
        further_down, under, over, further_up = (smooth[k : k + len(h) + 1] for k in range(4))
        skips_down = over & ~under & ~further_up & further_down
        skips_up = under & ~over & ~further_down & further_up
        node = np.arange(len(h) + 1)
        self._under = np.maximum(node - 1 - skips_down, 0)
        self._over = np.minimum(node + skips_up, len(h) - 1)
        usable = (under & over) | skips_down | skips_up
        h_under, h_over = h[self._under], h[self._over]
        self._lower, self._upper = (usable * 2 / ((h_under + h_over) * side) for side in (h_under, h_over))
        self.lower, self.upper = self._lower * (under & over), self._upper * (under & over)
        """Weights of the rises just below and above each node in its second difference."""
        self._both = ~grid.is_flat & usable[:-1] & usable[1:]
        self._one = ~grid.is_flat & ~self._both
        span = h_under[:-1] + h + h_over[1:]
        self._top_weight = np.where(self._both, (h + h_under[:-1]) / span, usable[1:])
        self._mid_weight = np.where(self._both, (h / 2 + h_under[:-1]) / span, usable[1:])

    def second_differences(self, rises: Floats) -> Floats:
        """From V's rise over each cell, of shape (..., nodes − 1), its second difference at each node."""
        return self._upper * rises.take(self._over, axis=-1) - self._lower * rises.take(self._under, axis=-1)

    def weights(self, second: Floats, *, centred: bool = False) -> tuple[Floats, Floats]:
        """What each cell's curvature takes from the second differences at its bottom and at its top.

        `second` has the shape (..., nodes), and both results (..., nodes − 1). Koren's limiter gives no
        curvature where the two differ in sign, and at most twice either.
        """
        bottom, top = second[..., :-1], second[..., 1:]
        weight = self._mid_weight if centred else self._top_weight
        blend = np.abs(bottom + weight * (top - bottom))
        by_bottom = self._both & (blend > 2 * np.abs(bottom))
        by_top = self._both & (blend > 2 * np.abs(top))
        agree = self._one | (self._both & (bottom * top > 0))
        free = agree & ~by_bottom & ~by_top
        return free * (1 - weight) + 2 * (agree & by_bottom), free * weight + 2 * (agree & by_top)

    def bends(self, values: Floats) -> Floats:
        """For interpolation, −c·h²/2 with c taken mid-cell: V = V₀ + t·(V₁ − V₀) + bend·t·(1 − t)."""
        rises = np.diff(values)
        second = self.second_differences(rises)
        bottom, top = self.weights(second, centred=True)
        bend = -(bottom * second[..., :-1] + top * second[..., 1:]) * self.grid.widths**2 / 2
        return np.asarray(np.clip(bend, -np.abs(rises), np.abs(rises)))


class Profile:
    """V at every node, with the rise and curvature of every cell. Cell j lies above node j.

    `from_bottom` and `from_top` are the limited `Stencil.weights`, which the Jacobian needs.
    """

    def __init__(self, stencil: Stencil, values: Floats) -> None:
        self.grid, self.values = stencil.grid, values
        self.rises = values[1:] - values[:-1]
        second = stencil.second_differences(self.rises)
        bottom, top = stencil.weights(second)
        curvature = bottom * second[:-1] + top * second[1:]
        # More curvature than this would make V fall somewhere in the cell.
        most = 2 * np.abs(self.rises) / self.grid.widths**2
        kept = most / np.maximum(np.abs(curvature), most + TINY**2)
        self.curvature, self.from_bottom, self.from_top = curvature * kept, bottom * kept, top * kept
        self.top_slopes = self.rises / self.grid.widths + self.curvature * self.grid.widths / 2
        self._rising = np.maximum.accumulate(values)
        """V, with any dip from rounding filled in."""

    def landing(self, win_values: Floats, count: int) -> Indices:
        """Shape (kinds, `count`): the cell in which V has fallen by a win's value; −1 if it never does."""
        return self._rising.searchsorted(self._rising[:count] - win_values * (1 + TIE)) - 1
