"""Flies each situation through the service and through dual descent, on the same auctions and notices.

Run: python -m benchmarks.markets [--seeds 3] [--auctions 10000] [--workers 1] [--tables] [SITUATION...]
"""

import argparse
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from benchmarks.markets.bidders import DualDescentBidder
from benchmarks.markets.flying import fly, serve
from benchmarks.markets.situations import SITUATIONS, Flight


def figures(flight, result, best):
    cost_over_cap = (
        result.spent_cpm.sum() / result.all_value / flight.max_cpa_cpm if flight.max_cpa_cpm else 0
    )
    shares = result.spent_cpm / flight.budgets_cpm
    return 100 * np.array([result.values.sum() / best, shares.min(), shares.max(), cost_over_cap])


def cells(flights):
    value, least, _, cost_over_cap = flights.mean(axis=0)
    spent = f"{least:.1f} to {flights[:, 2].max():.1f}" + f", at {cost_over_cap:.0f} of the cap" * bool(
        cost_over_cap
    )
    return f"{value:.1f}", spent


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--auctions", type=int, default=10_000)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument(
        "--tables", action="store_true", help="bid from the HJB tables, not the fluid formula"
    )
    parser.add_argument("names", nargs="*", metavar="SITUATION", default=list(SITUATIONS))
    options = parser.parse_args()
    if unknown := set(options.names) - set(SITUATIONS):
        parser.error(f"no situation {unknown.pop()!r}; there are: {'; '.join(SITUATIONS)}")
    print(
        "| situation | evenbid | dual descent | lead | evenbid spent | dual descent spent |\n"
        + "|---" * 6
        + "|"
    )
    for name in options.names:
        rows = []
        for seed in range(options.seeds):
            flight = Flight(SITUATIONS[name], options.auctions, seed)
            results = (
                serve(flight, seed, options.workers, options.tables),
                fly(flight, DualDescentBidder(flight)),
            )
            best = flight.hindsight()
            rows.append([figures(flight, result, best) for result in results])
        ours, theirs = np.array(rows).swapaxes(0, 1)
        leads = ours[:, 0] - theirs[:, 0]
        lead = f"{leads.mean():+.1f} ±{leads.std(ddof=len(leads) > 1):.1f}"
        values, spends = zip(cells(ours), cells(theirs), strict=True)
        print("|", " | ".join([name, *values, lead, *spends]), "|", flush=True)


if __name__ == "__main__":
    main()
