"""The table of notices, on both stores. Each bid holds 100."""

from itertools import permutations

import pytest

from evenbid_service.ledger import Result
from tests.ledger.books import balance, bid, grant, money, notice, put, step, tell

ON_BILLING = {"charge_on_win": False}
BILLED_TOO = {"billing_may_follow": True}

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


@pytest.mark.parametrize("terms", [BILLED_TOO, BILLED_TOO | ON_BILLING])
def test_the_order_of_arrival_does_not_change_the_charge(store, terms):
    put(store, 10**6)
    orders = list(
        permutations([("win", None), ("win", 40), ("billing", None), ("billing", 70), ("loss", None)])
    )
    for order in orders:
        placed = bid(store, 100, loss_is_final=False, **terms)
        step(store, notices=[notice(placed, kind, price) for kind, price in order])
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
