"""How much of Redis a million requests a second would take.

One worker's real ledger is given its share of that traffic, on a passed-in clock. Every win has report rows,
a bill, and a user for a frequency cap. The scripts that it sends are recorded, and played to a second Redis
as a primary at full load finds them: one waiting on each of many connections, to be flushed to disk before
their replies. That Redis's own CPU time is multiplied by the number of workers.

Run: python -m benchmarks.sizing
"""

import asyncio
import random
import re
import signal
import socket
import tempfile
from collections import Counter, deque
from contextlib import ExitStack, closing
from heapq import heappop, heappush
from math import ceil
from pathlib import Path

from redis import Connection

from benchmarks.ledger import Meter
from evenbid_service.ledger import open_store
from evenbid_service.ledger.steps import Ask, Return, Step
from tests.ledger.books import DAY, LABELS, WINDOW_S, Clock, bid_on, grant, notice, put, worker
from tests.redis_server import RedisServer

WORKERS, CAMPAIGNS, BIDS_PER_S, WIN_RATE = 250, 1000, 1200, 0.1
"""4,000 requests a second in each worker, with bids on 30%."""
BATCH_S = 0.024
"""How long notices gather for one commit."""
WARM_UP_S, MEASURED_S, LONGEST_BILL_DELAY_S = 80, 30, 10
"""The warm-up outlasts a window, so that grants lapse as often as they are given."""
CONNECTIONS = 32
LIMIT_NANOS, HOLD_NANOS, COST_NANOS = 10**14, 4 * 10**6, 15 * 10**5
draw = random.Random(0)


class Replay:
    """Records a store's scripts, to play them to another server."""

    def __init__(self, store, server, stack):
        self._server, self._recorded, self._loaded = server, [], set()
        address = "127.0.0.1", server.port
        self._sockets = [stack.enter_context(socket.create_connection(address)) for _ in range(CONNECTIONS)]
        self._replies = [stack.enter_context(each.makefile("rb")) for each in self._sockets]
        run, pack = store._redis.run, Connection().pack_command

        def recording(script, calls, **options):
            if script.digest not in self._loaded:
                self._loaded.add(server.command("SCRIPT LOAD", script.source))
            for keys, request in calls:
                if "{c:" in keys[0]:
                    request = re.sub(
                        rb'"seen":\[\d+', b'"seen":[0', request
                    )  # It is not this server's history.
                    command = pack("EVALSHA", script.digest, len(keys), *keys, request, "0" * 40)
                    self._recorded.append((keys[0], b"".join(command)))
            return run(script, calls, **options)

        store._redis.run = recording

    def baseline_s(self):
        """The CPU time of a plain SET, sent in the same way."""
        keys = [f"plain-{index % CONNECTIONS}" for index in range(200 * CONNECTIONS)]
        self._recorded = [(key, b"".join(Connection().pack_command("SET", key, "value"))) for key in keys]
        return self.play()[0] / len(keys)

    def play(self):
        """The CPU time and memory that what has been recorded since the last play takes."""
        queues, places = [deque() for _ in self._sockets], {}
        for campaign, command in self._recorded:
            queues[places.setdefault(campaign, len(places) % CONNECTIONS)].append(command)
        self._recorded, meter = [], Meter(self._server)
        while busy := [place for place, queue in enumerate(queues) if queue]:
            self._server.process.send_signal(signal.SIGSTOP)  # As if it were busy with the last lot.
            for place in busy:
                self._sockets[place].sendall(queues[place].popleft())
            self._server.process.send_signal(signal.SIGCONT)
            for place in busy:
                line = self._replies[place].readline()
                assert not line.startswith((b"-", b"$-1")), line
                if line.startswith(b"$"):
                    assert b'"expired"]' not in self._replies[place].read(int(line[1:]) + 2)
        return meter.used()[2:]


