"""An operator's slips with ledgers and state folders. None may revive spend or a stopped campaign."""

import hashlib
import json
import logging
import os
import shutil
from contextlib import closing, contextmanager

import pytest
from typer.testing import CliRunner

from evenbid_service.cli.app import app
from evenbid_service.ledger import StoreUnavailable, open_store
from evenbid_service.ledger.adjustments import adjust
from evenbid_service.testing import Sandbox
from evenbid_solver.errors import EvenbidError
from tests.service.configs import banner_request, flat


class Site:
    """A configuration and a state folder. Each win costs 0.002."""

    def __init__(self, folder):
        self.config, self.state, self.backup = (
            folder / "evenbid.toml",
            folder / "state",
            folder / "books.jsonl",
        )
        self.config.write_text(flat())

    @contextmanager
    def serving(self, ledger=None, wins=0, state=None):
        with Sandbox(self.config, state or self.state, ledger=ledger) as self.service:
            self.win(wins)
            yield

    def serve(self, ledger=None, wins=0, state=None):
        with self.serving(ledger, wins, state):
            return self.standing()

    def win(self, count):
        for _ in range(count):
            url = self.service.request("POST", "/v1/bid", {"campaign": "spring"}).json()["win_url"]
            assert self.service.request("GET", url.replace("${AUCTION_PRICE}", "2")).status == 204

    def admin(self, method, path="", body=b""):
        return self.service.request(
            method, f"/v1/campaigns/spring{path}", body, self.service.admin_headers
        ).json()

    def standing(self):
        status = self.admin("GET")
        return status["state"], status["budget"], status["spent"]

    def stop_campaign(self):
        self.admin("PATCH", body={"budget": 1})
        return self.admin("POST", "/pause")

    def ledger(self, *arguments, state=None):
        arguments = ["ledger", *arguments, "--state", state or self.state]
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.output

    def delete(self, pattern):
        for path in self.state.glob(pattern):
            path.unlink()


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def test_a_move_to_redis_needs_its_import_and_retires_the_old_file(site, redis, caplog):
    caplog.set_level(logging.INFO)
    site.serve(wins=2)
    with pytest.raises(EvenbidError, match=r"lacks spend of 'spring'.*`import`"):
        site.serve(redis.url)
    site.ledger("export", site.backup)
    site.ledger("import", site.backup, "--ledger", redis.url)
    with pytest.raises(EvenbidError, match=f"were moved to {redis.url}"):
        site.serve()
    assert site.serve(redis.url, wins=3) == ("active", 50, 0.01)
    assert f"using the ledger at {redis.url}" in caplog.text
    assert "0.006000000 of lost spend charged again" in site.ledger("adopt")
    assert site.serve() == ("active", 50, 0.01)


@pytest.mark.parametrize("slip", ["deleted", "older copy", "older export"])
def test_a_lost_or_older_file_is_refused_until_it_is_made_good(site, slip):
    site.serve(wins=1)
    site.ledger("export", site.backup)
    copy = shutil.copy(site.state / "ledger.sqlite3", site.state.parent)
    with site.serving(wins=2):
        end = site.stop_campaign()["end"]
    site.delete("ledger.sqlite3*")
    if slip == "older copy":
        shutil.copy(copy, site.state)
    elif slip == "older export":
        site.ledger("import", site.backup)
    with pytest.raises(EvenbidError, match=r"lacks spend of 'spring'.*ledger resume"):
        site.serve()
    with pytest.raises(EvenbidError, match="may be the better copy"):
        site.ledger("export", site.backup)
    site.ledger("resume")
    with site.serving():
        assert (site.standing(), site.admin("GET")["end"]) == (("paused", 1, 0.006), end)
    assert "add up" in site.ledger("verify")


@pytest.mark.parametrize("rise", ["adjustment", "higher bill"])
def test_an_older_file_that_has_every_win_but_less_spend_is_refused(site, rise):
    with site.serving():
        bid = site.service.request("POST", "/openrtb2/default", banner_request()).json()["seatbid"][0]["bid"][
            0
        ]
        site.service.request("GET", bid["nurl"].replace("${AUCTION_PRICE}", "1"))
    site.ledger("export", site.backup)
    if rise == "adjustment":
        with closing(open_store(None, site.state)) as store:
            adjust(store, "spring", "key", 1_000_000, 0, 740_000, "default", site.service.now_s)
    else:
        with site.serving():
            site.service.request("GET", bid["burl"].replace("${AUCTION_PRICE}", "2"))
    site.delete("ledger.sqlite3*")
    site.ledger("import", site.backup)
    with pytest.raises(EvenbidError, match="lacks spend of 'spring'"):
        site.serve()
    site.ledger("resume")
    assert site.serve() == ("active", 50, 0.002)


