"""The likeliest exponential, lognormal, Pareto and uniform laws."""

from collections.abc import Callable, Sequence
from math import exp

import numpy as np
from scipy.optimize import minimize

from evenbid_solver.estimation.fitting.evidence import Evidence
from evenbid_solver.model.law_specs import Exponential, LawSpec, Lognormal, Pareto, Uniform
from evenbid_solver.model.laws import Floats, make_law

_SMALLEST_PRICE, _LARGEST_PRICE = 1e-9, 1e12


def rounded(value: float, digits: int = 6) -> float:
    return float(f"{value:.{digits}g}")


def fit_named_laws(evidence: Evidence, cdf: Floats) -> list[LawSpec]:
    """`cdf` is the estimate of any shape, which gives the search its start."""
    knots, reached = evidence.grid.knots[evidence.informed], cdf[evidence.informed]
    low, middle, high = (
        float(np.clip(knots[np.searchsorted(reached, share * reached[-1])], _SMALLEST_PRICE, _LARGEST_PRICE))
        for share in (1e-9, 0.5, 1.0)
    )

    def likeliest(law: Callable[..., LawSpec], *ranges: Sequence[float]) -> LawSpec:
        """Each range is a parameter's least, first and greatest value. The search is in logarithms."""

        def cost(logs: Floats) -> float:
            return -evidence.log_likelihood(make_law(law(*map(exp, logs))).cdf(evidence.grid.knots))

        least, first, greatest = np.log(ranges).T
        simplex = np.vstack([first, first - 0.4 * np.eye(len(first))])
        found = minimize(
            cost,
            first,
            method="Nelder-Mead",
            bounds=list(zip(least, greatest, strict=True)),
            options={"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-2},
        )
        return law(*(rounded(exp(log), 5) for log in found.x))

    def around(price: float) -> tuple[float, float, float]:
        return price / 1000, price, price * 100

    return [
        likeliest(lambda mean: Exponential(mean=mean), around(middle)),
        likeliest(lambda median, sigma: Lognormal(median=median, sigma=sigma), around(middle), (0.01, 1, 4)),
        likeliest(lambda scale, shape: Pareto(scale=scale, shape=shape), around(low * 0.99), (0.1, 2, 100)),
        likeliest(
            lambda a, b: Uniform(low=min(a, b), high=max(a, b)), around(low * 0.99), around(high * 1.01)
        ),
    ]
