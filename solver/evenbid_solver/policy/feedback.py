"""Feedback pacing (section 2.3.2): track the even-spend line, with no law of prices.

Even spending keeps the pace y = log(budget left / time left) constant. The willingness to pay is

    anchor · exp(gain · (y − target)) · value / mean value

The anchor is a multiple of the mean price paid so far, so the bid finds the market's level however far that
is from `max_bid`. All of it comes from the shared position but the target, which trails y slowly: workers
that start at different times come to agree, and time lost to a pause is made up over the rest of the flight.
"""

import math

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.policy.base import Bid, Position
from evenbid_solver.policy.pricing import LEAST_BID_CPM, make_pricers

_OPENING_SHARE_OF_MAX_BID = 0.25
_LEAST_OPENING_WINS = 2000
"""Until a price is known, no bid risks much more than one part in this many of the budget."""
_BID_PER_PRICE_PAID = 1.7
_LEAST_GAIN, _MOST_GAIN = 4.0, 200.0
_DEEPEST_CUT = -9.0
_LEAP = 2.0
_TRAILING_RATE = 2.0
"""E-folds by which the target nears the pace while the time left shrinks by one."""
_VALUE_MEMORY = 2000


class FeedbackPolicy:
    """Paces a campaign by its position alone."""

    def __init__(self, campaign: Campaign) -> None:
        self.pricers = make_pricers(campaign, None)
        self.table_missing = False
        self._max_bid = campaign.max_bid
        self._horizon_budget = campaign.daily_cap or math.inf
        self._plan = (math.nan, math.nan, False)
        self._time_left_s = self._target = self._mean_value = 0.0
        self._pace = self._spent = 0.0
        self._values_seen = 0
        self._offered_cpm = self._spent_before = 0.0

    def bid(
        self,
        position: Position,
        source: int,
        conversion_rate: float | None = None,
        floor_cpm: float = 0.0,
        first_price: bool | None = None,
    ) -> Bid:
        pricer = self.pricers[source]
        value = pricer.value_at(conversion_rate)
        if position.time_left_s <= 0 or value <= 0:
            return Bid(0.0, 0.0, 0.0, "feedback", "no_value" if position.time_left_s > 0 else "ended")
        if position.budget_left <= 0:
            return Bid(0.0, 0.0, 0.0, "feedback", "budget_spent")
        if self._values_seen < _VALUE_MEMORY:
            self._values_seen += 1
        self._mean_value += (value - self._mean_value) / self._values_seen
        willingness_cpm = self._level_cpm(position, self._max_bid * self._mean_value / value)
        price_cpm, willingness_cpm, _, _, reason = pricer.offer(
            "feedback",
            willingness_cpm * value / self._mean_value,
            position.budget_left,
            conversion_rate,
            floor_cpm,
            first_price,
        )
        return Bid(
            price_cpm, willingness_cpm, self._expected_cost_cpm(position, price_cpm), "feedback", reason
        )

    def _level_cpm(self, position: Position, enough_cpm: float) -> float:
        """The willingness for an auction of mean value. At `enough_cpm` this one gets `max_bid`."""
        time_left_s, budget_left = position.time_left_s, position.budget_left
        horizon_cpm = min(budget_left, self._horizon_budget) * IMPRESSIONS_PER_CPM
        has_paid = position.impressions > 0 and position.spent > 0
        if has_paid:
            paid_cpm = position.spent * IMPRESSIONS_PER_CPM / position.impressions
            anchor_cpm = _BID_PER_PRICE_PAID * max(paid_cpm, LEAST_BID_CPM)
        else:
            cautious_cpm = horizon_cpm / _LEAST_OPENING_WINS
            paid_cpm = anchor_cpm = min(_OPENING_SHARE_OF_MAX_BID * self._max_bid, cautious_cpm)
        # One win moves the bid by gain / wins left, so a small budget needs a gentle gain.
        gain = min(max(math.sqrt(horizon_cpm / paid_cpm), _LEAST_GAIN), _MOST_GAIN)
        pace = math.log(budget_left / time_left_s)

        plan = (position.budget, position.flight_s, has_paid)
        if plan != self._plan or time_left_s > 1.5 * self._time_left_s:
            self._plan = plan
            self._begin(position, pace, gain)
        elif abs(gain * (pace - self._pace)) > _LEAP and self._is_not_from_spending(position, pace, gain):
            self._target = pace
        elif time_left_s < self._time_left_s:
            self._target = pace + (self._target - pace) * (time_left_s / self._time_left_s) ** _TRAILING_RATE
        self._time_left_s, self._pace, self._spent = time_left_s, pace, position.spent

        push = gain * (pace - self._target)
        if not _DEEPEST_CUT < push < 1:
            # A lead or a lag beyond what the bid can answer is written off, not stored up.
            ceiling = max(math.log(2 * max(enough_cpm, self._max_bid) / anchor_cpm), 1.0)
            push = min(max(push, _DEEPEST_CUT), ceiling)
            self._target = pace - push / gain
        return anchor_cpm * math.exp(push)

    def _is_not_from_spending(self, position: Position, pace: float, gain: float) -> bool:
        """Whether a leap in the pace comes from a pause, or from a new day under a daily cap."""
        if gain * math.log(self._time_left_s / position.time_left_s) > _LEAP:
            return True
        return self._horizon_budget < math.inf and (pace > self._pace or position.spent == self._spent)

    def _begin(self, position: Position, pace: float, gain: float) -> None:
        """Aim at the flight's even line, or at a nearer one if that is out of easy reach."""
        has_line = position.budget > 0 and position.flight_s > 0
        even = math.log(position.budget / position.flight_s) if has_line else pace
        self._target = min(max(even, pace - 1 / gain), pace + 1 / gain)
        self._offered_cpm, self._spent_before = 0.0, position.spent

    def _expected_cost_cpm(self, position: Position, price_cpm: float) -> float:
        """The bid, times the share of past bids that was spent. Other workers' wins make this cautious."""
        self._offered_cpm += price_cpm
        spent_cpm = (position.spent - self._spent_before) * IMPRESSIONS_PER_CPM + 10 * price_cpm
        return price_cpm * min(max(spent_cpm, 0.0) / self._offered_cpm, 1.0) if price_cpm else 0.0

    def expected_value(self, position: Position) -> None:
        return None
