"""What every store must do with campaigns, grants and history."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from evenbid_service.ledger import MAX_NANOS, CampaignRecord, Conflict, DaySpend, Result
from evenbid_service.ledger.steps import Ask, Return, Step
from evenbid_service.ledger.store import DEFAULT_RETENTION_S, RECOVERY_S, reports_kept
from evenbid_solver.errors import EvenbidError
from tests.ledger.books import DAY, WINDOW_S, balance, bid, bid_on, grant, money, notice, put, step, tell


@pytest.fixture(params=["sqlite", "redis", "cluster"])
def store(request, empty_store, clock):
    with empty_store(request.param, clock=clock) as store:
        yield store


def test_a_stranger_is_refused_until_the_secret_is_forgotten(store):
    store.join("first", "JPY")
    store.join("first", "JPY")
    with pytest.raises(EvenbidError, match="EVENBID_SECRET"):
        store.join("second", "JPY")
    store.forget_secret()
    with pytest.raises(EvenbidError, match="kept in JPY"):
        store.join("third", "USD")
    store.join("second", "JPY")
    assert store.identity() == {"secret": "second", "currency": "JPY"}


def test_a_change_needs_the_latest_revision_and_keeps_spend(store):
    first = put(store, 100)
    tell(store, bid(store, 30))
    second = store.put_campaign(replace(first, document='{"é": 1}', limit_nanos=200, daily_limit_nanos=50))
    for stale in (first, replace(first, revision=0), CampaignRecord("new", 3, "{}", 1)):
        with pytest.raises(Conflict):
            store.put_campaign(stale)
    assert (store.campaign("c"), second.revision, store.campaign("new")) == (second, 2, None)
    assert money(store) == (30, 0)


def test_each_change_is_announced_once(store):
    cursor, records = store.changed_campaigns()
    assert records == []
    created = [put(store, 1, f"c{index}") for index in range(120)]
    cursor, records = store.changed_campaigns(cursor)
    assert records == created
    assert store.changed_campaigns(cursor) == (cursor, [])
    changed = put(store, 2, "c7")
    assert store.changed_campaigns(cursor)[1] == [changed]


def test_any_id_has_books_of_its_own(store):
    names = [
        "a",
        "A",
        "1",
        "01",
        "{a}",
        "}{",
        "a:book",
        "%61",
        "*",
        "ledger",
        "';--",
        '"\\',
        "キャンペーン 😀",
    ]
    for cost, name in enumerate(names, 1):
        put(store, 100, name)
        tell(store, bid(store, 50, name, source=name), "win", cost)
    for cost, name in enumerate(names, 1):
        assert store.spend_by_day(name) == [DaySpend(DAY, name, cost, 1, 0)]
    answers = store.transact([Step(name) for name in names])
    assert [answer.book.spent_nanos for answer in answers] == list(range(1, len(names) + 1))
    assert {statement.campaign for statement in store.statements()} == set(names)


@pytest.mark.parametrize(
    ("least", "needed", "wanted", "granted"),
    [
        (1, 10, 100, 100),
        (1, 10, 900, 250),
        (1, 600, 900, 600),
        (500, 2000, 3000, 1000),
        (1001, 1001, 1001, 0),
    ],
)
def test_a_grant_leaves_some_for_others_unless_it_is_needed(store, least, needed, wanted, granted):
    put(store, 1000)
    assert step(store, asks=[Ask(DAY, least, needed, wanted, WINDOW_S)]).grants[0][1] == granted
    assert money(store) == (0, granted)


def test_no_grant_while_unknown_paused_or_over_a_lowered_limit(store):
    assert not grant(store, 1)
    put(store, 100)
    open_bid = bid(store, 60)
    put(store, 100, active=False)
    assert not grant(store, 1)
    assert tell(store, open_bid).result is Result.CHARGED
    put(store, 50, active=True)
    assert not grant(store, 1)
    put(store, 61)
    assert grant(store, 1)


def test_a_return_counts_once_and_brings_the_lapse_forward(store, clock):
    put(store, 100)
    grant_id = grant(store, 100)
    for _ in range(2):
        step(store, returns=[Return(grant_id, 40, 10.0)])
    clock.now_s += 9.9
    assert money(store) == (0, 60)
    clock.now_s += 0.2
    assert money(store) == (0, 0)


def test_a_win_after_the_lapse_is_charged_once_as_late(store, clock):
    put(store, 100)
    slow = bid(store, 100)
    clock.now_s += WINDOW_S - 0.001
    assert not grant(store, 1)
    clock.now_s += 0.002
    prompt = bid(store, 100)
    assert tell(store, slow, "win", 70).late
    assert tell(store, slow, "win", 70).result is Result.REPEAT
    assert not tell(store, prompt, "win", 70).late
    totals = balance(store)
    assert (totals.spent_nanos, totals.late, totals.uncovered_nanos) == (140, 1, 70)


def test_a_win_counts_against_the_day_of_its_bid(store):
    put(store, 1000, daily_limit_nanos=100)
    yesterday = bid(store, 100, day=DAY)
    assert not grant(store, 1, day=DAY)
    today = bid(store, 100, day=DAY + 1, source="app")
    tell(store, today, "win", 10)
    tell(store, yesterday, "win", 80)
    tell(store, yesterday, "conversion")
    assert store.spend_by_day("c") == [DaySpend(DAY, "web", 80, 1, 1), DaySpend(DAY + 1, "app", 10, 1, 0)]
    assert [bool(grant(store, nanos, day=DAY)) for nanos in (21, 20)] == [False, True]
    assert [bool(grant(store, nanos, day=DAY + 1)) for nanos in (91, 90)] == [False, True]


def test_the_largest_budget_is_exact_to_the_nano(store):
    put(store, MAX_NANOS, daily_limit_nanos=MAX_NANOS)
    tell(store, bid(store, MAX_NANOS - 1), "win", MAX_NANOS - 3)
    tell(store, bid(store, 1))
    assert money(store) == (MAX_NANOS - 2, 0)
    assert [bool(grant(store, nanos)) for nanos in (3, 2)] == [False, True]
    with pytest.raises(EvenbidError, match="9,000,000,000"):
        put(store, MAX_NANOS + 1)


def test_late_wins_and_disputes_can_pass_64_bits(store, clock):
    put(store, MAX_NANOS)
    bids = []
    for _ in range(3):
        bids.append(bid(store, MAX_NANOS - 1))
        clock.now_s += 2 * WINDOW_S
    small = [bid(store, 1) for _ in range(3)]
    step(store, notices=[notice(each, "win", 10**40) for each in bids + small])
    totals = balance(store)
    assert (totals.spent_nanos, totals.disputed_nanos) == (3 * MAX_NANOS, 3 * MAX_NANOS)
    assert store.spend_by_day("c")[0].spent_nanos == 3 * MAX_NANOS


def test_threads_can_neither_overdraw_nor_charge_twice(store):
    put(store, 400)
    with ThreadPoolExecutor(4) as pool:
        bids = [
            bid_on(grant_id, 10) for grant_id in pool.map(lambda _: grant(store, 10), range(60)) if grant_id
        ]
        outcomes = list(pool.map(lambda each: tell(store, each), [each for each in bids for _ in range(3)]))
    assert len(bids) == sum(outcome.result is Result.CHARGED for outcome in outcomes) == 40
    assert money(store) == (400, 0)


def test_records_expire_and_their_notices_are_only_counted(store, clock):
    put(store, 100)
    won, silent = bid(store, 10), bid(store, 10)
    step(store, notices=[won, *(notice(won, "loss", bid_id=index, hold_nanos=0) for index in range(4500))])
    assert sum(len(records.states) for records in store.bid_records()) == 4501
    clock.now_s += DEFAULT_RETENTION_S
    store.expire()
    assert tell(store, won).result is Result.REPEAT
    clock.now_s += WINDOW_S + 120
    store.expire()
    assert list(store.bid_records()) == []
    assert next(store.statements()).grants == []
    assert [tell(store, each).result for each in (won, silent)] == [Result.EXPIRED] * 2
    assert (balance(store).spent_nanos, balance(store).expired) == (10, 2)


def test_setting_the_clock_back_neither_repeats_a_charge_nor_drops_a_new_win(store, clock):
    put(store, 100)
    won = bid(store, 10)
    tell(store, won)
    clock.now_s += 2 * DEFAULT_RETENTION_S
    store.expire()
    clock.now_s -= 2 * DEFAULT_RETENTION_S
    assert tell(store, won).result is Result.EXPIRED
    assert tell(store, bid(store, 10)).result is Result.CHARGED


def test_after_an_outage_lapses_and_expiry_wait_and_no_spooled_win_is_too_old(store, clock):
    put(store, 100)
    settled, spooled = bid(store, 50), bid(store, 50)
    tell(store, settled)
    spooled_at_s = clock.now_s + 1
    clock.now_s += 3 * DEFAULT_RETENTION_S
    store.pulse(recovering=True)
    store.expire()
    assert not grant(store, 1)
    assert tell(store, settled, spooled_at_s=spooled_at_s).result is Result.REPEAT
    assert tell(store, spooled, spooled_at_s=clock.now_s).result is Result.EXPIRED
    outcome = tell(store, spooled, "win", 20, spooled_at_s=spooled_at_s)
    assert (outcome.result, outcome.late) == (Result.CHARGED, False)
    assert grant(store, 30)
    clock.now_s += RECOVERY_S + WINDOW_S
    assert money(store) == (70, 0)


def test_reports_are_read_in_order_and_the_oldest_are_dropped(store):
    for index in range(5):
        store.append_report(bytes([index, 0, 255]))
    cursor, first = store.read_reports(None, 3)
    cursor, rest = store.read_reports(cursor, 10)
    assert [report[0] for report in first + rest] == [0, 1, 2, 3, 4]
    assert store.read_reports(cursor, 10) == (cursor, [])
    large = bytes(14 * 2**20)
    store.append_report(large)
    assert len(store.read_reports(None, 10)[1]) == reports_kept(large) == 4


def test_documents_are_kept_as_they_were_given(store):
    store.put_documents({"a": b"old", "1": b""})
    store.put_documents({"a": b"\x00\xff"})
    store.put_documents({})
    assert store.documents(["a", "1", "missing"]) == {"a": b"\x00\xff", "1": b""}
    assert (store.documents([]), store.document_keys()) == ({}, ["1", "a"])
