"""evenbid as a bidder in a replay: the service's policy, tally and learner, wired as in the service."""

import random
from collections.abc import Callable
from math import inf

from evenbid_solver.estimation.learning.exploration import Explorer
from evenbid_solver.estimation.learning.learner import Learner
from evenbid_solver.estimation.learning.tally import Tally, TrafficClock, learns
from evenbid_solver.evaluation.simulation.replay import ReplayRequest
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.policy import Policy, Position

_LEAST_AUCTIONS_A_REPORT = 25


class LearningBidder:
    """Win notices come at once. Losses are silent, unless the replay tells their prices."""

    def __init__(
        self,
        campaign: Campaign,
        schedule: TrafficClock,
        solve: Callable[[Campaign], Policy],
        horizon_s: float = inf,
    ) -> None:
        self.model = campaign
        self.solves = 1
        self._solve = solve
        self._policy = solve(campaign)
        self._learns = learns(campaign)
        self._tally = Tally(campaign, schedule)
        self._explorer = Explorer(campaign)
        self._learner = Learner(campaign, schedule, horizon_s=horizon_s)
        self._draw = random.Random(0).random
        self._report_at_s = -inf
        self._unreported = self._cell = 0

    def begin(self) -> None:
        pass

    def bid(self, request: ReplayRequest, position: Position) -> float:
        time_s, source, conversion_rate, floor_cpm, first_price, _ = request
        if not self._learns:
            return self._policy.bid(position, source, conversion_rate, floor_cpm, first_price).price_cpm
        self._unreported += 1
        if time_s >= self._report_at_s and self._unreported >= _LEAST_AUCTIONS_A_REPORT:
            self._report(time_s)
        bid = self._policy.bid(position, source, conversion_rate, floor_cpm, first_price)
        most_cpm = min(self.model.max_bid, position.budget_left * IMPRESSIONS_PER_CPM)
        price_cpm = self._explorer.price(bid, self._draw(), source, floor_cpm, first_price, most_cpm)
        self._cell = self._tally.auction(time_s, source, conversion_rate, floor_cpm, first_price, price_cpm)
        return price_cpm

    def observe(self, request: ReplayRequest, paid_cpm: float | None, to_beat_cpm: float | None) -> None:
        if paid_cpm is not None:
            self._tally.win(self._cell, request.source, request.time_s, paid_cpm, to_beat_cpm)
        elif to_beat_cpm is not None:
            self._tally.loss(self._cell, request.source, request.time_s, to_beat_cpm)

    def _report(self, now_s: float) -> None:
        self._report_at_s, self._unreported = int(now_s) + 1, 0
        if report := self._tally.drain():
            self._learner.absorb(report)
        if revised := self._learner.revise(now_s):
            self._explorer.sources = self._learner.exploration
            if revised.sources != self.model.sources:
                self.model, self._policy = revised, self._solve(revised)
                self.solves += 1
