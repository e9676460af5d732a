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
_LONGEST_SOLVE_S = 400
"""The solver gets only what the worker leaves of their core."""


def while_solving(load, service, rate):
    """Change the campaign so that it needs a new table, and scrape each second until that is in use."""
    solved = len(service.logged("solved"))
    change = http("PATCH", "/v1/campaigns/campaign-0", b'{"max_bid": %d}' % next(_MAX_BIDS), admin=True)
    scrape = (0.5, http("GET", "/metrics"))
    results = load.run(rate, 1, [(0.1, change), scrape])
    for _ in range(_LONGEST_SOLVE_S):
        was_solved = len(service.logged("solved")) > solved
        load.run(rate, 1, [scrape], results)
        if was_solved:
            print(f"the solve took {service.logged('solved')[-1]['seconds']:.0f} s", flush=True)
            return results
    raise AssertionError(f"no table was solved in {_LONGEST_SOLVE_S} s")


def main(rounds, seconds):
    with ExitStack() as stack:
        bare = stack.enter_context(rig.asgi_server("benchmarks.baselines:bare"))
        config = campaigns.paced(campaigns.campaign(), rig.right_replies_a_second(bare, [campaigns.BODY]) / 3)
        cores = os.sched_getaffinity(0)
        # Redis stands for another machine, so it shares the load's core.
        os.sched_setaffinity(0, {rig.LOAD_CORE})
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
        p99s_ms, rates = {name: [] for name in rows}, []
        for _ in range(rounds):
            # A shared machine's speed drifts, so each round finds its own peak.
            with rig.alone(bare, services):
                rates.append(rate := rig.right_replies_a_second(bare, [campaigns.BODY], seconds=2) / 3)
            for name, (target, _) in rows.items():
                port = getattr(target, "port", target)
                with rig.alone(target, services), closing(Load(port, 512)) as load:
                    load.run(rate, 1)
                    results = (
                        while_solving(load, target, rate) if "solving" in name else load.run(rate, seconds)
                    )
                    assert not results.count("wrong")
                    p99s_ms[name].append(results.p99_ms())
                    if target in services:
                        rig.settle(target)  # So that a solve stays out of the next quiet row.
        print(f"the load in each round, a second: {' '.join(f'{rate:,.0f}' for rate in rates)}")
        for name, (_, baseline) in rows.items():
            ratio = rig.median_ratio(p99s_ms[name], p99s_ms[baseline])
            each = " ".join(f"{p99_ms:.1f}" for p99_ms in p99s_ms[name])
            print(f"{name:28} p99 {statistics.median(p99s_ms[name]):5.1f} ms ({each})  {ratio} × {baseline}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=4)
    main(**vars(parser.parse_args()))
