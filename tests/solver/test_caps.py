import pytest

from evenbid_solver.policy import Position, feedback_policy, fluid_policy
from tests.solver.pacing import fly_with
from tests.solver.reference import make_campaign

CONVERTING = {
    "rate": 300,
    "impression_value": 0,
    "conversion_value": 1,
    "conversion_rates": [{"conversion_rate": 0.05, "share": 3}, {"conversion_rate": 0.3, "share": 1}],
}


@pytest.mark.parametrize("make", [fluid_policy, feedback_policy])
@pytest.mark.parametrize("auction", ["second_price", "first_price"])
def test_the_average_cpm_reaches_the_cap_and_never_passes_it(make, auction):
    campaign = make_campaign({"rate": 150, "auction": auction}, budget=100, max_cpm=0.2)
    flown = fly_with(campaign, make(campaign))
    assert 0.197 < 1000 * flown.end.spent / flown.end.impressions <= 0.2 + 1e-9
    assert flown.value == pytest.approx(fluid_policy(campaign).expected_value(Position(100, 100)), rel=0.03)


@pytest.mark.parametrize("make", [fluid_policy, feedback_policy])
def test_the_cost_per_conversion_settles_at_the_cap(make):
    campaign = make_campaign(CONVERTING, budget=100, max_cpa=0.0015)
    flown = fly_with(campaign, make(campaign))
    assert flown.end.spent / flown.end.conversions == pytest.approx(0.0015, rel=0.02)
    assert flown.value > 0.94 * fluid_policy(campaign).expected_value(Position(100, 100))


def test_the_cap_holds_when_the_model_is_wrong():
    believed = make_campaign({"rate": 300, "conversion_rate": 0.3}, budget=100, max_cpa=0.0015)
    flown = fly_with(make_campaign({"rate": 300, "conversion_rate": 0.1}, budget=100), fluid_policy(believed))
    assert flown.end.spent / flown.end.conversions < 0.0015 * 1.1


def test_a_loose_cap_changes_no_bid():
    position = Position(100, 0.01, 100, 0.02, 0.01, 80, 8)
    source = {"conversion_rate": 0.1}
    capped = fluid_policy(make_campaign(source, max_cpm=5, max_cpa=1))
    assert capped.bid(position, 0) == fluid_policy(make_campaign(source)).bid(position, 0)


def test_a_floor_above_the_cap_is_refused_for_that_reason():
    policy = fluid_policy(make_campaign(budget=100, max_cpm=0.2))
    assert policy.bid(Position(100, 100, 100, 100), 0, floor_cpm=0.3).reason == "cost_cap"
