import re
from collections import deque

import numpy as np
import pytest

from evenbid_solver.evaluation.forecast.advice import market_advice
from evenbid_solver.evaluation.forecast.outlook import forecast
from evenbid_solver.evaluation.forecast.window import serving_advice, start_up_warnings
from evenbid_solver.evaluation.simulation.auctions import AuctionGenerator
from evenbid_solver.evaluation.simulation.compare import compare
from evenbid_solver.evaluation.simulation.paths import CONVERSIONS, IMPRESSIONS, SPENT, VALUE
from evenbid_solver.evaluation.simulation.steps import Holds
from evenbid_solver.evaluation.simulation.tau_leaping import leap
from evenbid_solver.policy import Position, fluid_policy
from tests.solver.flights import TWO_RATES, campaign_of, flight_of, standard_error

NO_LAW = {"rate": None, "price": None}


def advice_for(campaign):
    schedule = flight_of(campaign)
    found = [
        *market_advice(campaign, schedule),
        *serving_advice(campaign, schedule, campaign.notice_window_s),
    ]
    return {advice.kind: advice.message for advice in found}


def liquid(*sources, **keys):
    full = [{"rate": 500, **source} for source in sources or [{}]]
    return campaign_of(*full, **{"budget": 1, "notice_window": 0.05, **keys})


def test_means_and_ranges_are_those_of_the_simulation():
    campaign = campaign_of(
        {"rate": 0.001, "floor": 0.1},
        {"rate": 0.0005, "auction": "first_price", "conversion_rates": TWO_RATES[1:], "conversion_value": 5},
        policy="fluid",
        budget=0.04,
        duration="3d",
        daily_cap=0.018,
        traffic=[1] * 48 + [3] * 24 + [1] * 96,
    )
    schedule = flight_of(campaign)
    outlook = forecast(campaign, schedule, None)
    paths = compare(campaign, schedule, names=["fluid"], runs=200, seed=1).paths["fluid"]
    pairs = [(outlook.total.conversions, paths.totals[CONVERSIONS])]
    for index, source in enumerate(outlook.sources):
        spent, won = paths.by_source[[SPENT, IMPRESSIONS], :, index]
        pairs += [(source.spent, spent), (source.impressions, won), (source.cpm, 1000 * spent / won)]
        pairs += [(source.win_rate, won / source.auctions)]
    by_day = paths.by_day(schedule)[SPENT].sum(axis=2)
    pairs += [(day.spent, by_day[:, index]) for index, day in enumerate(outlook.days)]
    for expected, simulated in pairs:
        assert abs(expected.mean - simulated.mean()) < 5 * standard_error(simulated) + 0.005 * expected.mean
        assert 0.78 < np.mean((expected.low <= simulated) & (simulated <= expected.high)) < 0.98


@pytest.mark.parametrize("conversion_rate", [1e-7, 1e-4, 3e-3, 0.2])
def test_each_range_holds_its_mean_however_rare_conversions_are(conversion_rate):
    campaign = campaign_of({"conversion_rate": conversion_rate}, policy="fluid")
    total = forecast(campaign, flight_of(campaign), None, quick=True).total
    assert total.cpa.mean == pytest.approx(total.cpm.mean / 1000 / conversion_rate)
    for each in (total.spent, total.impressions, total.conversions, total.cpm, total.cpa, total.win_rate):
        assert each.low <= each.mean <= each.high
    if total.conversions.mean < 0.5:
        assert total.cpa.high == pytest.approx(total.cpm.high / 1000 / conversion_rate, rel=0.05)


def test_more_budget_buys_at_the_marginal_price():
    campaign = liquid(budget=1000, duration=100_000)
    outlook = forecast(campaign, flight_of(campaign), None)
    before, after = (
        fluid_policy(campaign).expected_value(Position(100_000, budget)) for budget in (1000, 1100)
    )
    assert outlook.total.impressions.mean == pytest.approx(before, rel=1e-4)
    assert outlook.more_budget.impressions == pytest.approx(after - before, rel=1e-3)
    assert outlook.sources[0].opening_bid == pytest.approx(0.1568, rel=1e-3)
    assert outlook.warnings == []


def test_without_a_law_only_the_pace_is_forecast():
    campaign = campaign_of(NO_LAW, budget=60, duration="3d", daily_cap=30, traffic=[1] * 48 + [4] * 120)
    outlook = forecast(campaign, flight_of(campaign), 60)
    assert [day.spent.mean for day in outlook.days] == pytest.approx([15, 15, 30])
    assert outlook.total.impressions is None


