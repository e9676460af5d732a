"""The event log, read with DuckDB, against the ledger's reports."""

import os
import shutil
from pathlib import Path

import duckdb
import pytest

from evenbid_service.ledger import feeds
from evenbid_service.testing import Sandbox
from evenbid_solver.errors import EvenbidError
from tests.audience.serving import ask, campaign_text, notify, write_config

DAY_S = 86400
DUCKDB = duckdb.connect(config={"threads": 1})
LATE_EVENING_S = 20833 * DAY_S + 23 * 3600
MEASURES = "wins", "impressions", "clicks", "conversions", "spent_nanos"
LINKS = "${EVENBID_CLICK_URL} ${EVENBID_CONVERSION_URL}"


def node(folder, name, settings="event_log = true", **options):
    text = campaign_text(keys='time_zone = "Asia/Tokyo"', match='countries = "DE"') + campaign_text("other")
    text = text.replace(
        "<a href='https://example.com'>ad</a>\"", f'{LINKS}"\nlanding_url = "https://example.com/"'
    )
    (path := folder / f"{name}.toml").write_text(f"[service]\n{settings}\n{text}")
    return Sandbox(path, folder / name, **options)


def query(folder, columns, rest=""):
    files = f"read_json('{folder}/*/*.jsonl.gz', hive_partitioning = true)"
    return DUCKDB.sql(f"SELECT {columns} FROM {files} {rest}").fetchall()


def logged(folder):
    sums = ", ".join(f"sum({measure})" for measure in MEASURES)
    return sorted(query(folder, f"campaign, day::TEXT, site, country, {sums}", "GROUP BY ALL"))


def reported(service):
    rows = service.request(
        "GET", "/v1/report?by=campaign,day,site,country", b"", service.admin_headers
    ).json()["rows"]
    return sorted(
        tuple(row[key] for key in ("campaign", "day", "site", "country", *MEASURES)) for row in rows
    )


def trade(bidder, settler, country="DEU"):
    """A win billed twice; a win at an estimate, then at its price; a click and a conversion, twice each."""
    fields = {"site": {"domain": 'news"\n.example'}, "device": {"geo": {"country": country}}}
    (first, second), _ = ask(bidder, slots=2, **fields)
    for service, bid, price in (
        (bidder, first, 1.5),
        (settler, first, 1.5),
        (settler, second, ""),
        (bidder, second, 1.25),
    ):
        notify(service, bid["burl"], price)
    for url in first["adm"].split() * 2:
        assert settler.request("GET", url.replace("&amp;", "&")).status in (200, 204, 302)


def pass_time(seconds, *services):
    for service in services:
        service.advance_to(service.now_s + seconds)
        service.upkeep()


@pytest.mark.parametrize("second", ["own folder", "same folder", "no log"])
def test_the_files_add_up_to_the_ledger_with_a_second_node(tmp_path, ledger_url, second):
    shared = f'event_log.folder = "{tmp_path}/one/events"'
    settings = {"own folder": "event_log = true", "same folder": shared, "no log": ""}[second]
    with (
        node(tmp_path, "one", ledger=ledger_url) as one,
        node(tmp_path, "two", settings, ledger=ledger_url) as two,
    ):
        for country in ("DEU", "FRA", "DEU"):
            trade(one, two, country)
            trade(two, one, country)
            pass_time(60, one, two)
            pass_time(0.6 * DAY_S, one, two)
        expected = reported(two)
        assert logged(tmp_path / "one/events") == expected
    assert [sum(row[column] for row in expected) for column in range(4, 9)] == [12, 12, 6, 6, 6 * 2_750_000]
    kinds = dict(query(tmp_path / "one/events", "kind, count(*)", "GROUP BY kind"))
    assert kinds == {"win": 12, "reprice": 6, "click": 6, "conversion": 6}
    assert (tmp_path / "two/events").exists() == (second == "own folder")
    if second == "own folder":
        assert logged(tmp_path / "two/events") == expected


