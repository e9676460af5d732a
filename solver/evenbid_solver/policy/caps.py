"""Caps on the average CPM and on the cost per conversion, round any policy.

A cap allows `cap · u` for each win, where u is 1 for impressions and the conversion rate for conversions.
The most value within it comes, in the fluid limit, from a willingness of cap·u + ρ·w, with ρ as large as the
cap allows. That is the ceiling. It then follows the account: with N the count that the spend so far should
have bought, it is multiplied by exp((count − N − 2·N^¼) / √(N + 25)), which corrects a wrong model, or none.
The count then wanders by about N^¼, so it is steered that much inside the cap.

Conversions come by chance, and late. So their count includes those still expected and is steered to the cap
itself, and a lead that chance can explain is worked off gently: bids that swung with it would buy less for
the same money. The steering hardens as the flight ends, and wherever the lead is beyond chance.
"""

import math

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.market import conversion_bands, floor_bands, total_rate
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.policy.base import Bid, Policy, Position

_PRIOR_COUNT = 25.0
_DAMPING = 12.0
"""How many times more slowly a lead in conversions is worked off, while there is time."""
_CHANCE_DEVIATIONS = 2.5
_TO_COME_RELATIVE_ERROR = 0.3
_PRIOR_IMPRESSIONS = 100
"""With no conversion rate given, the campaign's own is used, starting from one in this many."""


