"""`evenbid serve` as real processes: signals, crashes and restarts."""

import json
import os
import signal
import socket
from contextlib import suppress

import httpx
import pytest

from evenbid_solver.io.reading import read_log
from tests.harness import ADMIN_TOKEN, SECRET, Service, evenbid, eventually
from tests.service.configs import banner_request, campaign, first_bid, flat, openrtb, reason

CLOSE = {"connection": "close"}


def on_each_worker(service):
    """Yields once for each worker, with all the others stopped."""
    pids = service.worker_pids()
    for pid in pids:
        others = [other for other in pids if other != pid]
        service.http.get("/healthz", headers=CLOSE)
        for other in others:
            os.kill(other, signal.SIGSTOP)
        try:
            yield
        finally:
            for other in others:
                os.kill(other, signal.SIGCONT)


def is_refusing(port):
    with suppress(ConnectionRefusedError), socket.create_connection(("127.0.0.1", port)):
        return False
    return True


def test_wins_survive_kill_9_and_are_charged_once(tmp_path):
    with Service(tmp_path, flat(), "--workers", 2) as service:
        bids = [service.get_bid("spring") for _ in range(20)]
        for bid in bids[:10]:
            assert service.notify(bid["win_url"], 1).status_code == 204
        start = service.campaign("spring")["start"]
        service.kill()
        service.start()
        assert service.campaign("spring")["spent"] == 0.01
        for bid in bids * 2:
            service.notify(bid["win_url"], 1)
        status = service.campaign("spring")
        assert (status["spent"], status["wins"], status["start"]) == (0.02, 20, start)

        # Workers do not outlive their supervisor, and so do not keep its port.
        service.process.kill()
        eventually(lambda: is_refusing(service.port))


def test_sigterm_returns_unused_grants_and_a_dead_worker_is_replaced(tmp_path):
    with Service(tmp_path, flat()) as service:
        [pid] = service.worker_pids()
        os.kill(pid, signal.SIGKILL)
        eventually(lambda: service.worker_pids() != [pid])
        for _ in range(3):
            service.get_bid("spring")
        assert service.stop() == 0
        service.start()
        assert service.campaign("spring")["held"] == 0.006


def test_changes_reach_every_worker_and_a_bad_file_is_refused(tmp_path):
    with Service(tmp_path, flat(), "--workers", 2) as service:
        service.notify(service.get_bid("spring")["win_url"], 1)
        changed = '[[exchange]]\nid = "new"\n' + flat(price=3)
        assert service.reload(changed)["message"] == "reloaded"
        refusal = service.reload(changed.replace("max_bid", "max_bidd"))
        assert "refused" in refusal["message"]
        assert "max_bid" in refusal["cause"]
        eventually(lambda: service.get_bid("spring")["price"] == 3)
        service.admin("POST", "/spring/pause")
        for _ in on_each_worker(service):
            eventually(lambda: reason(openrtb(service, exchange="new")) == "paused")
        assert service.campaign("spring")["spent"] == 0.001


def test_a_table_is_solved_apart_and_swapped_in_while_fluid_answers(tmp_path):
    with Service(tmp_path, 'currency = "USD"') as service:
        source = {"id": "web", "rate": 0.01, "price": {"law": "exponential", "mean": 0.5}}
        keys = {
            "id": "new",
            "budget": 0.5,
            "duration": "2d",
            "max_bid": 5,
            "learn": False,
            "source": [source],
        }
        service.admin("POST", json=keys).raise_for_status()

        def policy():
            bid = service.get_bid("new")
            service.notify(bid["loss_url"])
            return bid["policy"]

        assert policy() == "fluid"
        eventually(lambda: policy() == "table", 180)
        [solved] = eventually(lambda: service.logged("solved"))
        assert solved["pid"] not in service.worker_pids()


def test_logs_hold_no_secret_and_the_auction_log_is_read_as_it_is(tmp_path):
    with Service(tmp_path, "[service]\nauction_log_sample = 1\n" + flat("=spring")) as service:
        request = banner_request({"bidfloor": 0.25}, user={"id": "user-77"}, device={"ifa": "device-88"})
        bids = [first_bid(openrtb(service, request)) for _ in range(3)]
        for url in (
            bids[0]["nurl"],
            bids[0]["burl"],
            bids[1]["lurl"],
            bids[1]["nurl"].replace("?t=2", "?t=1"),
        ):
            service.notify(url, 1.5)
        service.campaign("=spring")
        assert service.stop() == 0
    log = read_log(service.state / "auctions")
    assert (log.won.tolist(), log.price_cpm[0], list(log.campaign_ids)) == (
        [True, False, False],
        1.5,
        ["=spring"],
    )
    assert (log.bid_cpm.tolist(), log.floor_cpm.tolist()) == ([2] * 3, [0.25] * 3)
    lines = service.log_path.read_text().splitlines()
    assert all({"time", "level", "message"} <= json.loads(line).keys() for line in lines)
    written = "".join([*lines, *(path.read_text() for path in (service.state / "auctions").iterdir())])
    for private in (ADMIN_TOKEN, SECRET, "user-77", "device-88", bids[1]["nurl"].split("?t=2")[1][:40]):
        assert private not in written


def test_credentials_are_made_once_and_kept_private(tmp_path):
    with Service(tmp_path, flat(), env={"EVENBID_ADMIN_TOKEN": "", "EVENBID_SECRET": ""}) as service:
        win_url = service.get_bid("spring")["win_url"]
        service.stop()
        service.start()
        assert service.notify(win_url, 1).status_code == 204
        assert service.admin("GET").status_code == 401
        token = (service.state / "admin-token").read_text()
        assert httpx.get(
            f"{service.url}/v1/campaigns", headers={"authorization": f"Bearer {token}"}, trust_env=False
        ).is_success
        assert {(service.state / name).stat().st_mode & 0o777 for name in ("admin-token", "secret")} == {
            0o600
        }


@pytest.mark.parametrize(
    ("config", "flags", "told"),
    [
        (campaign(keys="notice_windw = 5"), [], ["wrong.toml", "spring", "notice_windw", "notice_window"]),
        (campaign(keys="overspend_penalty = 5"), [], ["wrong.toml", "spring", "max_overspend"]),
        (
            campaign(keys='objective = { kind = "least_cost" }'),
            [],
            ["wrong.toml", "spring", 'kind = "value"'],
        ),
        (campaign(), ["--host", "0.0.0.0"], ["/v1/bid", "/openrtb2/default", "--allow-unauthenticated"]),
    ],
    ids=["unknown key", "penalty", "large objective", "no key beyond loopback"],
)
def test_a_wrong_set_up_is_refused_before_anything_starts(tmp_path, config, flags, told):
    (tmp_path / "wrong.toml").write_text(config)
    run = evenbid("serve", "wrong.toml", "--port", 0, *flags, cwd=tmp_path)
    assert run.returncode == 2
    assert [text for text in told if text not in run.stderr] == []
    assert "Traceback" not in run.stderr
    assert not (tmp_path / ".evenbid").exists()


def test_a_port_in_use_is_named(tmp_path):
    (tmp_path / "a.toml").write_text(flat())
    with socket.create_server(("127.0.0.1", 0)) as taken:
        run = evenbid("serve", "a.toml", "--port", taken.getsockname()[1], cwd=tmp_path)
    assert (run.returncode, "--port" in run.stderr) == (2, True)
