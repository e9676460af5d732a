"""The solved value function V(n, S), as a table holds it. Money is in CPM."""

import math
from typing import Any, NamedTuple

import numpy as np

from evenbid_solver.model.laws import Floats

ERROR_BANDS = 40
AIMED_ERROR = 4e-4
WARNED_ERROR = 1e-3
ROUNDING = 1 + 1e-9
"""A budget that rounding has put just under a node counts as on it."""


class Surface(NamedTuple):
    """V is linear between rows. In a cell it is V₀ + t·(V₁ − V₀) + bend·t·(1 − t), or V₀ if it is flat."""

    auctions: Floats
    """n for each row, rising from 0."""
    budgets: Floats
    """S for each column, rising."""
    values: Floats
    bends: Floats
    is_flat: Floats
    errors: Floats
    """The estimated relative error of V, for each row and `band`."""
    limits: Floats
    """The least budget answered; the lattice of payments, or 0; and the budget up to which V has jumps."""

    def band(self, budget_cpm: float) -> int:
        """Bands of budget go down from the top, two to each halving."""
        if budget_cpm <= 0:
            return ERROR_BANDS - 1
        return min(max(int(2 * math.log2(self.budgets[-1] / budget_cpm)), 0), ERROR_BANDS - 1)

    def band_budget(self, band: int) -> float:
        return float(self.budgets[-1] / 2 ** ((band + 0.5) / 2))

    def error(self, auctions: float, budget_cpm: float) -> float:
        """The worst estimated relative error in the state's band of budgets, down to 0.8 of its auctions."""
        first, last = self.auctions.searchsorted([0.8 * auctions, auctions])
        return float(self.errors[min(first, len(self.auctions) - 1) : last + 1, self.band(budget_cpm)].max())

    def usable(self, budget_cpm: Any) -> Any:
        """A budget, or an array of them, less what is too small to be any payment."""
        lattice = self.limits[1]
        return np.floor(budget_cpm * ROUNDING / lattice) * lattice if lattice else budget_cpm

    def value(self, auctions: float, budget_cpm: float) -> float:
        return float(self.along(auctions, np.array([self.usable(budget_cpm)]))[0])

    def along(self, auctions: float, budgets: Floats, rounding: float = 0.0) -> Floats:
        """V at one n and several usable budgets, each of which may be short by `rounding`."""
        times, nodes = self.auctions, self.budgets
        row = min(int(times.searchsorted(auctions, side="right")), len(times) - 1) - 1
        late = (auctions - times[row]) / (times[row + 1] - times[row])
        blend = np.array([1 - late, late])
        values, bends = blend @ self.values[row : row + 2], blend @ self.bends[row : row + 2]
        cell = nodes[1:-1].searchsorted(budgets * ROUNDING + rounding, side="right")
        node, start = nodes[cell], values[cell]
        t = (budgets - node) / (nodes[cell + 1] - node) * (1 - self.is_flat[cell])
        return np.asarray(start + t * (values[cell + 1] - start + bends[cell] * (1 - t)))
