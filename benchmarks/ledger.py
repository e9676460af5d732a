"""Notices settled a second on each store, and what bidding asks of the store.

One worker's ledger is driven directly, without HTTP. The baseline is the same disk's rate of small
flushed writes, which is what one commit for each notice could reach at best.

Run: python -m benchmarks.ledger
"""

import asyncio
import os
import sys
import tempfile
import time
import timeit
from contextlib import closing, nullcontext
from pathlib import Path

import uvloop

from evenbid_service.ledger import Result, open_store
from tests.ledger.books import DAY, WINDOW_S, balance, bid_on, grant, place, put, worker
from tests.redis_server import RedisServer

SECONDS = 4.0
BIDS_PER_S = 5000
HOLD_NANOS, COST_NANOS = 10**6, 4 * 10**5


def flushes_per_s(folder):
    with open(folder / "flushes", "wb", buffering=0) as file:
        began_s = time.perf_counter()
        for _ in range(500):
            file.write(bytes(4096))
            os.fsync(file.fileno())
        return 500 / (time.perf_counter() - began_s)


class Meter:
    """Wall time, this process's CPU time, and Redis's CPU time and memory, since it was made."""

    def __init__(self, redis):
        self._redis = redis
        self._began = self._read()

    def _read(self):
        info = self._redis.command("INFO") if self._redis else {}
        server_s = info.get("used_cpu_user", 0) + info.get("used_cpu_sys", 0)
        return time.perf_counter(), time.process_time(), server_s, info.get("used_memory_dataset", 0)

    def used(self):
        return [now - began for now, began in zip(self._read(), self._began, strict=True)]


async def settle_at_full_speed(store, ledger, redis, senders, baseline):
    campaign = f"senders-{senders}"
    put(store, 10**18, campaign)
    grant_id, settled = grant(store, 10**17, campaign), 0
    meter, deadline_s = Meter(redis), time.monotonic() + SECONDS

    async def send():
        nonlocal settled
        while time.monotonic() < deadline_s:
            outcome = await ledger.settle(bid_on(grant_id, HOLD_NANOS, campaign, cost_nanos=COST_NANOS))
            assert outcome.result is Result.CHARGED, outcome
            settled += 1

    await asyncio.gather(*(send() for _ in range(senders)))
    wall_s, cpu_s, server_s, server_bytes = meter.used()
    assert balance(store, campaign).spent_nanos == settled * COST_NANOS
    in_redis = f", {server_s / settled * 1e6:.0f} µs and {server_bytes / settled:.0f} bytes in Redis"
    print(
        f"  {senders:4} notices at a time: {settled / wall_s:7,.0f} a second "
        f"({settled / wall_s / baseline:.2f} x baseline); "
        f"each {cpu_s / settled * 1e6:.0f} µs of worker CPU{in_redis if redis else ''}"
    )


async def bid_steadily(store, ledger, redis, campaigns, win_every):
    """Bids at a fixed rate, spread over the campaigns, after a warm-up of the same length."""
    names = [f"bids-{campaigns}-{win_every}-{index}" for index in range(campaigns)]
    for name in names:
        put(store, 10**18, name)
    sending, waits = set(), 0

    def spawn(coroutine):
        sending.add(task := asyncio.create_task(coroutine))
        task.add_done_callback(sending.discard)

    for _ in ("warm-up", "measured"):
        meter, began_s, calls, bids, waits = Meter(redis), time.monotonic(), ledger.store_calls, 0, 0
        while (elapsed_s := time.monotonic() - began_s) < SECONDS:
            while bids < elapsed_s * BIDS_PER_S:
                bids += 1
                name = names[(bids + bids // campaigns) % campaigns]
                grant_id = ledger.account(name).hold(HOLD_NANOS, COST_NANOS, WINDOW_S, DAY)
                if not grant_id:
                    waits += 1
                    spawn(place(ledger, HOLD_NANOS, name))
                elif win_every and bids % win_every == 0:
                    spawn(ledger.settle(bid_on(grant_id, HOLD_NANOS, name, cost_nanos=COST_NANOS)))
            await asyncio.sleep(0.002)
    wall_s, cpu_s, server_s, _ = meter.used()
    in_redis = f", Redis CPU {server_s / wall_s:.1%}" if redis else ""
    print(
        f"  {campaigns:4} campaigns, wins on {1 / win_every if win_every else 0:3.0%} of bids: "
        f"{(ledger.store_calls - calls) / bids * 1000:5.1f} store calls per 1,000 bids, "
        f"{waits} of {bids} waited; worker CPU {cpu_s / wall_s:.1%}{in_redis}"
    )
    await asyncio.gather(*sending)


async def time_a_hold(store, ledger):
    put(store, 10**18, "hold")
    await place(ledger, 10**12, "hold")
    account = ledger.account("hold")
    runs = timeit.repeat(
        lambda: account.hold(1, 1, WINDOW_S, DAY) or sys.exit("no grant"), number=5000, repeat=5
    )
    print(f"  a hold in memory: {min(runs) / 5000 * 1e6:.2f} µs")


async def measure(folder, redis, baseline):
    with closing(open_store(redis and redis.url, folder)) as store:
        async with worker(store, folder) as ledger:
            await time_a_hold(store, ledger)
            for senders in (1, 50, 1000):
                await settle_at_full_speed(store, ledger, redis, senders, baseline)
        print(f"  at {BIDS_PER_S:,} bids a second:")
        for campaigns, win_every in ((1, 0), (1, 10), (1000, 0), (1000, 10)):
            async with worker(store, folder) as ledger:
                await bid_steadily(store, ledger, redis, campaigns, win_every)


def main():
    sys.setswitchinterval(0.0005)
    for kind in ("SQLite", "Redis"):
        with (
            tempfile.TemporaryDirectory() as folder,
            RedisServer(Path(folder, "redis")) if kind == "Redis" else nullcontext() as redis,
        ):
            baseline = flushes_per_s(Path(folder))
            print(f"{kind} (baseline: {baseline:,.0f} flushed writes a second)")
            uvloop.run(measure(Path(folder), redis, baseline))


if __name__ == "__main__":
    main()
