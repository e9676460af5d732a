"""Old records go, but never so that a win is charged twice; and the keys that scripts touch."""

from contextlib import closing

import pytest
from redis import Redis

from evenbid_service.ledger import Result, StoreUnavailable, open_store
from evenbid_service.ledger.adjustments import adjust
from evenbid_service.ledger.backup import export_books, import_books
from evenbid_service.ledger.store import DEFAULT_RETENTION_S, spool_wait_s
from evenbid_solver.errors import EvenbidError
from tests.ledger.books import (
    DAY,
    LABELS,
    all_faults,
    balance,
    bid,
    bid_on,
    grant,
    money,
    notice,
    put,
    step,
    tell,
)


@pytest.mark.parametrize(
    ("away_s", "results", "spent_nanos"),
    [(1.9 * DEFAULT_RETENTION_S, ["noted", "charged"], 80), (3 * DEFAULT_RETENTION_S, ["expired"] * 2, 40)],
)
def test_records_wait_for_a_silent_spool_and_its_replay_never_charges_twice(
    store, clock, away_s, results, spent_nanos
):
    put(store, 1000)
    tell(store, bid(store, 1), "win", 0)
    clock.now_s += 3600
    store.note_spool("silent")
    won, unheard = bid(store, 100), bid(store, 100)
    tell(store, won, "win", 40)
    bills = [notice(placed, "billing", 40, spooled_at_s=clock.now_s + 1) for placed in (won, unheard)]
    clock.now_s += away_s
    store.note_spool("present")
    store.expire()
    assert len(list(store.bid_records())) == (away_s < spool_wait_s(DEFAULT_RETENTION_S))
    assert [outcome.result for outcome in step(store, notices=bills).outcomes] == results
    assert (balance(store).spent_nanos, balance(store).expired) == (spent_nanos, results.count("expired"))


def test_nothing_waits_for_a_spool_that_was_left_empty(store, clock):
    put(store, 100)
    store.note_spool("stopped")
    tell(store, bid(store, 10))
    store.note_spool("stopped", in_use=False)
    clock.now_s += DEFAULT_RETENTION_S + 180
    store.expire()
    assert list(store.bid_records()) == []


def test_a_full_redis_deletes_what_has_expired(redis, tmp_path, clock):
    with closing(open_store(redis.url, tmp_path, clock=clock)) as store:
        put(store, 100)
        tell(store, bid(store, 10, feeds_event=True))
        redis.command("CONFIG SET", "maxmemory", 1)
        with pytest.raises(StoreUnavailable, match="is full"):
            store.pulse()
        clock.now_s += DEFAULT_RETENTION_S + 180
        store.note_spool("here")
        store.expire()
        assert (list(store.bid_records()), store.read_feed("events", {"c": None}, 1)) == ([], {})
        assert (redis.command("KEYS", "*:bids:*"), money(store)) == ([], (10, 0))


def test_a_missing_book_halts_the_ledger_and_is_rebuilt_on_resuming(redis, tmp_path, clock):
    with closing(open_store(redis.url, tmp_path / "one", clock=clock)) as store:
        put(store, 100)
        tell(store, won := bid(store, 30, labels=LABELS, feeds_event=True, user=1, user_keep_s=3600))
        tell(store, bid(store, 20, charge_on_win=False, billing_window_s=7200))
    redis.command("DEL", "evenbid:{c:c}:book")
    with closing(open_store(redis.url, tmp_path / "one that saw nothing", clock=clock)) as store:
        store.changed_campaigns()
        with pytest.raises(StoreUnavailable):
            grant(store, 1)
        assert store.halted()
        store.resume()
        assert (money(store), balance(store).wins, all_faults(store)) == ((30, 20), 1, [])
        assert [bool(grant(store, nanos)) for nanos in (51, 50)] == [False, True]
        assert tell(store, won, "click").result is Result.CLICKED
        clock.now_s += 600
        store.expire()
        assert [each.user for each in store.read_feed("exposures", {"c": None}, 9)["c"].entries] == [1]


def test_an_import_is_refused_where_only_the_book_of_some_spend_is_missing(redis, tmp_path, clock):
    with closing(open_store(redis.url, tmp_path / "one", clock=clock)) as store:
        put(store, 100)
        tell(store, bid(store, 30))
    redis.command("DEL", "evenbid:{c:c}:book")
    with closing(open_store(redis.url, tmp_path / "two", clock=clock)) as store:
        with pytest.raises(EvenbidError, match="already"):
            store.load([])
        store.changed_campaigns()
        assert "ledger resume" in store.halted()
        store.resume()
        assert money(store) == (30, 0)


def test_scripts_touch_only_the_keys_that_they_declare(redis, tmp_path, clock):
    with Redis("127.0.0.1", redis.port) as client, client.monitor() as monitor:
        with closing(open_store(redis.url, tmp_path / "one", clock=clock)) as store:
            store.join("secret", "USD")
            put(store, 1000)
            terms = {"labels": LABELS, "user": 1, "feeds_event": True, "conversion_window_s": 60}
            placed = bid_on(grant(store, 100), 100, charge_on_win=False, billing_window_s=60, **terms)
            step(
                store, notices=[notice(placed, kind, 5) for kind in ("win", "click", "billing", "conversion")]
            )
            adjust(store, "c", "key", 1, 0, DAY - 1, "x", clock.now_s)
            export_books(store, tmp_path / "books")
            clock.now_s += 3 * 86400
            store.note_spool("here")
            store.expire()
        redis.command("FLUSHALL")
        with closing(open_store(redis.url, tmp_path / "two", clock=clock)) as store:
            put(store, 1)
            import_books(store, tmp_path / "books")
        redis.command("ECHO", "the end")
        declared, touched = [], set()
        while (seen := monitor.next_command())["command"] != "ECHO the end":
            name, *words = seen["command"].split()
            if seen["client_type"] != "lua":
                declared = words[2 : 2 + int(words[1])] if name.startswith("EVAL") else []
            elif words and words[0].startswith("evenbid:"):
                assert words[0] in declared, seen["command"]
                touched.add(words[0].split(":")[-2 if words[0][-1].isdigit() else -1])
    assert touched >= {"book", "bids", "rows", "site_rows", "events", "exposures", "spools"}
