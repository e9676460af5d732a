from collections import Counter
from itertools import pairwise

import numpy as np
import orjson
import pytest

from evenbid_solver.estimation.conversions.learner import ConversionLearner
from evenbid_solver.estimation.conversions.tally import ConversionTally, delay_bin
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.policy import Position, fluid_policy
from tests.solver.reference import make_campaign

DAY_S, WEEK_S = 86400, 7 * 86400
DELAYS = {
    "prompt": lambda rng, n: rng.uniform(1, 10, n),
    "a day on average": lambda rng, n: rng.exponential(DAY_S, n),
    "always a day": lambda rng, n: DAY_S + rng.uniform(0, 600, n),
    "half at once": lambda rng, n: rng.exponential(np.where(rng.random(n) < 0.5, 60, DAY_S)),
    "lognormal": lambda rng, n: np.minimum(rng.lognormal(np.log(DAY_S / 4), 2, n), 29 * DAY_S),
}


def stating(rate=0.1, **keys):
    source = {"id": "s", "conversion_rate": rate}
    keys = {"id": "c", "budget": 1, "duration": "7d", "max_bid": 1, "max_cpa": 1, "source": [source], **keys}
    return Campaign.model_validate(keys)


def after_a_week(learner, stated, bids_s, delays_s, reports=100):
    for from_s, to_s in pairwise(np.linspace(0, WEEK_S, reports + 1).tolist()):
        heard_s = delays_s[(from_s <= bids_s + delays_s) & (bids_s + delays_s < to_s)]
        converted = [["s", *pair] for pair in Counter(map(delay_bin, heard_s.tolist())).items()]
        learner.absorb(
            {
                "span_s": [from_s, to_s],
                "stated": {"s": stated / reports},
                "requested": {},
                "converted": converted,
            },
            to_s,
        )
    return learner.outlook(WEEK_S)


@pytest.mark.parametrize("factor", [0.4, 1, 2])
@pytest.mark.parametrize("delays", DELAYS)
def test_the_delay_is_told_apart_from_a_wrong_rate(delays, factor):
    rng, count = np.random.default_rng(1), int(5000 * factor)
    delays_s = DELAYS[delays](rng, count)
    outlook = after_a_week(ConversionLearner(stating()), 5000, rng.uniform(0, WEEK_S, count), delays_s)
    assert outlook.seen + outlook.to_come == pytest.approx(count, rel=0.07)
    assert outlook.factors.get("s", 1) == pytest.approx(factor, rel=0.1)


def test_a_rate_that_changes_is_followed():
    rng = np.random.default_rng(1)
    bids_s = np.r_[rng.uniform(0, WEEK_S / 2, 8000), rng.uniform(WEEK_S / 2, WEEK_S, 2000)]
    outlook = after_a_week(ConversionLearner(stating()), 8000, bids_s, np.full(len(bids_s), 30.0))
    assert outlook.factors["s"] == pytest.approx(0.5, rel=0.1)


def test_with_no_conversion_the_rates_stand_but_a_cap_stops_counting_on_them():
    learner, none = ConversionLearner(stating()), np.array([])
    learner.absorb({"span_s": [0, 3600], "stated": {"s": 10}, "requested": {}, "converted": []}, 3600)
    assert learner.outlook(3600).to_come > 5
    outlook = after_a_week(ConversionLearner(stating()), 1000, none, none)
    assert (outlook.factors, outlook.median_delay_s) == ({}, None)
    assert outlook.to_come < 20


def test_the_state_is_bounded_and_a_rate_corrected_by_hand_is_not_corrected_twice():
    rng, learner = np.random.default_rng(1), ConversionLearner(stating())
    outlook = after_a_week(learner, 2e9, rng.uniform(0, WEEK_S, 900), np.full(900, 5.0), reports=1000)
    assert len(orjson.dumps(learner.state())) < 8000
    assert ConversionLearner(stating(), learner.state()).outlook(WEEK_S) == outlook

    after_a_week(
        learner := ConversionLearner(stating()), 1800, rng.uniform(0, WEEK_S, 900), np.full(900, 5.0)
    )
    assert ConversionLearner(stating(0.05), learner.state()).outlook(WEEK_S).factors["s"] == pytest.approx(
        1, abs=0.03
    )
    assert ConversionLearner(stating(learn=False), learner.state()).outlook(WEEK_S).factors == {}


def test_a_conversion_of_a_win_from_before_the_counting_is_left_out():
    tally, learner = ConversionTally(stating()), ConversionLearner(stating())
    tally.win("s", 1000.0, None)
    tally.conversion("s", DAY_S)
    tally.conversion("s", 5)
    learner.absorb(tally.drain(), 1010.0)
    assert (learner.outlook(1010.0).seen, tally.drain()) == (1, None)


def test_a_source_with_no_rate_leaves_the_others_factor_alone():
    campaign = stating(source=[{"id": "s", "conversion_rate": 0.1}, {"id": "unrated"}])
    tally, learner = ConversionTally(campaign), ConversionLearner(campaign)
    for index in range(1000):
        for source_id in ("s", "unrated"):
            tally.win(source_id, float(index), None)
            if index % 10 == 0:
                tally.conversion(source_id, 5)
    learner.absorb(tally.drain(), 1010.0)
    assert learner.outlook(1010.0).factors.get("s", 1) == pytest.approx(1, abs=0.03)


def test_a_cap_bids_alike_on_conversions_seen_and_to_come():
    policy = fluid_policy(make_campaign({"conversion_rate": 0.1}, budget=100, max_cpa=0.002))

    def price(seen, to_come):
        return policy.bid(Position(50, 99, 100, 100, 1, 5000, seen, conversions_to_come=to_come), 0).price_cpm

    assert price(300, 200) == price(500, 0) > 100 * price(300, 0)


def rated(**rates):
    return stating(source=[{"id": id_, "conversion_rate": rate} for id_, rate in rates.items()])


def buying(campaign, learner, hours, from_hour=0, request_rate=None):
    """Each source wins 100 an hour, and one in ten converts at once, whatever was stated."""
    tally = ConversionTally(campaign)
    for hour in range(from_hour, from_hour + hours):
        for source in campaign.sources:
            for win in range(100):
                tally.win(source.id, 3600 * hour + 36 * win, request_rate)
                if win % 10 == 0:
                    tally.conversion(source.id, 5)
        learner.absorb(tally.drain(), 3600 * (hour + 1))
    return learner.outlook(3600 * (from_hour + hours))


@pytest.mark.parametrize(
    ("before", "after", "request_rate"),
    [
        pytest.param({"a": 0.1, "b": 0.1, "c": 0.1}, {"a": 0.1}, None, id="sources removed"),
        pytest.param({"old": 0.1}, {"a": 0.1}, None, id="a source renamed"),
        pytest.param({"a": 0}, {"a": 0.1}, None, id="a first rate given"),
        pytest.param({"a": 0, "b": 0.1}, {"a": 0.1, "b": 0.1}, None, id="a missing rate given"),
        pytest.param({"a": 0.5}, {"a": 0.1}, 0.1, id="a rate that requests overrule"),
        pytest.param({"a": 0}, {"a": 0.1}, 0.1, id="a first rate that requests overrule"),
    ],
)
def test_an_edit_that_leaves_the_rates_right_leaves_them_uncorrected(before, after, request_rate):
    buying(rated(**before), learner := ConversionLearner(rated(**before)), 30, request_rate=request_rate)
    learner = ConversionLearner(rated(**after), learner.state())
    outlook = buying(rated(**after), learner, 3, 30, request_rate)
    assert outlook.factors.get("a", 1) == pytest.approx(1, abs=0.25)