def test_a_file_that_is_deleted_while_in_use_stops_bids(tmp_path):
    with closing(open_store(None, tmp_path)) as store:
        (tmp_path / "ledger.sqlite3").unlink()
        with pytest.raises(StoreUnavailable, match="deleted or replaced"):
            store.pulse()


def test_a_state_folder_can_be_moved(site, tmp_path):
    site.serve(wins=1)
    assert site.serve(wins=1, state=site.state.rename(tmp_path / "elsewhere")) == ("active", 50, 0.004)


@pytest.mark.parametrize("first", ["the service", "a newcomer", "the command"])
def test_resume_after_redis_and_its_services_restarted_keeps_a_pause_and_a_cut(site, redis, tmp_path, first):
    with site.serving(redis.url, wins=2):
        end = site.stop_campaign()["end"]
    redis.command("FLUSHALL")
    if first == "a newcomer":
        site.serve(redis.url, state=tmp_path / "newcomer")
    if first != "the command":
        with site.serving(redis.url):
            assert site.service.request("GET", "/readyz").status == 503
    site.ledger(
        "resume", "--ledger", redis.url, state=site.state if first == "the command" else tmp_path / "any"
    )
    with site.serving(redis.url, state=tmp_path / "another"):
        assert (site.standing(), site.admin("GET")["end"]) == (("paused", 1, 0.004), end)


def test_looking_at_another_ledger_neither_halts_it_nor_changes_the_folder(site, redis, tmp_path):
    site.serve(wins=3)
    site.serve(redis.url, wins=1, state=tmp_path / "other")
    assert "add up" in site.ledger("verify", "--ledger", redis.url)
    assert "not halted" in site.ledger("resume", "--ledger", redis.url)
    assert (site.serve()[2], site.serve(redis.url, state=tmp_path / "other")[2]) == (0.006, 0.002)


def test_the_same_slips_are_refused_in_a_folder_of_format_1(site, redis):
    site.serve(wins=1)
    site.delete("ledger-seen.*")
    with pytest.raises(EvenbidError, match="lacks spend of 'spring'"):
        site.serve(redis.url)

    site.delete("ledger-seen.*")
    os.utime(site.state / "ledger.sqlite3", (1e9, 1e9))
    (site.state / "ledger-seen-0123456789abcdef.json").write_text(
        json.dumps({"version": 1, "resumed": 0, "sightings": {}})
    )
    with pytest.raises(EvenbidError, match="last served a ledger on Redis"):
        site.serve()

    site.delete("ledger.sqlite3*")
    with pytest.raises(EvenbidError, match="is gone"):
        site.serve()


def test_what_a_service_of_format_1_saw_in_redis_still_counts(site, redis):
    site.state.mkdir()
    seen = {"evenbid:{ledger}:": [3, "5f1c", 0], "evenbid:{c:spring}:": [7, "5f1c", 4_000_000]}
    name = f"ledger-seen-{hashlib.sha256(redis.url.encode()).hexdigest()[:16]}.json"
    (site.state / name).write_text(json.dumps({"version": 1, "resumed": 0, "sightings": seen}))
    with closing(open_store(redis.url, site.state)) as store:
        assert (bool(store.halted()), store.lost_spend()) == (True, {"spring": 4_000_000})


@pytest.mark.parametrize("on_redis", [False, True])
def test_an_export_backs_up_a_running_service(site, request, tmp_path, on_redis):
    url = request.getfixturevalue("redis").url if on_redis else None
    with site.serving(url, wins=2):
        open_url = site.service.request("POST", "/v1/bid", {"campaign": "spring"}).json()["win_url"]
        site.stop_campaign()
        site.ledger("export", site.backup, *(["--ledger", url] if url else []))
        history = site.admin("GET", "/history")
    site.ledger("import", site.backup, state=tmp_path / "restored")
    assert "add up" in site.ledger("verify", state=tmp_path / "restored")
    with site.serving(state=tmp_path / "restored"):
        site.service.request("GET", open_url.replace("${AUCTION_PRICE}", "1"))
        assert (site.standing(), site.admin("GET", "/history")) == (("paused", 1, 0.005), history)
