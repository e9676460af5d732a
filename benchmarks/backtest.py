"""evenbid against the baselines on the iPinYou logs, under the protocol of Cai et al. (WSDM 2017).

Prints the table of docs/backtest.md, and the CPU time of each whole `evenbid backtest` run.
"""

import argparse
import itertools
import json
import resource
import subprocess
import sys
from pathlib import Path

from tests.harness import SHARED

LOGS = {
    "2997": ["2997.log.txt", "--columns", "click,price,pctr", "--prior-ctr", "1386/312437"],
    "1458": ["1458.log.csv", "--prior-ctr", "2454/3083056"],
}
BASELINES = ("rlb", "dual_descent", "pid", "linear", "constant")


def backtest(data, log, share, feedback):
    name, *flags = LOGS[log]
    flags += ["--prior", str(data / f"{log}.prices.csv"), "--episode", "1000", "--max-bid", "300"]
    flags += ["--budget-share", share, "--feedback", feedback, "--json"]
    command = [sys.executable, "-m", "evenbid_service", "backtest", str(data / name), *flags]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)["policies"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=SHARED / "data/ipinyou")
    parser.add_argument("--logs", nargs="+", choices=LOGS, default=list(LOGS))
    parser.add_argument("--shares", nargs="+", default=["1/32", "1/8", "1/2"])
    options = parser.parse_args()
    if not options.data.is_dir():
        print(f"skipped: needs the iPinYou logs in {options.data}")
        return

    headings = ("log", "budget", "feedback", "hindsight", "evenbid", "% of hindsight", *BASELINES)
    print("| " + " | ".join(headings) + " |\n" + "|---" * len(headings) + "|")
    times, used_s = [], 0.0
    for case in itertools.product(options.logs, options.shares, ("full", "censored")):
        policies = backtest(options.data, *case)
        ours = policies["evenbid"]
        cells = [*case, f"{policies['hindsight']['expected_clicks']:.2f}", f"{ours['expected_clicks']:.2f}"]
        cells.append(f"{100 * ours['share_of_hindsight']:.1f} ±{100 * ours['share_of_hindsight_margin']:.1f}")
        for name in BASELINES:
            lead, margin = policies[name]["evenbid_lead"], policies[name]["evenbid_lead_margin"]
            cells.append(("{}" if lead > 0 else "**{}**").format(f"{100 * lead:+.2f} ±{100 * margin:.2f}"))
        print("| " + " | ".join(cells) + " |", flush=True)
        before_s, used_s = used_s, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        times.append(f"{' '.join(case)}: {used_s - before_s:.0f} CPU-s")
    print("\n" + "\n".join(times))


if __name__ == "__main__":
    main()
