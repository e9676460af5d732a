"""Solve on finer and finer grids until two agree, and lay the result out as a table.

A grid has a `fineness`, by which its spacing is divided, and a `detail`, by which the number of V's jumps
that it follows is multiplied. `auctions` is the most n, and a `win_value` is the market's mean w.
"""

import math
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import Market
from evenbid_solver.numerics.fluid import value_bound
from evenbid_solver.numerics.hjb.grid import BudgetGrid, make_grid
from evenbid_solver.numerics.hjb.hamiltonian import Hamiltonian, group_segments
from evenbid_solver.numerics.hjb.integrator import Trajectory, error_norm, integrate
from evenbid_solver.numerics.hjb.profile import TINY, Indices
from evenbid_solver.numerics.hjb.scales import Scales
from evenbid_solver.numerics.surface import AIMED_ERROR, ERROR_BANDS, Surface

_STEP_TOLERANCE = 2e-4
"""For one step in n, in `error_norm`, at a fineness of 1."""
_ROW_TOLERANCE = 1e-4
"""For linear interpolation between the table's rows, likewise."""
_SLACK, _ROUGH_SLACK = 15.0, 60.0
"""Willingness may be this many times less accurate than V."""
_MANY_PAYMENTS = 1000
"""Only a rough pass's V is used. With a budget this large, V is accurate even at `_ROUGH_SLACK`."""
_MOST_CELLS = 600_000
"""Of 12 bytes each, which keeps a table under 8 MB."""
_MOST_NODES = 3000
_MOST_ENTRIES = 30_000_000
"""Nodes times cells within a payment's reach, over all kinds of auction. It bounds memory."""
_MOST_WORK = 8e9
"""For one pass that refines another; a unit is about a nanosecond. The first may take five times this."""
_USUAL_STEPS = 100
_FINEST = 16
_STEP_GROWTH = 1.6
"""How many times the steps a grid takes that is twice as fine."""


class _Pass(NamedTuple):
    """One solve on one grid."""

    surface: Surface
    steps: int


def solve_surface(
    market: Market, auctions: float, budget_cpm: float, checked: tuple[float, float]
) -> Surface:
    """V up to `auctions` and `budget_cpm`, refined until it is accurate near the `checked` n and S.

    The grid first follows more jumps, while those it leaves out matter, and then gets finer.
    """
    scales = Scales(market)
    grid_for = cache(partial(make_grid, scales, auctions, budget_cpm))

    def solve(fineness: float, detail: float, slack: float) -> _Pass:
        return _solve(scales, grid_for(fineness, detail), auctions, fineness, slack)

    def can_follow(last: _Pass, fineness: float, detail: float) -> bool:
        grid = grid_for(fineness, detail)
        fits = len(grid.nodes) * len(last.surface.auctions) <= 2 * _MOST_CELLS
        return fits and fineness <= _FINEST and _work(scales, grid) * _STEP_GROWTH * last.steps <= _MOST_WORK

    sizes = (s for s in (1, 0.7, 0.5, 0.35) if _work(scales, grid_for(s, s)) * _USUAL_STEPS <= 5 * _MOST_WORK)
    fineness = detail = next(sizes, 0.25)
    rough_slack = _ROUGH_SLACK if budget_cpm > _MANY_PAYMENTS * scales.typical else _SLACK
    rough = solve(fineness / 2, detail, rough_slack)
    while rough.surface.error(*checked) > AIMED_ERROR:
        more = next((detail * k for k in (3, 1.7) if can_follow(rough, fineness, detail * k)), None)
        if not more:
            break
        detail, rough = more, solve(fineness / 2, more, rough_slack)
    while True:
        fine = solve(fineness, detail, _SLACK)
        gaps = _gaps(fine.surface, rough.surface, budget_cpm, scales.value)
        surface = fine.surface._replace(errors=np.maximum(fine.surface.errors, gaps))
        if surface.error(*checked) <= max(AIMED_ERROR, fine.surface.error(*checked)):
            return surface
        if not can_follow(fine, 2 * fineness, detail):
            return surface
        rough, fineness = fine, 2 * fineness


def sketch_surface(market: Market, auctions: float, budget_cpm: float) -> Surface:
    """One coarse solve, with no estimate of its error."""
    scales = Scales(market)
    return _solve(scales, make_grid(scales, auctions, budget_cpm, 0.4, 0.1), auctions, 0.4, _SLACK).surface


def _work(scales: Scales, grid: BudgetGrid) -> float:
    """Of one step on this grid; infinite if it is too large."""
    second_price, shaded = group_segments(scales.market.segments)
    nodes, kinds = len(grid.nodes), len(second_price) + len(shaded)
    depth = int((np.arange(nodes) - grid.reach(scales.dearest)).max())
    if nodes > _MOST_NODES or nodes * depth * (1 + 5 * len(second_price) + len(shaded)) > _MOST_ENTRIES:
        return math.inf
    return kinds * (6e5 + 1500 * nodes) + 12 * (2 + kinds) * nodes * depth


