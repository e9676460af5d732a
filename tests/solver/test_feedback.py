import pytest

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.policy import Position, feedback_policy, fluid_policy, open_policy
from tests.solver.pacing import fly, fly_with
from tests.solver.reference import make_campaign


def best_value(campaign, time_s=100):
    return fluid_policy(campaign).expected_value(Position(time_s, campaign.budget))


def test_a_campaign_with_no_law_uses_it(tmp_path):
    campaign = Campaign.model_validate({"id": "plain", "budget": 5, "duration": "1h", "max_bid": 2})
    bid = open_policy(campaign, tmp_path).bid(Position(3600, 5, 3600, 5), 0)
    assert bid.policy == "feedback"
    assert 0 < bid.price_cpm <= 2


def test_it_bids_more_behind_the_line_than_ahead():
    def price(spent):
        position = Position(50, 1 - spent, 100, 1, spent, round(spent * 10_000))
        return feedback_policy(make_campaign()).bid(position, 0).price_cpm

    assert price(0.49) > price(0.5) > price(0.51)


@pytest.mark.parametrize("max_bid", [0.5, 10, 10_000])
@pytest.mark.parametrize("auction", ["second_price", "first_price"])
def test_it_finds_the_price_however_high_max_bid_is(max_bid, auction):
    campaign = make_campaign({"rate": 200, "auction": auction}, budget=0.4, max_bid=max_bid)
    flown = fly_with(campaign, feedback_policy(campaign))
    assert flown.end.spent > 0.995 * campaign.budget
    assert flown.off_the_line < 0.04
    assert flown.value > 0.95 * best_value(campaign)


def test_workers_that_restart_and_see_stale_books_still_pace():
    campaign, policies = make_campaign({"rate": 200}, budget=0.4), {}

    def policy_for(number, gone):
        worker = number % 4
        life = (worker, int(3 * gone + worker / 4))
        return policies.get(life) or policies.setdefault(life, feedback_policy(campaign))

    flown = fly(campaign, policy_for, lag=50)
    assert flown.end.spent > 0.99 * campaign.budget
    assert flown.off_the_line < 0.04
    assert flown.value > 0.92 * best_value(campaign)


def test_a_pause_is_made_up_over_the_rest_of_the_flight():
    campaign = make_campaign({"rate": 200}, budget=0.4)
    policy = feedback_policy(campaign)
    flown = fly(campaign, lambda _, gone: None if 0.1 < gone < 0.5 else policy)
    assert flown.end.spent > 0.995 * campaign.budget
    assert flown.value > 0.92 * best_value(campaign, 60)


def test_a_new_day_under_a_daily_cap_does_not_move_the_bid():
    policy = feedback_policy(make_campaign(daily_cap=0.2))
    before = policy.bid(Position(50, 0.01, 100, 1, 0.2, 2000), 0).price_cpm
    for budget_left in (0.8, 0.1):
        after = policy.bid(Position(49.99, budget_left, 100, 1, 0.2, 2000), 0).price_cpm
        assert before / 3 < after < before * 3


def test_it_pays_more_for_more_value():
    bands = [{"conversion_rate": 0.001, "share": 4}, {"conversion_rate": 0.02, "share": 1}]
    source = {"rate": 200, "impression_value": 0, "conversion_value": 1, "conversion_rates": bands}
    campaign = make_campaign(source, budget=0.6)
    assert fly_with(campaign, feedback_policy(campaign)).value > 0.95 * best_value(campaign)
