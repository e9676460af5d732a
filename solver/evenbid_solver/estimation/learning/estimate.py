"""A price law from censored observations and a prior law, on K bins of equal width in log price.

The prior gets two corrections. `rescale` finds how much dearer or cheaper everything is, which takes few
observations and reaches prices that no bid has tested. `reshape` then lets the observations overrule the
shape wherever they are many, by counting the prior as a fixed number of exact observations.
"""

import numpy as np

from evenbid_solver.estimation.censored import Observed, likeliest_masses
from evenbid_solver.estimation.learning.bins import BINS_PER_OCTAVE
from evenbid_solver.model.laws import Floats

MAX_SHIFT = 6 * BINS_PER_OCTAVE
PRIOR_AUCTIONS = 200.0
_MOST_OUTLINE_POINTS = 64
_TINY = 1e-12


def _bell(width_bins: float) -> Floats:
    kernel = np.exp(-0.5 * (np.arange(-3 * width_bins, 3 * width_bins + 1) / width_bins) ** 2)
    return np.asarray(kernel / kernel.sum())


# Prior belief in each shift: an even chance of none, and otherwise about a factor of two.
_SHIFTS = np.exp(-np.abs(np.arange(-MAX_SHIFT, MAX_SHIFT + 1)) / BINS_PER_OCTAVE)
_SHIFTS[MAX_SHIFT] = _SHIFTS.sum()
_NO_SHIFT = np.where(np.arange(len(_SHIFTS)) == MAX_SHIFT, 1.0, 1e-300)
# By what factor the spread of log price may be smaller than the prior says, and the belief in each.
_NARROWINGS = ((1.0, 0.8), (0.6, 0.05), (1.7, 0.06), (3.0, 0.04), (6.0, 0.03), (12.0, 0.02))
# The share of auctions that a bid at the floor wins outright, and the belief in each.
_UNCHALLENGED = ((0.0, 0.2), *((share, 0.1) for share in (0.1, 0.2, 0.32, 0.45, 0.58, 0.7, 0.82, 0.94)))
_NEAR, _FAR = _bell(BINS_PER_OCTAVE / 8), _bell(BINS_PER_OCTAVE)


def _soften(masses: Floats) -> Floats:
    """The same law, less sure of itself: no price is impossible, and an atom may be a little off."""
    soft = 0.95 * masses + 0.04 * np.convolve(masses, _NEAR, "same")
    soft += 0.01 * np.convolve(masses, _FAR, "same") + 1e-4 / len(masses)
    return np.asarray(soft / soft.sum())


def rescale(
    prior_below: Floats, seen: Observed, may_go_unchallenged: bool = False, *, may_shift: bool = True
) -> Floats:
    """The prior's masses, averaged over the posterior of a shift of up to `MAX_SHIFT` bins either way.

    `prior_below` is F, with `MAX_SHIFT` more bins at each end than `seen`. The result has those of `seen`.
    Where wins hide their prices the shape is slow to learn, so the law may also narrow or widen. The law of a
    band of floors may instead have a share of auctions in which no other bid passes the floor.
    """
    places = np.arange(len(prior_below))
    median = np.searchsorted(prior_below, 0.5)
    if may_go_unchallenged:
        shapes = [(share + (1 - share) * prior_below, belief) for share, belief in _UNCHALLENGED]
    else:
        shapes = [
            (np.interp(median + (places - median) * narrowing, places, prior_below), belief)
            for narrowing, belief in (
                _NARROWINGS if may_shift and seen.at_most.sum() > seen.exact.sum() else _NARROWINGS[:1]
            )
        ]
    belows, log_posteriors = [], []
    for shape, belief in shapes:
        masses = _soften(_masses(shape))
        belows.append(masses.cumsum())
        log_posteriors.append(
            np.log(belief * (_SHIFTS if may_shift else _NO_SHIFT))
            + _log_likelihoods(masses, belows[-1], seen)
        )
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


def reshape(prior: Floats, seen: Observed, prior_auctions: float = PRIOR_AUCTIONS) -> Floats:
    """The likeliest masses, where the prior's count as this many exact prices."""
    return np.maximum(likeliest_masses(seen._replace(exact=seen.exact + prior_auctions * prior)), _TINY)


def outline(cumulative: Floats, prices: Floats) -> list[int]:
    """Few bins, such that straight lines between them follow F to within 1%."""
    allowed = 0.01 * np.maximum(np.minimum(cumulative, 0.2 + 1 - cumulative), 0.03)
    kept = [0, len(prices) - 1]
    while len(kept) < _MOST_OUTLINE_POINTS:
        error = np.abs(np.interp(prices, prices[kept], cumulative[kept]) - cumulative) / allowed
        worst = int(error.argmax())
        if error[worst] <= 1:
            break
        kept = sorted([*kept, worst])
    return kept
