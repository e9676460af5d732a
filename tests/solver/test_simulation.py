import itertools

import numpy as np
import pytest

from evenbid_solver.errors import EvenbidError
from evenbid_solver.evaluation.simulation.auctions import AuctionGenerator
from evenbid_solver.evaluation.simulation.baselines import ConstantPolicy, best_constant_bid, hindsight
from evenbid_solver.evaluation.simulation.compare import compare, estimate
from evenbid_solver.evaluation.simulation.paths import CONVERSIONS, IMPRESSIONS, SPENT, VALUE
from evenbid_solver.evaluation.simulation.setting import in_market
from evenbid_solver.evaluation.simulation.tau_leaping import leap
from evenbid_solver.io.reading import read_traffic
from tests.solver.flights import TWO_RATES, campaign_of, flight_of, standard_error

BUSY_THIRD_DAY = [1] * 48 + [4] * 24 + [1] * 96
FEATURES = {
    "first price": campaign_of({"auction": "first_price"}),
    "floors": campaign_of({"floors": [{"floor": 0.1, "share": 1}, {"floor": 0.3, "share": 1}]}),
    "soft floor": campaign_of({"soft_floor": 0.2}, budget=0.03),
    "atoms": campaign_of({"price": {"law": "histogram", "prices": [0.1, 0.25, 0.7], "counts": [1, 2, 3]}}),
    "conversions": campaign_of({}, {"conversion_rates": TWO_RATES, "conversion_value": 10}),
    "penalty": campaign_of(overspend_penalty=2e6),
    "daily cap": campaign_of({"rate": 0.001}, duration="3d", traffic=BUSY_THIRD_DAY, daily_cap=0.004),
    "cost cap": campaign_of(max_cpm=0.08),
}


def run(campaign, names, **options):
    return compare(campaign, flight_of(campaign), names=names, **options)


def test_the_liquid_market_spends_along_the_even_line():
    comparison = run(campaign_of({"rate": 500}, budget=1), ["table"], runs=2)
    paths = comparison.paths["table"]
    assert abs(paths.so_far[SPENT].mean(axis=0) - np.linspace(0, 1, 101)).max() < 0.01
    assert paths.totals[IMPRESSIONS].mean() == pytest.approx(13456.2, rel=0.01)


@pytest.mark.parametrize(
    ("source", "keys", "reference"),
    [
        ({}, {}, 10.2087),
        ({}, {"overspend_penalty": 2e6}, 11.3838),
        ({"auction": "first_price", "floor": 0.1}, {}, None),
    ],
)
def test_the_mean_matches_the_value_function(source, keys, reference):
    comparison = run(campaign_of(source, budget=0.002, duration=10, **keys), ["table"], runs=1200)
    scores = comparison.paths["table"].scores(comparison.campaign)
    expected = comparison.expected_scores["table"]
    assert expected == pytest.approx(reference or expected, rel=1e-3)
    assert abs(scores.mean() - expected) < 3 * standard_error(scores) < 0.025 * expected


def test_the_table_beats_the_fluid_formula_in_a_thin_market():
    campaign = campaign_of({"rate": 1}, {"rate": 0.3, "impression_value": 5}, budget=0.001, duration=10)
    policies = run(campaign, ["fluid", "table"], runs=1000).summary()["policies"]
    assert policies["table"]["difference"]["low"] > 0


def test_spend_follows_a_real_week_of_traffic(shared):
    traffic = np.array(read_traffic(shared / "data/traffic/avito-week.csv"))
    campaign = campaign_of({"rate": 0.1}, budget=1, duration="7d", traffic=traffic.tolist())
    paths = run(campaign, ["fluid"], runs=2).paths["fluid"]
    hours = (paths.time_s - paths.time_s[0]) / 3600
    share_of_traffic = np.interp(hours, np.arange(169), np.append(0, traffic.cumsum()) / traffic.sum())
    assert abs(paths.so_far[SPENT].mean(axis=0) - share_of_traffic).max() < 0.01
    assert abs(hours / 168 - share_of_traffic).max() > 0.03


@pytest.mark.parametrize("feature", FEATURES)
def test_no_policy_beats_hindsight_or_a_limit(feature):
    campaign = FEATURES[feature]
    comparison = run(campaign, ["hindsight", "fluid", "feedback", "constant"], runs=8)
    bound = comparison.paths["hindsight"].scores(campaign)
    for name, paths in comparison.paths.items():
        assert (paths.scores(campaign) > 0).all()
        assert (paths.scores(campaign) <= bound + 1e-9).all()
        assert campaign.overspend_penalty or paths.totals[SPENT].max() <= campaign.budget * (1 + 1e-9)
        by_day = paths.by_day(comparison.schedule)[SPENT].sum(axis=2)
        assert by_day.max() <= (campaign.daily_cap or np.inf) * (1 + 1e-9)
        if campaign.max_cpm and name == "fluid":
            assert (1000 * paths.totals[SPENT] <= campaign.max_cpm * paths.totals[IMPRESSIONS] + 1e-9).all()