def won(grant_id, campaign, **fields):
    labels = LABELS._replace(site=f"site-{int(draw.paretovariate(0.3))}.example")
    terms = {"billing_may_follow": True, "labels": labels, "user": draw.getrandbits(64), "user_keep_s": 86400}
    return bid_on(grant_id, HOLD_NANOS, campaign, cost_nanos=COST_NANOS, **terms, **fields)


def time_steps(store, replay, clock):
    names = [f"step-{index}" for index in range(CONNECTIONS)]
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
        replay.play()
        rounds = 100 // each
        for _ in range(rounds):
            clock.now_s += 6 if make is renewal else 0.01
            for name, answer in zip(names, store.transact(list(map(make, names))), strict=True):
                renewed[name] = answer.grants[0][0] if answer.grants else renewed[name]
        server_s, server_bytes = replay.play()
        count = rounds * len(names) * each
        each_s, each_bytes = server_s / count, server_bytes / count
        sets = each_s / replay.baseline_s()
        print(f"  {what:38}{each_s * 1e6:5.0f} µs, {sets:4.1f} SETs, {each_bytes:4.0f} bytes")


async def fly(store, replay, folder, clock, campaigns):
    names = [f"of-{campaigns}-{index}" for index in range(campaigns)]
    for name in names:
        put(store, LIMIT_NANOS, name)
    counts, transact = Counter(), store.transact

    def counted(steps):
        counts.update("notices" if step.notices else "grants" for step in steps)
        return transact(steps)

    store.transact = counted
    bills = []

    async def bid(ledger, name):
        account = ledger.account(name)
        if not account.fresh:
            counts["waits"] += 1
            await account.refresh(60)
        if not (grant_id := account.hold(HOLD_NANOS, COST_NANOS // 10, WINDOW_S, DAY)):
            counts["waits"] += 1
            grant_id = await account.hold_soon(HOLD_NANOS, COST_NANOS // 10, WINDOW_S, DAY, 60)
        if draw.random() < WIN_RATE:
            placed = won(grant_id, name, bid_at_s=clock.now_s)
            heappush(bills, (clock.now_s + draw.uniform(1, LONGEST_BILL_DELAY_S), placed.bid_id, placed))
            await ledger.settle(placed)

    async with worker(store, folder, clock) as ledger:
        for seconds in (WARM_UP_S, MEASURED_S):
            replay.play()
            counts.clear()
            for _ in range(round(seconds / BATCH_S)):
                clock.now_s += BATCH_S
                tasks = [bid(ledger, draw.choice(names)) for _ in range(round(BIDS_PER_S * BATCH_S))]
                while bills and bills[0][0] <= clock.now_s:
                    tasks.append(ledger.settle(notice(heappop(bills)[-1], "billing", COST_NANOS)))
                batch = asyncio.gather(*tasks)
                for _ in range(3):
                    await asyncio.sleep(0)
                    await ledger.flush()
                await batch
        cores = replay.play()[0] / MEASURED_S * WORKERS
        a_second = {name: count / MEASURED_S * WORKERS for name, count in counts.items()}
    store.transact = transact
    print(
        f"  {campaigns:4} campaigns in each worker: {a_second['notices']:,.0f} steps a second with notices, "
        f"{a_second['grants']:,.0f} without; {a_second.get('waits', 0) / WORKERS / BIDS_PER_S:.2%} of bids "
        f"waited; {cores:.1f} cores of Redis, or {ceil(2 * cores)} primaries at half load"
    )


def main():
    with ExitStack() as stack:
        folder, clock = Path(stack.enter_context(tempfile.TemporaryDirectory())), Clock()
        recorder = stack.enter_context(RedisServer(folder / "recorder", appendonly="no"))
        store = stack.enter_context(
            closing(open_store(recorder.url, folder, clock=clock, accept_unsafe=True))
        )
        replay = Replay(store, stack.enter_context(RedisServer(folder / "measured")), stack)
        print("Redis's CPU time and memory for:")
        time_steps(store, replay, clock)
        print(f"For {WORKERS} workers:")
        asyncio.run(fly(store, replay, folder, clock, CAMPAIGNS))


if __name__ == "__main__":
    main()
