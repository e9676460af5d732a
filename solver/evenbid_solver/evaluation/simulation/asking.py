"""Policies asked once a step, for a bid that will stand for many auctions.

Feedback pacing and cost caps steer by every win, and react within about √N of them. Held for a step with many
more, they would swing between extremes. So they are shown an account with the same averages that moves slowly
enough for the steps.
"""

import math
from collections.abc import Sequence

import numpy as np

from evenbid_solver.evaluation.simulation.paths import CONVERSIONS, IMPRESSIONS, SPENT
from evenbid_solver.evaluation.simulation.steps import TimeStep
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import MarketSegment
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.numerics.objective.size import fluid_count
from evenbid_solver.policy import Policy
from evenbid_solver.policy.pacer import Pacer

_STEPS_TO_CORRECT_A_CAP = 15
_MOST_FEEDBACK_WINS = 10_000
_MOST_FEEDBACK_WINS_IF_CAPPED_DAILY = 2000


class Bidders:
    """One policy for each run."""

    def __init__(
        self,
        policies: Sequence[Policy],
        campaign: Campaign,
        schedule: Schedule,
        segments: Sequence[MarketSegment],
        is_feedback: bool,
    ) -> None:
        self._policies, self._campaign, self._schedule = policies, campaign, schedule
        self._requests = [
            (
                segment.source,
                segment.conversion_rate if campaign.sources[segment.source].conversion_rates else None,
                segment.floor,
                campaign.sources[segment.source].auction == "first_price",
            )
            for segment in segments
        ]
        self._scale = 1.0
        if is_feedback:
            most_wins = _MOST_FEEDBACK_WINS_IF_CAPPED_DAILY if campaign.daily_cap else _MOST_FEEDBACK_WINS
            self._scale = most_wins / max(fluid_count(campaign, "impressions"), most_wins)
        self._atom_share, self._takes_atom = 1.0, True

    def ask(self, step: TimeStep, totals: Floats, days_left: Floats) -> tuple[Floats, Floats]:
        """Two bids for each run and segment, and the share of auctions that gets each.

        They differ where the policy can afford only part of an atom of the price law.
        """
        campaign, schedule = self._campaign, self._schedule
        pacer = Pacer.of(campaign, schedule)
        position = pacer.position
        position.budget *= self._scale
        position.takes_atom = self._on_atom
        states = np.vstack([campaign.budget - totals[SPENT], days_left, self._accounts(step, totals)])
        answers = []
        for policy, state in zip(self._policies, states.T.tolist(), strict=True):
            budget_left, day_left, position.spent, position.impressions, position.conversions = state
            pacer.update(step.start_s, step.time_left_s, budget_left, day_left)
            position.budget_left *= self._scale
            for request in self._requests:
                self._atom_share, self._takes_atom = 1.0, True
                high_cpm = low_cpm = pacer.bid(policy, *request).price_cpm
                if (share := self._atom_share) < 1:
                    self._takes_atom = False
                    low_cpm = pacer.bid(policy, *request).price_cpm
                answers.append((high_cpm, low_cpm, share, 1 - share))
        table = np.array(answers).T.reshape(4, len(self._policies), -1)
        return table[:2], table[2:] * (table[:2] > 0)

    def _accounts(self, step: TimeStep, totals: Floats) -> Floats:
        """Spend, impressions and conversions, padded under a cost cap with purchases at just the cap."""
        campaign, accounts = self._campaign, totals[[SPENT, IMPRESSIONS, CONVERSIONS]] * self._scale
        spent, impressions, _ = accounts.mean(axis=1)
        if not (campaign.max_cpm or campaign.max_cpa) or not spent or campaign.objective.kind != "value":
            return accounts
        per_win = (campaign.max_cpm or 0) / IMPRESSIONS_PER_CPM
        in_step = spent * step.traffic_s / (self._schedule.flight_s - step.time_left_s)
        padding = (_STEPS_TO_CORRECT_A_CAP * in_step) ** 2 / (per_win or campaign.max_cpa or 1)
        prices = np.array([1, per_win or spent / impressions, campaign.max_cpa or math.inf])
        return np.asarray(accounts + padding / prices[:, None])

    def _on_atom(self, share: float) -> bool:
        self._atom_share = share
        return self._takes_atom
