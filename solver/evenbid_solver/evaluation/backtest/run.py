"""Put one scenario to every policy."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from evenbid_solver.evaluation.backtest.baselines import Constant, DualDescent, Linear, Pid, StatedLinear
from evenbid_solver.evaluation.backtest.hindsight import Hindsight
from evenbid_solver.evaluation.backtest.rlb import Rlb
from evenbid_solver.evaluation.backtest.scenario import Scenario
from evenbid_solver.evaluation.backtest.scores import Scores
from evenbid_solver.evaluation.simulation.learned import LearningBidder
from evenbid_solver.evaluation.simulation.play import Purchases
from evenbid_solver.evaluation.simulation.replay import Strategy, replay_in_parts
from evenbid_solver.policy import solve_policy

POLICIES = ("evenbid", "rlb", "dual_descent", "pid", "linear", "constant")


def make_bidder(name: str, scenario: Scenario, linear_base_cpm: float | None = None) -> Strategy:
    """No bidder is handed the auctions that it will bid on."""
    rules = scenario.rules
    if name == "evenbid":
        solve = partial(solve_policy, quick=True)
        return LearningBidder(scenario.campaign, scenario.schedule, solve, rules.flight_s)
    if name == "rlb":
        return Rlb(rules, scenario.prior, scenario.mean_value)
    if name == "linear" and linear_base_cpm:
        return StatedLinear(linear_base_cpm, scenario.mean_value)
    kind = {"dual_descent": DualDescent, "pid": Pid, "linear": Linear, "constant": Constant}[name]
    return kind(rules, scenario.earlier, scenario.mean_value)


def run_policies(
    scenario: Scenario,
    names: Sequence[str] = POLICIES,
    linear_base_cpm: float | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Scores:
    """The named policies and hindsight go through the log side by side, a part at a time."""
    scores, hindsight, first = Scores(scenario), Hindsight(scenario), 0
    bidders = [make_bidder(name, scenario, linear_base_cpm) for name in names]
    for outcomes in zip(
        *(replay_in_parts(scenario.auctions, scenario.rules, each) for each in bidders), strict=True
    ):
        purchases = {
            name: Purchases(np.isfinite(paid_cpm).astype(float), np.nan_to_num(paid_cpm))
            for name, (_, paid_cpm) in zip(names, outcomes, strict=True)
        }
        part = scenario.auctions[first : first + len(outcomes[0].paid_cpm)]
        scores.add(first, part, purchases | {"hindsight": hindsight.purchases(first, part)})
        first += len(part)
        progress(first, len(scenario.auctions))
    return scores
