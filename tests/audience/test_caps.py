"""Frequency caps in the service: across workers, nodes, restarts and a change of secret."""

import asyncio
import fcntl
import json
import logging
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from typer.testing import CliRunner

from evenbid_service.bidding import pipeline
from evenbid_service.bidding.dry_run import DryRun
from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.cli.app import app
from evenbid_service.config.service import load_service_config
from evenbid_service.frequency.counts import FeedProgress
from evenbid_service.http.messages import Request
from evenbid_service.testing import Sandbox, _answer
from tests.audience.consent import VENDOR, tc_string
from tests.audience.serving import ask, campaign_text, notify, request_body, write_config
from tests.harness import Service

HOUR_S = 3600
THREE_A_DAY = 'frequency_cap = { impressions = 3, per = "24h" }\n'
ONE_A_DAY = THREE_A_DAY.replace("3", "1")


def sandbox(folder, keys=THREE_A_DAY, top="", state="state", **options):
    return Sandbox(write_config(folder, keys, top=top), folder / state, **options)


def wait(service, seconds):
    service.advance_to(service.now_s + seconds)


def wins(service, user, tries=6, gap_s=20, **fields):
    """How many of the user's auctions are bid on. Each bid is won."""
    count = 0
    for _ in range(tries):
        for bid in ask(service, user, **fields)[0]:
            notify(service, bid["burl"])
            count += 1
        wait(service, gap_s)
    return count


@pytest.mark.parametrize("gap_s", [0, 0.3, 20])
def test_a_user_gets_the_cap_and_no_more_from_any_worker(tmp_path, gap_s):
    with sandbox(tmp_path, workers=2) as service:
        assert (wins(service, "ann", gap_s=gap_s), wins(service, "bob", gap_s=gap_s)) == (3, 3)
        assert ask(service, "ann") == ([], "frequency_cap")
        metrics = service.request("GET", "/metrics").body.decode()
        assert 'campaign="spring",reason="frequency_cap"} 7' in metrics


def test_the_periods_roll_and_every_cap_holds(tmp_path):
    caps = 'frequency_cap = [{ impressions = 1, per = "1h" }, { impressions = 3, per = "1d" }]'
    with sandbox(tmp_path, caps) as service:
        hours = [half / 2 for half in range(54) if wins(service, "ann", 1, HOUR_S / 2)]
    assert hours == [0, 1, 2, 24, 25, 26]


def test_each_campaign_counts_its_own_wins_and_others_take_over(tmp_path):
    with sandbox(tmp_path, top=campaign_text("autumn", ONE_A_DAY)) as service:
        assert wins(service, "ann") == 4
        status = [
            service.request("GET", f"/v1/campaigns/{id_}", b"", service.admin_headers)
            for id_ in ("autumn", "spring")
        ]
        assert [each.json()["wins"] for each in status] == [1, 3]


def test_repeated_notices_count_once_and_a_win_counts_before_its_bill(tmp_path):
    with sandbox(tmp_path) as service:
        for kinds in (["nurl", "nurl", "burl", "burl"], ["burl", "nurl"], ["nurl"]):
            (bid,), _ = ask(service, "ann")
            for kind in kinds:
                notify(service, bid[kind])
            wait(service, 20)
        assert ask(service, "ann")[1] == "frequency_cap"


def test_open_bids_count_until_they_are_lost_or_their_hold_ends(tmp_path):
    with sandbox(tmp_path, workers=2) as service:
        burst = [bid for _ in range(10) for bid in ask(service, "ann")[0]]
        assert len(burst) == 3
        notify(service, burst[0]["lurl"])
        assert len(ask(service, "ann", slots=4)[0]) == 1
        wait(service, 9)
        assert ask(service, "ann")[1] == "frequency_cap"
        wait(service, 1)
        assert len(ask(service, "ann", slots=4)[0]) == 3


def test_a_late_win_does_not_release_a_newer_bid(tmp_path):
    with sandbox(tmp_path, THREE_A_DAY.replace("3", "2")) as service:
        (early,), _ = ask(service, "ann")
        wait(service, 15)
        assert ask(service, "ann")[0]
        notify(service, early["burl"])
        wait(service, 1)
        assert ask(service, "ann")[1] == "frequency_cap"


def test_test_requests_and_bids_with_no_money_use_up_nothing(tmp_path):
    with sandbox(tmp_path, ONE_A_DAY) as service:
        assert wins(service, "ann", gap_s=0, test=1) == 6
        assert ask(service, "ann", imp=[{"id": "1", "banner": {}, "qty": {"multiplier": 1e9}}])[0] == []
        assert wins(service, "ann", gap_s=0) == 1


