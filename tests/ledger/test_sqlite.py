import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from evenbid_service.ledger import Result, StoreUnavailable, open_store
from evenbid_solver.errors import EvenbidError
from tests.ledger.books import bid, money, notice, place, put, step, tell, until, worker


async def test_a_locked_ledger_spools_and_resumes_by_itself(tmp_path):
    with closing(open_store(None, tmp_path)) as store:
        put(store, 100)
        async with worker(store, tmp_path) as ledger:
            placed = await place(ledger, 60, window_s=1.0)
            with closing(sqlite3.connect(tmp_path / "ledger.sqlite3")) as other:
                other.execute("BEGIN IMMEDIATE")
                assert (await ledger.settle(placed)).result is Result.SPOOLED
                assert "lock" in ledger.trouble
            await until(lambda: not ledger.trouble and money(store) == (60, 0))
            assert await place(ledger, 10)


def test_a_full_disk_changes_nothing(tmp_path):
    with closing(open_store(None, tmp_path)) as store:
        put(store, 1000)
        placed = bid(store, 1000)
        wins = [notice(placed, bid_id=index, hold_nanos=1) for index in range(1000)]
        with store._books.writing() as connection:
            connection.execute("PRAGMA max_page_count = 1")
        with pytest.raises(StoreUnavailable, match="free space"):
            step(store, notices=wins)
        assert money(store) == (0, 1000)


def test_processes_can_create_one_ledger_together(tmp_path):
    program = (
        "import sys, pathlib; from evenbid_service.ledger import open_store; print(flush=True); input();"
        "open_store(None, pathlib.Path(sys.argv[1])).join('secret', 'USD')"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    processes = [subprocess.Popen([sys.executable, "-c", program, tmp_path], **pipes) for _ in range(3)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.write(b"\n")
        process.stdin.flush()
    for process in processes:
        process.communicate(timeout=120)
    assert [process.returncode for process in processes] == [0, 0, 0]


def test_a_url_can_name_the_file(tmp_path):
    url = f"sqlite://{tmp_path}/books/main.db"
    with closing(open_store(url, tmp_path / "one")) as store:
        put(store, 100)
        tell(store, bid(store, 10))
    with closing(open_store(url, tmp_path / "other")) as store:
        assert money(store) == (10, 0)
    assert (tmp_path / "books/main.db").stat().st_mode & 0o077 == 0


def test_a_newer_or_damaged_file_is_refused(tmp_path):
    path = tmp_path / "ledger.sqlite3"
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA user_version = 3")
    with pytest.raises(EvenbidError, match=r"format 3.*upgrade"):
        open_store(None, tmp_path)
    path.write_bytes(b"not a database" * 100)
    with pytest.raises(EvenbidError, match="backup"):
        open_store(None, tmp_path)


def test_a_damaged_record_of_the_ledger_is_to_be_deleted_and_not_restored(tmp_path):
    (tmp_path / "ledger-seen.sqlite3").write_bytes(b"not a database" * 100)
    with pytest.raises(EvenbidError, match=r"ledger-seen.sqlite3 is damaged.*delete it"):
        open_store(None, tmp_path)


def test_an_old_sqlite_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 31, 1))
    with pytest.raises(EvenbidError, match=r"needs SQLite 3\.32 or later, and this Python has 3\.31\.1"):
        open_store(None, tmp_path)
    assert list(tmp_path.iterdir()) == []
