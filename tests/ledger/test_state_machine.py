"""Workers, an exchange with its own books, and a store, through any order of events."""

import asyncio
import random
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from tempfile import mkdtemp

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test
from msgspec import structs

from evenbid_service.ledger import MAX_NANOS, Ledger, Notice
from evenbid_service.ledger.feeds import FEEDS
from evenbid_service.ledger.row_sums import all_rows
from evenbid_service.ledger.steps import Ask, Return, Step
from tests.ledger.books import DAY, LABELS, Clock, Link, all_faults, balance, bid_on, notice, place, put

WINDOW_S = 8.0
workers, picks, shares = st.integers(0, 2), st.integers(0, 5), st.integers(0, 100)
# Small bids leave some of a grant in hand; large ones soon fill the budget of 100.
sizes = st.sampled_from([1, 1, 2, 3, 10, 25, 40])


@dataclass
class Auction:
    bid: Notice
    cost_nanos: int | None = None
    billed: bool = False
    lost: bool = False


class Market(RuleBasedStateMachine):
    def __init__(self, open_store, folder, unit_nanos):
        super().__init__()
        self.exits, self.clock, self.folder, self.unit_nanos = ExitStack(), Clock(), folder, unit_nanos
        self.store = self.exits.enter_context(open_store(self.clock))
        self.run = self.exits.enter_context(asyncio.Runner()).run
        self.limit_nanos, self.excused_nanos = 100 * unit_nanos, 0
        put(self.store, self.limit_nanos)
        self.links = [Link(self.store) for _ in range(3)]
        self.ledgers = [self.started(link) for link in self.links]
        self.auctions, self.sent = [], []

    def started(self, link):
        ledger = Ledger(link, self.folder, clock=self.clock, monotonic=self.clock)
        self.run(ledger.start())
        return ledger

    def teardown(self):
        with self.exits:
            for ledger in self.ledgers:
                self.run(ledger.stop())
            self.clock.now_s += 2 * WINDOW_S
            assert balance(self.store).held_nanos == 0

    def in_window(self, auction):
        return self.clock.now_s <= auction.bid.bid_at_s + WINDOW_S

    def send(self, worker, sent):
        self.sent.append(sent)
        self.run(self.ledgers[worker].settle(sent))

    def charge(self, worker, auction, kind, share):
        cost_nanos = auction.bid.hold_nanos * share // 100
        if auction.lost or not self.in_window(auction):
            self.excused_nanos += max(cost_nanos - (auction.cost_nanos or 0), 0)
        auction.cost_nanos, auction.billed = cost_nanos, kind == "billing"
        self.send(worker, notice(auction.bid, kind, cost_nanos))

    def pick(self, index, test):
        """One of the latest auctions that pass the test, as a list that is empty if there is none."""
        found = [auction for auction in self.auctions if test(auction)]
        return [found[-1 - index % len(found)]] if found else []

    @rule(worker=workers, units=st.lists(sizes, min_size=1, max_size=4), billed=st.booleans())
    def bid(self, worker, units, billed):
        terms = {"window_s": WINDOW_S, "bid_at_s": self.clock.now_s, "billing_may_follow": billed}
        for each in units:
            if placed := self.run(place(self.ledgers[worker], each * self.unit_nanos + 1, **terms)):
                self.auctions.append(Auction(placed))

    @rule(worker=workers, index=picks, share=shares)
    def win(self, worker, index, share):
        for auction in self.pick(index, lambda each: each.cost_nanos is None and self.in_window(each)):
            self.charge(worker, auction, "win", share)

    @rule(worker=workers, index=picks, share=shares)
    def bill(self, worker, index, share):
        for auction in self.pick(index, lambda each: each.bid.billing_may_follow and not each.billed):
            self.charge(worker, auction, "billing", share)

    @rule(worker=workers, index=picks, share=shares)
    def late_notice(self, worker, index, share):
        for auction in self.pick(index, lambda each: each.cost_nanos is None and not self.in_window(each)):
            self.charge(worker, auction, "win", share)

    @rule(worker=workers, index=picks)
    def loss(self, worker, index):
        for auction in self.pick(index, lambda each: True):
            auction.lost |= auction.cost_nanos is None
            self.send(worker, notice(auction.bid, "loss"))

    @rule(worker=workers, index=picks)
    def repeat(self, worker, index):
        if self.sent:
            self.send(worker, self.sent[index % len(self.sent)])

    @rule(seconds=st.sampled_from([0.1, 0.3, 0.6, WINDOW_S - 0.2, WINDOW_S + 2]), awake=st.sets(workers))
    def lapse(self, seconds, awake):
        self.clock.now_s += seconds
        for worker in awake:
            self.run(self.ledgers[worker].flush())

    @rule(worker=workers)
    def crash(self, worker):
        self.links[worker].cut = True
        self.run(self.ledgers[worker].stop())
        self.links[worker] = Link(self.store)
        self.ledgers[worker] = self.started(self.links[worker])

    @rule(units=st.integers(1, 15), told=st.sets(workers))
    def top_up(self, units, told):
        self.limit_nanos += units * self.unit_nanos
        put(self.store, self.limit_nanos)
        for worker in told:
            self.ledgers[worker].account("c").terms_changed()

    @invariant()
    def the_books_equal_the_exchanges_and_keep_the_promise(self):
        totals = balance(self.store)
        costs = [auction.cost_nanos for auction in self.auctions if auction.cost_nanos is not None]
        assert (totals.spent_nanos, totals.wins) == (sum(costs), len(costs))
        at_risk_nanos = sum(
            auction.bid.hold_nanos - (auction.cost_nanos or 0)
            for auction in self.auctions
            if self.clock.now_s < auction.bid.bid_at_s + WINDOW_S - 0.001
            and not (auction.lost or auction.billed)
            if auction.cost_nanos is None or auction.bid.billing_may_follow
        )
        assert at_risk_nanos <= totals.held_nanos
        assert totals.spent_nanos + totals.held_nanos <= self.limit_nanos + self.excused_nanos
        assert all_faults(self.store) == []