def _solve(scales: Scales, grid: BudgetGrid, auctions: float, fineness: float, slack: float) -> _Pass:
    penalty = scales.market.penalty
    hamiltonian = Hamiltonian(scales, grid)
    start = -(penalty or 0.0) * np.minimum(grid.nodes, 0) ** 2
    precision = min(fineness, 2) ** 2
    ceiling = partial(value_bound, scales.curve, penalty, grid.nodes)
    norm_at = partial(error_norm, hamiltonian, scales.value, slack)
    trajectory = integrate(hamiltonian, start, ceiling, auctions, norm_at, _STEP_TOLERANCE / precision)
    times, values = _rows(hamiltonian, trajectory, scales.value, _ROW_TOLERANCE / precision)
    # V rises with time and with budget; rounding must not say otherwise.
    values = np.maximum.accumulate(np.maximum.accumulate(values, axis=0), axis=1)
    least = -scales.overspend(auctions)[1] if penalty else 0.0
    surface = Surface(
        auctions=times,
        budgets=grid.nodes,
        values=values,
        bends=hamiltonian.stencil.bends(values).astype(np.float32),
        is_flat=grid.is_flat.astype(float),
        errors=np.zeros((len(times), ERROR_BANDS), dtype=np.float32),
        limits=np.array([least, grid.lattice, grid.jumps_end]),
    )
    for cells in grid.last_jumps:
        np.maximum(surface.errors, _ripple(surface, cells), out=surface.errors)
    return _Pass(surface, len(trajectory.auctions))


def _rows(
    hamiltonian: Hamiltonian, steps: Trajectory, win_value: float, tolerance: float
) -> tuple[Floats, Floats]:
    """Values of n close enough for linear interpolation, and V there, of shape (rows, nodes).

    V comes from each step's Hermite cubic. A step's `sag` is how far that lies from the straight line.
    """
    lengths = np.diff(steps.auctions)
    sags = lengths[:, None] * np.diff(steps.gains, axis=0) / 8
    norm_at = partial(error_norm, hamiltonian, win_value, _SLACK)
    sizes = [norm_at(row)(sag) for row, sag in zip(steps.values[1:], sags, strict=True)]
    pieces = np.ceil(np.sqrt(np.array(sizes) / tolerance + 1e-9))
    marks = np.append(0, np.cumsum(pieces))
    count = min(int(marks[-1]) + 1, _MOST_CELLS // steps.values.shape[1])
    times = np.interp(np.linspace(0, marks[-1], count), marks, steps.auctions)

    step = np.minimum(steps.auctions.searchsorted(times, side="right") - 1, len(lengths) - 1)
    t = ((times - steps.auctions[step]) / lengths[step])[:, None]
    rise = np.diff(steps.values, axis=0)
    # Fritsch and Carlson's bound on the slopes keeps the cubic between its ends.
    ends = steps.gains[:-1], steps.gains[1:]
    early, late = (np.clip(lengths[:, None] * gains, 0, 3 * np.maximum(rise, 0)) for gains in ends)
    values = (early + late - 2 * rise)[step]
    for coefficient in (3 * rise - 2 * early - late, early, steps.values):
        values *= t
        values += coefficient[step]
    return times, values


def _gaps(surface: Surface, rough: Surface, top_cpm: float, win_value: float) -> Floats:
    """Shape (rows, bands of budget): the relative error that a comparison with `rough` implies."""
    values, budgets = surface.values, surface.budgets
    usable = rough.usable(budgets)
    gap = np.abs(values - [rough.along(n, usable) for n in surface.auctions.tolist()])
    scale = np.abs(values) + (
        0.5 * win_value if budgets[0] < 0 else 0.01 * np.minimum(values[:, -1:], 10 * win_value)
    )
    # Halving the spacing of a second-order method leaves a third of the gap as error.
    error = gap / 3
    # A table that had to be thinned to fit may err most between its rows.
    lengths = np.diff(surface.auctions)[:, None]
    sag = np.abs(np.diff(np.diff(values, axis=0) / lengths, axis=0)) * (lengths[:-1] + lengths[1:]) / 16
    error[1:-1] = np.maximum(error[1:-1], sag)
    relative = error / (scale + TINY)
    bands = np.array([surface.band(budget) for budget in budgets.tolist()])
    answered = (budgets >= surface.limits[0]) & (budgets <= top_cpm)
    errors = np.zeros_like(surface.errors)
    for band in np.unique(bands[answered]):
        errors[:, band] = relative[:, answered & (bands == band)].max(axis=1)
    return errors


def _ripple(surface: Surface, cells: Indices) -> Floats:
    """The error from smoothing over the jumps that follow those in `cells`, which no finer grid would show.

    With k times the auctions and the budget, jumps are no higher and V is k times as large.
    """
    values, budgets, first, last = surface.values, surface.budgets, cells[0], cells[-1] + 1
    slope = (values[:, last] - values[:, first]) / (budgets[last] - budgets[first])
    jump = (values[:, cells + 1] - values[:, cells]).max(axis=1) - surface.limits[1] * slope
    relative = np.maximum(jump, 0) / (2 * values[:, last] + TINY)
    errors = np.zeros_like(surface.errors)
    for band in range(surface.band(budgets[last]) + 1):
        k = max(surface.band_budget(band) / budgets[last], 1)
        errors[:, band] = np.interp(surface.auctions / k, surface.auctions, relative) / k
    return errors
