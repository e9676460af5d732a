"""The likeliest law of the price to beat, of any shape, from exact and censored counts.

Fitting a log and learning online both use it. Prices fall in K rising cells. With p the mass of each and F
its running sum, it maximises

    Σ exact_k·log p_k + at_most_k·log F_k + above_k·log(1 − F_k).

With no "at most" counts that is Kaplan and Meier's estimate, and with no exact ones it is the isotonic
regression of winning on the bid. A mixture has no closed form. scipy's `ecdf` takes neither counts nor
intervals.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded
from scipy.optimize import isotonic_regression

from evenbid_solver.model.laws import Floats

_MOST_STEPS = 80
_TOLERANCE_NATS = 1e-3


class Observed(NamedTuple):
    """For each cell, how many prices were in it, at most its upper edge, and above that edge.

    Each is shaped (K,). The last cell has no upper edge. Every other one needs a count above 0.
    """

    exact: Floats
    at_most: Floats
    above: Floats


def likeliest_masses(seen: Observed) -> Floats:
    """p, shaped (K,)."""
    exact, at_most, above = seen
    if not at_most[:-1].any():
        return _product_limit(exact, above)
    if not exact.any():
        bids = (at_most + above)[:-1]
        return np.diff(isotonic_regression(at_most[:-1] / bids, weights=bids).x, prepend=0, append=1)
    # The start shares each "at most" count among the cells that it allows.
    guess = exact / exact.sum() + 1e-6 / len(exact)
    imputed = guess * np.cumsum((at_most / np.cumsum(guess))[::-1])[::-1]
    return _newton(seen, _product_limit(exact + imputed, above))


def _product_limit(exact: Floats, above: Floats) -> Floats:
    at_risk = np.cumsum((exact + above)[::-1])[::-1]
    hazard = np.append(exact[:-1] / at_risk[:-1], 1.0)
    return np.asarray(hazard * np.append(1.0, np.cumprod(1 - hazard[:-1])))


def _newton(seen: Observed, p: Floats) -> Floats:
    """A primal-dual interior method. In F the problem is concave, and its Hessian has three diagonals.

    `slack` is the barrier's weight on each log p_k, and z the multiplier of each p_k ≥ 0.
    """
    exact, left, right = seen.exact, seen.at_most[:-1], seen.above[:-1]
    slack = 0.01 * (exact.sum() + left.sum()) / len(p)
    p = 0.99 * p / p.sum() + 0.01 / len(p)
    z = (exact + slack) / p
    bands = np.zeros((2, len(left)))
    for _ in range(_MOST_STEPS):
        f, s = np.cumsum(p[:-1]), np.cumsum(p[:0:-1])[::-1]
        pull, stiffness = (exact + slack) / p, z / p
        bands[0] = stiffness[:-1] + stiffness[1:] + left / f**2 + right / s**2
        bands[1] = -stiffness[1:]
        gradient = pull[:-1] - pull[1:] + left / f - right / s
        df = (
            solveh_banded(bands, gradient, lower=True, check_finite=False)
            if len(left) > 1
            else gradient / bands[0]
        )
        dp = np.concatenate([df[:1], df[1:] - df[:-1], -df[-1:]])
        dz = pull - z - stiffness * dp
        step = 1 / max(1.0, -(dp / p).min() / 0.95)
        p = p + step * dp
        z = z + dz / max(1.0, -(dz / z).min() / 0.95)
        if slack * len(p) < 5 * _TOLERANCE_NATS and gradient @ df < _TOLERANCE_NATS:
            break
        slack = max(slack * (1 - 0.85 * step), _TOLERANCE_NATS / len(p))
    return np.asarray(p)
