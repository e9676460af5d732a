"""The table of notices, on both stores. Each bid holds 100."""

from itertools import permutations

import pytest

from evenbid_service.ledger import Result
from evenbid_service.ledger.store import DEFAULT_RETENTION_S
from tests.ledger.books import LABELS, WINDOW_S, balance, bid, bid_on, grant, money, notice, put, step, tell

ON_BILLING = {"charge_on_win": False}
BILLED_TOO = {"billing_may_follow": True}
TWO_STAGES = BILLED_TOO | ON_BILLING | {"billing_window_s": 7200}
TRUSTED = TWO_STAGES | {"trusts_win_price": True}

# name: (the bid's terms, notices as (kind, price, result), the totals that are not zero)
CASES = {
    "win": ({}, [("win", 40, "charged"), ("win", 40, "repeat"), ("win", 90, "repeat")], {"spent_nanos": 40}),
    "free win": ({}, [("win", 0, "charged")], {}),
    "bill replaces win": ({}, [("win", 40, "charged"), ("billing", 30, "repriced")], {"spent_nanos": 30}),
    "bill before win": ({}, [("billing", 30, "charged"), ("win", 40, "repeat")], {"spent_nanos": 30}),
    "room for the bill": (BILLED_TOO, [("win", 40, "charged")], {"spent_nanos": 40, "held_nanos": 60}),
    "higher bill": (BILLED_TOO, [("win", 40, "charged"), ("billing", 90, "repriced")], {"spent_nanos": 90}),
    "same bill": (BILLED_TOO, [("win", 40, "charged"), ("billing", 40, "noted")], {"spent_nanos": 40}),
    "win alone is not billed": (
        ON_BILLING,
        [("win", 40, "noted"), ("loss", None, "repeat")],
        {"held_nanos": 100},
    ),
    "unpriced bill": (ON_BILLING, [("win", 40, "noted"), ("billing", None, "charged")], {"spent_nanos": 40}),
    "loss": ({}, [("loss", None, "released"), ("loss", None, "repeat")], {}),
    "loss that is not final": (
        {"loss_is_final": False},
        [("loss", None, "noted"), ("loss", None, "repeat")],
        {"held_nanos": 100},
    ),
    "loss after win": ({}, [("win", 40, "charged"), ("loss", None, "repeat")], {"spent_nanos": 40}),
    "win after loss": (
        {},
        [("loss", None, "released"), ("win", 40, "charged")],
        {"spent_nanos": 40, "reversed": 1, "uncovered_nanos": 40},
    ),
    "no price": (
        {},
        [("win", None, "charged"), ("billing", None, "repeat")],
        {"spent_nanos": 100, "estimated": 1},
    ),
    "price comes later": ({}, [("win", None, "charged"), ("win", 40, "repriced")], {"spent_nanos": 40}),
    "price above the bid": ({}, [("win", 130, "charged")], {"spent_nanos": 100, "disputed_nanos": 30}),
    "dispute withdrawn": ({}, [("win", 130, "charged"), ("billing", 70, "repriced")], {"spent_nanos": 70}),
    "conversion": (
        {},
        [("conversion", None, "converted"), ("win", 40, "charged"), ("conversion", None, "repeat")],
        {"spent_nanos": 40, "conversions": 1},
    ),
}
TOTALS = ["spent_nanos", "held_nanos", "disputed_nanos", "uncovered_nanos"]
TOTALS += ["wins", "conversions", "reversed", "estimated", "late"]


@pytest.mark.parametrize("case", CASES)
def test_one_at_a_time_or_in_one_batch(store, case):
    terms, notices, expected = CASES[case]
    results = [result for *_, result in notices]
    put(store, 100, "apart"), put(store, 100, "batch")
    apart, batch = bid(store, 100, "apart", **terms), bid(store, 100, "batch", **terms)
    for outcomes in (
        [tell(store, apart, kind, price) for kind, price, _ in notices],
        step(store, "batch", notices=[notice(batch, kind, price) for kind, price, _ in notices]).outcomes,
    ):
        assert [outcome.result for outcome in outcomes] == results
        assert sum(outcome.first_win for outcome in outcomes) == any(kind == "win" for kind, *_ in notices)
        assert sum(outcome.spent_nanos for outcome in outcomes) == expected.get("spent_nanos", 0)
    for totals in store.balances(["apart", "batch"]).values():
        found = {name: getattr(totals, name) for name in TOTALS}
        assert found == dict.fromkeys(TOTALS, 0) | {"wins": results.count("charged")} | expected


