import math

import numpy as np
import pytest

from evenbid_solver.model.law_specs import Cdf, Exponential, Histogram, Lognormal, Pareto, Uniform
from evenbid_solver.model.laws import make_law
from tests.solver.reference import cdf

SPECS = [
    Exponential(mean=0.5),
    Lognormal(median=2, sigma=0.6),
    Pareto(scale=0.2, shape=1),
    Pareto(scale=0.2, shape=2),
    Pareto(scale=0.2, shape=3.5),
    Uniform(low=0.5, high=2),
    Histogram(prices=(3, 0, 1, 1, 2), counts=(1, 1, 2, 1, 0)),
    Cdf(prices=(0.5, 1, 1, 2, 4), probabilities=(0.1, 0.3, 0.6, 0.6, 1)),
]


@pytest.mark.parametrize("spec", SPECS, ids=lambda spec: spec.law)
@pytest.mark.parametrize("bid", [0.001, 0.7, 1.0, 5.0])
def test_partial_moments_are_integrals_against_the_cdf(spec, bid):
    prices = np.linspace(0, bid, 50_001)
    masses = np.diff(cdf(spec, prices), prepend=0)
    expected = [masses @ prices**order for order in range(3)]
    assert make_law(spec).moments(bid) == pytest.approx(expected, rel=5e-4, abs=1e-30)


@pytest.mark.parametrize("spec", SPECS, ids=lambda spec: spec.law)
def test_samples_follow_the_law(spec):
    prices = make_law(spec).sample(np.random.default_rng(1), 40_000)
    bids = np.array([0, 0.3, 0.5, 1, 1.5, 3])
    assert (prices <= bids[:, None]).mean(axis=1) == pytest.approx(cdf(spec, bids), abs=0.01)


def test_a_tie_wins():
    law = make_law(Uniform(low=2, high=2))
    assert law.cdf([np.nextafter(2, 0), 2]).tolist() == [0, 1]
    assert law.atoms.tolist() == [2]


def test_means():
    means = [make_law(spec).mean for spec in SPECS]
    assert means == pytest.approx([0.5, 2 * math.exp(0.18), math.inf, 0.4, 0.28, 1.25, 1.2, 1.7])
