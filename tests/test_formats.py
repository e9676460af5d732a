"""What a release stored must open in every later one. The files in formats/ are never regenerated."""

import json
import shutil
import sqlite3
from contextlib import ExitStack, closing

import pytest

from evenbid_service.ledger import open_store
from evenbid_service.ledger.backup import import_books
from evenbid_solver import Position, load_config, open_policy
from tests.harness import ROOT, SECRET, Clock, InProcess
from tests.ledger.books import all_faults
from tests.redis_server import RedisServer
from tests.service.shop import Shop

FORMATS = ROOT / "tests/formats"


def test_a_ledger_and_its_tokens_of_format_1(tmp_path):
    (tmp_path / "state").mkdir()
    with closing(sqlite3.connect(tmp_path / "state/ledger.sqlite3")) as database:
        database.executescript((FORMATS / "ledger-1.sql").read_text())
    urls = json.loads((FORMATS / "win-urls-1.json").read_text())
    with InProcess(tmp_path, 'currency = "USD"', Clock(1_800_000_010.0)) as service:
        status = service.campaign("spring")
        assert (status["budget"], status["spent"], status["held"], status["wins"]) == (60, 0.0015, 0.002, 1)
        outcomes = [service.notify(urls[name], 1).headers["x-notice-outcome"] for name in ("settled", "open")]
        assert outcomes == ["repeat", "charged"]
        status = service.campaign("spring")
        assert (status["spent"], status["held"], status["late_wins"]) == (0.0025, 0, 0)
        assert service.get_bid("spring")["price"] == 2


def restore(name, path):
    path.parent.mkdir(exist_ok=True)
    with closing(sqlite3.connect(path)) as database:
        database.executescript((FORMATS / name).read_text())


@pytest.mark.parametrize("kind", ["sqlite", "redis", "export"])
def test_the_open_bids_and_the_spool_of_format_1_are_settled(tmp_path, monkeypatch, kind):
    """Five bids at 2 CPM. One was billed at 1.5 and converted, and one won with no price."""
    monkeypatch.setenv("EVENBID_SECRET", SECRET)
    state, made_on, url = tmp_path / "state", "sqlite" if kind == "sqlite" else "redis", None
    urls = json.loads((FORMATS / "notice-urls-1.json").read_text())[made_on]
    restore(f"spool-{made_on}-1.sql", state / "spool.sqlite3")
    config = '[[exchange]]\nid = "prompt"\n[[exchange]]\nid = "billed"\nprice_unit = "cpm_micros"'
    with ExitStack() as stack:
        if kind == "sqlite":
            restore("ledger-open-bids-1.sql", state / "ledger.sqlite3")
        elif kind == "redis":
            url = (server := stack.enter_context(RedisServer(tmp_path / "redis"))).url
            for line in (FORMATS / "redis-1.jsonl").read_text().splitlines():
                server.command(*json.loads(line))
        else:
            with closing(open_store(None, state)) as store:
                import_books(store, FORMATS / "export-1.jsonl")
        with Shop(tmp_path, config, start_s=1_800_000_010.0, ledger=url) as shop:
            assert shop.books("spent", "held", "wins", "conversions") == (0.00375, 0.004, 3, 1)
            assert [
                shop.notify(urls["settled"]["billing"], 1.5),
                shop.notify(urls["settled"]["conversion"]),
                shop.notify(urls["spooled"]["billing"], 0.25),
                shop.notify(urls["estimated"]["billing"], 0.5),
                shop.notify(urls["won"]["billing"], 750_000),
                shop.notify(urls["open"]["billing"], 1),
                shop.notify(urls["open"]["conversion"]),
            ] == ["repeat", "repeat", "repeat", "repriced", "charged", "charged", "converted"]
            assert shop.books("spent", "held", "late_wins", "estimated_wins") == (0.004, 0, 0, 0)
            assert shop.notify(shop.bid("prompt", site={"domain": "a.example"})["burl"], 1) == "charged"
            assert shop.report(
                "by=exchange,site", "exchange", "site", "spent", "impressions", "conversions"
            ) == [
                ("(unknown)", "(unknown)", 0.004, 5, 2),
                ("prompt", "a.example", 0.001, 1, 0),
            ]
        with closing(open_store(url, state)) as store:
            assert all_faults(store) == []
        if url:
            assert server.command("HGET", "evenbid:{ledger}:meta", "format") == b"2"


def test_a_table_of_format_1_gives_the_bid_and_the_value_that_it_gave(tmp_path):
    state = shutil.copytree(FORMATS / "solved-1", tmp_path / "state")
    policy = open_policy(load_config(state / "campaign.toml").campaign("spring"), state)
    position = Position(time_left_s=100, budget_left=0.004)
    bid = policy.bid(position, 0)
    assert (bid.policy, bid.price_cpm) == ("table", 1)
    assert policy.expected_value(position) == pytest.approx(3.6075858342817786, rel=1e-9)


def test_a_file_keeps_its_format_until_it_is_changed(tmp_path):
    """So a backup taken with a new release leaves the old one able to start."""

    def version():
        with closing(sqlite3.connect(tmp_path / "ledger.sqlite3")) as database:
            return database.execute("PRAGMA user_version").fetchone()[0]

    restore("ledger-1.sql", tmp_path / "ledger.sqlite3")
    with closing(open_store(None, tmp_path)) as store:
        assert (all_faults(store), version()) == ([], 1)
        store.forget_secret()
        assert version() == 2
