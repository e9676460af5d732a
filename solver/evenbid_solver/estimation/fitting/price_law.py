"""Choose a price law: the likeliest, once each parameter has paid its way."""

from dataclasses import dataclass

import numpy as np

from evenbid_solver.estimation.fitting.evidence import ABOVE, AT_MOST, EXACT, Evidence, likeliest_cdf
from evenbid_solver.estimation.fitting.named_laws import fit_named_laws
from evenbid_solver.estimation.fitting.piecewise import corner_choices, histogram_law, linear_law
from evenbid_solver.model.law_specs import LawSpec
from evenbid_solver.model.laws import Floats, make_law

_NATS_PER_PARAMETER = 2.0
"""A needless parameter gains half a nat on average, and this much one time in twenty."""
# Pareto and uniform laws rule some prices out, so they must win by more than their two parameters.
_PARAMETERS = {"exponential": 1, "lognormal": 2, "pareto": 3, "uniform": 3}
_LEAST_WINS = 5


@dataclass(frozen=True)
class LawFit:
    """A chosen law, its F at the grid's knots, and the named laws that it was chosen over."""

    law: LawSpec
    cdf: Floats
    merit: float
    """The log-likelihood of the best smooth law, less the price of its parameters."""
    named: list[LawSpec]


def fit_law(evidence: Evidence) -> LawFit:
    knots, estimate = evidence.grid.knots, likeliest_cdf(evidence)

    def merit(candidate: tuple[LawSpec, int]) -> float:
        return evidence.log_likelihood(make_law(candidate[0]).cdf(knots)) - _NATS_PER_PARAMETER * candidate[1]

    named = fit_named_laws(evidence, estimate)
    candidates = [(law, _PARAMETERS[law.law]) for law in named]
    outer = make_law(max(candidates[:2], key=merit)[0])
    for corners in corner_choices(evidence, estimate):
        law, parameters = linear_law(evidence, estimate, outer, corners)
        candidates.append((law, max(parameters, 4)))
    best = max(candidates, key=merit)
    chosen = histogram_law(evidence, estimate, outer) if evidence.grid.is_discrete else best[0]
    return LawFit(chosen, make_law(chosen).cdf(knots), merit(best), named)


def fit_bands(bands: list[Evidence]) -> tuple[LawFit, list[LawFit]]:
    """The law of a whole source, and that of each band of conversion rate: the same, unless they differ.

    Bids follow the conversion rate, so where prices do too, only within a band is a loss a fair sample of
    the prices above its bid. The whole is then the mixture of the bands, not a fit to all rows.
    """
    grid = bands[0].grid
    pooled = fit_law(Evidence(grid, np.sum([band.counts for band in bands], axis=0)))
    if len(bands) > 1:
        own = [fit_law(band) if band.wins >= _LEAST_WINS else pooled for band in bands]
        merit = sum(
            band.log_likelihood(pooled.cdf) if fit is pooled else fit.merit
            for band, fit in zip(bands, own, strict=True)
        )
        if merit > pooled.merit + _NATS_PER_PARAMETER * len(bands):
            is_censored = any(band.counts[AT_MOST:].any() for band in bands)
            return fit_law(_mixture(bands, own)) if is_censored else pooled, own
    return pooled, [pooled] * len(bands)


def _mixture(bands: list[Evidence], fits: list[LawFit]) -> Evidence:
    """The counts to expect if every price up to the last knot were seen."""
    reached = sum((band.rows * fit.cdf for band, fit in zip(bands, fits, strict=True)), np.zeros(1))
    counts = np.zeros_like(bands[0].counts)
    counts[EXACT] = np.diff(reached, prepend=0).clip(0)
    counts[ABOVE, -1] = max(sum(band.rows for band in bands) - reached[-1], 0)
    return Evidence(bands[0].grid, counts)
