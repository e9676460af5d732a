"""Look-ups a second of each policy, as a library, against finding the fluid bid with a root-finder.

Run: python -m benchmarks.policy
"""

import math
import os
import random
import tempfile
import time
import tracemalloc
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from scipy.optimize import brentq

from evenbid_solver.policy import Position, open_policy
from evenbid_solver.tables import publish
from tests.solver.reference import make_campaign

CALLS = 20_000
ROUNDS = 5
WEB = {"rate": 500, "conversion_value": 100}
FIRST = {**WEB, "auction": "first_price"}
ATOMS = {
    "law": "histogram",
    "prices": [n / 100 for n in range(1, 301)],
    "counts": [0.98**n for n in range(300)],
}
# The campaign, the share of its flight that is left, and the request's terms.
CASES = {
    "table": (make_campaign(WEB), 1, ()),
    "table, the request's value and floor": (make_campaign(WEB), 1, (0.002, 0.05)),
    "table, first price": (make_campaign(FIRST), 1, ()),
    "table, first price, the last 250 wins": (make_campaign(FIRST), 0.02, ()),
    "table, 300 atoms": (make_campaign({**WEB, "price": ATOMS}), 1, ()),
    "table, max_cpm": (make_campaign(WEB, max_cpm=0.06), 1, ()),
    "fluid": (make_campaign(WEB, policy="fluid"), 1, ()),
    "fluid, first price": (make_campaign(FIRST, policy="fluid"), 1, ()),
    "feedback": (make_campaign(WEB, policy="feedback"), 1, ()),
}


def positions(share_left, count):
    """Along the even line and a little off it, so that look-ups do not all read one cell."""
    rng = random.Random(0)
    for step in range(count):
        left = share_left * (1 - 0.8 * step / count)
        budget_left = left * rng.uniform(0.98, 1)
        spent = 1 - budget_left
        yield Position(100 * left, budget_left, 100, 1, spent, round(spent * 17_000))


def root_finder(position, _source):
    spend_cpm = position.budget_left * 1000 / (500 * position.time_left_s)
    return brentq(lambda bid: 0.5 - (0.5 + bid) * math.exp(-2 * bid) - spend_cpm, 0, 10)


def microseconds(bid, states, terms=()):
    rounds_s = []
    for _ in range(ROUNDS):
        began_s = time.process_time()
        for position in states:
            bid(position, 0, *terms)
        rounds_s.append(time.process_time() - began_s)
    return sorted(rounds_s)[ROUNDS // 2] / len(states) * 1e6


def opening(campaign, state_dir, count=200):
    began_s = time.process_time()
    for _ in range(count):
        open_policy(campaign, state_dir)
    took_ms = (time.process_time() - began_s) / count * 1000
    tracemalloc.start()
    policies = [open_policy(campaign, state_dir) for _ in range(count)]
    heap_kb = tracemalloc.get_traced_memory()[0] / len(policies) / 1000
    tracemalloc.stop()
    print(f"opening a published table: {took_ms:.1f} ms with its checksum, and {heap_kb:.0f} KB of heap")


def main():
    baseline_us = microseconds(root_finder, list(positions(1, CALLS // 4)))
    print(f"{'policy':40} {'µs':>6} {'a second':>10} {'× root-finder':>14}")
    with tempfile.TemporaryDirectory() as folder:
        for name, (campaign, share_left, terms) in CASES.items():
            publish(campaign, Path(folder))
            policy, states = (
                open_policy(campaign, Path(folder)),
                list(positions(share_left, CALLS // (1 if share_left == 1 else 10))),
            )
            answer = policy.bid(states[-1], 0, *terms)
            if not answer.price_cpm or not name.startswith(answer.policy):
                raise SystemExit(f"{name}: the answer was {answer}")
            took_us = microseconds(policy.bid, states, terms)
            print(
                f"{name:40} {took_us:6.2f} {1e6 / took_us:10,.0f} {baseline_us / took_us:14.1f}", flush=True
            )
        opening(CASES["table"][0], Path(folder))


if __name__ == "__main__":
    main()