@pytest.mark.parametrize("seed", range(5))
def test_hindsight_is_the_best_subset_under_daily_caps(seed):
    campaign = campaign_of({"rate": 1e-4}, duration="2d", budget=0.0015, daily_cap=0.0009, max_bid=0.8)
    schedule = flight_of(campaign)
    auctions = AuctionGenerator(campaign).whole_flight(schedule, np.random.default_rng(seed))[::2][:12]
    subsets = np.array(list(itertools.product([0, 1], repeat=len(auctions))))
    on_first_day = auctions.time_s < schedule.start_s + 86400
    cost = np.where(auctions.to_beat_cpm <= 0.8, auctions.to_beat_cpm, 9)
    first, second = subsets @ (cost * on_first_day), subsets @ (cost * ~on_first_day)
    allowed = (first <= 0.9) & (second <= 0.9) & (first + second <= 1.5)
    assert (
        hindsight(campaign, schedule, auctions, auctions.value).won.sum()
        == subsets[allowed].sum(axis=1).max()
    )


@pytest.mark.parametrize("auction", ["second_price", "first_price"])
def test_the_constant_bid_beats_its_neighbours(auction):
    campaign = campaign_of({"rate": 500, "auction": auction}, budget=1)
    schedule = flight_of(campaign)
    best = best_constant_bid(campaign, schedule)
    policies = [ConstantPolicy(campaign, best * factor) for factor in (0.98, 1, 1.02)]
    assert leap(policies, campaign, schedule, None).totals[VALUE].argmax() == 1


def test_a_seed_fixes_the_auctions_whichever_policies_run():
    campaign = FEATURES["conversions"]
    alone = run(campaign, ["feedback"], runs=3, seed=5).paths["feedback"].gained
    assert (run(campaign, ["constant", "feedback"], runs=3, seed=5).paths["feedback"].gained == alone).all()
    assert (run(campaign, ["feedback"], runs=3, seed=6).paths["feedback"].gained != alone).any()


def test_intervals_cover_the_mean_95_times_in_100():
    samples = np.random.default_rng(0).normal(size=(2000, 4))
    assert np.mean([low < 0 < high for _, low, high in map(estimate, samples)]) == pytest.approx(
        0.95, abs=0.012
    )


@pytest.mark.parametrize(
    ("source", "keys"),
    [
        ({}, {}),
        ({"auction": "first_price", "conversion_rates": TWO_RATES, "conversion_value": 10}, {}),
        ({}, {"max_cpm": 0.05}),
        ({}, {"overspend_penalty": 1e-3}),
        ({"floor": 0.3}, {"budget": 1}),
    ],
)
def test_a_hundred_million_auctions_reach_the_fluid_value(source, keys):
    campaign = campaign_of({"rate": 165, **source}, duration="7d", **{"budget": 2000, **keys})
    comparison = run(campaign, ["fluid"], runs=3)
    paths = comparison.paths["fluid"]
    assert not comparison.is_exact
    assert paths.scores(campaign).mean() == pytest.approx(comparison.expected_scores["fluid"], rel=0.005)
    assert (
        abs(paths.so_far[SPENT, :, len(paths.time_s) // 2].mean() / paths.totals[SPENT].mean() - 0.5) < 0.03
    )


def test_feedback_holds_steady_in_steps():
    paths = run(campaign_of({"rate": 165}, duration="7d", budget=2000), ["fluid", "feedback"], runs=2).paths
    assert paths["feedback"].totals[VALUE].mean() == pytest.approx(
        paths["fluid"].totals[VALUE].mean(), rel=0.01
    )


def test_learning_gains_where_the_model_is_wrong():
    believed, truth = campaign_of({"rate": 50}, budget=0.3, notice_window=1), campaign_of({"rate": 15})
    campaign, market = in_market(believed, truth)
    paths = run(campaign, ["fluid", "learning"], runs=2, market=market).paths
    assert paths["learning"].totals[VALUE].mean() > 1.15 * paths["fluid"].totals[VALUE].mean()


def test_a_campaign_with_no_law_meets_each_source_of_a_market():
    lawless = campaign_of({"rate": None, "price": None})
    with pytest.raises(EvenbidError, match="--rate and --mean-price"):
        run(lawless, [])
    campaign, market = in_market(lawless, FEATURES["conversions"])
    comparison = run(campaign, [], runs=3, market=market)
    assert list(comparison.paths) == ["feedback", "constant", "hindsight"]
    assert (comparison.paths["feedback"].by_source[IMPRESSIONS] > 0).all()
    assert comparison.paths["feedback"].totals[CONVERSIONS].any()


@pytest.mark.parametrize("exact_up_to", [0, 1000])
def test_a_market_that_cannot_be_won_buys_nothing(exact_up_to):
    comparison = run(campaign_of({"floor": 11}), [], runs=2, exact_up_to=exact_up_to)
    assert not any(paths.gained.any() for paths in comparison.paths.values())
