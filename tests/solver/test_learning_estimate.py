import numpy as np
import pytest
from scipy import optimize, stats

from evenbid_solver.estimation.censored import Observed
from evenbid_solver.estimation.learning import bins, estimate
from evenbid_solver.estimation.learning.estimate import MAX_SHIFT, PRIOR_AUCTIONS


@pytest.mark.parametrize("price_cpm", [0.001, 0.37, 1.0, 6.0, 99_999.0])
def test_a_price_lies_between_the_edges_of_its_bin(price_cpm):
    held_in, covered = bins.price_bin(price_cpm), bins.covered_bin(price_cpm)
    assert bins.edge_cpm(held_in - 1) < price_cpm <= bins.edge_cpm(held_in) * 1.0002
    assert bins.edge_cpm(covered) <= price_cpm * 1.0002 < bins.edge_cpm(covered + 1)


def test_rounding_to_an_edge_keeps_the_mean_bid():
    rounded = [bins.round_to_edge(6.0, draw) for draw in np.arange(1000) / 1000]
    assert set(rounded) == {bins.edge_cpm(bins.covered_bin(6.0)), bins.edge_cpm(bins.price_bin(6.0))}
    assert np.mean(rounded) == pytest.approx(6.0, rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_reshape_finds_the_maximum_that_a_general_optimiser_finds(seed):
    rng = np.random.default_rng(seed)
    prior = rng.dirichlet(np.ones(12))
    counts = rng.integers(0, 2000, (3, 12)) * (rng.random((3, 12)) < 0.4) * 1.0
    counts[1:, -1] = 0
    counts[1] *= seed > 1
    seen = Observed(*counts)

    def loss(logits):
        p = np.exp(logits) / np.exp(logits).sum()
        below = p.cumsum()[:-1]
        censored = seen.at_most[:-1] @ np.log(below) + seen.above[:-1] @ np.log1p(-below)
        return -((seen.exact + PRIOR_AUCTIONS * prior) @ np.log(p) + censored)

    best = optimize.minimize(loss, np.zeros(12), method="L-BFGS-B", bounds=[(-12, 12)] * 12)
    assert loss(np.log(estimate.reshape(prior, seen))) <= best.fun + 0.02


@pytest.mark.parametrize("shift", [-64, 0, 100])
def test_wins_and_losses_at_one_bid_tell_the_scale_of_the_whole_law(shift):
    law = stats.norm(200, 40)
    prior = law.cdf(np.arange(-MAX_SHIFT, 500 + MAX_SHIFT))
    seen = Observed(*np.zeros((3, 500)))
    seen.at_most[180 + shift], seen.above[180 + shift] = 5000 * law.cdf(180), 5000 * law.sf(180)
    below = estimate.rescale(prior, seen).cumsum()
    assert below == pytest.approx(law.cdf(np.arange(500) - shift), abs=0.08)


def test_an_outline_keeps_both_sides_of_a_heap_and_little_else():
    prices = np.arange(200.0)
    kept = estimate.outline(prices / 400 + 0.5 * (prices >= 80), prices)
    assert {0, 79, 80, 199} <= set(kept) and len(kept) <= 6