def test_with_no_usable_id(tmp_path):
    consenting = {"regs": {"gdpr": 1}, "device": {"ifa": "ann"}}
    with sandbox(tmp_path) as service:
        assert ask(service)[1] == ask(service, "ann", regs={"coppa": 1})[1] == "no_user_id"

        def consented():
            body = request_body(**consenting) | {"user": {"consent": tc_string()}}
            return service.request("POST", "/openrtb2/default", body).status == 200

        assert not consented()
        write_config(tmp_path, THREE_A_DAY, top=f"service.tcf_vendor_id = {VENDOR}\n")
        service.reload()
        assert consented()
        write_config(tmp_path, THREE_A_DAY + 'without_user_id = "bid"')
        service.reload()
        assert (wins(service, "bob", regs={"coppa": 1}), wins(service, None), wins(service, "bob")) == (
            6,
            6,
            3,
        )
        service.request("POST", "/v1/campaigns/spring/pause", b"", service.admin_headers)
        assert ask(service, "bob")[1] == "paused"


def test_the_direct_route_takes_an_id(tmp_path):
    with sandbox(tmp_path, ONE_A_DAY) as service:
        replies = [
            service.request("POST", "/v1/bid", {"campaign": "spring", "user_id": id_})
            for id_ in ("ann", "ann", None)
        ]
        assert [reply.headers.get("x-no-bid-reason") for reply in replies] == [
            None,
            "frequency_cap",
            "no_user_id",
        ]
        assert ask(service, "ann")[1] == "frequency_cap"


def test_caps_hold_across_nodes_and_restarts(tmp_path, ledger_url):
    with (
        sandbox(tmp_path, ledger=ledger_url) as one,
        sandbox(tmp_path, state="other", ledger=ledger_url) as two,
    ):
        assert wins(one, "ann", 2, 0) == 2
        wait(two, 0.2)
        assert wins(two, "ann", gap_s=0) == 1
        wait(one, 0.2)
        assert ask(one, "ann")[1] == "frequency_cap"
    with sandbox(tmp_path, state="new", ledger=ledger_url) as three:
        assert (wins(three, "ann", gap_s=0), wins(three, "bob", gap_s=0)) == (0, 3)


def test_caps_outlast_a_change_of_secret(tmp_path, monkeypatch):
    monkeypatch.setenv("EVENBID_SECRET", "the first secret")
    with sandbox(tmp_path) as service:
        assert wins(service, "ann", 2) == 2
    monkeypatch.setenv("EVENBID_SECRET", "the second secret")
    monkeypatch.setenv("EVENBID_PREVIOUS_SECRET", "the first secret")
    with sandbox(tmp_path, start_s=service.now_s) as service:
        assert wins(service, "ann") == 1


def test_a_cap_can_be_added_changed_and_removed_through_the_api(tmp_path):
    with sandbox(tmp_path, "") as service:

        def wins_under(cap):
            change = {"frequency_cap": cap and {"impressions": cap[0], "per": cap[1]}}
            assert (
                service.request("PATCH", "/v1/campaigns/spring", change, service.admin_headers).status == 200
            )
            return wins(service, "ann")

        assert [wins_under(cap) for cap in ((2, "1d"), (5, "1d"), (1, "30s"), None)] == [2, 3, 3, 6]


def test_counts_that_are_out_of_date_are_not_relied_on(tmp_path, monkeypatch, caplog):
    with sandbox(tmp_path, top=campaign_text("free", match='countries = "DE"')) as service:
        with monkeypatch.context() as patch, caplog.at_level(logging.WARNING):
            patch.setattr("evenbid_service.frequency.follower._locked", lambda *_: False)
            wait(service, 6)
            assert ask(service, "ann")[1] == "frequency_unknown" and "out of date" in caplog.text
            assert ask(service, "ann", device={"geo": {"country": "DEU"}})[0]
        wait(service, 1)
        assert ask(service, "ann")[0]


def test_no_id_is_stored_logged_or_sent(tmp_path, caplog):
    ifa, top = (
        "6d92078a-8246-4ba4-ae5b-76104861e7dc",
        "service = { auction_log_sample = 1, event_log = true }\n",
    )
    caplog.set_level(logging.DEBUG)
    with sandbox(tmp_path, top=top) as service:
        (bid,), _ = ask(service, device={"ifa": ifa})
        notify(service, bid["burl"])
        wait(service, 60)
        service.upkeep()
        stored = [path.read_bytes() for path in (tmp_path / "state").rglob("*") if path.is_file()]
    for content in (*stored, json.dumps(bid).encode(), caplog.text.encode()):
        assert ifa[:13].encode() not in content