@pytest.mark.parametrize("unit_nanos", [1, MAX_NANOS // 1000 - 1])
@pytest.mark.parametrize("kind", ["sqlite", "redis"])
def test_the_promise_holds_after_every_step(empty_store, tmp_path, kind, unit_nanos):
    run_state_machine_as_test(
        lambda: Market(lambda clock: empty_store(kind, clock=clock), Path(mkdtemp(dir=tmp_path)), unit_nanos),
        settings=settings(
            max_examples=12,
            stateful_step_count=50,
            derandomize=True,
            deadline=None,
            database=None,
            suppress_health_check=list(HealthCheck),
        ),
    )


@pytest.mark.parametrize("scale", [10**3, 10**10, MAX_NANOS // 100])
def test_python_and_lua_keep_the_same_books(empty_store, clock, scale):
    draw = random.Random(scale)
    with empty_store("sqlite", clock=clock) as sqlite, empty_store("redis", clock=clock) as redis:
        bids, grants = [], []
        for store in (sqlite, redis):
            put(store, 100 * scale, daily_limit_nanos=20 * scale)
        for index in range(300):
            clock.now_s += draw.choice([0, 0.25, 2, 16])
            least, needed, wanted = sorted(draw.randrange(1, 4 * scale) for _ in range(3))
            ask = Ask(DAY + index // 50 - draw.randrange(2), least // 8 + 1, needed, wanted, 40.0)
            if index % 3 == 0:
                ask.lapses_in_s, ask.reserved_for_s, ask.reserve_nanos = 5.0, 35.0, needed
            work = Step("c", asks=[ask], returns=draw.sample(grants[-5:], min(len(grants), 1)))
            for placed in draw.sample(bids[-20:], min(len(bids), 3)):
                kind = draw.choice(
                    ["win", "win", "billing", "loss", "conversion", "click" if placed.labels else "win"]
                )
                told = {
                    "confirmed_impressions": draw.choice([None, None, 0.3, 3]),
                    "received_at_s": clock.now_s,
                }
                told["trusts_win_price"] = index % 4 == 0
                cost_nanos = draw.choice([None, draw.randrange(scale // 2)])
                work.notices.append(notice(placed, kind, cost_nanos, feeds_event=True, **told))
            # Redis may need a second round for a notice, so the ask goes in a step of its own.
            for part in (structs.replace(work, asks=[]), Step("c", asks=[ask])):
                answers = sqlite.transact([part])
                assert redis.transact([part]) == answers
            grant_id, nanos = answers[0].grants[0]
            if grant_id:
                grants.append(Return(grant_id, nanos // 2, draw.choice([8.0, 60.0])))
                terms = {name: draw.random() < 0.6 for name in ("charge_on_win", "billing_may_follow")}
                terms |= {
                    "billing_window_s": 0 if terms["charge_on_win"] else draw.choice([0, 30, 240]),
                    "conversion_window_s": draw.choice([0, 20, 3600]),
                    "labels": draw.choice([None, LABELS._replace(site=f"{index % 7}.example")]),
                    "impressions": 1.0 + index % 2,
                    "user": draw.choice([0, 2**64 - 1]),
                }
                bids += [bid_on(grant_id, nanos // 4, day=ask.day, source=name, **terms) for name in "ab"]
        assert list(redis.statements()) == list(sqlite.statements())
        assert list(all_rows(redis, "c")) == list(all_rows(sqlite, "c"))
        for feed in FEEDS:
            pages = [store.read_feed(feed, {"c": None}, 1000)["c"] for store in (sqlite, redis)]
            assert pages[0].cursor == pages[1].cursor
            assert sorted(map(repr, pages[0].entries)) == sorted(map(repr, pages[1].entries))
        totals = balance(redis)
        assert min(totals.clicks, totals.late_conversions, totals.announced_billed_nanos) > 0
        assert (
            min(totals.late, totals.reversed, totals.estimated, totals.disputed_nanos, totals.conversions) > 0
        )