class CappedPolicy:
    """The lower of a policy's bid and the caps' bid."""

    def __init__(self, campaign: Campaign, policy: Policy) -> None:
        self.table_missing = policy.table_missing
        self._policy, self.pricers = policy, policy.pricers
        self._max_cpm = campaign.max_cpm or 0.0
        self._max_cpa_cpm = (campaign.max_cpa or 0.0) * IMPRESSIONS_PER_CPM
        self._cpm_ratio = self._cpa_ratio = self._most_value_per_s = math.inf
        self._is_modelled = not campaign.uses_feedback
        if self._is_modelled and self._max_cpm:
            self._cpm_ratio = self._largest_ratio(campaign, self._max_cpm, 0.0)
        if self._is_modelled and self._max_cpa_cpm and any(p.conversion_rate for p in self.pricers):
            self._cpa_ratio = self._largest_ratio(campaign, 0.0, self._max_cpa_cpm)
        if campaign.objective.kind != "value":
            self._most_value_per_s = math.inf

    def _largest_ratio(self, campaign: Campaign, per_win_cpm: float, per_conversion_cpm: float) -> float:
        """The ρ at which the modelled market costs just what the cap allows."""
        kinds = [
            (pricer, rate, floor_cpm, (source.rate or 0.0) * rate_share * floor_share)
            for source, pricer in zip(campaign.sources, self.pricers, strict=True)
            for rate, rate_share, _ in conversion_bands(source)
            for floor_cpm, floor_share in floor_bands(source).items()
            if pricer.value_at(rate) > 0
        ]
        if not kinds or not total_rate(campaign):
            return math.inf

        def flows(ratio: float) -> tuple[float, float]:
            excess_cpm = won = 0.0
            for pricer, rate, floor_cpm, auctions_per_s in kinds:
                allowed_cpm, value = per_win_cpm + per_conversion_cpm * rate, pricer.value_at(rate)
                bid = pricer.offer("", allowed_cpm + ratio * value, math.inf, rate, floor_cpm, None)
                if bid.price_cpm and (win_curve := pricer.win_curve_at(rate, floor_cpm)):
                    chance = win_curve.chance(bid.price_cpm)
                    excess_cpm += auctions_per_s * (bid.expected_cost_cpm - allowed_cpm * chance)
                    won += auctions_per_s * chance * value
            return excess_cpm, won

        values = [pricer.value_at(rate) for pricer, rate, _, _ in kinds]
        low, high = 1e-9 * campaign.max_bid / max(values), 20 * campaign.max_bid / min(values)
        if flows(high)[0] <= 0:
            return high
        while high > 1.002 * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if flows(middle)[0] <= 0 else (low, middle)
        (under_cpm, less), (over_cpm, more) = flows(low), flows(high)
        won = less + (more - less) * under_cpm / (under_cpm - over_cpm) if under_cpm < 0 else less
        self._most_value_per_s = min(self._most_value_per_s, won)
        return low

    def bid(
        self,
        position: Position,
        source: int,
        conversion_rate: float | None = None,
        floor_cpm: float = 0.0,
        first_price: bool | None = None,
    ) -> Bid:
        bid = self._policy.bid(position, source, conversion_rate, floor_cpm, first_price)
        return self.limit(bid, position, source, conversion_rate, floor_cpm, first_price)

    def limit(
        self,
        bid: Bid,
        position: Position,
        source: int,
        conversion_rate: float | None,
        floor_cpm: float,
        first_price: bool | None,
    ) -> Bid:
        """A bid, lowered to what the caps allow."""
        if not bid.price_cpm:
            return bid
        pricer = self.pricers[source]
        value, spent_cpm = pricer.value_at(conversion_rate), max(position.spent, 0.0) * IMPRESSIONS_PER_CPM
        ceiling_cpm = most_cpm = math.inf
        if cap_cpm := self._max_cpm:
            count_due = spent_cpm / cap_cpm
            push = (position.impressions - count_due - 2 * count_due**0.25) / math.sqrt(
                count_due + _PRIOR_COUNT
            )
            ceiling_cpm = _ceiling(cap_cpm, value * self._cpm_ratio, push)
            # Even if this bid is paid in full, the average stays within the cap.
            most_cpm = cap_cpm + max(cap_cpm * position.impressions - spent_cpm, 0.0)
        if cap_cpm := self._max_cpa_cpm:
            if conversion_rate is not None:
                rate = conversion_rate
            elif not (rate := pricer.conversion_rate) and self._cpa_ratio == math.inf:
                conversions = position.conversions + position.conversions_to_come
                rate = (conversions + 1) / (position.impressions + _PRIOR_IMPRESSIONS)
            push = _conversion_push(position, spent_cpm / cap_cpm)
            ceiling_cpm = min(ceiling_cpm, _ceiling(cap_cpm * rate, value * self._cpa_ratio, push))

        terms = (position.budget_left, conversion_rate, floor_cpm, first_price)
        capped = pricer.offer(bid.policy, ceiling_cpm, *terms)
        if min(capped.price_cpm, bid.price_cpm) > most_cpm:
            capped = pricer.offer(bid.policy, most_cpm, *terms, most_cpm)
        if not capped.price_cpm or not ceiling_cpm:
            return Bid(0.0, capped.willingness_cpm, 0.0, bid.policy, "cost_cap")
        most_willing_cpm = min(bid.willingness_cpm, ceiling_cpm, most_cpm)
        if capped.price_cpm >= bid.price_cpm:
            return (
                bid
                if most_willing_cpm == bid.willingness_cpm
                else bid._replace(willingness_cpm=most_willing_cpm)
            )
        cost_cpm = min(capped.expected_cost_cpm, bid.expected_cost_cpm)
        return Bid(capped.price_cpm, max(most_willing_cpm, capped.price_cpm), cost_cpm, bid.policy)

    def expected_value(self, position: Position) -> float | None:
        """The lesser of what the budget and the caps allow, the latter in the fluid limit."""
        value = self._policy.expected_value(position)
        if value is None or position.time_left_s <= 0:
            return value
        return min(value, self._most_value_per_s * position.time_left_s)


def _conversion_push(position: Position, count_due: float) -> float:
    """The logarithm of the factor on a CPA cap's ceiling."""
    lead = position.conversions + position.conversions_to_come - count_due
    noise = math.sqrt(count_due + _PRIOR_COUNT)
    worked_off_over = _DAMPING * noise
    if (past_s := position.flight_s - position.time_left_s) > 0:
        count_left = (count_due + _PRIOR_COUNT) * position.time_left_s / past_s
        worked_off_over = max(min(worked_off_over, count_left / 2), noise)
    deviations = lead / math.hypot(noise, _TO_COME_RELATIVE_ERROR * position.conversions_to_come)
    return lead / worked_off_over + math.copysign(max(abs(deviations) - _CHANCE_DEVIATIONS, 0.0), lead)


def _ceiling(allowed_cpm: float, bonus_cpm: float, push: float) -> float:
    """Without a model there is no ρ, and the bonus is taken to equal the allowance."""
    return (allowed_cpm + (bonus_cpm if bonus_cpm < math.inf else allowed_cpm)) * math.exp(min(push, 50))
