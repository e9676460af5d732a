import itertools
import json
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.learning import run_case
from evenbid_solver.errors import EvenbidError
from evenbid_solver.estimation.learning.exploration import Exploration, Explorer
from evenbid_solver.estimation.learning.learner import Learner
from evenbid_solver.estimation.learning.tally import Tally
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import make_law
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import Bid, Position, fluid_policy

START_S = 1_800_000_000
WINDOW_S = 10
TRUE_WIN_RATE = 1 - np.exp(-1)


def configure(source=(), **keys):
    web = {"id": "web", "rate": 100, "price": {"law": "exponential", "mean": 1.0}, **dict(source)}
    keys = {"budget": 50, "duration": 2000, "max_bid": 20, "notice_window": WINDOW_S, "source": [web], **keys}
    return Campaign.model_validate({"id": "spring", **keys})


class Market:
    """Bids of 1.0 against exponential prices. Each bid and each notice goes to any of the workers."""

    def __init__(self, campaign=None, workers=1):
        self.campaign = campaign or configure()
        self.schedule = Schedule(self.campaign, *self.campaign.flight(START_S))
        self.tallies = [Tally(self.campaign, self.schedule) for _ in range(workers)]
        self.learner = Learner(self.campaign, self.schedule)
        self.now_s = START_S
        self.models = []
        self._rng, self._routes = random.Random(1), random.Random(2)
        self._notices = {}

    def run(self, seconds, rate=100, mean=1.0, delay_s=0, first_price=False, request=dict, **auction):
        """A `delay_s` of None loses the notices. `request` may override one auction's terms."""
        for _ in range(seconds):
            for index in range(rate):
                terms = {"mean": mean, "conversion_rate": None, "floor": 0.0, **request()}
                at_s, price = self.now_s + index / rate, self._rng.expovariate(1 / terms["mean"])
                cell = self._routes.choice(self.tallies).auction(
                    at_s, 0, terms["conversion_rate"], terms["floor"], first_price, 1.0, **auction
                )
                if price <= 1.0 and delay_s is not None:
                    paid = 1.0 if first_price else max(price, terms["floor"])
                    due_s = self.now_s + (delay_s() if callable(delay_s) else delay_s)
                    self._notices.setdefault(due_s, []).append((cell, 0, at_s, paid))
            for notice in self._notices.pop(self.now_s, ()):
                self._routes.choice(self.tallies).win(*notice)
            self.now_s += 1
            for tally in self._routes.sample(self.tallies, len(self.tallies)):
                if report := tally.drain():
                    self.learner.absorb(json.loads(json.dumps(report)))
            if revised := self.learner.revise(self.now_s):
                self.models.append(revised.sources[0])
        return self

    def restart(self, campaign=None):
        self.learner = Learner(
            campaign or self.campaign, self.schedule, json.loads(json.dumps(self.learner.state()))
        )

    @property
    def source(self):
        return self.learner.model.sources[0]

    @property
    def reach(self):
        return self.learner.exploration[0].reach


def chance(spec, bid_cpm=1.0):
    return float(make_law(spec).cdf(bid_cpm))


@pytest.mark.parametrize("first_price", [False, True])
def test_a_correct_model_is_left_as_it_is(first_price):
    campaign = configure({"auction": "first_price" if first_price else "second_price"})
    assert Market(campaign).run(100, first_price=first_price).learner.model == campaign


@pytest.mark.parametrize("first_price", [False, True])
def test_rate_prices_and_auction_type_are_learned(first_price):
    source = Market().run(100, rate=50, mean=2.0, first_price=first_price).source
    assert source.rate == pytest.approx(50, rel=0.06)
    assert source.auction == ("first_price" if first_price else "second_price")
    for bid_cpm in (0.5, 1.0, 2.0):
        assert chance(source.price, bid_cpm) == pytest.approx(1 - np.exp(-bid_cpm / 2), rel=0.1)


