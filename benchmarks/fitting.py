"""How close `fit` comes to a known market: python -m benchmarks.fitting

For each law and kind of log it prints the error in the chance of a win, and the share of the best possible
impressions that the fitted law's plan buys in the true market before the budget or the flight ends.
"""

import argparse
from collections import Counter

import numpy as np

from evenbid_solver.model.laws import make_law
from tests.solver.drawn_logs import CENSORINGS, LAWS, drawn_log, fit_one, win_rate_errors


def share_of_best(fitted, truth, first_price):
    """Plan on each law, with the budget that wins half the auctions, and run both plans on the truth."""
    true_law = make_law(truth)
    bids = np.union1d(np.linspace(0, true_law.quantile(0.9), 2001), true_law.atoms)

    def curve(law):
        wins = law.cdf(bids)
        return wins, bids * wins if first_price else law.partial_mean(bids)

    true_wins, true_costs = curve(true_law)
    budget = true_costs[np.searchsorted(true_wins, 0.5)]

    def bought(wins, costs):
        bid = np.argmax(wins * np.minimum(1, budget / np.maximum(costs, 1e-300)))
        return true_wins[bid] * min(1, budget / max(true_costs[bid], 1e-300))

    return bought(*curve(make_law(fitted))) / bought(true_wins, true_costs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--seeds", type=int, default=10)
    asked = parser.parse_args()
    print("| true law | censoring | mean error in win rate | impressions, mean | worst | law chosen |")
    print("|---|---|---|---|---|---|")
    for name, truth in LAWS.items():
        for censoring in CENSORINGS:
            logs = (
                drawn_log(truth, censoring, asked.rows, np.random.default_rng(seed))
                for seed in range(asked.seeds)
            )
            laws = [fit_one(log).campaign.sources[0].price for log in logs]
            error = np.mean([np.abs(win_rate_errors(law, truth)) for law in laws])
            shares = [share_of_best(law, truth, censoring == "interval") for law in laws]
            chosen = ", ".join(
                f"{law} {count}" for law, count in Counter(law.law for law in laws).most_common()
            )
            figures = f"{error:.2%} | {np.mean(shares):.1%} | {min(shares):.1%}"
            print(f"| {name} | {censoring} | {figures} | {chosen} |")


if __name__ == "__main__":
    main()
