import asyncio

import pytest

from evenbid_service.testing import Sandbox
from evenbid_solver.errors import EvenbidError

CONFIG = """
[[campaign]]
id = "c"
budget = 1.0
duration = "1h"
max_bid = 10.0
notice_window = "60s"
[[campaign.source]]
id = "s"
rate = 2
price = { law = "exponential", mean = 1.0 }
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "evenbid.toml").write_text(CONFIG)
    return tmp_path / "evenbid.toml"


def bid(service):
    return service.request("POST", "/v1/bid", {"campaign": "c"})


def win(service, reply, price="0.1"):
    url = reply.json()["win_url"].replace("${AUCTION_PRICE}", price)
    return service.request("GET", url).headers["x-notice-outcome"]


def campaign(service):
    return service.request("GET", "/v1/campaigns/c", headers=service.admin_headers).json()


def fly(config, state, **options):
    with Sandbox(config, state, **options) as service:
        replies = []
        for step in range(60):
            service.advance_to(service.now_s + 0.3 * (step % 7))
            replies.append(bid(service))
            if step % 3 == 0:
                assert win(service, replies[-1]) == "charged"
            if step % 20 == 0:
                service.upkeep()
        return replies


def test_the_same_calls_give_the_same_replies(config, tmp_path):
    first = fly(config, tmp_path / "a", workers=3)
    assert first == fly(config, tmp_path / "b", workers=3)
    assert first != fly(config, tmp_path / "c", workers=3, seed=1)
    assert not (tmp_path / "a" / "secret").exists()


def test_a_hold_lapses_however_far_the_clock_jumps(config, tmp_path):
    with Sandbox(config, tmp_path) as service:
        bid(service)
        service.advance_to(service.now_s + 59)
        assert campaign(service)["held"] > 0
        service.advance_to(service.now_s + 1e8)
        assert campaign(service)["held"] == 0
        with pytest.raises(EvenbidError, match="cannot go back"):
            service.advance_to(0)


def test_two_nodes_with_one_seed_share_a_ledger_and_repeat_no_bid(config, tmp_path):
    ledger = f"sqlite:///{tmp_path}/shared.sqlite3"
    with (
        Sandbox(config, tmp_path / "a", ledger=ledger) as a,
        Sandbox(config, tmp_path / "b", ledger=ledger) as b,
    ):
        assert win(b, bid(a)) == win(a, bid(b)) == "charged"
        assert campaign(a)["spent"] == campaign(b)["spent"] == 0.0002


def test_every_kind_of_route_answers_inside_a_running_loop(config, tmp_path):
    async def statuses():
        with Sandbox(config, tmp_path) as service:
            paths = ("/readyz", "/metrics", "/dashboard", "/openapi.json", "/v1/campaigns", "/nowhere")
            return [service.request("GET", path).status for path in paths]

    assert asyncio.run(statuses()) == [200, 200, 200, 200, 401, 404]


def test_a_reload_is_refused_where_sighup_would_be(config, tmp_path):
    with Sandbox(config, tmp_path / "state") as service:
        config.write_text('service.retention = "1h"' + CONFIG)
        with pytest.raises(EvenbidError, match="only with a restart"):
            service.reload()


def test_tables_are_solved_only_on_request_and_a_changed_file_is_followed(config, tmp_path):
    with Sandbox(config, tmp_path / "a") as service:
        assert bid(service).json()["policy"] == "fluid"
        config.write_text(CONFIG.replace("budget = 1.0", "budget = 0.02"))
        service.reload()
        assert campaign(service)["budget"] == 0.02
    with Sandbox(config, tmp_path / "b", solve_tables=True) as service:
        assert bid(service).json()["policy"] == "table"
