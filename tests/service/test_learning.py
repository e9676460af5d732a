"""A campaign configured with twice the true price learns the market from two workers, and keeps it."""

import itertools
import os
import random
import signal
import time
from contextlib import contextmanager

import pytest

from evenbid_service.config.service import load_service_config
from evenbid_solver.policy import Position, fluid_policy
from tests.harness import Service

WEEK_S = 7 * 86400
TRUE_MEAN_CPM = 0.5
# The flight is long, so that the test's own pace moves neither the rate nor the position.
CONFIG = """
[[campaign]]
id = "spring"
budget = 15000
duration = "7d"
max_bid = 10
notice_window = "1s"
[[campaign.source]]
id = "web"
rate = 200
price = {{ law = "exponential", mean = {mean} }}
"""


@contextmanager
def stopped(pid):
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def connect_to_each_worker(service):
    """A connection stays with the worker that accepted it, and a stopped worker accepts none."""
    clients = []
    for other_pid in service.worker_pids():
        service.connect(service.port)
        with stopped(other_pid):
            service.http.get("/healthz")
        clients.append(service.http)
    return clients


def test_a_wrong_price_is_learned_from_two_workers_and_survives_a_restart(tmp_path):
    (tmp_path / "true.toml").write_text(CONFIG.format(mean=TRUE_MEAN_CPM))
    informed = fluid_policy(load_service_config(tmp_path / "true.toml").campaign())
    informed_cpm = informed.bid(Position(WEEK_S, 15000), 0).price_cpm
    rng = random.Random(0)

    with Service(tmp_path, CONFIG.format(mean=2 * TRUE_MEAN_CPM), "--workers", 2) as service:
        opening_cpm = service.get_bid("spring")["price"]
        assert opening_cpm > 1.2 * informed_cpm
        service.http.close()

        # One worker sees only bids and the other only notices, so neither could learn alone.
        bidder, notified = connect_to_each_worker(service)
        deadline, bids_cpm = time.monotonic() + 240, []
        for count in itertools.count(1):
            service.http = bidder
            bid, price_cpm = service.get_bid("spring"), rng.expovariate(1 / TRUE_MEAN_CPM)
            service.http = notified
            if price_cpm <= bid["price"]:
                service.notify(bid["win_url"], f"{price_cpm:.6f}").raise_for_status()
            else:
                service.http.get("/healthz")
            bids_cpm.append(bid["price"])
            if min(bids_cpm[-5:]) == pytest.approx(informed_cpm, rel=0.06):
                break
            assert time.monotonic() < deadline, f"the bid is still {bids_cpm[-1]}, not {informed_cpm}"
            if count > 600:
                time.sleep(0.05)
        bidder.close()

        assert service.stop() == 0
        for cached in (service.state / "models").iterdir():
            cached.unlink()
        service.start()
        # No bid wins from here on, so this price can only come from what was stored.
        while service.get_bid("spring")["price"] != pytest.approx(informed_cpm, rel=0.1):
            assert time.monotonic() < deadline + 120, "what was learned did not come back from the ledger"
            time.sleep(0.2)
