"""How much of a budget is delivered through the ledger's gate, and what more workers cost.

Workers are the service's own, each with its own ledger, called at their HTTP handlers. They share one
passed-in clock, so the figures don't depend on the machine's speed. No loss is ever reported, and the
window is 0.1% of the flight.

Run: python -m benchmarks.delivery [--store redis]
"""

import argparse
import asyncio
import math
import os
import random
import tempfile
from collections import deque
from contextlib import AsyncExitStack, nullcontext
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import orjson

from evenbid_service.http.messages import Request
from evenbid_service.runtime import Runtime
from evenbid_solver.tables import publish
from tests.harness import Clock, InProcess
from tests.redis_server import RedisServer

MEAN_PRICE_CPM = 0.5
TIMER_S = 0.05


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


async def call(runtime, url, body=b""):
    parts = urlsplit(url)
    request = Request("POST", parts.query.encode(), {b"host": b"127.0.0.1"}, body, parts.path)
    reply = runtime.router.answer(request)
    reply = reply if hasattr(reply, "status") else await reply
    assert reply.status in (200, 204), reply
    return orjson.loads(reply.body) if reply.body else None


async def fly(market, workers, seed, folder, ledger_url=None):
    """One flight. Each request and notice goes to a random worker; a notice takes a fifth of the window."""
    auctions, routing = random.Random(seed), random.Random(-seed)
    clock, delivery, notices, billed_nanos = Clock(), Delivery(), deque(), 0
    service = InProcess(folder, market.config, clock, ledger_url)
    publish(service.config.campaigns[0], service.state)
    runtimes = [Runtime(service.setup, index, clock) for index in range(workers)]
    start_s = timer_s = clock.now_s

    async def advance_to(time_s):
        nonlocal timer_s
        # A worker's timers run in real time. They have work only in the second after its last request.
        quiet_s = clock.now_s + 1
        while True:
            next_timer_s = timer_s if timer_s < quiet_s else math.inf
            next_s = min(next_timer_s, notices[0][0] if notices else math.inf)
            if next_s > time_s:
                break
            clock.now_s = max(next_s, clock.now_s)
            if next_s == next_timer_s:
                timer_s = clock.now_s + TIMER_S
                for runtime in runtimes:
                    await runtime.ledger.flush()
            else:
                await call(routing.choice(runtimes), notices.popleft()[1])
        clock.now_s = time_s

    async with AsyncExitStack() as running:
        for runtime in runtimes:
            await running.enter_async_context(runtime.running())
        while (time_s := clock.now_s + auctions.expovariate(market.rate)) < start_s + market.flight_s:
            await advance_to(time_s)
            price_nanos = round(auctions.expovariate(1 / MEAN_PRICE_CPM) * 10**6)
            runtime = routing.choice(runtimes)
            bid = await call(runtime, "/v1/bid", b'{"campaign": "c"}')
            await runtime.ledger.flush()
            delivery.auctions += 1
            if bid and round(bid["price"] * 10**6) >= price_nanos:
                delivery.wins += 1
                billed_nanos += price_nanos
                url = bid["win_url"].replace("${AUCTION_PRICE}", f"{price_nanos / 10**6:.6f}")
                notices.append((time_s + market.flight_s / 5000, url))
            delivery.spent_share = billed_nanos / 10**9 / market.budget
            off_line_share = abs(delivery.spent_share - (time_s - start_s) / market.flight_s)
            delivery.off_line_share = max(delivery.off_line_share, off_line_share)
        await advance_to(start_s + 2 * market.flight_s)
        books = runtimes[0].store.balances(["c"])["c"]
    assert (books.spent_nanos, books.wins, books.late) == (billed_nanos, delivery.wins, 0), books
    assert billed_nanos <= market.budget * (1 + market.max_overspend) * 10**9
    return delivery


def deliver(market, workers, seed, store="sqlite"):
    with (
        tempfile.TemporaryDirectory() as folder,
        RedisServer(Path(folder, "redis")) if store == "redis" else nullcontext() as redis,
    ):
        return asyncio.run(fly(market, workers, seed, folder, redis and redis.url))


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