def test_workers_pool_to_what_one_worker_would_learn():
    alone, pooled = (
        Market(workers=workers).run(60, rate=50, mean=2.0, delay_s=3).source for workers in (1, 3)
    )
    assert pooled.price == alone.price != configure().sources[0].price
    assert pooled.rate == pytest.approx(alone.rate, rel=1e-3)


@pytest.mark.parametrize("delay_s", [WINDOW_S - 1, itertools.cycle([0, WINDOW_S - 1]).__next__])
def test_a_bid_whose_notice_may_still_come_is_not_a_loss(delay_s):
    market = Market().run(30).run(60, delay_s=delay_s)
    assert market.models == [market.campaign.sources[0]]


def test_an_exchange_with_a_longer_window_is_waited_for():
    market = Market().run(80, delay_s=35, window_s=40.0)
    assert market.models == [market.campaign.sources[0]]


def test_notices_that_always_miss_the_window_are_waited_for_too():
    market = Market().run(200, mean=2.0, delay_s=3 * WINDOW_S)
    assert chance(market.source.price) == pytest.approx(1 - np.exp(-0.5), rel=0.1)


def test_told_losses_are_learned_from_before_the_window_ends():
    market = Market(configure(notice_window=600))
    (tally,) = market.tallies
    for price_cpm in np.random.default_rng(0).exponential(4.0, 1000):
        cell = tally.auction(START_S, 0, None, 0.0, False, 1.0)
        (tally.win if price_cpm <= 1 else tally.loss)(cell, 0, START_S, price_cpm)
    assert chance(market.run(9, rate=0).source.price, 4.0) == pytest.approx(TRUE_WIN_RATE, rel=0.1)


def test_with_no_notices_bids_are_not_raised_and_the_search_for_a_win_ends():
    market = Market().run(20, delay_s=None)
    assert market.reach > 1
    assert market.run(150, delay_s=None).reach == 1
    assert market.source == market.campaign.sources[0]


def test_notices_that_were_lost_for_a_while_leave_no_mark():
    market = Market().run(40).run(60, delay_s=None).run(40)
    assert all(chance(model.price) == pytest.approx(TRUE_WIN_RATE, rel=0.1) for model in market.models)
    assert market.reach == 1


def test_a_burst_is_not_taken_for_the_rate_of_the_flight():
    assert Market(configure({"rate": 10}, duration="7d")).run(2, rate=5000).source.rate < 15


def test_a_lasting_change_of_rate_is_followed():
    assert Market(configure(duration=300)).run(100).run(100, rate=30).source.rate == pytest.approx(
        30, rel=0.15
    )


def test_a_request_for_many_impressions_counts_as_that_many():
    assert Market().run(100, rate=10, impressions=10.0).source.rate == 100


@pytest.mark.parametrize("stop", [Market.restart, lambda market: market.learner.interrupt()])
def test_time_down_or_paused_is_not_a_drop_in_the_rate(stop):
    market = Market().run(20)
    stop(market)
    assert market.run(500, rate=0).run(20).source.rate == 100


def test_old_prices_are_forgotten_soon_after_a_change():
    market = Market().run(150).run(WINDOW_S + 20, mean=2.0)
    assert chance(market.source.price) == pytest.approx(1 - np.exp(-0.5), rel=0.15)


def test_prices_that_swing_back_and_forth_do_not_keep_the_solver_busy():
    market = Market()
    for _ in range(40):
        market.run(3, mean=0.6).run(3, mean=1.8)
    assert len(market.models) < 12


def test_prices_are_learned_for_each_value():
    rng = random.Random(0)
    kinds = [{"conversion_rate": 0.001, "mean": 0.5}] * 3 + [{"conversion_rate": 0.02, "mean": 3.0}]
    campaign = configure({"impression_value": 0, "conversion_value": 1, "conversion_rate": 0.001})
    cheap, dear = Market(campaign).run(100, request=lambda: rng.choice(kinds)).source.conversion_rates
    assert (cheap.conversion_rate, dear.conversion_rate) == pytest.approx((0.001, 0.02))
    assert dear.share / cheap.share == pytest.approx(1 / 3, rel=0.2)
    assert (chance(cheap.price), chance(dear.price)) == pytest.approx(1 - np.exp([-2, -1 / 3]), rel=0.1)


