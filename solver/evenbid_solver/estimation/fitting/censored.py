"""The likeliest distribution function of any shape, from exact and censored counts.

With no "at most" counts this is Kaplan and Meier's estimate, and with no exact ones it is the isotonic
regression of winning on the bid. A mixture has no closed form: steps of EM alternate with Newton steps
that isotonic regression keeps monotone. scipy's `ecdf` takes neither counts nor intervals.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from evenbid_solver.estimation.fitting.evidence import ABOVE, AT_MOST, EXACT, Evidence, chances
from evenbid_solver.model.laws import Floats

_MOST_STEPS = 300
_TOLERANCE_NATS = 1e-4


def likeliest_cdf(evidence: Evidence) -> Floats:
    """F at each knot. Between informed knots it stays level."""
    informed = evidence.informed
    exact, at_most, above = counts = evidence.counts[:, informed]
    if not at_most.any():
        at_risk = np.cumsum((exact + above)[::-1])[::-1]
        cdf = 1 - np.cumprod(1 - exact / at_risk)
    elif not exact.any():
        cdf = isotonic_regression(at_most / (at_most + above), weights=at_most + above).x
    else:
        cdf = _iterate(counts)
    return np.asarray(np.append(0.0, cdf)[informed.cumsum()])


def _iterate(counts: Floats) -> Floats:
    def merit(cdf: Floats) -> float:
        return float(np.vdot(counts, np.log(chances(cdf))))

    cdf = np.linspace(0, 1, counts.shape[1] + 2)[1:-1]
    for _ in range(_MOST_STEPS):
        before = merit(cdf)
        cdf = _expectation_step(counts, cdf)
        reached, target = merit(cdf), _newton_target(counts, cdf)
        trials = (cdf + (target - cdf) * 0.5**halvings for halvings in range(12))
        cdf = next((trial for trial in trials if merit(trial) > reached), cdf)
        if merit(cdf) - before < _TOLERANCE_NATS:
            break
    return cdf


def _expectation_step(counts: Floats, cdf: Floats) -> Floats:
    """Share each censored count among the cells that it allows."""
    pull = counts / chances(cdf)
    from_higher = np.cumsum(pull[AT_MOST][::-1])[::-1]
    from_lower = np.append(0, np.cumsum(pull[ABOVE]))
    mass = np.diff(cdf, prepend=0, append=1) * (np.append(pull[EXACT] + from_higher, 0) + from_lower)
    return np.asarray(np.cumsum(mass)[:-1] / mass.sum())


def _newton_target(counts: Floats, cdf: Floats) -> Floats:
    chance = chances(cdf)
    first, second = counts / chance, counts / chance**2
    slope = first[EXACT] - np.append(first[EXACT, 1:], 0) + first[AT_MOST] - first[ABOVE]
    curvature = second.sum(axis=0) + np.append(second[EXACT, 1:], 0)
    return np.asarray(np.clip(isotonic_regression(cdf + slope / curvature, weights=curvature).x, 0, 1))
