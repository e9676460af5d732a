"""A price law from censored observations and a prior law, on K bins of equal width in log price.

With p the mass of each bin and F its running sum, the log-likelihood of the observations is

    Σ exact_k·log p_k + at_most_k·log F_k + above_k·log(1 − F_k).

The prior gets two corrections. `rescale` finds how much dearer or cheaper everything is, which takes few
observations and reaches prices that no bid has tested. `reshape` then lets the observations overrule the
shape wherever they are many, by counting the prior as a fixed number of exact observations.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solveh_banded

from evenbid_solver.estimation.learning.bins import BINS_PER_OCTAVE

Floats = NDArray[np.float64]

MAX_SHIFT = 6 * BINS_PER_OCTAVE
PRIOR_AUCTIONS = 200.0
_TINY = 1e-12


class Observed(NamedTuple):
    """For each bin, how many prices were in it, at most its upper edge, and above that edge."""

    exact: Floats
    at_most: Floats
    above: Floats


def _bell(width_bins: float) -> Floats:
    kernel = np.exp(-0.5 * (np.arange(-3 * width_bins, 3 * width_bins + 1) / width_bins) ** 2)
    return np.asarray(kernel / kernel.sum())


# Prior belief in each shift: an even chance of none, and otherwise about a factor of two.
_SHIFTS = np.exp(-np.abs(np.arange(-MAX_SHIFT, MAX_SHIFT + 1)) / BINS_PER_OCTAVE)
_SHIFTS[MAX_SHIFT] = _SHIFTS.sum()
# By what factor the spread of log price may be smaller than the prior says, and the belief in each.
_NARROWINGS = ((1.0, 0.8), (0.6, 0.05), (1.7, 0.06), (3.0, 0.04), (6.0, 0.03), (12.0, 0.02))
_NEAR, _FAR = _bell(BINS_PER_OCTAVE / 8), _bell(BINS_PER_OCTAVE)


def _soften(masses: Floats) -> Floats:
    """The same law, less sure of itself: no price is impossible, and an atom may be a little off."""
    soft = 0.95 * masses + 0.04 * np.convolve(masses, _NEAR, "same")
    soft += 0.01 * np.convolve(masses, _FAR, "same") + 1e-4 / len(masses)
    return np.asarray(soft / soft.sum())


def rescale(prior_below: Floats, seen: Observed) -> Floats:
    """The prior's masses, averaged over the posterior of a shift of up to `MAX_SHIFT` bins either way.

    `prior_below` is F, with `MAX_SHIFT` more bins at each end than `seen`. The result has those of `seen`.
    Where wins hide their prices the shape is slow to learn, so the law may also narrow or widen.
    """
    places = np.arange(len(prior_below))
    median = np.searchsorted(prior_below, 0.5)
    belows, log_posteriors = [], []
    for narrowing, belief in _NARROWINGS if seen.at_most.sum() > seen.exact.sum() else _NARROWINGS[:1]:
        masses = _soften(_masses(np.interp(median + (places - median) * narrowing, places, prior_below)))
        belows.append(masses.cumsum())
        log_posteriors.append(np.log(belief * _SHIFTS) + _log_likelihoods(masses, belows[-1], seen))
    posteriors = np.exp(np.maximum(np.array(log_posteriors) - np.max(log_posteriors), -60))
    shifted = sum(np.correlate(*pair) for pair in zip(belows, posteriors, strict=True)) / posteriors.sum()
    return np.maximum(_masses(shifted), _TINY)


def _masses(below: Floats) -> Floats:
    """The end bins take all that lies beyond them."""
    return np.maximum(np.diff(below[:-1], prepend=0.0, append=1.0), 0.0)


def _log_likelihoods(masses: Floats, below: Floats, seen: Observed) -> Floats:
    """One for each shift."""
    total = np.zeros(len(_SHIFTS))
    for counts, chance in zip(seen, (masses, below, 1 - below), strict=True):
        used = np.flatnonzero(counts)
        if len(used):
            first, last = used[0], used[-1] + 1
            logs = np.log(np.maximum(chance[first : last + 2 * MAX_SHIFT], _TINY))
            total += np.correlate(logs, counts[first:last])
    return total


def reshape(prior: Floats, seen: Observed) -> Floats:
    """The masses that maximise the log-likelihood plus `PRIOR_AUCTIONS`·Σ prior_k·log p_k."""
    weights = seen.exact + PRIOR_AUCTIONS * prior
    if not seen.at_most.any():
        return _product_limit(weights, seen.above)
    guess = weights / weights.sum()
    imputed = guess * np.cumsum((seen.at_most / np.cumsum(guess))[::-1])[::-1]
    return _newton(weights, seen, _product_limit(weights + imputed, seen.above))


def _product_limit(exact: Floats, above: Floats) -> Floats:
    """Kaplan and Meier's estimate, which is the maximum when nothing is known only from above."""
    hazard = exact / np.cumsum((exact + above)[::-1])[::-1]
    surviving = np.concatenate([[1.0], np.cumprod(1 - hazard[:-1])])
    return np.asarray(np.maximum(surviving * hazard, _TINY))


def _newton(weights: Floats, seen: Observed, p: Floats) -> Floats:
    """A primal-dual interior method. In F the problem is concave, and its Hessian has three diagonals."""
    left, right = seen.at_most[:-1], seen.above[:-1]
    slack = 0.01 * (weights.sum() + left.sum()) / len(p)
    p = 0.99 * p / p.sum() + 0.01 / len(p)
    z = (weights + slack) / p
    bands = np.zeros((2, len(left)))
    for _ in range(60):
        f, s = np.cumsum(p[:-1]), np.cumsum(p[:0:-1])[::-1]
        pull, stiffness = (weights + slack) / p, z / p
        bands[0] = stiffness[:-1] + stiffness[1:] + left / f**2 + right / s**2
        bands[1] = -stiffness[1:]
        gradient = pull[:-1] - pull[1:] + left / f - right / s
        df = solveh_banded(bands, gradient, lower=True, check_finite=False)
        dp = np.concatenate([df[:1], df[1:] - df[:-1], -df[-1:]])
        dz = pull - z - stiffness * dp
        step = 1 / max(1.0, -(dp / p).min() / 0.95)
        p = p + step * dp
        z = z + dz / max(1.0, -(dz / z).min() / 0.95)
        if slack * len(p) < 1e-2 and gradient @ df < 1e-3:
            break
        slack = max(slack * (1 - 0.85 * step), 1e-3 / len(p))
    return np.asarray(p)


def outline(cumulative: Floats, prices: Floats, tolerance: float = 0.01, most: int = 64) -> list[int]:
    """Few bins, such that straight lines between them follow F to a relative `tolerance`."""
    allowed = tolerance * np.maximum(np.minimum(cumulative, 0.2 + 1 - cumulative), 0.03)
    kept = [0, len(prices) - 1]
    while len(kept) < most:
        error = np.abs(np.interp(prices, prices[kept], cumulative[kept]) - cumulative) / allowed
        worst = int(error.argmax())
        if error[worst] <= 1:
            break
        kept = sorted([*kept, worst])
    return kept