@pytest.mark.parametrize(
    ("campaign", "kind", "words"),
    [
        (liquid(budget=30), "market", "absorb only 25.00 of"),
        (liquid({"rate": 0}), "market", "absorb only 0 of"),
        (liquid(max_bid=0.1), "max_bid", "leaves 56.2% of the budget unspent; raise it from 0.1 to 0.2"),
        (liquid({}, {"impression_value": 20}, max_bid=0.13), "max_bid", "max_bid binds"),
        (liquid({}, {"floor": 11}), "floor", "source 's1': 100% .* above max_bid.* raise max_bid to 11"),
        (liquid({"floor": 0.2}), "floor", "source 's0': a floor binds"),
        (liquid(daily_cap=0.3, duration="3d"), "daily_cap", "only 0.9000 .* raise it to 0.334"),
        (liquid(max_cpm=0.05), "cost_cap", "max_cpm holds spend to 0.4"),
        (liquid(hours=["sun"]), "no_traffic", "widen hours"),
        (liquid(overspend_penalty=1e4, max_overspend=0.1), "max_overspend", "raise max_overspend to 0.279"),
        (liquid(NO_LAW, notice_window=60), "notice_window", "give a rate and price"),
    ],
)
def test_each_limit_is_named_with_its_cure(campaign, kind, words):
    found = advice_for(campaign)
    assert list(found) == [kind]
    assert re.search(words, found[kind]), found[kind]


@pytest.mark.parametrize(
    "campaign",
    [
        liquid(),
        liquid({"floor": 0.01}, max_bid=0.2),
        liquid({"auction": "first_price"}),
        liquid(overspend_penalty=1e4, max_overspend=0.4),
        liquid(budget=864, duration="1d", notice_window=60),
        liquid(NO_LAW, duration="7d", notice_window=60),
    ],
)
def test_a_sound_campaign_draws_no_warning(campaign):
    assert advice_for(campaign) == {}


@pytest.mark.parametrize(("source", "keys"), [({}, {}), ({"floor": 0.05}, {"budget": 0.2})])
def test_the_cures_for_a_long_window_work(source, keys):
    message = advice_for(liquid(source, notice_window=5, **keys))["notice_window"]
    window, overspend = re.search(r"notice_window to (\w+) .* max_overspend = ([\d.]+)", message).groups()
    assert "notice_window" not in advice_for(liquid(source, notice_window=window, **keys))
    assert "notice_window" not in advice_for(
        liquid(source, notice_window=5, max_overspend=float(overspend), **keys)
    )


@pytest.mark.parametrize("window_s", [2, 60])
def test_the_cost_of_a_window_is_that_of_holding_each_bid(window_s):
    campaign = liquid()
    schedule, policy = flight_of(campaign), fluid_policy(campaign)
    position, holds, held, wins = Position(100, 1.0), deque(), 0.0, 0
    for auction in AuctionGenerator(campaign).whole_flight(schedule, np.random.default_rng(0)):
        while holds and holds[0][0] <= auction.time_s:
            held -= holds.popleft()[1]
        position.time_left_s = auction.time_left_s
        bid_cpm = policy.bid(position, 0).price_cpm
        if held + bid_cpm / 1000 > position.budget_left:
            continue
        if (paid_cpm := auction.clear(bid_cpm)) is None:
            holds.append((auction.time_s + window_s, bid_cpm / 1000))
            held += bid_cpm / 1000
        else:
            position.budget_left -= paid_cpm / 1000
            wins += 1
    modelled = leap([policy], campaign, schedule, None, holds=Holds(window_s, 1.0)).totals[VALUE, 0]
    assert modelled == pytest.approx(wins, abs=2.5 * wins**0.5)
    assert modelled < 0.96 * 13456


def test_start_up_examines_the_most_exposed_campaigns():
    campaigns = [liquid(NO_LAW, id=f"c{window}") for window in range(1, 31)]
    warnings = list(
        start_up_warnings((each, flight_of(each), index + 1) for index, each in enumerate(campaigns))
    )
    assert len(warnings) == 6
    assert warnings[0].startswith("campaign 'c30': ")
    assert warnings[-1].startswith("25 more campaigns")
