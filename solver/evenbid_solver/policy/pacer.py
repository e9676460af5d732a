"""From the clock and the books to a price, for the service, the simulator and the backtest alike."""

from math import inf
from typing import Self

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy.base import Bid, Policy, Position
from evenbid_solver.policy.pricing import affordable_cpm


class Pacer:
    """Call `update` with the books, and then `bid`. The caller keeps the counts in `position` current.

    No price passes `max_bid`, the money left today or, if the budget is hard, the money left in all.
    `days` is the schedule of a campaign with a daily cap.
    """

    __slots__ = ("_day_left", "_days", "_is_hard", "_max_bid", "most_cpm", "position")

    def __init__(
        self, budget: float, flight_s: float, max_bid: float, days: Schedule | None, is_hard: bool = True
    ) -> None:
        self.position = Position(flight_s, budget, flight_s, budget)
        self.most_cpm = self._max_bid = max_bid
        self._days, self._is_hard, self._day_left = days, is_hard, inf

    @classmethod
    def of(cls, campaign: Campaign, schedule: Schedule) -> Self:
        days = schedule if campaign.daily_cap else None
        return cls(campaign.budget, schedule.flight_s, campaign.max_bid, days, not campaign.overspend_penalty)

    def update(self, now_s: float, time_left_s: float, budget_left: float, day_left: float = inf) -> Position:
        """Both amounts are net of what open bids are expected to cost."""
        position = self.position
        position.time_left_s, position.budget_left, self._day_left = time_left_s, budget_left, day_left
        if self._days:
            position.budget_left = self._days.paced_budget_left(now_s, budget_left, day_left)
        left = budget_left if self._is_hard and budget_left < day_left else day_left
        is_ample = left * IMPRESSIONS_PER_CPM >= self._max_bid
        self.most_cpm = self._max_bid if is_ample else max(affordable_cpm(left), 0.0)
        return position

    def bid(
        self, policy: Policy, source: int, conversion_rate: float | None, floor_cpm: float, first_price: bool
    ) -> Bid:
        most_cpm = self.most_cpm
        if self._days and (self._day_left <= 0 or affordable_cpm(self._day_left) < floor_cpm):
            return Bid(0.0, 0.0, 0.0, "", "daily_cap")
        bid = policy.bid(self.position, source, conversion_rate, floor_cpm, first_price)
        if bid.price_cpm <= most_cpm:
            return bid
        if most_cpm < floor_cpm or not most_cpm:
            return Bid(0.0, most_cpm, 0.0, bid.policy, "below_floor" if most_cpm else "budget_spent")
        return bid._replace(price_cpm=most_cpm, expected_cost_cpm=min(bid.expected_cost_cpm, most_cpm))
