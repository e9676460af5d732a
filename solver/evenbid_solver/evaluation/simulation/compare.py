"""Policies run on the same random auctions, and how they compare."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from evenbid_solver.errors import EvenbidError
from evenbid_solver.evaluation.simulation.auctions import AuctionGenerator
from evenbid_solver.evaluation.simulation.baselines import hindsight
from evenbid_solver.evaluation.simulation.lineup import Lineup
from evenbid_solver.evaluation.simulation.paths import QUANTITIES, Paths, marks_s
from evenbid_solver.evaluation.simulation.play import play
from evenbid_solver.evaluation.simulation.tau_leaping import leap
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import total_rate
from evenbid_solver.model.schedule import Schedule

EXACT_UP_TO = 200_000
_DEFAULT_AUCTIONS = 500_000
_MOST_RECORDS = 1_200_000


class Estimate(NamedTuple):
    """A mean over runs, and its 95% confidence interval."""

    mean: float
    low: float
    high: float


def estimate(samples: Floats) -> Estimate:
    mean, runs = float(samples.mean()), len(samples)
    margin = float(stdtrit(runs - 1, 0.975) * samples.std(ddof=1)) / math.sqrt(runs)
    return Estimate(mean, mean - margin, mean + margin)


def _estimate_chance(samples: Floats) -> Estimate:
    """Wilson's interval, which keeps a width when every run ends alike."""
    mean, extra = float(samples.mean()), 1.96**2 / len(samples)
    margin = math.sqrt(extra * mean * (1 - mean) + extra**2 / 4)
    low, high = ((mean + extra / 2 + side * margin) / (1 + extra) for side in (-1, 1))
    return Estimate(mean, max(low, 0.0), min(high, 1.0))


@dataclass(frozen=True)
class PolicyComparison:
    """Each policy's paths. The first policy is the one that the others are compared with."""

    campaign: Campaign
    schedule: Schedule
    seed: int
    auctions: float
    is_exact: bool
    paths: dict[str, Paths]
    expected_scores: dict[str, float | None]
    """What the policies that have a model expect to score."""
    constant_bid_cpm: float | None

    def even_spend(self, time_s: Floats) -> Floats:
        """The line that spends the budget in step with the traffic."""
        left_s = np.array([self.schedule.time_left_s(now_s) for now_s in time_s.tolist()])
        return np.asarray(self.campaign.budget * (1 - left_s / self.schedule.flight_s))

    def summary(self) -> dict[str, Any]:
        """As JSON. A `difference` is from the first policy's score, run by run."""
        first = next(iter(self.paths.values())).scores(self.campaign)
        policies: dict[str, dict[str, Any]] = {}
        for name, paths in self.paths.items():
            scores = paths.scores(self.campaign)
            estimates = {
                "score": _estimate_chance(scores) if self.campaign.objective.goal else estimate(scores),
                "difference": estimate(scores - first),
                **dict(zip(QUANTITIES, map(estimate, paths.totals), strict=True)),
            }
            policies[name] = {key: value._asdict() for key, value in estimates.items()}
            policies[name]["expected_score"] = self.expected_scores[name]
        if "constant" in policies:
            policies["constant"]["bid"] = self.constant_bid_cpm
        return {
            "campaign": self.campaign.id,
            "objective": self.campaign.objective.kind,
            "budget": self.campaign.budget,
            "auctions": self.auctions,
            "runs": len(first),
            "seed": self.seed,
            "method": "exact" if self.is_exact else "steps",
            "policies": policies,
        }


def compare(
    campaign: Campaign,
    schedule: Schedule,
    *,
    market: Campaign | None = None,
    names: Sequence[str] = (),
    runs: int | None = None,
    seed: int = 0,
    exact_up_to: int = EXACT_UP_TO,
    state_dir: Path | None = None,
    advance: Callable[[float], None] = lambda share: None,
) -> PolicyComparison:
    """Run policies for `campaign` on auctions from `market`: the same campaign, with the true sources."""
    lineup = Lineup(campaign, market, schedule, state_dir)
    auctions = total_rate(lineup.truth) * schedule.flight_s
    if not auctions:
        raise EvenbidError(
            f"campaign {campaign.id!r} has no auctions in its flight; "
            "give it a rate above 0, and hours and traffic within its dates"
        )
    is_exact = auctions <= exact_up_to
    names = lineup.choose(names, is_exact)
    most_runs = max(_MOST_RECORDS // len(marks_s(schedule)) // len(campaign.sources), 10)
    if runs is None:
        slowness = 10 if "objective" in names else 1
        runs = int(np.clip(_DEFAULT_AUCTIONS / auctions / slowness, 10, min(2000, most_runs)))
    if not 2 <= runs <= most_runs:
        raise EvenbidError(f"{runs:,} runs is out of range for this flight; ask for 2 to {most_runs:,}")

    run_all = _auction_by_auction if is_exact else _step_by_step
    paths = run_all(lineup, names, runs, seed, lambda share: advance(share / len(names)))
    expected = {name: lineup.expected_score(name) for name in names}
    constant_bid_cpm = lineup.constant_bid_cpm if "constant" in names else None
    return PolicyComparison(campaign, schedule, seed, auctions, is_exact, paths, expected, constant_bid_cpm)


def _auction_by_auction(
    lineup: Lineup, names: Sequence[str], runs: int, seed: int, advance: Callable[[float], None]
) -> dict[str, Paths]:
    campaign, schedule = lineup.campaign, lineup.schedule
    generator, time_s = AuctionGenerator(lineup.truth), marks_s(schedule)
    paths = {name: Paths.zeros(time_s, runs, len(campaign.sources)) for name in names}
    knows_conversions = campaign.objective.kind != "value" and campaign.objective.of == "conversions"
    for run in range(runs):
        rng = np.random.default_rng([seed, run])
        auctions = generator.whole_flight(schedule, rng)
        for name in names:
            if name == "hindsight":
                worth = auctions.converts.astype(float) if knows_conversions else auctions.value
                purchases = hindsight(campaign, schedule, auctions, worth)
            else:
                bidder = lineup.learner() if name == "learning" else lineup.policy(name)
                purchases = play(bidder, campaign, schedule, auctions)
            purchases.record(auctions, paths[name], run)
            advance(1 / runs)
    return paths


def _step_by_step(
    lineup: Lineup, names: Sequence[str], runs: int, seed: int, advance: Callable[[float], None]
) -> dict[str, Paths]:
    return {
        name: leap(
            [lineup.policy(name) for _ in range(runs)],
            lineup.clairvoyant if name == "hindsight" else lineup.truth,
            lineup.schedule,
            seed,
            is_feedback=name == "feedback",
            advance=advance,
        )
        for name in names
    }
