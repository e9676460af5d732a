"""`evenbid ledger`, and the export that it writes."""

import json
import sqlite3
from contextlib import closing

import pytest

from evenbid_service.ledger import MAX_NANOS, Result, open_store
from evenbid_service.ledger.arithmetic import faults
from evenbid_service.ledger.backup import export_books, import_books
from evenbid_service.ledger.steps import Ask
from evenbid_solver.errors import EvenbidError
from tests.ledger.books import DAY, bid, grant, money, put, step, tell


def fill(store):
    """Books with a bid that has won and one that is still open."""
    store.join("secret", "IDR")
    put(store, 5, "unused")
    put(store, 1)
    put(store, MAX_NANOS, daily_limit_nanos=MAX_NANOS - 1)
    won = bid(store, 2**62 + 1, day=DAY - 1)
    tell(store, won)
    store.put_documents({"model": b"\x00\xff"})
    return won, bid(store, 10)


@pytest.mark.parametrize(("old", "new"), [("sqlite", "redis"), ("redis", "sqlite"), ("redis", "cluster")])
def test_a_move_keeps_spend_holds_and_the_memory_of_bids(empty_store, tmp_path, clock, old, new):
    with empty_store(old, clock=clock) as source, empty_store(new, clock=clock) as target:
        won, still_open = fill(source)
        put(target, 7, "never used")
        export_books(source, tmp_path / "books")
        assert import_books(target, tmp_path / "books") == ["c", "unused"]
        assert list(target.statements()) == list(source.statements())
        assert target.changed_campaigns()[1] == source.changed_campaigns()[1]
        assert (target.identity(), target.documents(["model"])) == (source.identity(), {"model": b"\x00\xff"})
        assert tell(target, won).result is Result.REPEAT
        assert not tell(target, still_open, "win", 3).late
        assert money(target) == (2**62 + 4, 0)
        put(target, MAX_NANOS, active=False)
        assert not grant(target, 1)
        with pytest.raises(EvenbidError, match="already has books"):
            import_books(target, tmp_path / "books")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: text.rindex("{")], "cut short"),
        (lambda text: text[:-20], "line 8, is damaged"),
        (lambda text: text.replace('"active":true', '"active":false'), "has been changed"),
        (lambda text: text.replace('"version":2', '"version":3'), "upgrade"),
        (lambda text: "price,count\n", "not written by"),
    ],
)
def test_a_damaged_export_changes_nothing(empty_store, tmp_path, damage, message):
    path = tmp_path / "books"
    with empty_store("sqlite") as source, empty_store("sqlite") as target:
        fill(source)
        export_books(source, path)
        path.write_text(damage(path.read_text()))
        with pytest.raises(EvenbidError, match=message):
            import_books(target, path)
        assert (list(target.statements()), target.identity()) == ([], {})


def test_an_import_does_not_wipe_open_bids_that_are_past_their_full_hold(store, empty_store, tmp_path, clock):
    with empty_store("sqlite") as source:
        export_books(source, tmp_path / "books")
    put(store, 100)
    step(store, asks=[Ask(DAY, 10, 10, 10, 5.0, reserved_for_s=60.0)])
    clock.now_s += 6
    assert step(store).book.reserved_nanos == 10
    with pytest.raises(EvenbidError, match="already has books"):
        import_books(store, tmp_path / "books")


def test_an_import_that_died_halts_redis_and_can_be_run_again(empty_store, tmp_path):
    with empty_store("sqlite") as source, empty_store("redis") as target:
        fill(source)

        def dying():
            yield from source.statements()
            raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            target.load(dying())
        assert "run it again" in target.halted()
        export_books(source, tmp_path / "books")
        import_books(target, tmp_path / "books")
        assert (target.halted(), money(target)) == (None, money(source))


@pytest.mark.parametrize(
    "field", ["spent_nanos", "held_nanos", "wins", "conversions", "highest_limit_nanos", "held_by_day"]
)
def test_the_check_finds_a_wrong_total(empty_store, field):
    with empty_store("sqlite") as store:
        fill(store)
        statement = next(store.statements())
        setattr(statement.book, field, {} if field == "held_by_day" else 2)
        assert faults(statement)


def test_backing_up_losing_and_restoring_from_the_command_line(redis, tmp_path, evenbid):
    backup, on_redis = tmp_path / "books.jsonl", ("--ledger", redis.url, "--state", tmp_path)
    with closing(open_store(None, tmp_path)) as store:
        put(store, 10**9)
        tell(store, bid(store, 10**8))
    assert "Exported 1 campaign" in evenbid("ledger", "export", backup, "--state", tmp_path).stdout
    assert "Imported 1 campaign" in evenbid("ledger", "import", backup, *on_redis).stdout
    with closing(open_store(redis.url, tmp_path)) as store:
        tell(store, bid(store, 2 * 10**8))

    redis.command("FLUSHALL")
    assert "still halted" in evenbid("ledger", "import", backup, *on_redis).stderr
    halted = evenbid("ledger", "verify", *on_redis)
    assert (halted.returncode, "0.200000000 of spend" in halted.stdout) == (1, True)
    assert "0.200000000 of lost spend charged again" in evenbid("ledger", "resume", *on_redis).stdout
    verified = evenbid("ledger", "verify", "--json", *on_redis)
    assert (verified.returncode, json.loads(verified.stdout)["campaigns"]["c"]["spent"]) == (0, 0.3)


def test_the_command_reports_faults_and_slips(tmp_path, evenbid):
    missing = evenbid("ledger", "verify", "--state", tmp_path / "typo")
    assert (missing.returncode, "there is no ledger" in missing.stderr) == (2, True)
    with closing(open_store(None, tmp_path)) as store:
        fill(store)
    slip = evenbid("ledger", "export", tmp_path / "ledger.sqlite3", "--state", tmp_path)
    assert (slip.returncode, "not an earlier export" in slip.stderr) == (2, True)
    slip = evenbid("ledger", "export", tmp_path / "ledger.sqlite3" / "books", "--state", tmp_path)
    assert (slip.returncode, "ledger.sqlite3/books can't be written" in slip.stderr) == (2, True)
    with closing(sqlite3.connect(tmp_path / "ledger.sqlite3")) as connection, connection:
        connection.execute("DELETE FROM days")
    verified = evenbid("ledger", "verify", "--state", tmp_path)
    assert (verified.returncode, "FAULT: spent nanos" in verified.stdout) == (1, True)
