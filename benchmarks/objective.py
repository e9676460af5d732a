"""Time the solve of nonlinear objectives against the linear one, and check each by simulation.

Run: python -m benchmarks.objective [RUNS]
"""

import os
import sys
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import tempfile
from pathlib import Path

from evenbid_solver.evaluation.simulation.compare import compare
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.numerics.objective import linear_campaign
from evenbid_solver.tables import publish

CASES = {
    "goal of 100 in 1,000 auctions": (1000, 0.0027, {"kind": "reach_goal", "goal": 100}),
    "least cost, 100 of 1,000": (1000, 0.0027, {"kind": "least_cost"}),
    "goal of 150 in 2,000, the limit": (2000, 0.003, {"kind": "reach_goal", "goal": 150}),
}


def timed_publish(campaign, state_dir):
    began_s = time.process_time()
    report = publish(campaign, state_dir)
    return time.process_time() - began_s, report.size_bytes


def main(runs):
    source = {"id": "s", "rate": 1, "price": {"law": "exponential", "mean": 0.5}}
    print(f"{'':32} {'CPU s':>6} {'× linear':>9} {'MB':>5} {'solved':>9}  simulated, 95% interval")
    for name, (auctions, budget, objective) in CASES.items():
        campaign = Campaign(
            id="c", budget=budget, duration=auctions, max_bid=10, objective=objective, source=[source]
        )
        with tempfile.TemporaryDirectory() as folder:
            linear_s, _ = timed_publish(linear_campaign(campaign), Path(folder))
            took_s, size_bytes = timed_publish(campaign, Path(folder))
            schedule = Schedule(campaign, 0, auctions)
            comparison = compare(campaign, schedule, names=["objective"], runs=runs, state_dir=Path(folder))
        result = comparison.summary()["policies"]["objective"]
        print(
            f"{name:32} {took_s:6.1f} {took_s / linear_s:9.1f} {size_bytes / 1e6:5.1f} "
            f"{result['expected_score']:9.5f}  {result['score']['low']:.5f} to {result['score']['high']:.5f}",
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 300)
