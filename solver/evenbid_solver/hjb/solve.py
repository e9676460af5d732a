"""Solve on finer and finer grids until two agree, and lay the result out as a table."""

import math

import numpy as np

from evenbid_solver.hjb.gains import Hamiltonian, group_segments
from evenbid_solver.hjb.grid import Grid, Scales, make_grid
from evenbid_solver.hjb.march import Trajectory, error_norm, march
from evenbid_solver.laws import Floats
from evenbid_solver.market import Market
from evenbid_solver.surface import AIMED_ERROR, ERROR_OCTAVES, Surface

_STEP_TOLERANCE = 2e-4
_ROW_TOLERANCE = 1e-4
_MOST_CELLS = 600_000
"""Of 12 bytes each, which keeps a table under 8 MB."""
_MOST_NODES = 3000
_MOST_WORK = 1_500_000
_FINEST = 16


def solve_surface(
    market: Market, auctions: float, budget_cpm: float, checked_auctions: float, checked_cpm: float
) -> Surface:
    """V up to `auctions` and `budget_cpm`, refined until it is accurate near the checked state."""
    scales = Scales(market)
    fineness = 1.0
    while fineness > 0.3 and not _affordable(scales, make_grid(scales, auctions, budget_cpm, fineness)):
        fineness /= math.sqrt(2)
    rough = _solve(scales, make_grid(scales, auctions, budget_cpm, fineness / 2), auctions, fineness / 2)
    grid = make_grid(scales, auctions, budget_cpm, fineness)
    while True:
        surface = _solve(scales, grid, auctions, fineness)
        surface = surface._replace(errors=_errors(surface, rough, grid, scales.value))
        if surface.error(checked_auctions, checked_cpm) <= AIMED_ERROR or fineness >= _FINEST:
            return surface
        for factor in (2, 1.5):
            grid = make_grid(scales, auctions, budget_cpm, fineness * factor)
            if _affordable(scales, grid):
                rough, fineness = surface, fineness * factor
                break
        else:
            return surface


def sketch_surface(market: Market, auctions: float, budget_cpm: float) -> Surface:
    """One coarse solve, with no estimate of its error."""
    scales = Scales(market)
    return _solve(scales, make_grid(scales, auctions, budget_cpm, 0.4), auctions, 0.4)


def _affordable(scales: Scales, grid: Grid) -> bool:
    second_price, shaded = group_segments(scales.market.segments)
    nodes = len(grid.nodes)
    depth = int((np.arange(nodes) - grid.reach(scales.dearest)).max())
    work = nodes * depth * (1 + len(second_price) + len(shaded)) / 2
    return nodes <= _MOST_NODES and work <= _MOST_WORK


def _solve(scales: Scales, grid: Grid, auctions: float, fineness: float) -> Surface:
    penalty = scales.market.penalty
    hamiltonian = Hamiltonian(scales, grid)
    start = -(penalty or 0.0) * np.minimum(grid.nodes, 0) ** 2
    precision = min(fineness, 2) ** 2
    trajectory = march(hamiltonian, start, auctions, scales.value, _STEP_TOLERANCE / precision)
    times, values = _rows(hamiltonian, trajectory, scales.value, _ROW_TOLERANCE / precision)
    # V rises with time and with budget; rounding must not say otherwise.
    values = np.maximum.accumulate(np.maximum.accumulate(values, axis=0), axis=1)
    least = -scales.overspend(auctions)[1] if penalty else 0.0
    return Surface(
        auctions=times,
        budgets=grid.nodes,
        values=values,
        bends=hamiltonian.stencil.bends(values).astype(np.float32),
        is_flat=grid.is_flat.astype(float),
        errors=np.zeros((len(times), ERROR_OCTAVES), dtype=np.float32),
        limits=np.array([least, grid.lattice, grid.jumps_end]),
    )


def _rows(
    hamiltonian: Hamiltonian, steps: Trajectory, win_value: float, tolerance: float
) -> tuple[Floats, Floats]:
    """Times close enough for linear interpolation, and V at them from each step's Hermite cubic."""
    lengths = np.diff(steps.auctions)
    sags = lengths[:, None] * np.diff(steps.gains, axis=0) / 8
    sizes = [
        error_norm(hamiltonian, win_value, row)(sag) for row, sag in zip(steps.values[1:], sags, strict=True)
    ]
    pieces = np.ceil(np.sqrt(np.array(sizes) / tolerance + 1e-9))
    marks = np.append(0, np.cumsum(pieces))
    count = min(int(marks[-1]) + 1, _MOST_CELLS // steps.values.shape[1])
    times = np.interp(np.linspace(0, marks[-1], count), marks, steps.auctions)

    step = np.minimum(steps.auctions.searchsorted(times, side="right") - 1, len(lengths) - 1)
    length = lengths[step, None]
    t = (times - steps.auctions[step])[:, None] / length
    before, rise = steps.values[step], steps.values[step + 1] - steps.values[step]
    # Fritsch and Carlson's bound on the slopes keeps the cubic between its ends.
    early, late = (np.clip(length * steps.gains[end], 0, 3 * np.maximum(rise, 0)) for end in (step, step + 1))
    return times, before + t * rise + t * (1 - t) * ((1 - t) * (early - rise) - t * (late - rise))


def _errors(surface: Surface, rough: Surface, grid: Grid, win_value: float) -> Floats:
    """For each row and each halving of the budget, the worst relative error, by comparison with `rough`."""
    values, budgets = surface.values, rough.usable(surface.budgets)
    gap = np.abs(values - [rough.along(n, budgets) for n in surface.auctions.tolist()])
    scale = np.abs(values) + (0.5 * win_value if surface.budgets[0] < 0 else 0.01 * np.abs(values[:, -1:]))
    # Were the method only first-order, the gap would be the error. It is second-order or better.
    relative = gap / (2 * scale + 1e-300)
    octaves = np.array([surface.octave(budget) for budget in surface.budgets.tolist()])
    answered = (surface.budgets >= surface.limits[0]) & (surface.budgets <= rough.budgets[-1])
    errors = np.zeros((len(values), ERROR_OCTAVES), dtype=np.float32)
    for octave in np.unique(octaves[answered]):
        errors[:, octave] = relative[:, answered & (octaves == octave)].max(axis=1)
    if 0 < grid.jumps_end < surface.budgets[-1]:
        # Neither grid sees the jumps above here. With twice the auctions and budget they count half as much.
        for octave in range(surface.octave(grid.jumps_end) - 1, -1, -1):
            carried = np.interp(surface.auctions / 2, surface.auctions, errors[:, octave + 1]) / 2
            errors[:, octave] = np.maximum(errors[:, octave], carried)
    return errors
