"""Compare the solver with the plain reference solver of the tests, on drawn markets.

Run: python -m benchmarks.accuracy [CASES]
"""

import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from evenbid_solver.policy import Position, solve_policy
from tests.solver.reference import Reference, compare, draw_case

TARGET = 1e-3


def describe(campaign):
    extras = ("floor", "floors", "soft_floor", "conversion_rates")
    sources = (
        "/".join([source.price.law, source.auction.split("_")[0], *(e for e in extras if getattr(source, e))])
        for source in campaign.sources
    )
    return " + ".join(sources) + (", penalty" if campaign.overspend_penalty else "")


def main(cases):
    print("case  value error  reference's own  value lost by bids  market")
    worst_error = worst_loss = 0.0
    failed = []
    for seed in range(100, 100 + cases):
        campaign, step, depth = draw_case(seed, most_auctions=30, most_steps=50)
        reference = Reference(
            campaign, campaign.duration_s, campaign.budget * 1000, step, depth, 4 if depth else 32
        )
        position = Position(campaign.duration_s, campaign.budget)
        error, loss, bid_error = compare(campaign, solve_policy(campaign), position, reference)
        print(
            f"{seed:4} {error:+12.4%} {reference.uncertainty:16.4%} {loss:19.4%}  {describe(campaign)}",
            flush=True,
        )
        worst_error, worst_loss = max(worst_error, abs(error)), max(worst_loss, loss)
        if abs(error) > TARGET or loss > TARGET or bid_error > 0.01:
            failed.append(seed)
    print(f"worst of {cases}: value off by {worst_error:.3%}, bids lose {worst_loss:.3%}")
    return f"cases {failed} miss it" if failed else 0


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 40))
