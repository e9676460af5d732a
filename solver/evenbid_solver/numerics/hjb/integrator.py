"""Integration in n, by Alexander's three-stage, third-order, L-stable diagonally implicit Runge-Kutta method.

An explicit method must take a step for each win that the bid could make. At an atom that is a step for each
auction, however few of them the budget affords. Here steps follow the accuracy alone, and grow with n.
Each stage is solved by Newton's method, which for this equation is policy iteration on a banded matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from evenbid_solver.model.laws import Floats
from evenbid_solver.numerics.hjb.hamiltonian import Hamiltonian
from evenbid_solver.numerics.hjb.profile import TIE, TINY

Norm = Callable[[Floats], float]
_GAMMA = 0.435866521508459
_TIMES = (_GAMMA, (1 + _GAMMA) / 2, 1.0)
_WEIGHTS = (-(6 * _GAMMA**2 - 16 * _GAMMA + 1) / 4, (6 * _GAMMA**2 - 20 * _GAMMA + 5) / 4, _GAMMA)
_EARLIER = ((), ((1 - _GAMMA) / 2,), _WEIGHTS[:2])
_ERROR = np.subtract(_WEIGHTS, (_GAMMA / (1 - _GAMMA), (1 - 2 * _GAMMA) / (1 - _GAMMA), 0))
"""The weights of the stages' slopes in the gap to an embedded second-order method."""
_MOST_ITERATIONS = 6
_SETTLED = 2.0
"""Newton's method stops at a change of this many tolerances, as the error left is far smaller."""
_SMALL_VALUE, _SMALL_VALUE_WITH_PENALTY = 0.03, 0.3
"""Under this share of one win, an error in V counts as absolute rather than relative."""
_STEPS_BEFORE_EASING, _MOST_STEPS = 300, 6000
_FIRST_STEP_AUCTIONS = 0.02
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.85, 0.3, 2.0
"""The next step is `_SAFETY` times the one that would just meet the tolerance, within these factors."""
_CEILING_SLACK = 1e-7


class Trajectory(NamedTuple):
    """n after each step, of shape (steps,); and V and ∂V/∂n there, of shape (steps, nodes)."""

    auctions: Floats
    values: Floats
    gains: Floats


def error_norm(hamiltonian: Hamiltonian, win_value: float, slack: float, values: Floats) -> Norm:
    """The size of a change to V: the most that it moves V or the willingness to pay, as a share of either.

    `values` is V at each node, and `win_value` the mean w. Willingness is judged by V's drop over one win,
    and may be `slack` times less accurate than V.
    """
    cells = hamiltonian.cells
    rising = np.maximum.accumulate(values)
    lower = np.maximum(cells.index - 1 - cells.depth_of(rising.searchsorted(rising - win_value) - 1), 0)
    small = _SMALL_VALUE_WITH_PENALTY if values[0] < 0 else _SMALL_VALUE
    per_value = 1 / (np.abs(values) + small * min(win_value, np.abs(values[-1]) or win_value))
    per_drop = 1 / (slack * np.maximum(values - values[lower], win_value))

    def norm(change: Floats) -> float:
        return float(np.maximum(np.abs(change) * per_value, np.abs(change - change[lower]) * per_drop).max())

    return norm


def _factor(band: Floats, step: float) -> Callable[[Floats], Floats]:
    """Solves (I − step·J)·x = y, for a J as `Hamiltonian` gives it, which is overwritten.

    The transpose is factored: with one subdiagonal it gains no fill-in.
    """
    count, above = len(band), band.shape[1] - 3
    band *= -step
    band[:, -2] += 1
    factors, pivots, _ = dgbtrf(band.T, 1, above, overwrite_ab=True)
    return lambda right: np.append(
        dgbtrs(factors, 1, above, right[:count], pivots, trans=1)[0], right[count:]
    )


def _step(
    hamiltonian: Hamiltonian,
    values: Floats,
    gain: Floats,
    trend: Floats,
    step: float,
    norm: Norm,
    tolerance: float,
) -> tuple[Floats, Floats, float]:
    """From V and ∂V/∂n at each node, the same `step` auctions later, and the step's error in `norm`.

    `trend` is the rate of change of `gain`, from which each stage's first guess is made.
    """
    slopes: list[Floats] = []
    last_time, unsettled = 0.0, 0.0
    for time, earlier in zip(_TIMES, _EARLIER, strict=True):
        base = values + step * sum(weight * slope for weight, slope in zip(earlier, slopes, strict=True))
        stage = base + _GAMMA * step * np.maximum(gain + trend * (time - last_time) * step, 0)
        for _ in range(_MOST_ITERATIONS):
            stage_gain, jacobian = hamiltonian(stage)
            solve = _factor(jacobian, _GAMMA * step)
            change = solve(base + _GAMMA * step * stage_gain - stage)
            stage = stage + change
            if (moved := norm(change)) < _SETTLED * tolerance:
                break
        else:
            unsettled = max(unsettled, moved / _SETTLED)
        slope = (stage - base) / (_GAMMA * step)
        trend, gain, last_time = (slope - gain) / ((time - last_time) * step), slope, time
        slopes.append(slope)
    return stage, gain, max(norm(solve(step * (_ERROR @ slopes))), unsettled)


def integrate(
    hamiltonian: Hamiltonian,
    start: Floats,
    ceiling: Callable[[float], Floats],
    auctions: float,
    norm_at: Callable[[Floats], Norm],
    tolerance: float,
) -> Trajectory:
    """From V(0, ·) = `start` up to n = `auctions`, with each step's error within `tolerance`.

    No gain is negative, so an overshoot would never wear off: `ceiling`, a bound on V at each n, cuts it.
    """
    gain = hamiltonian(start)[0]
    times, values, gains = [0.0], [start], [gain]
    trend = np.zeros_like(gain)
    step, attempts = min(_FIRST_STEP_AUCTIONS, auctions / 4), 0
    while times[-1] < auctions:
        attempts += 1
        # This bounds the time that any market can take. The error estimate shows what it costs.
        allowed = tolerance * max(attempts / _STEPS_BEFORE_EASING, 1) ** 4
        step = min(step, (auctions - times[-1]) * (1 + TIE) + 1e-12 * auctions)  # It passes the end.
        norm = norm_at(values[-1] + step * gains[-1])
        value, gain, error = _step(hamiltonian, values[-1], gains[-1], trend, step, norm, allowed)
        if not np.isfinite(error):
            error = 1e3 * allowed
            if attempts > _MOST_STEPS:
                raise FloatingPointError("the equation's values overflowed")
        if error <= allowed:
            trend = (gain - gains[-1]) / step
            times.append(times[-1] + step)
            values.append(np.minimum(value, ceiling(times[-1]) + _CEILING_SLACK * np.abs(value)))
            gains.append(gain)
        step *= min(max(_SAFETY * (allowed / (error + TINY)) ** (1 / 3), _MOST_SHRINKING), _MOST_GROWTH)
        step = min(step, _FIRST_STEP_AUCTIONS + times[-1] / 2)
    return Trajectory(np.array(times), np.array(values), np.array(gains))
