"""The promise through the real service: short forms of benchmarks/faults.py and benchmarks/delivery.py."""

from benchmarks import faults
from benchmarks.delivery import Market, deliver
from tests.harness import InProcess, Service, evenbid, eventually

CONFIG = faults.campaign_toml("c", 10**9, window_s=600)


def test_the_books_equal_the_exchanges_through_faults_and_in_the_worst_case(tmp_path):
    planned_faults = ["kill_worker", "rename_exchange", "garble_prices", "kill_service_with_a_spool"]
    wrong, exchange, statements = faults.run(
        tmp_path, "redis", 2000, planned_faults, 600, longest_delay_s=1.0
    )
    assert wrong == []
    assert min(exchange.notice_outcomes[outcome] for outcome in ("charged", "repeat", "repriced")) > 0
    assert exchange.replies["budget_held"] + exchange.replies["budget_spent"] > 0
    assert sum(statement.book.wins for statement in statements.values()) > 500


def test_four_workers_deliver_what_one_does():
    market = Market("a small liquid market", rate=25, flight_s=100, budget=0.05)
    one, four = deliver(market, 1, seed=1), deliver(market, 4, seed=1)
    assert min(one.spent_share, four.spent_share) > 0.98
    assert four.wins >= 0.99 * one.wins


def test_an_outage_shows_in_readyz_and_its_notices_are_charged_afterwards(redis, tmp_path):
    with InProcess(tmp_path, CONFIG, ledger_url=redis.url) as service:
        bid = service.get_bid("c")
        redis.kill()
        eventually(lambda: service.http.get("/readyz").status_code == 503)
        assert redis.url in service.http.get("/readyz").text
        eventually(lambda: service.bid("c").headers.get("x-no-bid-reason") == "ledger_unavailable")
        assert service.notify(bid["win_url"], 0.25).headers["x-notice-outcome"] == "spooled"
        redis.start()
        eventually(lambda: service.http.get("/readyz").status_code == 200)
        eventually(lambda: service.campaign("c")["spent"] == 0.00025)
        assert service.get_bid("c")["price"] == 1.0


def test_a_service_with_another_secret_refuses_to_start(redis, tmp_path):
    InProcess(tmp_path, CONFIG, ledger_url=redis.url)
    stranger = Service(tmp_path / "stranger", CONFIG, env={"EVENBID_SECRET": "another secret altogether"})
    flags = ("--state", stranger.state, "--port", 0, "--ledger", redis.url)
    refused = evenbid("serve", stranger.config_path, *flags, env=stranger.env)
    assert (refused.returncode, "same EVENBID_SECRET" in refused.stderr) == (2, True)
