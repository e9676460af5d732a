"""A flight of any size in a few hundred steps: Gillespie's τ-leaping.

In each step the policy is asked once for each kind of auction, and that bid stands for the step. The wins
are then one Poisson draw, and their cost one draw with the mean and variance of the sum. Without a seed each
draw is replaced by its mean.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from evenbid_solver.evaluation.simulation.asking import Bidders
from evenbid_solver.evaluation.simulation.paths import IMPRESSIONS, QUANTITIES, SPENT, Paths, marks_s
from evenbid_solver.evaluation.simulation.setting import as_linear
from evenbid_solver.evaluation.simulation.steps import Holds, TimeStep, make_steps
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import Market
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import Policy

_FEEDBACK_PARTS = 10
_FEW = 12


def leap(
    policies: Sequence[Policy],
    campaign: Campaign,
    schedule: Schedule,
    seed: int | None,
    *,
    is_feedback: bool = False,
    holds: Holds | None = None,
    marks: Floats | None = None,
    advance: Callable[[float], None] | None = None,
) -> Paths:
    """One run for each policy, which may be the same one. Equal seeds give common random numbers.

    `holds` gates a single run. `marks` are the instants to record.
    `advance` is told the share of the work that each step was.
    """
    flight = _Flight(policies, campaign, schedule, seed, is_feedback, holds)
    paths = Paths.zeros(marks_s(schedule) if marks is None else marks, len(policies), len(campaign.sources))
    steps = make_steps(campaign, schedule, paths.time_s, _FEEDBACK_PARTS if is_feedback else 1)
    sources = np.eye(len(campaign.sources))[[segment.source for segment in flight.segments]]
    rng = np.random.default_rng(seed)
    for parts in steps if flight.segments else ():
        noise = rng.standard_normal((_FEEDBACK_PARTS, 2, len(policies), len(flight.segments)))
        if not is_feedback:
            noise = noise.sum(axis=0, keepdims=True) / math.sqrt(_FEEDBACK_PARTS)
        bought = sum(map(flight.buy, parts, noise), start=np.zeros(1))
        paths.gained[:, :, paths.mark_after((parts[0].start_s + parts[0].end_s) / 2)] += bought @ sources
        if advance:
            advance(1 / len(steps))
    return paths


class _Flight:
    """All runs, side by side. Arrays are by run, and then by segment of the market."""

    def __init__(
        self,
        policies: Sequence[Policy],
        campaign: Campaign,
        schedule: Schedule,
        seed: int | None,
        is_feedback: bool,
        holds: Holds | None,
    ) -> None:
        market = Market(as_linear(campaign))
        self.segments = market.segments
        self._campaign = campaign
        self._is_feedback, self._holds = is_feedback, holds
        self._rng = None if seed is None else np.random.default_rng([seed, 1])
        self._rates = market.rate * np.array([segment.share for segment in self.segments])
        self._values = np.array([segment.value for segment in self.segments])
        self._conversion_rates = np.array([segment.conversion_rate for segment in self.segments])
        self._bidders = Bidders(policies, campaign, schedule, self.segments, is_feedback)
        self._totals = np.zeros((len(QUANTITIES), len(policies)))
        self._day, self._day_left = 0, np.zeros(len(policies))

    def buy(self, step: TimeStep, noise: Floats) -> Floats:
        """What a step buys, of shape (quantity, run, segment)."""
        campaign = self._campaign
        if step.day != self._day:
            self._day, self._day_left[:] = step.day, campaign.daily_cap or math.inf
        bids_cpm, shares = self._bidders.ask(step, self._totals, self._day_left)
        outcomes = np.stack(
            [segment.outcome(bids_cpm[:, :, k]) for k, segment in enumerate(self.segments)], -1
        )
        auctions = self._rates * step.traffic_s * shares
        wins, cost_cpm, square = (outcomes * auctions).sum(axis=1)

        budget_left = campaign.budget - self._totals[SPENT]
        share = np.ones_like(budget_left)
        if self._is_feedback:
            # Feedback would cut its bid within the step, once it had run this far ahead of the pace.
            ahead_cpm = 3 * budget_left.clip(0) * IMPRESSIONS_PER_CPM * step.traffic_s / step.time_left_s
            share = _fitting(cost_cpm.sum(axis=1), np.maximum(ahead_cpm, bids_cpm.max(axis=(0, 2))))
        if self._holds:
            cost, lost = (
                np.array([cost_cpm.sum(), (auctions * bids_cpm * (1 - outcomes[0])).sum()])
                / IMPRESSIONS_PER_CPM
            )
            share *= self._holds.admit(step, self._totals[SPENT, 0], self._day_left[0], cost, lost)
        wins, cost_cpm, square = (share[:, None] * row for row in (wins, cost_cpm, square))
        if self._rng:
            wins, cost_cpm = _draw(wins, cost_cpm, square, bids_cpm.max(axis=0), noise)

        room = self._day_left if campaign.overspend_penalty else np.minimum(self._day_left, budget_left)
        kept = (
            wins * _fitting(cost_cpm.sum(axis=1), room.clip(0) * IMPRESSIONS_PER_CPM * (1 + 1e-12))[:, None]
        )
        if (goal := campaign.objective.goal) and campaign.objective.of == "impressions":
            kept *= _fitting(kept.sum(axis=1), (goal - self._totals[IMPRESSIONS]).clip(0))[:, None]
        conversions = kept * self._conversion_rates
        if self._rng:
            kept = np.floor(kept * (1 + 1e-12))
            conversions = self._rng.binomial(kept.astype(np.int64), self._conversion_rates).astype(float)
        spent = cost_cpm * _fitting(wins, kept) / IMPRESSIONS_PER_CPM
        bought = np.array([spent, kept, conversions, kept * self._conversion_rates, kept * self._values])
        self._totals += bought.sum(axis=2)
        self._day_left -= spent.sum(axis=1)
        return bought


def _fitting(amount: Floats, room: Floats) -> Floats:
    """The share of each amount that fits in its room."""
    return np.divide(room, amount, out=np.ones_like(amount), where=amount > room)


def _draw(
    mean_wins: Floats, cost: Floats, square: Floats, bid: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """Wins and their total cost, as rising functions of two standard normal draws."""
    # The service runs only the means, at start-up, and need not load scipy for them.
    from scipy.special import betaincinv, ndtr

    wins = np.round(mean_wins + np.sqrt(mean_wins) * noise[0] + (noise[0] ** 2 - 1) / 6).clip(0)
    if (few := mean_wins < _FEW).any():
        rates = mean_wins[few]
        terms = rates / np.arange(1, int(rates.max() + 7 * math.sqrt(rates.max())) + 6)[:, None]
        reached = np.exp(-rates) * np.vstack([np.ones_like(rates), terms.cumprod(axis=0)]).cumsum(axis=0)
        wins[few] = (reached < ndtr(noise[0][few])).sum(axis=0)

    some = (wins > 0) & (cost > 0)
    count, top, z = wins[some], bid[some], noise[1][some]
    mean = np.minimum(cost[some] / mean_wins[some] / top, 1)
    variance = np.maximum(square[some] / mean_wins[some] / top**2 - mean**2, 0) / count
    price = (mean + np.sqrt(variance) * z).clip(0, 1)
    # The mean of a few prices is skewed and lies between 0 and the bid, as a beta variable does.
    skewed = (variance > mean**2 / 100) & (variance < mean * (1 - mean))
    weight = mean[skewed] * (1 - mean[skewed]) / variance[skewed] - 1
    price[skewed] = betaincinv(mean[skewed] * weight, (1 - mean[skewed]) * weight, ndtr(z[skewed]))
    total = np.zeros_like(wins)
    total[some] = count * price * top
    return wins, total
