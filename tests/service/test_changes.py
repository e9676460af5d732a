"""Changes to campaigns, by the admin API and by files that may be out of date."""

import json
import os
import re
from contextlib import ExitStack

import pytest

from evenbid_service.campaigns.digests import key_digests
from evenbid_service.config.checks import load_for_serving
from evenbid_service.testing import Sandbox
from evenbid_solver.errors import EvenbidError
from tests.harness import ROOT
from tests.service.configs import flat

NEW = {"id": "autumn", "budget": 5, "duration": "1h", "max_bid": 3}
OLD_FILE, NEW_FILE = flat(budget=100) + flat("gone"), flat(budget=10)


class Node:
    """One service of several on a ledger. Its clock starts at 08:00 UTC."""

    def __init__(self, folder, name, stack):
        self.path, self._stack = folder / f"{name}.toml", stack
        self._sandbox = lambda: Sandbox(self.path, folder / name, ledger=f"sqlite://{folder}/books.sqlite3")
        self._running = stack.enter_context(ExitStack())

    def start(self, toml, written_s=None):
        self._running.close()
        self.path.write_text(toml)
        if written_s:
            os.utime(self.path, (written_s, written_s))
        self.service = self._running.enter_context(self._sandbox())
        return self

    def reload(self, toml):
        self.path.write_text(toml)
        self.service.reload()

    def admin(self, method, path="/spring", body=b"", **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        return self.service.request(
            method, f"/v1/campaigns{path}", body, self.service.admin_headers | headers
        )

    def look(self):
        return self.admin("GET").json()["budget"], self.admin("GET", "/gone").json()["state"]

    def overview(self):
        self.service.upkeep()
        return self.service.request("GET", "/dashboard/data/overview", b"", self.service.admin_headers).json()

    def history(self):
        changes = self.admin("GET", "/spring/history").json()["changes"]
        return [
            (c["by"], c["action"], {f["field"]: (f["from"], f["to"]) for f in c["fields"]}) for c in changes
        ]


@pytest.fixture
def node(tmp_path):
    with ExitStack() as stack:
        yield lambda toml=None, name="a": Node(tmp_path, name, stack).start(toml or flat())


def test_a_node_on_an_old_file_changes_nothing_then_or_when_it_catches_up(node, caplog):
    a, used = node(OLD_FILE), node(OLD_FILE, "used")
    a.reload(NEW_FILE)
    a.admin("POST", "/spring/top-up", {"amount": 5})
    for b in (used.start(OLD_FILE), node(OLD_FILE, "fresh")):
        assert a.look() == (15, "archived")
        b.reload(OLD_FILE)
        assert a.look() == (15, "archived")
        b.reload(NEW_FILE)
        assert a.look() == (15, "archived")
    assert "out of date: campaign 'spring' keeps the budget of a later file" in caplog.text
    assert "out of date: campaign 'gone' was removed" in caplog.text


def test_every_dashboard_names_an_old_file_until_its_node_catches_up_or_stops(node):
    a = node(OLD_FILE)
    a.reload(NEW_FILE)
    b = node(OLD_FILE, "b")
    warnings = a.overview()["file_warnings"]
    assert len(warnings) == 2 and "b.toml is out of date: campaign 'spring' keeps the budget" in warnings[1]
    assert b.overview()["file_warnings"] == warnings
    b.reload(NEW_FILE)
    assert a.overview()["file_warnings"] == []
    b.start(OLD_FILE)
    assert "b.toml has gone back" in a.overview()["file_warnings"][0]
    a.service.advance_to(a.service.now_s + 61)
    assert a.overview()["file_warnings"] == []


def test_an_old_files_warning_ends_once_it_is_no_longer_true(node):
    a = node(OLD_FILE)
    a.reload(NEW_FILE)
    b = node(OLD_FILE, "b")
    a.admin("POST", "/gone/resume")
    (warning,) = b.overview()["file_warnings"]
    assert "keeps the budget" in warning
    a.reload(OLD_FILE)
    assert a.look() == (100, "active")
    assert b.overview()["file_warnings"] == a.overview()["file_warnings"] == []


def test_a_renamed_campaign_needs_attention_until_its_budget_is_changed(node):
    def concerns():
        return next(row["concerns"] for row in a.overview()["campaigns"] if row["id"] == "Spring")

    a = node()
    url = a.service.request("POST", "/v1/bid", {"campaign": "spring"}).json()["win_url"]
    a.service.request("GET", url.replace("${AUCTION_PRICE}", "2"))
    a.reload(flat("Spring"))
    a.start(flat("Spring"))
    (concern,) = concerns()
    assert concern["urgency"] == 1 and "As `spring` it had spent 0.002," in concern["advice"]
    a.admin("PATCH", "/Spring", {"budget": 1})
    assert concerns() == []


def test_an_edit_to_an_old_file_changes_only_what_was_edited(node):
    a, b = node(OLD_FILE), node(OLD_FILE, "b")
    a.reload(NEW_FILE)
    for _ in range(2):
        b.reload(flat(budget=100, price=3) + flat("gone"))
        assert (a.look(), a.admin("GET").json()["definition"]["max_bid"]) == ((10, "archived"), 3)


@pytest.mark.parametrize("written_s", [1e9, None])
def test_going_back_to_spend_more_takes_a_reload_of_a_file_that_was_written_since(node, caplog, written_s):
    a = node(OLD_FILE)
    a.reload(NEW_FILE)
    assert a.start(OLD_FILE, written_s).look() == (10, "archived")
    assert ("is out of date" if written_s else "would let 'spring', 'gone' spend more") in caplog.text
    a.service.reload()
    assert a.look() == ((10, "archived") if written_s else (100, "active"))
    assert a.start(NEW_FILE).look() == (10, "archived")


def test_a_campaign_does_not_return_with_a_file_from_between_its_coming_and_going(node):
    a, b = node(NEW_FILE), node(NEW_FILE, "b")
    a.reload(OLD_FILE)
    a.reload(flat(budget=20))
    b.reload(OLD_FILE)
    assert a.look() == (20, "archived")


def test_an_unedited_file_has_the_digests_that_format_1_stored(tmp_path):
    """Or else an upgrade would count as an edit, and undo what the admin API had set."""
    stored = re.search(
        r'"file_digests":(\{.*?\})', (ROOT / "tests/formats/ledger-1.sql").read_text().replace("\\", "")
    )
    (tmp_path / "evenbid.toml").write_text(flat(keys="daily_cap = 10"))
    assert key_digests(load_for_serving(tmp_path / "evenbid.toml").campaigns[0]) == json.loads(stored[1])


def test_a_renamed_campaign_and_a_lost_exchange_are_warned_of(node, caplog):
    a = node('[[exchange]]\nid = "ssp"\n' + flat())
    source = {"id": "s", "match": {"exchanges": ["ssp"]}}
    assert a.admin("POST", "", NEW | {"source": source}).status == 201
    a.reload(flat("Spring"))
    assert "'spring' was renamed 'Spring'" in caplog.text
    assert "'autumn', which is not in the file: match.exchanges names 'ssp'" in caplog.text
    assert a.admin("PATCH", "/autumn", {"budget": 1}).json()["budget"] == 1


@pytest.mark.parametrize(
    ("keys", "fields"),
    [
        ({"source": {"id": "s", "match": {"exchanges": "typo"}}}, ["source.0.match.exchanges"]),
        (
            {"budget": -1, "creative": [{"id": "c", "markup": "ad", "width": 0}]},
            ["budget", "creative.0.width"],
        ),
        ({"duration": None, "start": "2027-02-02", "end": "2027-02-01"}, ["end"]),
        ({"source": {"id": "s", "rate": 1}}, ["source.0.price"]),
        ({"budgte": None}, ["budget"]),
        ({"daily_cap": 1, "Daily Cap": None}, ["daily_cap"]),
    ],
)
def test_an_error_names_each_field_at_fault(node, keys, fields):
    a = node()
    for reply in (a.admin("POST", "", NEW | keys), a.admin("PATCH", body=keys)):
        assert (reply.status, [error["field"] for error in reply.json()["errors"]]) == (422, fields)
    assert len(a.history()) == 1


def test_a_key_is_set_and_cleared_in_any_spelling(node):
    a = node()
    for spelling in ("Daily-Cap", "dailyCap", "DAILY CAP"):
        assert a.admin("PATCH", body={spelling: 2}).json()["definition"]["daily_cap"] == 2
        assert "daily_cap" not in a.admin("PATCH", body={spelling: None}).json()["definition"]
    assert a.admin("PATCH", body={"END": "2027-02-01"}).json()["end"] == "2027-02-01T00:00:00Z"
    assert a.admin("PATCH", body={"ID": "other"}).json()["errors"][0]["path"] == ["id"]


def test_an_idempotency_key_stands_for_one_amount(node):
    a = node()
    replies = [
        a.admin("POST", "/spring/top-up", {"amount": each}, idempotency_key="k") for each in (10, 7, 10)
    ]
    assert [reply.status for reply in replies] == [200, 409, 200]
    assert "a top-up of 10;" in replies[1].json()["detail"]
    assert replies[2].json()["budget"] == 60


def test_an_edit_from_a_stale_version_is_refused(node):
    a, b = node(), node(name="b")
    tag = a.admin("GET").headers["etag"]
    win_url = a.service.request("POST", "/v1/bid", {"campaign": "spring"}).json()["win_url"]
    a.service.request("GET", win_url.replace("${AUCTION_PRICE}", "1"))
    first = b.admin("PATCH", body={"budget": 20}, if_match=f'"other", W/{tag}')
    assert (first.status, first.headers["etag"]) == (200, f'"{first.json()["version"]}"')
    assert a.admin("PATCH", body={"budget": 30}, if_match=tag).status == 412
    for action in ("pause", "resume", "archive", "top-up"):
        assert a.admin("POST", f"/spring/{action}", {"amount": 1}, if_match=tag).status == 412
    for _ in range(2):  # A retry is no conflict with itself.
        reply = a.admin(
            "POST", "/spring/top-up", {"amount": 1}, if_match=first.headers["etag"], idempotency_key="k"
        )
        assert (reply.json()["budget"], reply.json()["state"]) == (21, "active")


def test_the_history_says_when_by_what_and_from_what_to_what(node):
    a = node()
    a.admin("POST", "/spring/top-up", {"amount": 10})
    a.admin("POST", "/spring/pause")
    a.admin("POST", "/spring/pause")
    a.service.advance_to(a.service.now_s + 60)
    a.reload(flat(price=4).replace("width = 300", "width = 320"))
    *later, created = a.history()
    assert later == [
        ("file", "edited", {"max_bid": (2, 4), "creative[banner].width": (300, 320)}),
        ("api", "paused", {"status": ("active", "paused")}),
        ("api", "topped_up", {"budget": (50, 60)}),
    ]
    assert (*created[:2], created[2]["budget"]) == ("file", "created", (None, 50))
    assert a.admin("GET", "/spring/history").json()["changes"][0]["at"] == "2027-01-15T08:01:00Z"


def test_the_history_is_bounded_and_sums_up_long_lists(node):
    a = node()
    for budget in range(1, 103):
        a.admin("POST", "/spring/top-up", {"amount": budget})
    for first in (0, 1):
        domains = [f"site{number}.example" for number in range(first, 1000 + first)]
        a.admin("PATCH", body={"source": {"id": "web", "match": {"domains": domains}}})
    history = a.history()
    assert len(history) == 100
    assert history[0][2] == {
        "source[web].match.domains": (
            "1,000 entries, 1 removed: site0.example",
            "1,000 entries, 1 added: site1000.example",
        )
    }


def test_a_change_of_zone_cannot_reopen_todays_cap(node):
    capped = 'daily_cap = 0.002\ntime_zone = "{}"'.format
    a = node(flat(keys=capped("Pacific/Honolulu")))
    a.reload(flat(keys=capped("UTC")))  # Nothing is spent yet.

    def bid():
        return a.service.request("POST", "/v1/bid", {"campaign": "spring"})

    a.service.request("GET", bid().json()["win_url"].replace("${AUCTION_PRICE}", "2"))
    refused = a.admin("PATCH", body={"time_zone": "Pacific/Honolulu"})
    assert (refused.status, refused.json()["errors"][0]["field"]) == (422, "time_zone")
    form = "/dashboard/data/check?id=spring", {"time_zone": "Pacific/Honolulu"}, a.service.admin_headers
    assert a.service.request("POST", *form).json()["errors"] == refused.json()["errors"]
    with pytest.raises(EvenbidError, match="next at 10:00 UTC"):
        a.reload(flat(keys=capped("Pacific/Honolulu")))
    a.service.advance_to(a.service.now_s + 2 * 3600)
    assert a.admin("PATCH", body={"time_zone": "Pacific/Honolulu"}).status == 200
    assert bid().headers["x-no-bid-reason"] == "daily_cap"
