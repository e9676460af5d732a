"""How much of Redis a million requests a second would take.

One worker's real ledger is given its share of that traffic, on a passed-in clock, and Redis's own CPU time is
multiplied by the number of workers. Every win has report rows, a bill, and a user for a frequency cap.

Run: python -m benchmarks.sizing
"""

import asyncio
import random
import tempfile
from collections import Counter, deque
from contextlib import closing
from math import ceil
from pathlib import Path

from benchmarks.ledger import Meter
from evenbid_service.ledger import open_store
from evenbid_service.ledger.steps import Ask, Return, Step
from tests.ledger.books import DAY, LABELS, WINDOW_S, Clock, balance, bid_on, grant, notice, put, worker
from tests.redis_server import RedisServer

WORKERS, BIDS_PER_S, WIN_RATE = 250, 1200, 0.1
"""4,000 requests a second in each worker, with bids on 30%."""
BATCH_S = 0.024
"""How long notices gather for one commit."""
WARM_UP_S, MEASURED_S, BILL_DELAY_S = 40, 40, 2
LIMIT_NANOS, HOLD_NANOS, COST_NANOS = 10**14, 4 * 10**6, 15 * 10**5
draw = random.Random(0)


def won(grant_id, campaign, **fields):
    labels = LABELS._replace(site=f"site-{int(draw.paretovariate(0.3))}.example")
    terms = {"billing_may_follow": True, "labels": labels, "user": draw.getrandbits(64), "user_keep_s": 86400}
    return bid_on(grant_id, HOLD_NANOS, campaign, cost_nanos=COST_NANOS, **terms, **fields)


def time_steps(store, redis):
    names = [f"step-{index}" for index in range(16)]
    for name in names:
        put(store, LIMIT_NANOS, name)
    grants = {name: grant(store, LIMIT_NANOS // 2, name) for name in names}
    renewed = {name: grant(store, 1, name) for name in names}
    wins = {name: deque() for name in names}

    def win(name, count=1):
        wins[name] += (notices := [won(grants[name], name) for _ in range(count)])
        return Step(name, notices=notices)

    def renewal(name):
        ask = Ask(DAY, 1, 1, HOLD_NANOS, WINDOW_S)
        return Step(name, [Return(renewed[name], 1, WINDOW_S)], asks=[ask], in_flight_nanos=COST_NANOS)

    for what, make, each in (
        ("a win", win, 1),
        (
            "its bill",
            lambda name: Step(name, notices=[notice(wins[name].popleft(), "billing", COST_NANOS)]),
            1,
        ),
        ("a win among ten of its campaign", lambda name: win(name, 10), 10),
        ("a grant, with the return of the last", renewal, 1),
    ):
        meter, rounds = Meter(redis), 300 // each
        for _ in range(rounds):
            for name, answer in zip(names, store.transact(list(map(make, names))), strict=True):
                renewed[name] = answer.grants[0][0] if answer.grants else renewed[name]
        _, _, server_s, server_bytes = meter.used()
        count = rounds * len(names) * each
        print(f"  {what:38}{server_s / count * 1e6:5.0f} µs {server_bytes / count:5.0f} bytes")


async def fly(store, redis, folder, clock, campaigns):
    names = [f"of-{campaigns}-{index}" for index in range(campaigns)]
    for name in names:
        put(store, LIMIT_NANOS, name)
    counts, transact = Counter(), store.transact

    def counted(steps):
        counts.update("notices" if step.notices else "grants" for step in steps)
        return transact(steps)

    store.transact = counted
    bills, tasks = deque(), []

    async def bid(ledger, name):
        account = ledger.account(name)
        if not account.fresh:
            counts["waits"] += 1
            await account.refresh(60)
        if not (grant_id := account.hold(HOLD_NANOS, COST_NANOS // 10, WINDOW_S, DAY)):
            counts["waits"] += 1
            grant_id = await account.hold_soon(HOLD_NANOS, COST_NANOS // 10, WINDOW_S, DAY, 60)
        if draw.random() < WIN_RATE:
            bills.append((clock.now_s + BILL_DELAY_S, placed := won(grant_id, name, bid_at_s=clock.now_s)))
            await ledger.settle(placed)

    async with worker(store, folder, clock) as ledger:
        for seconds in (WARM_UP_S, MEASURED_S):
            meter = Meter(redis)
            counts.clear()
            for _ in range(round(seconds / BATCH_S)):
                clock.now_s += BATCH_S
                tasks = [bid(ledger, draw.choice(names)) for _ in range(round(BIDS_PER_S * BATCH_S))]
                while bills and bills[0][0] <= clock.now_s:
                    tasks.append(ledger.settle(notice(bills.popleft()[1], "billing", COST_NANOS)))
                batch = asyncio.gather(*tasks)
                await asyncio.sleep(0)
                while not batch.done():
                    await ledger.flush()
                    await asyncio.sleep(0)
                batch.result()
        cores = meter.used()[2] / MEASURED_S * WORKERS
        a_second = {name: count / MEASURED_S * WORKERS for name, count in counts.items()}
    store.transact = transact
    assert balance(store, names[0]).late == 0
    print(
        f"  {campaigns:4} campaigns in each worker: {a_second['notices']:,.0f} steps a second with notices, "
        f"{a_second['grants']:,.0f} without; {a_second.get('waits', 0) / WORKERS / BIDS_PER_S:.2%} of bids "
        f"waited; {cores:.1f} cores of Redis, or {ceil(2 * cores)} primaries at half load"
    )


def main():
    with tempfile.TemporaryDirectory() as scratch, RedisServer(Path(scratch, "redis")) as redis:
        clock = Clock()
        with closing(open_store(redis.url, Path(scratch), clock=clock)) as store:
            print("Redis's CPU time and memory, with 16 steps in a round trip:")
            time_steps(store, redis)
            print(f"For {WORKERS} workers:")
            for campaigns in (1000, 10):
                asyncio.run(fly(store, redis, Path(scratch), clock, campaigns))


if __name__ == "__main__":
    main()