@pytest.mark.parametrize("terms", [BILLED_TOO, BILLED_TOO | ON_BILLING, TWO_STAGES, TRUSTED])
def test_the_order_of_arrival_does_not_change_the_charge(store, terms):
    put(store, 10**6)
    orders = list(
        permutations([("win", None), ("win", 40), ("billing", None), ("billing", 70), ("loss", None)])
    )
    grant_id, notices = grant(store, 100 * len(orders)), []
    for order in orders:
        placed = bid_on(grant_id, 100, loss_is_final=False, **terms)
        notices += [notice(placed, kind, price) for kind, price in order]
    step(store, notices=notices)
    totals = balance(store)
    assert (totals.spent_nanos, totals.wins) == (70 * len(orders), len(orders))
    assert (totals.held_nanos, totals.estimated, totals.uncovered_nanos) == (0, 0, 0)


def test_a_bill_above_its_win_cannot_break_the_limit(store):
    put(store, 100)
    placed = bid(store, 100, **BILLED_TOO)
    tell(store, placed, "win", 1)
    assert not grant(store, 1)
    assert tell(store, placed, "billing", 100).result is Result.REPRICED
    assert money(store) == (100, 0)


def test_a_multiplier_counts_as_impressions(store):
    put(store, 1000)
    for multiplier in (14.2, 0.3):
        tell(store, bid(store, 100, impressions=multiplier))
    assert (balance(store).wins, balance(store).impressions) == (2, 14.5)


def test_a_won_bid_is_held_until_its_bill_or_the_billing_window(store, clock):
    put(store, 400)
    billed, unbilled, unpriced, _ = (bid(store, 100, **TRUSTED) for _ in range(4))
    for placed, price in ((billed, 40), (unbilled, 30), (unpriced, None)):
        assert tell(store, placed, "win", price).result is Result.NOTED
    assert money(store) == (0, 400)
    clock.now_s += 7199
    assert (money(store), balance(store).awaiting_bill_nanos) == ((0, 170), 170)
    assert not grant(store, 231)
    assert not tell(store, billed, "billing", 35).late
    assert not tell(store, unpriced, "billing", 90).late
    assert money(store) == (125, 30)
    clock.now_s += 2
    totals = balance(store)
    assert (totals.held_nanos, totals.announced_nanos, totals.announced_billed_nanos) == (0, 170, 140)
    assert totals.uncovered_nanos == 0
    clock.now_s += DEFAULT_RETENTION_S - 10
    store.expire()
    assert tell(store, billed, "billing", 35).result is Result.REPEAT
    assert tell(store, unbilled, "billing").late
    assert money(store) == (155, 0)


def test_a_won_bid_whose_price_is_not_trusted_is_held_in_full(store, clock):
    put(store, 400, daily_limit_nanos=400)
    dearer, free, cheaper, unbilled = bids = [bid(store, 100, **TWO_STAGES) for _ in range(4)]
    for placed, price in zip(bids, (10, 0, 40, 30), strict=True):
        tell(store, placed, "win", price)
    clock.now_s += 7199
    assert (money(store), balance(store).awaiting_bill_nanos) == ((0, 400), 80)
    assert (balance(store).rise_nanos, grant(store, 1)) == (320, 0)
    for placed, price in ((dearer, 100), (free, 100), (cheaper, 35)):
        assert not tell(store, placed, "billing", price).late
    totals = balance(store)
    assert (money(store), totals.uncovered_nanos) == ((235, 100), 0)
    assert (totals.bills_within_win, totals.bills_above_win) == (1, 2)
    clock.now_s += 2
    assert tell(store, unbilled, "billing", 60).late
    assert money(store) == (295, 0)


