"""How much of a budget is delivered through the ledger's gate, and what more workers cost.

Workers are the service's own, each with its own ledger, in a `Sandbox`. They share one
passed-in clock, so the figures don't depend on the machine's speed. No loss is ever reported, and the
window is 0.1% of the flight.

Run: python -m benchmarks.delivery [--store redis]
"""

import argparse
import os
import random
import tempfile
from collections import deque
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


from evenbid_service.testing import Sandbox
from tests.redis_server import RedisServer

MEAN_PRICE_CPM = 0.5


@dataclass(frozen=True)
class Market:
    name: str
    rate: float
    flight_s: float
    budget: float
    flights: int = 1
    max_overspend: float = 0.0

    @property
    def config(self):
        return f"""
            [[campaign]]
            id = "c"
            budget = {self.budget}
            duration = "{self.flight_s}s"
            notice_window = "{self.flight_s / 1000}s"
            max_bid = 10.0
            max_overspend = {self.max_overspend}
            learn = false
            [[campaign.source]]
            id = "s"
            rate = {self.rate}
            price = {{ law = "exponential", mean = {MEAN_PRICE_CPM} }}
        """


LIQUID = Market("the paper's liquid market", 500, 100, 1.0)
MARKETS = [
    LIQUID,
    Market("the same, at a win rate of 1%", 500, 100, 0.001254, flights=3),
    Market("that, with max_overspend = 0.3", 500, 100, 0.001254, max_overspend=0.3),
    Market("the paper's thin market", 2, 1000, 1.0, flights=3),
    Market("200 auctions, for 20 mean prices", 2, 100, 0.01, flights=20),
]


@dataclass
class Delivery:
    auctions: int = 0
    wins: int = 0
    spent_share: float = 0.0
    off_line_share: float = 0.0


def fly(market, workers, seed, folder, ledger_url=None):
    """One flight. Requests and notices go round the workers; a notice takes a fifth of the window."""
    auctions, delivery, notices, billed_nanos = random.Random(seed), Delivery(), deque(), 0
    (path := Path(folder, "evenbid.toml")).write_text(market.config)

    def advance_to(time_s):
        while notices and notices[0][0] <= time_s:
            service.advance_to(notices[0][0])
            assert service.request("POST", notices.popleft()[1]).status == 204
        service.advance_to(time_s)

    with Sandbox(path, folder, seed=seed, solve_tables=True, workers=workers, ledger=ledger_url) as service:
        start_s = service.now_s
        while (time_s := service.now_s + auctions.expovariate(market.rate)) < start_s + market.flight_s:
            advance_to(time_s)
            price_nanos = round(auctions.expovariate(1 / MEAN_PRICE_CPM) * 10**6)
            reply = service.request("POST", "/v1/bid", {"campaign": "c"})
            assert reply.status in (200, 204), reply
            delivery.auctions += 1
            if reply.body and round((bid := reply.json())["price"] * 10**6) >= price_nanos:
                delivery.wins += 1
                billed_nanos += price_nanos
                url = bid["win_url"].replace("${AUCTION_PRICE}", f"{price_nanos / 10**6:.6f}")
                notices.append((time_s + market.flight_s / 5000, url))
            delivery.spent_share = billed_nanos / 10**9 / market.budget
            off_line_share = abs(delivery.spent_share - (time_s - start_s) / market.flight_s)
            delivery.off_line_share = max(delivery.off_line_share, off_line_share)
        advance_to(start_s + 2 * market.flight_s)
        books = service.request("GET", "/v1/campaigns/c", headers=service.admin_headers).json()
    assert (books["spent_nanos"], books["wins"], books["late_wins"]) == (billed_nanos, delivery.wins, 0), (
        books
    )
    assert billed_nanos <= market.budget * (1 + market.max_overspend) * 10**9
    return delivery


def deliver(market, workers, seed, store="sqlite"):
    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(Path(folder, "redis")) if store == "redis" else nullcontext() as redis,
    ):
        return fly(market, workers, seed, folder, redis and redis.url)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--store", choices=["sqlite", "redis"], default="sqlite")
    store = parser.parse_args().store
    print(f"{'market':34} flights workers  win rate    spent  off the line  wins against one worker")
    for market in MARKETS:
        wins_of_one = None
        for workers in (1, 4):
            flights = [deliver(market, workers, seed + 1, store) for seed in range(market.flights)]
            wins = sum(flight.wins for flight in flights)
            wins_of_one = wins_of_one or wins
            print(
                f"{market.name:34} {len(flights):7} {workers:7}"
                f" {wins / sum(flight.auctions for flight in flights):9.2%}"
                f" {sum(flight.spent_share for flight in flights) / len(flights):8.2%}"
                f" {max(flight.off_line_share for flight in flights):13.2%} {wins / wins_of_one:10.2%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