def test_floors_are_learned_and_not_mistaken_for_other_bids():
    rng = random.Random(0)
    source = Market().run(100, mean=2.0, request=lambda: {"floor": rng.choice([0.0, 0.8])}).source
    assert [band.floor for band in source.floors] == [0.0, 0.8]
    assert source.floors[0].share == pytest.approx(source.floors[1].share, rel=0.3)
    assert chance(source.price, 0.5) == pytest.approx(1 - np.exp(-0.25), rel=0.12)


def test_a_restart_keeps_the_model_and_the_bids_still_open():
    steady, restarted = (Market().run(40, rate=50, mean=2.0, delay_s=5) for _ in range(2))
    restarted.restart()
    assert restarted.learner.model == steady.learner.model != steady.campaign
    assert restarted.learner.exploration == steady.learner.exploration
    kept = [
        market.run(20, rate=0).learner.state()["sources"]["web"]["prices"] for market in (steady, restarted)
    ]
    assert [block[:2] for block in kept[0]["blocks"]] == [block[:2] for block in kept[1]["blocks"]]


def test_a_changed_campaign_keeps_its_own_keys_and_what_was_learned():
    market = Market(configure({"match": {"country": ["FRA"]}})).run(60, mean=2.0)
    source = {"match": {"country": ["FRA"]}, "floor": 0.1, "impression_value": 3}
    changed = configure(source, budget=80, daily_cap=9, creative=[{"id": "banner"}])
    market.restart(changed)
    assert chance(market.source.price) == pytest.approx(1 - np.exp(-0.5), rel=0.1)
    unlearned = market.source.model_copy(update={"price": changed.sources[0].price})
    assert market.learner.model.model_copy(update={"sources": (unlearned,)}) == changed

    other_market = configure({"match": {"country": ["USA"]}})
    market.restart(other_market)
    assert market.learner.model == other_market


def test_newer_formats_are_refused():
    market = Market()
    with pytest.raises(EvenbidError, match=r"format 3.*upgrade"):
        Learner(market.campaign, market.schedule, {"format": 3})
    with pytest.raises(EvenbidError, match=r"format 3.*upgrade"):
        market.learner.absorb({"format": 3})


def test_no_bid_is_altered_before_there_is_evidence():
    market = Market().run(WINDOW_S)
    explorer = Explorer(market.campaign)
    explorer.sources = market.learner.exploration
    bid = Bid(1.0, 2.0, 0.5, "fluid")
    assert {explorer.price(bid, draw / 500, 0, 0.0, True, 20.0) for draw in range(500)} == {1.0}


prices = st.floats(1e-6, 1e6)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.lists(prices, min_size=3, max_size=3),
    st.floats(0, 0.08) | st.floats(0, 0.5),
    st.builds(Exploration, st.sampled_from([1, 16]), st.sampled_from([0, 0.4]), st.sampled_from([0, 1, 2])),
    st.booleans(),
)
def test_exploration_keeps_the_floor_the_cap_and_the_budget(amounts, draw, exploration, first_price):
    floor_cpm, price_cpm, most_cpm = sorted(amounts)
    explorer = Explorer(configure())
    explorer.sources = [exploration]
    terms = (draw, 0, floor_cpm, first_price, most_cpm)
    assert floor_cpm <= explorer.price(Bid(price_cpm, 3 * price_cpm, 0, "fluid"), *terms) <= most_cpm
    assert explorer.price(Bid(0, price_cpm, 0, "fluid", "cost_cap"), *terms) == 0