def test_a_late_win_is_held_for_its_bill_and_a_bill_above_its_hold_is_late(store, clock):
    put(store, 200)
    slow, dearer = bid(store, 100, **TRUSTED), bid(store, 100, **TRUSTED)
    tell(store, dearer, "win", 10)
    clock.now_s += WINDOW_S + 1
    assert tell(store, slow, "win", 40).late
    assert money(store) == (0, 50)
    assert [tell(store, placed, "billing", 40).late for placed in (slow, dearer)] == [False, True]
    assert (money(store), balance(store).uncovered_nanos) == ((80, 0), 70)


def test_the_confirmed_multiplier_stands_in_any_order(store):
    put(store, 10**6)
    # 40 impressions at 2 each are offered. The win confirms 20 at 1 each; the bill 10, with no price.
    told = [("win", 20, 20.0), ("billing", None, 10.0), ("billing", None, None), ("win", 40, None)]
    for order in permutations(told):
        placed = bid(store, 80, impressions=40.0, **BILLED_TOO)
        for kind, cost, confirmed in order:
            tell(store, placed, kind, cost, confirmed_impressions=confirmed)
    assert (balance(store).spent_nanos, balance(store).impressions) == (24 * 10, 24 * 10)


@pytest.mark.parametrize("trusts_win_price", [False, True])
@pytest.mark.parametrize("terms", [{}, {"charge_on_win": False, "billing_window_s": 60.0}])
def test_more_impressions_than_were_offered_are_booked_even_past_the_budget(store, terms, trusts_win_price):
    put(store, 100)
    placed = bid(store, 80, impressions=40.0, **BILLED_TOO, **terms)
    tell(store, placed, "win", 90, confirmed_impressions=60.0, trusts_win_price=trusts_win_price)
    assert sum(money(store)) == 90
    tell(store, placed, "billing", 150, confirmed_impressions=100.0)
    assert (money(store), balance(store).impressions, balance(store).disputed_nanos) == ((150, 0), 100, 0)


def test_only_a_bid_that_converted_is_remembered_for_the_conversion_window(store, clock):
    put(store, 1000)
    early, in_time, late = (bid(store, 10, conversion_window_s=30 * 86400) for _ in range(3))

    def convert(placed):
        return tell(store, placed, "conversion", received_at_s=clock.now_s).result

    step(store, notices=[early, in_time, late])
    assert convert(early) is Result.CONVERTED
    clock.now_s += 30 * 86400 - 1
    store.expire()
    assert [len(records.states) for records in store.bid_records()] == [1]
    assert list(map(convert, (early, in_time, in_time))) == ["repeat", "converted", "repeat"]
    clock.now_s += 2
    assert list(map(convert, (early, late, late))) == ["repeat", "expired", "repeat"]
    assert (balance(store).conversions, balance(store).late_conversions) == (2, 1)
    clock.now_s += 2 * 86400
    store.expire()
    assert (list(store.bid_records()), convert(late), balance(store).conversions) == ([], "expired", 2)


def test_a_repeat_of_a_bill_of_format_1_is_a_repeat_though_it_tells_a_price(store):
    put(store, 100)
    tell(store, placed := bid(store, 100), "billing", 40)
    assert tell(store, placed, "billing", 40, tells_price=True).result is Result.REPEAT


def test_the_learner_is_told_of_each_thing_once(store):
    put(store, 100)
    placed = bid(store, 100, loss_is_final=False, labels=LABELS, **BILLED_TOO)
    outcomes = [tell(store, placed, kind) for kind in ("loss", "loss", "win", "loss")]
    outcomes += [tell(store, placed, "billing", tells_price=True) for _ in range(2)]
    for name, place in (("first_loss", 0), ("lost_before", 2), ("first_told", 4)):
        assert [at for at, outcome in enumerate(outcomes) if getattr(outcome, name)] == [place]