def test_explain_sees_a_running_services_counts_and_changes_none(tmp_path, monkeypatch):
    monkeypatch.setenv("EVENBID_SECRET", "shared with explain")
    with sandbox(tmp_path, ONE_A_DAY) as service:
        assert wins(service, "ann", 1) == 1
        config = load_service_config(tmp_path / "config.toml")

        def explained(user, **fields):
            stored = [StoredCampaign(definition=config.campaigns[0])]
            dry_run = DryRun(config, config.exchanges[0], stored, None, tmp_path / "state", service.now_s)
            ((_, (verdict,)),) = dry_run.explain(json.dumps(request_body(user, **fields)).encode())[1]
            return verdict.reason, verdict.rule

        assert explained("ann")[0] == "frequency_cap"
        assert explained("ann", device={"lmt": 1}) == ("no_user_id", "device.lmt is 1")
        assert explained("bob") == (None, None) and wins(service, "bob", gap_s=0) == 1


def test_explain_says_when_a_running_services_counts_are_loading_or_out_of_date(tmp_path, monkeypatch):
    monkeypatch.setenv("EVENBID_SECRET", "shared with explain")
    with sandbox(tmp_path, ONE_A_DAY) as service:
        assert wins(service, "ann", 1) == 1
        config = load_service_config(tmp_path / "config.toml")

        def reason(running_at_s):
            stored, state = [StoredCampaign(definition=config.campaigns[0])], tmp_path / "state"
            run = DryRun(
                config, config.exchanges[0], stored, None, state, service.now_s, running_at_s=running_at_s
            )
            ((_, (verdict,)),) = run.explain(json.dumps(request_body("bob")).encode())[1]
            return verdict.reason

        assert [reason(service.now_s), reason(service.now_s + 6)] == [None, "frequency_unknown"]
        (folder,) = (tmp_path / "state").glob("run/*/frequency")
        FeedProgress(FeedProgress.read(folder).cursors, frozenset()).write(folder)
        assert [reason(service.now_s), reason(None)] == ["frequency_unknown", None]


def test_explain_takes_old_counts_for_out_of_date_only_while_a_keeper_runs(tmp_path, monkeypatch):
    monkeypatch.setenv("EVENBID_SECRET", "shared with explain")
    (asking := tmp_path / "request.json").write_text(json.dumps(request_body("bob")))
    command = ["explain", str(tmp_path / "config.toml"), str(asking), "--state", str(tmp_path / "state")]
    with sandbox(tmp_path, start_s=time.time() - 60), (tmp_path / "state/keeper.lock").open("ab") as lock:
        assert " bids " in CliRunner().invoke(app, command).output
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "frequency_unknown" in CliRunner().invoke(app, command).output


def request_for(user):
    body = json.dumps(request_body(user)).encode()
    return Request("POST", b"", {b"host": b"127.0.0.1"}, body, "/openrtb2/default")


def test_workers_that_wait_for_the_ledger_at_once_do_not_both_bid_for_one_user(tmp_path):
    async def statuses(workers):
        replies = await asyncio.gather(*(_answer(worker, request_for("ann")) for worker in workers))
        return sorted(reply.status for reply in replies)

    with sandbox(tmp_path, ONE_A_DAY, workers=2) as service:
        wait(service, 20)  # Their figures of spend are now stale.
        assert service._run(statuses(service._workers)) == [200, 204]


def test_a_bid_that_another_worker_sends_during_pricing_counts_against_the_cap(tmp_path, monkeypatch):
    def price_while_the_other_bids(*arguments):
        monkeypatch.undo()
        replies.append(service._workers[1].router.answer(request_for("ann")))
        return pipeline.price(*arguments)

    replies = []
    with sandbox(tmp_path, ONE_A_DAY, workers=2) as service:
        for number, worker in enumerate(service._workers):
            service._run(_answer(worker, request_for(f"user {number}")))  # Each now has a grant in hand.
        monkeypatch.setattr(pipeline, "price", price_while_the_other_bids)
        replies.append(service._run(_answer(service._workers[0], request_for("ann"))))
    assert [reply.status for reply in replies] == [200, 204]


def test_real_workers_keep_a_cap_through_a_burst_and_kill_9(tmp_path):
    keys = THREE_A_DAY + 'frequency_hold = "10m"'

    def asked(user):
        """A busy machine may keep a worker from the ledger for a moment."""
        while True:
            reply = service.bid("spring", user_id=user)
            if reply.headers.get("x-no-bid-reason") in (None, "frequency_cap"):
                return reply

    with Service(tmp_path, campaign_text(keys=keys), "--workers", 2) as service:
        with ThreadPoolExecutor(12) as threads:
            bids = [reply.json() for reply in threads.map(asked, ["ann"] * 24) if reply.status_code == 200]
        assert len(bids) <= 5  # Workers that check in the same instant may both bid.
        while len(bids) < 3:
            bids.append(asked("ann").json())
        for bid in bids:
            service.notify(bid["win_url"], 2).raise_for_status()
        service.kill()
        service.flags = ()  # One worker starts sooner.
        service.start()
        assert [asked(user).status_code for user in ("ann", "bob")] == [204, 200]
