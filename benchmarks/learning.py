"""How much value learning recovers when the configured model is wrong.

Each case is one flight of about 100,000 auctions. The learner is compared, on the same auctions, with a
policy that is told the current rate and law. Losses are silent, and the notice window is 0.2% of the flight.
"""

import argparse
import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evenbid_solver.evaluation.simulation.auctions import AuctionGenerator
from evenbid_solver.evaluation.simulation.learned import LearningBidder
from evenbid_solver.evaluation.simulation.replay import Rules, replay
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import make_law
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import fluid_policy

FLIGHT_S = 1000.0
AUCTIONS = ("second_price", "first_price")
LAWS = ("exponential", "lognormal", "histogram")
OTHER_LAW = {"exponential": "histogram", "histogram": "lognormal"}
ERRORS = ("none", "rate x2", "rate /2", "price x2", "price /2", "prices double", "price /10", "shape")


def law(name, scale=1.0):
    if name == "exponential":
        return {"law": name, "mean": scale}
    if name == "lognormal":
        return {"law": name, "median": 0.8 * scale, "sigma": 0.7}
    if name == "narrow":
        return {"law": "uniform", "low": 0.8 * scale, "high": 1.2 * scale}
    # As on real exchanges: prices in steps, none under a reserve, and heaps at round numbers.
    prices = np.arange(2, 61) * 0.05
    counts = np.exp(-prices)
    counts[[0, 8, 18]] += 2.0, 1.5, 1.5
    return {"law": name, "prices": (prices * scale).tolist(), "counts": counts.tolist()}


def campaign(auction, price, rate, budget):
    source = {"id": "web", "rate": rate, "auction": auction, "price": price}
    keys = {"id": "c", "budget": budget, "duration": FLIGHT_S, "notice_window": FLIGHT_S / 500, "max_bid": 20}
    return Campaign.model_validate({**keys, "source": [source]})


class Informed:
    """Is told each market as it begins, and nothing of the next."""

    def __init__(self, first, second):
        self._policies = fluid_policy(first), fluid_policy(second)

    def begin(self):
        pass

    def bid(self, request, position):
        return self._policies[request.time_s >= FLIGHT_S / 2].bid(position, 0).price_cpm

    def observe(self, request, paid_cpm, to_beat_cpm):
        pass


class Result(NamedTuple):
    value_share: float
    spent_share: float
    solves: int


def run_case(auction, law_name, error, seed=0, budget_share=1 / 8, auctions=100_000, learn=True):
    """`error` says how the configuration differs from the market; "shape" configures another law."""
    rate = auctions / FLIGHT_S
    truth = campaign(auction, law(law_name), rate, 1.0)
    budget = budget_share * auctions * make_law(truth.sources[0].price).mean / 1000
    later = campaign(auction, law(law_name, 2.0 if error == "prices double" else 1.0), rate, budget)
    stated_name = OTHER_LAW.get(law_name, "exponential") if error == "shape" else law_name
    stated_law = law(stated_name, {"price x2": 2.0, "price /2": 0.5, "price /10": 0.1}.get(error, 1.0))
    stated_rate = rate * {"rate x2": 2.0, "rate /2": 0.5}.get(error, 1.0)
    configured = campaign(auction, stated_law, stated_rate, budget).model_copy(update={"learn": learn})

    schedule = Schedule(truth, 0.0, FLIGHT_S)
    drawn = next(AuctionGenerator(truth).flight(schedule, np.random.default_rng(seed), 2 * auctions))
    if error == "prices double":
        factor = np.where(drawn.time_s >= FLIGHT_S / 2, 2.0, 1.0)
        drawn = replace(
            drawn, to_beat_cpm=drawn.to_beat_cpm * factor, most_paid_cpm=drawn.most_paid_cpm * factor
        )

    rules = Rules(budget, FLIGHT_S, rate, truth.max_bid, tells_prices=False)
    learner = LearningBidder(configured, schedule, fluid_policy)
    learned, informed = (
        replay(drawn, rules, bidder).paid_cpm for bidder in (learner, Informed(truth, later))
    )
    wins = np.isfinite(learned).sum() / np.isfinite(informed).sum()
    return Result(float(wins), float(np.nansum(learned) / 1000 / budget), learner.solves)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--budget-share", type=float, default=1 / 8, help="of the whole market's cost")
    parser.add_argument("--no-learning", action="store_true", help="show what the errors cost without it")
    options = parser.parse_args()

    print("Value as a percentage of the informed policy's: the mean over seeds, and in brackets the least.\n")
    print("| auction | law | " + " | ".join(ERRORS) + " |\n" + "|---" * (len(ERRORS) + 2) + "|")
    least_spent = 1.0
    for auction, law_name in itertools.product(AUCTIONS, LAWS):
        cells = []
        for error in ERRORS:
            results = [
                run_case(auction, law_name, error, seed, options.budget_share, learn=not options.no_learning)
                for seed in range(options.seeds)
            ]
            shares = [100 * result.value_share for result in results]
            cells.append(f"{np.mean(shares):.1f} ({min(shares):.1f})")
            least_spent = min(least_spent, *(result.spent_share for result in results))
        print(f"| {auction.replace('_', ' ')} | {law_name} | " + " | ".join(cells) + " |", flush=True)
    print(f"\nThe least share of the budget spent in any run: {100 * least_spent:.2f}%")


if __name__ == "__main__":
    main()
