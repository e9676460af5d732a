"""The selection rule and the correction from spend, on expected costs and with no service."""

import math
import random

import pytest

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import fluid_policy
from evenbid_solver.policy.competition import Contender, award
from evenbid_solver.policy.pacer import Pacer

AUCTIONS = 4000


class Runner:
    """A campaign with one auction a second, at exponential prices of mean 1, whose budget is in CPM."""

    def __init__(self, budget_cpm, values=(1.0,), rate=1.0, mean=1.0, **keys):
        law = {"law": "exponential", "mean": mean}
        sources = [
            {"id": str(n), "rate": rate / len(values), "price": law, "impression_value": value}
            for n, value in enumerate(values)
        ]
        keys = {"id": "c", "budget": budget_cpm / 1000, "duration": AUCTIONS, "max_bid": 20, **keys}
        self.campaign = Campaign.model_validate({**keys, "source": sources})
        self.policy = fluid_policy(self.campaign)
        self.pacer = Pacer.of(self.campaign, Schedule(self.campaign, 0, AUCTIONS))
        self.contender, self.wins, self.bids_cpm = Contender(self.pacer), [0.0] * len(values), []

    def stand(self, second):
        self.pacer.update(second, AUCTIONS - second, self.campaign.budget - self.pacer.position.spent)

    def buy(self, source, cost_cpm, wins):
        self.pacer.position.spent += cost_cpm / 1000
        self.pacer.position.impressions += wins
        self.wins[source] += wins

    @property
    def spent_share(self):
        return self.pacer.position.spent / self.campaign.budget


def compete(*runners):
    for second in range(AUCTIONS):
        source, offers = second % len(runners[0].wins), []
        for runner in runners:
            runner.stand(second)
            offers.append((runner.contender, runner.contender.offer(runner.policy, source, None, 0.0, False)))
        if (winner := award(offers)) is not None:
            offer = offers[winner][1]
            runners[winner].buy(source, offer.cost_cpm, offer.win_chance)
            runners[winner].bids_cpm.append(offer.bid.price_cpm)
    return runners


def cost_cpm(bid_cpm):
    return 1 - (1 + bid_cpm) * math.exp(-bid_cpm)


def test_like_campaigns_bid_as_one_campaign_with_all_their_money_would():
    together = AUCTIONS * cost_cpm(1.0)
    runners = compete(*(Runner(part * together) for part in (0.1, 0.3, 0.6)))
    assert [runner.spent_share for runner in runners] == pytest.approx([1] * 3, abs=0.005)
    assert sum(runner.wins[0] for runner in runners) == pytest.approx(AUCTIONS * (1 - 1 / math.e), rel=0.005)
    assert [len(runner.bids_cpm) / AUCTIONS for runner in runners] == pytest.approx([0.1, 0.3, 0.6], abs=0.02)


def test_each_campaign_gets_the_source_that_it_values_more_than_the_other_does():
    first, second = compete(Runner(500, (1.0, 0.7)), Runner(500, (0.7, 1.0)))
    assert first.wins[0] > 20 * first.wins[1] and second.wins[1] > 20 * second.wins[0]


@pytest.mark.parametrize("limit", [{"max_bid": 0.5}, {"max_cpm": 0.25}], ids=str)
def test_a_campaign_with_a_low_limit_still_spends_its_budget(limit):
    limited, free = compete(Runner(80, **limit), Runner(1000))
    assert min(limited.spent_share, free.spent_share) > 0.98
    assert limited.pacer.position.spent * 1000 / limited.wins[0] < 0.2501


def test_a_budget_that_could_buy_everything_does_not_starve_the_others():
    small, rich = compete(Runner(400), Runner(10**6))
    assert small.spent_share > 0.99 and len(rich.bids_cpm) > 0.8 * AUCTIONS


def test_where_there_is_too_little_for_all_the_lifts_stay_bounded_and_the_least_demand_is_met():
    runners = compete(Runner(400), Runner(3500), Runner(3500))
    assert runners[0].spent_share > 0.98
    assert runners[1].spent_share == pytest.approx(runners[2].spent_share, abs=0.05)
    assert max(runner.contender.lift for runner in runners) < 1000


def fly_alone(runner, corrects=True, is_told=True):
    """The share spent by mid-flight, and the factors met on the way."""
    rng, factors = random.Random(0), {1.0}
    if corrects:
        runner.pacer.change_model(runner.policy, runner.policy, runner.campaign)
    for second in range(AUCTIONS // 2):
        runner.stand(second)
        bid = runner.pacer.bid(runner.policy, 0, None, 0.0, False)
        if (price_cpm := rng.expovariate(1)) <= bid.price_cpm and (is_told or not runner.wins[0]):
            runner.buy(0, price_cpm, 1)
        factors.add(runner.pacer.correction.factor if corrects else 1.0)
    return runner.spent_share, factors


def test_a_right_model_is_not_corrected():
    assert fly_alone(Runner(400))[1] == {1.0}


@pytest.mark.parametrize("error", [{"rate": 0.2, "mean": 3.0}, {"rate": 4.0}], ids=["over", "under"])
def test_a_wrong_model_is_brought_back_to_even_spend(error):
    assert abs(fly_alone(Runner(400, **error), corrects=False)[0] - 0.5) > 0.3
    assert fly_alone(Runner(400, **error))[0] == pytest.approx(0.5, abs=0.12)


def test_with_no_news_of_wins_the_correction_raises_no_bid():
    assert max(fly_alone(Runner(400), is_told=False)[1]) == 1


def test_a_correction_that_max_bid_undoes_does_not_wind_up():
    assert max(fly_alone(Runner(4000, max_bid=0.5))[1]) <= 1.5


def test_the_lift_of_a_campaign_at_its_limit_fades_once_it_is_alone():
    runner = Runner(4000, max_bid=0.5)
    runner.contender.resume(27.0)
    assert compete(runner)[0].contender.lift == 1


def test_no_price_passes_the_money_left_today():
    runner = Runner(10**6, daily_cap=1.0)
    runner.pacer.update(0, AUCTIONS, 1000.0, 0.0004)
    assert 0 < runner.pacer.bid(runner.policy, 0, None, 0.0, False).price_cpm <= 0.4
    assert runner.pacer.bid(runner.policy, 0, None, 0.5, False).reason == "daily_cap"