@pytest.mark.parametrize(("willingness_cpm", "highest_cpm"), [(2, 1.15), (11, 2.5), (1e9, 3.25)])
def test_the_step_that_shows_the_slope_grows_with_the_margin(willingness_cpm, highest_cpm):
    explorer = Explorer(configure())
    explorer.sources = [Exploration(reach=1, slope_share=0.4)]
    bid = Bid(1.0, willingness_cpm, 0, "fluid")
    prices = [explorer.price(bid, draw / 1000, 0, 0.0, True, 100.0) for draw in range(20, 1000)]
    assert max(prices) == pytest.approx(highest_cpm, rel=0.01)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(
    st.lists(st.tuples(prices, st.none() | st.floats(0, 1e12), st.floats(0, 1), st.booleans()), min_size=1)
)
def test_any_notices_give_a_valid_model(auctions):
    market = Market(configure({"conversion_value": 1}, max_bid=1e6))
    (tally,) = market.tallies
    for bid_cpm, told_cpm, conversion_rate, first_price in auctions * (300 // len(auctions) + 1):
        cell = tally.auction(START_S, 0, conversion_rate, bid_cpm * conversion_rate, first_price, bid_cpm)
        (tally.win if told_cpm is None or told_cpm <= bid_cpm else tally.loss)(cell, 0, START_S, told_cpm)
    model = market.run(9, rate=0).learner.model
    assert Campaign.model_validate_json(model.model_dump_json()).sources == model.sources


@pytest.mark.parametrize(
    ("auction", "law", "error", "least_value"),
    [
        ("second_price", "exponential", "rate /2", 0.97),
        ("first_price", "lognormal", "price x2", 0.97),
        ("first_price", "histogram", "prices double", 0.97),
        ("first_price", "histogram", "none", 0.99),
    ],
)
def test_learning_comes_close_to_knowing_the_market(auction, law, error, least_value):
    result = run_case(auction, law, error, auctions=30_000)
    assert result.value_share >= least_value
    assert 0.99 <= result.spent_share <= 1 + 1e-9


def test_a_market_much_narrower_than_configured_is_not_overshot():
    assert run_case("first_price", "narrow", "shape", auctions=20_000).value_share > 0.93


def test_without_learning_a_wrong_model_falls_short():
    assert run_case("first_price", "histogram", "price x2", auctions=20_000, learn=False).value_share < 0.97


def test_at_first_price_a_floor_that_few_others_pass_gets_its_own_law_and_is_bid():
    campaign = configure({"auction": "first_price"}, budget=150)
    market, rng = Market(campaign), random.Random(0)
    (tally,) = market.tallies
    for number in range(3000):
        floor_cpm, bid_cpm = rng.choice([0.0, 0.4]), rng.uniform(0.4, 1.2)
        cell = tally.auction(START_S + number / 100, 0, None, floor_cpm, True, bid_cpm)
        if (floor_cpm and rng.random() < 0.7) or rng.expovariate(1) <= bid_cpm:
            tally.win(cell, 0, START_S + number / 100, bid_cpm)
    market.now_s += 60
    market.run(1, rate=0).restart()
    unfloored, floored = market.source.floors
    assert chance(unfloored.price or market.source.price, 0.5) == pytest.approx(1 - np.exp(-0.5), abs=0.06)
    assert chance(floored.price, 0.5) == pytest.approx(1 - 0.3 * np.exp(-0.5), abs=0.06)
    policy, position = fluid_policy(market.learner.model), Position(2000, 80)
    assert policy.bid(position, 0, floor_cpm=0.4).price_cpm < 0.45 < policy.bid(position, 0).price_cpm


def test_a_floor_with_no_law_of_its_own_is_stored_as_it_always_was():
    (source,) = configure({"floors": [{"floor": 1, "share": 2}]}).sources
    assert source.model_dump()["floors"] == ({"floor": 1, "share": 2},)


def test_a_refreshed_block_list_keeps_what_was_learned_and_another_site_does_not():
    market = Market(configure({"match": {"domains": ["a"], "blocked_domains": ["x"]}})).run(30, mean=2.0)
    price = market.source.price
    market.restart(configure({"match": {"domains": ["a"], "blocked_domains": ["x", "y"]}}))
    assert market.source.price == price != market.campaign.sources[0].price
    market.restart(configure({"match": {"domains": ["b"]}}))
    assert market.source.price == market.campaign.sources[0].price
