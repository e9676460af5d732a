"""The law of the delay from a bid to its conversion, from delays that the present cuts short.

Delays are binned. With x[j] the stated conversions of the wins old enough to have passed through bin j, the
count k[j] seen in it is Poisson with mean f·m[j]·x[j], where m is the law and f the factor on stated rates.
Where x[j] is large, k[j] / x[j] says all. For the ages that few wins have reached, the shape is taken from
the posterior over a family of Weibull laws, with f integrated out under a mixture of gamma priors.
"""

from functools import lru_cache
from math import lgamma, log

import numpy as np

from evenbid_solver.estimation.conversions.tally import DELAY_BINS
from evenbid_solver.model.laws import Floats

EDGES_S: Floats = np.r_[0.0, 2.0 ** (np.arange(DELAY_BINS) / 2)]
GammaMixture = tuple[tuple[float, float], ...]
"""Gamma laws of mean 1, as (shape, weight). A shape is what the prior is worth in conversions."""

_SHAPES = (0.35, 0.5, 0.7, *[1.0] * 5, 2.0, 5.0, 12.0)
"""The exponential law is the simplest, and is counted five times."""
_LONGEST_SILENCE_S = 3 * 86400.0
"""Shapes above 1 begin with a silence. Were it unbounded, no lack of conversions would ever be evidence."""
_STRAY_SHARE = 1e-4
_FAMILY_WORTH = 30.0
"""The stated conversions through a bin at which its own count weighs as much as the family's."""
_TAIL_PRIOR = 20.0


@lru_cache(maxsize=16)
def _family(window_s: float) -> tuple[Floats, Floats]:
    """Each law's share of each bin, [law, bin], and its logarithm. All of a law lies within the window."""
    edges_s = np.minimum(EDGES_S, window_s)
    scales_s = 2.0 ** np.arange(-2, np.log2(max(window_s, 1.0)), 0.25)
    laws = [(k, s) for k in _SHAPES for s in scales_s.tolist() if k <= 1 or s <= _LONGEST_SILENCE_S]
    shape, scale_s = np.array(laws).T[:, :, None]
    shares = np.diff(-np.expm1(-((edges_s / scale_s) ** shape)))
    shares = shares / shares.sum(axis=1, keepdims=True) + _STRAY_SHARE / DELAY_BINS * (np.diff(edges_s) > 0)
    return shares, np.log(np.maximum(shares, _STRAY_SHARE / DELAY_BINS))


def gamma_evidence(seen: Floats | float, due: Floats, shape: float) -> Floats:
    """The log chance of `seen` conversions where f·`due` are expected, but for terms that no prior alters."""
    log_gamma = np.vectorize(lgamma, otypes=[float])(seen + shape)
    evidence: Floats = log_gamma - lgamma(shape) + shape * log(shape) - (seen + shape) * np.log(due + shape)
    return evidence


def yields_by_delay(counts: Floats, exposed: Floats, window_s: float, prior: GammaMixture) -> Floats:
    """f·m: the conversions in each bin for one that is stated. `counts` is k and `exposed` x, both [bin]."""
    shares, log_shares = _family(window_s)
    seen, due = float(counts.sum()), shares @ exposed
    log_weights = np.array([log(weight) + gamma_evidence(seen, due, shape) for shape, weight in prior])
    log_weights += log_shares @ counts
    weights = np.exp(log_weights - log_weights.max())
    factors = np.array([(seen + shape) / (due + shape) for shape, _ in prior])
    fitted: Floats = (weights * factors).sum(axis=0) @ shares / weights.sum()

    # A law that promises too much at the greatest ages reached is not believed beyond them either.
    oldest = slice(max(int(np.count_nonzero(exposed)) - 5, 0), None)
    borne_out = (counts[oldest].sum() + _TAIL_PRIOR) / (fitted[oldest] @ exposed[oldest] + _TAIL_PRIOR)
    fitted[oldest] *= min(borne_out, 1.0)
    return (counts + _FAMILY_WORTH * fitted) / (exposed + _FAMILY_WORTH)
