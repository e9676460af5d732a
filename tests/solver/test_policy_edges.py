import math
from itertools import product

import pytest

from evenbid_solver.policy import Position, feedback_policy, fluid_policy, solve_policy
from tests.solver.reference import draw_case, make_campaign


def table_policy(campaign):
    return solve_policy(campaign, quick=True)


MODELLED = [table_policy, fluid_policy]
ALL = [*MODELLED, feedback_policy]


@pytest.mark.parametrize("make", ALL)
def test_no_time_no_budget_and_no_value(make):
    policy = make(make_campaign({}, {"impression_value": 0}, budget=0.01))
    assert policy.bid(Position(0, 0.01), 0).reason == "ended"
    assert policy.bid(Position(10, 0), 0).reason == "budget_spent"
    assert policy.bid(Position(10, -1), 0).reason == "budget_spent"
    assert policy.bid(Position(10, 0.01), 1).reason == "no_value"
    assert not policy.expected_value(Position(0, 0.01))
    assert not policy.expected_value(Position(10, 0))


@pytest.mark.parametrize("make", MODELLED)
def test_a_budget_that_buys_everything_bids_the_most(make):
    policy, position = make(make_campaign(budget=0.5)), Position(100, 0.5)
    assert policy.bid(position, 0).price_cpm == 10
    assert policy.expected_value(position) == pytest.approx(200)


@pytest.mark.parametrize("make", ALL)
def test_a_floor_above_max_bid(make):
    policy = make(make_campaign({"floor": 11}))
    assert policy.bid(Position(100, 1), 0).reason == "below_floor"
    assert not policy.expected_value(Position(100, 1))
    assert not policy.table_missing


@pytest.mark.parametrize("make", MODELLED)
def test_a_source_of_rate_zero_changes_nothing_and_still_gets_a_bid(make):
    position = Position(100, 0.01)
    alone, beside = make(make_campaign(budget=0.01)), make(make_campaign({}, {"rate": 0}, budget=0.01))
    assert beside.expected_value(position) == pytest.approx(alone.expected_value(position))
    assert beside.bid(position, 1) == beside.bid(position, 0)
    assert make(make_campaign({"rate": 0})).expected_value(position) == 0


@pytest.mark.parametrize("scale", [0.002, 200_000])
def test_the_scale_of_prices_does_not_matter(scale):
    price = {"law": "exponential", "mean": 0.5 * scale}
    policy = solve_policy(make_campaign({"price": price}, budget=0.01 * scale, max_bid=10 * scale))
    assert policy.expected_value(Position(100, 0.01 * scale)) == pytest.approx(81.1044, rel=1e-3)
    assert policy.bid(Position(100, 0.01 * scale), 0).price_cpm == pytest.approx(0.2648 * scale, rel=0.01)


@pytest.mark.parametrize("make", MODELLED)
def test_the_last_impression_is_bought_despite_rounding(make):
    policy = make(make_campaign({"floor": 0.1}, budget=0.0003))
    assert policy.bid(Position(1, 0.0003 - 0.0001 - 0.0001), 0).price_cpm == pytest.approx(0.1)


@pytest.mark.parametrize("seed", range(24))
def test_every_bid_keeps_the_rules(seed):
    campaign, unit, _ = draw_case(seed)
    states = product([1e-12, 0.3, 1, 1e9], [-0.5, 1e-9, 0.1, 0.37, 1, 1e6])
    requests = list(product(range(len(campaign.sources)), [None, 1.0], [0, 7 * unit], [False, True]))
    for (time, budget), policy in product(states, [make(campaign) for make in ALL]):
        position = Position(
            time * campaign.duration_s, budget * campaign.budget, campaign.duration_s, campaign.budget
        )
        assert math.isfinite(policy.expected_value(position) or 0)
        for index, conversion_rate, floor, first_price in requests:
            bid = policy.bid(position, index, conversion_rate, floor, first_price)
            assert type(bid.price_cpm) is float
            assert bool(bid.reason) == (bid.price_cpm == 0)
            assert 0 <= bid.expected_cost_cpm <= bid.price_cpm * (1 + 1e-3)
            if bid.price_cpm:
                assert max(floor, campaign.sources[index].floor) <= bid.price_cpm <= bid.willingness_cpm
                assert bid.willingness_cpm <= campaign.max_bid
                assert campaign.overspend_penalty or bid.price_cpm <= position.budget_left * 1000 + 1e-10
