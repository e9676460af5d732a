"""From the clock and the books to a price, for the service, the simulator and the backtest alike."""

from math import inf
from typing import Self

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy.base import Bid, Policy, Position
from evenbid_solver.policy.caps import CappedPolicy
from evenbid_solver.policy.correction import SpendCorrection
from evenbid_solver.policy.pricing import affordable_cpm


class Pacer:
    """Set the spend and the counts in `position`, call `update`, and then `bid`.

    No price passes `max_bid`, the money left today or, if the budget is hard, the money left in all.
    `days` is the schedule of a campaign with a daily cap.
    """

    __slots__ = ("_day_left", "_days", "_is_hard", "correction", "max_bid", "most_cpm", "position")

    def __init__(
        self, budget: float, flight_s: float, max_bid: float, days: Schedule | None, is_hard: bool = True
    ) -> None:
        self.position = Position(flight_s, budget, flight_s, budget)
        self.most_cpm = self.max_bid = max_bid
        self.correction: SpendCorrection | None = None
        self._days, self._is_hard, self._day_left = days, is_hard, inf

    @classmethod
    def of(cls, campaign: Campaign, schedule: Schedule) -> Self:
        days = schedule if campaign.daily_cap else None
        return cls(campaign.budget, schedule.flight_s, campaign.max_bid, days, not campaign.overspend_penalty)

    def change_model(self, old: Policy, new: Policy, campaign: Campaign) -> None:
        """Correct `new` from actual spend, if the campaign learns and its plan is to spend evenly.

        A frequency cap takes traffic away that no stated model shows, so it has a correction in any case.
        """
        is_even = campaign.objective.kind == "value" and not campaign.overspend_penalty
        if not (
            (campaign.learn or campaign.frequency_caps) and is_even and new.pricers[0].win_curve_at(None)
        ):
            self.correction = None
        elif self.correction is None:
            self.correction = SpendCorrection(self.position.flight_s)
        elif self.correction.factor != 1:
            before, after = (
                sum(policy.bid(self.position, source).willingness_cpm for source in range(len(new.pricers)))
                for policy in (old, new)
            )
            self.correction.rebase(after / before if before and after else 1.0)

    def update(self, now_s: float, time_left_s: float, budget_left: float, day_left: float = inf) -> Position:
        """Both amounts are net of what open bids are expected to cost."""
        position = self.position
        position.time_left_s, position.budget_left, self._day_left = time_left_s, budget_left, day_left
        if self._days:
            position.budget_left = self._days.paced_budget_left(now_s, budget_left, day_left)
        left = budget_left if self._is_hard and budget_left < day_left else day_left
        is_ample = left * IMPRESSIONS_PER_CPM >= self.max_bid
        self.most_cpm = self.max_bid if is_ample else max(affordable_cpm(left), 0.0)
        if (correction := self.correction) and not correction.next_s < time_left_s:
            correction.observe(position, budget_left)
        return position

    def bid(
        self, policy: Policy, source: int, conversion_rate: float | None, floor_cpm: float, first_price: bool
    ) -> Bid:
        """The bid of a campaign that has the auction to itself."""
        if self._days and (self._day_left <= 0 or affordable_cpm(self._day_left) < floor_cpm):
            return Bid(0.0, 0.0, 0.0, "", "daily_cap")
        bid = policy.bid(self.position, source, conversion_rate, floor_cpm, first_price)
        if self.correction and (factor := self.correction.factor) != 1:
            scaled = self.scaled(policy, bid, factor, source, conversion_rate, floor_cpm, first_price)
            self.correction.is_held_back = factor > 1 and 0 < scaled.willingness_cpm <= bid.willingness_cpm
            return scaled
        return bid if bid.price_cpm <= self.most_cpm else self._clipped(bid, floor_cpm)

    def scaled(
        self,
        policy: Policy,
        bid: Bid,
        factor: float,
        source: int,
        conversion_rate: float | None,
        floor_cpm: float,
        first_price: bool,
    ) -> Bid:
        """The best bid for `factor` times the willingness of `bid`, within the same limits."""
        if not bid.willingness_cpm or bid.reason == "cost_cap":
            return bid
        pricer, position = policy.pricers[source], self.position
        terms = (bid.policy, bid.willingness_cpm * factor, position.budget_left, conversion_rate, floor_cpm)
        scaled = pricer.offer(*terms, first_price)
        # A willingness that `max_bid` cut was higher than it shows, and may have been shaded less.
        least_cpm = (
            bid.price_cpm * min(factor, 1.0) if factor > 1 or bid.willingness_cpm >= self.max_bid else 0
        )
        if 0 < scaled.price_cpm < least_cpm:
            scaled = pricer.offer(*terms, first_price, least_cpm)
        if factor > 1 and isinstance(policy, CappedPolicy):
            scaled = policy.limit(scaled, position, source, conversion_rate, floor_cpm, first_price)
        return scaled if scaled.price_cpm <= self.most_cpm else self._clipped(scaled, floor_cpm)

    def _clipped(self, bid: Bid, floor_cpm: float) -> Bid:
        most_cpm = self.most_cpm
        if most_cpm < floor_cpm or not most_cpm:
            return Bid(0.0, most_cpm, 0.0, bid.policy, "below_floor" if most_cpm else "budget_spent")
        return bid._replace(price_cpm=most_cpm, expected_cost_cpm=min(bid.expected_cost_cpm, most_cpm))
