"""Time the solver: the paper's examples, a flight 10,000 times as long, and many campaigns at once.

Run: python -m benchmarks.solver
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from evenbid_solver import load_config
from evenbid_solver.tables import publish
from evenbid_solver.tables.parallel import publish_all
from tests.harness import ROOT, evenbid
from tests.solver.reference import make_campaign

LIQUID = make_campaign({"rate": 500})
COARSE = {"law": "histogram", "prices": [0.2, 0.5, 1, 3], "counts": [1, 4, 3, 1]}
CAMPAIGNS = {
    "paper, liquid": LIQUID,
    "paper, thin": make_campaign(duration=1000),
    "liquid × 10,000": make_campaign({"rate": 500}, budget=1e4, duration=1e6),
    "first price": make_campaign({"rate": 500, "auction": "first_price"}),
    "a floor": make_campaign({"rate": 500, "floor": 0.1}),
    "four atoms": make_campaign({"rate": 500, "price": COARSE}),
    "a penalty": make_campaign({"rate": 500}, overspend_penalty=2e6),
}
ROUNDS = 3
MANY = 12


def solve_once(campaign):
    with tempfile.TemporaryDirectory() as state_dir:
        began_s = time.process_time()
        report = publish(campaign, Path(state_dir))
        return time.process_time() - began_s, report


def fitted():
    """What `fit` makes of the example logs: two sources, eight bands of conversion rate each, and a floor."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, ROOT / "examples/make_logs.py", folder], check=True)
        for name in ("second-price", "first-price"):
            path = Path(folder, f"{name}.toml")
            evenbid("fit", path.with_suffix(".csv"), "--budget", 5, "-o", path).check_returncode()
            yield f"fitted, {name}", load_config(path).campaign()


def solve_many(jobs):
    campaigns = [make_campaign({"rate": 500}, id=f"c{n}", max_bid=5 + n) for n in range(MANY)]
    with tempfile.TemporaryDirectory() as state_dir:
        began_s = time.perf_counter()
        publish_all(campaigns, Path(state_dir), jobs, lambda _: None)
        return time.perf_counter() - began_s


def main():
    solve_once(make_campaign(budget=0.001, duration=1))  # The first solve imports scipy.
    print(f"{'campaign':30} {'CPU s':>6} {'× liquid':>9} {'MB':>5} {'estimated error':>16}")
    liquid_s = None
    for name, campaign in [*CAMPAIGNS.items(), *fitted()]:
        runs = [solve_once(campaign) for _ in range(ROUNDS)]
        took_s, report = statistics.median(run[0] for run in runs), runs[0][1]
        liquid_s = liquid_s or took_s
        size_mb = report.size_bytes / 1e6
        print(
            f"{name:30} {took_s:6.2f} {took_s / liquid_s:9.2f} {size_mb:5.1f} {report.estimated_error:16.3%}"
        )
    alone_s, together_s = solve_many(1), solve_many(None)
    print(
        f"{MANY} models: {alone_s:.1f} s on one core, {together_s:.1f} s on all, {alone_s / together_s:.2f} ×"
    )


if __name__ == "__main__":
    main()