def test_a_crash_at_any_step_of_a_write_loses_and_repeats_nothing(tmp_path, monkeypatch):
    """The folder is copied before each sync and each move, and a service is then started on each copy."""
    folder, copies = tmp_path / "one/events", []

    def copy_first(step):
        def copying(*arguments):
            copies.append(shutil.copytree(folder, tmp_path / f"crashed-{len(copies)}"))
            return step(*arguments)

        return copying

    with node(tmp_path, "one", start_s=LATE_EVENING_S) as service:
        trade(service, service)
        pass_time(60, service)
        trade(service, service, "FRA")
        service.advance_to(service.now_s + 2 * 3600)
        trade(service, service, "FRA")
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", copy_first(os.fsync))
            patch.setattr(Path, "replace", copy_first(Path.replace))
            pass_time(60, service)
        expected = reported(service)
        assert len(copies) >= 9 and len({str(logged(copy)) for copy in copies}) == 3
        config = (tmp_path / "one.toml").read_text()
        for copy in copies:
            (tmp_path / "one.toml").write_text(config.replace("log = true", f'log.folder = "{copy}"'))
            service.reload()
            assert logged(copy) == expected


def test_the_last_events_are_written_on_stopping_and_old_days_are_removed(tmp_path):
    settings, folder = 'event_log = { retention = "2d" }', tmp_path / "one/events"
    with node(tmp_path, "one", settings) as service:
        trade(service, service, "FRA")
        expected = reported(service)
    assert logged(folder) == expected
    (first_day,) = folder.glob("day=*")
    (first_day / "notes.txt").write_text("the user's own")
    with node(tmp_path, "one", settings, start_s=service.now_s + 2.5 * DAY_S) as service:
        trade(service, service, "FRA")
        pass_time(60, service)
        assert len(logged(folder)) == 2
        pass_time(DAY_S, service)
        assert logged(folder) == reported(service)[1:]
    assert [path.name for path in first_day.iterdir()] == ["notes.txt"]


def test_a_folder_that_cannot_be_written_is_refused_or_reported_and_caught_up(tmp_path, caplog):
    (tmp_path / "taken").touch()
    config = write_config(tmp_path, top=f'service.event_log.folder = "{tmp_path}/taken"\n')
    with pytest.raises(EvenbidError, match="cannot be written to"), Sandbox(config, tmp_path / "state"):
        pass
    with node(tmp_path, "one") as service:
        (staging := tmp_path / "one/events/.staging").rmdir()
        staging.touch()
        trade(service, service)
        pass_time(60, service)
        assert "the event log has stopped" in caplog.text
        assert b"event_log_overdue_seconds 30" in service.request("GET", "/metrics").body
        staging.unlink()
        pass_time(60, service)
        assert b"event_log_overdue_seconds 0" in service.request("GET", "/metrics").body
        assert logged(tmp_path / "one/events") == reported(service)


def test_a_start_long_after_a_crash_writes_the_last_events(tmp_path):
    with node(tmp_path, "one") as service:
        trade(service, service)
        shutil.copytree(tmp_path / "one/events", tmp_path / "as-at-the-crash")
    settings = f'event_log.folder = "{tmp_path}/as-at-the-crash"'
    with node(tmp_path, "one", settings, start_s=service.now_s + 7 * DAY_S) as service:
        assert logged(tmp_path / "as-at-the-crash") == reported(service)


def test_events_that_left_the_feed_unread_show_as_a_gap(tmp_path, caplog):
    ledger = f"sqlite:///{tmp_path}/ledger.sqlite"
    with node(tmp_path, "one", ledger=ledger) as one:
        trade(one, one, "FRA")
    with node(tmp_path, "two", "", ledger=ledger) as two:
        trade(two, two, "FRA")
        pass_time(feeds.EVENTS_KEPT_S + 3600, two)
    with node(tmp_path, "one", ledger=ledger, start_s=two.now_s) as one:
        trade(one, one, "FRA")
    assert query(tmp_path / "one/events", "number", "WHERE kind = 'gap'") == [(6,)]
    assert "lacks 5 events" in caplog.text
