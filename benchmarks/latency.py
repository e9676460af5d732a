"""p99 latency, open loop at a third of bare ASGI's peak, with a win notice for one bid in ten."""

import argparse
import itertools
import os
import statistics
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

from benchmarks import campaigns, rig
from benchmarks.open_loop import Load, http
from tests.redis_server import RedisServer

_MAX_BIDS = itertools.count(5001)


def disturbances(seconds):
    """A scrape each second, and a change at the start that needs a new table."""
    change = http("PATCH", "/v1/campaigns/campaign-0", b'{"max_bid": %d}' % next(_MAX_BIDS), admin=True)
    return [(0.1, change), *((second + 0.5, http("GET", "/metrics")) for second in range(seconds))]


def main(rounds, seconds):
    with ExitStack() as stack:
        bare = stack.enter_context(rig.asgi_server("benchmarks.baselines:bare"))
        peak = statistics.median(rig.right_replies_a_second(bare, [campaigns.BODY]) for _ in range(3))
        rate, config = peak / 3, campaigns.paced(campaigns.campaign(), peak / 3)
        print(f"bare ASGI's peak is {peak:,.0f}/s, so the load is {rate:,.0f}/s")
        cores = os.sched_getaffinity(0)
        os.sched_setaffinity(
            0, {rig.LOAD_CORE}
        )  # Redis stands for another machine, so it shares the load's core.
        redis = stack.enter_context(RedisServer(Path(stack.enter_context(tempfile.TemporaryDirectory()))))
        os.sched_setaffinity(0, cores)
        services = [
            stack.enter_context(rig.service(config, *flags)) for flags in ((), ("--ledger", redis.url))
        ]
        on_sqlite, on_redis = services
        rows = {
            "bare ASGI": (bare, "bare ASGI"),
            "SQLite": (on_sqlite, "bare ASGI"),
            "Redis": (on_redis, "bare ASGI"),
            "SQLite, solving and scraped": (on_sqlite, "SQLite"),
        }
        p99s_ms, swaps = {name: [] for name in rows}, 0
        for _ in range(rounds):
            for name, (target, _) in rows.items():
                with rig.alone(target, services), closing(Load(getattr(target, "port", target), 512)) as load:
                    load.run(rate, 1)
                    solved = len(on_sqlite.logged("solved"))
                    results = load.run(rate, seconds, disturbances(seconds) if "solving" in name else ())
                    assert not results.count("wrong")
                    p99s_ms[name].append(results.p99_ms())
                    swaps += "solving" in name and len(on_sqlite.logged("solved")) > solved
                    if target in services:
                        rig.settle(target)  # So that a solve stays out of the next round's quiet row.
        for name, (_, baseline) in rows.items():
            ratio = rig.median_ratio(p99s_ms[name], p99s_ms[baseline])
            each = " ".join(f"{p99_ms:.1f}" for p99_ms in p99s_ms[name])
            print(f"{name:28} p99 {statistics.median(p99s_ms[name]):5.1f} ms ({each})  {ratio} × {baseline}")
        print(f"a table was swapped in during {swaps} of the {rounds} solving rounds")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=8)
    main(**vars(parser.parse_args()))
