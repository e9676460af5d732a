import math

import numpy as np
import pytest
from scipy.optimize import brentq

from evenbid_solver.model.market import Market
from evenbid_solver.numerics.fluid import best_outcome
from evenbid_solver.policy import Position, fluid_policy, solve_policy
from tests.solver.pacing import fly_with
from tests.solver.reference import cdf, draw_case, gains, kinds, make_campaign

ONE_ATOM = {"law": "uniform", "low": 0.5, "high": 0.5}
COARSE = {"law": "histogram", "prices": [0.1, 0.5, 2.0], "counts": [1, 6, 3]}


def chance(bid):
    return -math.expm1(-2 * bid)


def paid(bid):
    return 0.5 * chance(bid) - bid * math.exp(-2 * bid)


def test_hamiltonian_of_the_papers_example():
    x = np.array([-20.0, -2.0, -0.3])
    value, slope, _ = best_outcome(Market(make_campaign()), -1 / x)
    assert value + x * slope == pytest.approx(1 + x * 0.5 * -np.expm1(2 / x))
    assert slope == pytest.approx([paid(-1 / each) for each in x])


@pytest.mark.parametrize("spend_cpm", [1e-5, 0.02, 0.3, 0.49])
def test_the_bid_spends_the_budget_evenly(spend_cpm):
    policy, position = fluid_policy(make_campaign()), Position(500, spend_cpm)
    bid = brentq(lambda b: paid(b) - spend_cpm, 0, 10)
    assert policy.bid(position, 0).price_cpm == pytest.approx(bid, rel=5e-4)
    assert policy.bid(position, 0).expected_cost_cpm == pytest.approx(spend_cpm, rel=1e-3)
    assert policy.expected_value(position) == pytest.approx(1000 * chance(bid), rel=2e-5)


@pytest.mark.parametrize("spend_cpm", [1e-3, 0.05, 2.0])
def test_first_price_spends_the_budget_evenly(spend_cpm):
    bid = fluid_policy(make_campaign({"auction": "first_price"})).bid(Position(500, spend_cpm), 0)
    assert bid.price_cpm == pytest.approx(brentq(lambda b: b * chance(b) - spend_cpm, 0, 10), rel=1e-3)
    assert bid.price_cpm < bid.willingness_cpm


@pytest.mark.parametrize("budget", [0.01, 0.0, -0.005])
def test_a_penalty_solves_the_papers_equation(budget):
    bid = brentq(lambda b: 200 * paid(b) - 1 / (4 * b) - 1000 * budget, 1e-9, 10)
    policy, position = fluid_policy(make_campaign(overspend_penalty=2e6)), Position(100, budget)
    assert policy.bid(position, 0).price_cpm == pytest.approx(bid, rel=5e-4)
    assert policy.expected_value(position) == pytest.approx(200 * chance(bid) - 2 / (4 * bid) ** 2, rel=1e-4)


def test_bids_are_in_proportion_to_value():
    campaign = make_campaign({}, {"impression_value": 0.5, "conversion_rate": 0.01, "conversion_value": 250})
    policy, position = fluid_policy(campaign), Position(1e4, 1.0)
    unit = policy.bid(position, 0).price_cpm
    assert policy.bid(position, 1).price_cpm == pytest.approx(3 * unit)
    assert policy.bid(position, 1, conversion_rate=0.002).price_cpm == pytest.approx(unit)


def test_a_floor_raises_a_shaded_bid_until_it_passes_the_willingness():
    policy, position = fluid_policy(make_campaign({"auction": "first_price"})), Position(500, 0.05)
    free = policy.bid(position, 0)
    between = (free.price_cpm + free.willingness_cpm) / 2
    assert policy.bid(position, 0, floor_cpm=free.price_cpm / 2).price_cpm == free.price_cpm
    assert policy.bid(position, 0, floor_cpm=between).price_cpm == between
    assert policy.bid(position, 0, floor_cpm=free.willingness_cpm * 1.01).reason == "below_floor"


@pytest.mark.parametrize("seed", range(25))
def test_no_bid_gains_more_at_the_same_willingness(seed):
    campaign, unit, _ = draw_case(seed)
    policy, rng = fluid_policy(campaign), np.random.default_rng(seed)
    bids = unit / 50 * np.arange(round(campaign.max_bid / unit * 50) + 1)
    for index, _, conversion_rate, floor, law in kinds(campaign):
        for willing, asked_floor in unit * rng.integers([5, 0], [80, 14], (6, 2)):
            bid = policy.pricers[index].offer(
                "", willing, math.inf, conversion_rate, max(floor, asked_floor), None
            )
            tried = np.union1d(bids, [bid.price_cpm])
            gain = gains(
                campaign.sources[index], max(floor, asked_floor), tried, cdf(law, tried), willing - tried
            )
            assert gain[tried.searchsorted(bid.price_cpm)] >= gain.max() * 0.998 - 1e-9 * unit


@pytest.mark.parametrize(
    "source",
    [
        {"price": ONE_ATOM},
        {"floor": 0.5},
        {"price": COARSE},
        {"price": COARSE, "auction": "first_price"},
        {"floor": 0.5, "auction": "first_price"},
        {"soft_floor": 0.3},
    ],
)
@pytest.mark.parametrize("make", [fluid_policy, lambda campaign: solve_policy(campaign, quick=True)])
def test_an_atom_is_rationed_so_that_spend_is_full_and_even(source, make):
    campaign = make_campaign({**source, "rate": 150}, budget=1.2)
    flown = fly_with(campaign, make(campaign))
    assert flown.end.spent > 0.997 * campaign.budget
    assert flown.off_the_line < 0.03
    assert flown.value > 0.97 * fluid_policy(campaign).expected_value(Position(100, campaign.budget))
