"""The CPU time of a bid in one process with no socket, and each stage's share of it in a profile."""

import asyncio
import cProfile
import pstats
import sys
import tempfile
import time
from pathlib import Path

import uvloop

from benchmarks import campaigns
from benchmarks.open_loop import http
from evenbid_service.http import shedding
from evenbid_service.http.connection import HTTPConnection, SharedState
from evenbid_service.runtime import Runtime
from evenbid_solver.tables import publish
from tests.harness import InProcess

BATCH, ROUNDS = 200, 60


class Wire(asyncio.Transport):
    def __init__(self):
        self.bids = 0

    def write(self, data):
        self.bids += b"x-bid-policy" in data

    def is_closing(self):
        return False

    def pause_reading(self):
        pass

    resume_reading = pause_reading


async def measure(folder, config, bodies):
    """The least time of a batch in which every request drew a bid at once, and a profile of such batches."""
    service = InProcess(folder, config)
    for campaign in service.config.campaigns[:10]:
        publish(campaign, service.state)
    runtime, shedding.MIN_BACKLOG = Runtime(service.setup), float("inf")
    shared, wire = SharedState(runtime.router, asyncio.get_running_loop()), Wire()
    connection = HTTPConnection(shared, runtime.router.answer)
    connection.connection_made(wire)
    requests, times_us, profile = [], [], cProfile.Profile()

    async def finish():
        while shared.tasks or shared.outbox:
            await asyncio.sleep(0.002)

    async with runtime.running():
        for body in bodies:
            bids = wire.bids
            connection.data_received(request := http("POST", "/openrtb2/default", body))
            await finish()
            requests += [request] * (wire.bids > bids)
        batch = (requests * BATCH)[:BATCH]
        for number in range(2 * ROUNDS):
            bids, began_s = wire.bids, time.thread_time()
            if is_profiled := number >= ROUNDS:
                profile.enable()
            for request in batch:
                connection.data_received(request)
            profile.disable()
            shared.flush()
            if wire.bids - bids == BATCH and not is_profiled:
                times_us.append(1e6 * (time.thread_time() - began_s) / BATCH)
            await finish()
            await asyncio.sleep(0.005)
    return min(times_us), pstats.Stats(profile)


def main(details):
    cases = {
        "one campaign": (campaigns.campaign(), [campaigns.BODY]),
        "1,000 campaigns, 10 eligible": (campaigns.many(), [campaigns.BODY]),
        "public requests": (campaigns.campaign(sizes=campaigns.SIZES), campaigns.real_bodies()),
    }
    for name, (config, bodies) in cases.items():
        if bodies:
            with tempfile.TemporaryDirectory() as folder:
                time_us, stats = uvloop.run(measure(Path(folder), config, bodies))
            print(f"{name}: {time_us:.1f} µs and {stats.total_calls / BATCH / ROUNDS:.0f} calls a bid")
            whole_s = max(row[3] for row in stats.stats.values())
            for (path, _, function), (*_, callers) in stats.stats.items():
                stage_s = sum(row[3] for at, row in callers.items() if at[0].endswith("pipeline.py"))
                if stage_s > 0.01 * whole_s:
                    print(f"  {f'{Path(path).stem}.{function}':32}{stage_s / whole_s:4.0%}")
            if details:
                stats.sort_stats("tottime").print_stats(details)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 0)
