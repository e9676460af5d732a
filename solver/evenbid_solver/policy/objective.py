"""Bids for a nonlinear objective, from its table of costs."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.market import total_rate
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.policy.base import Bid, Position
from evenbid_solver.policy.fluid import FluidPolicy
from evenbid_solver.policy.pricing import LEAST_BID_CPM, affordable_cpm
from evenbid_solver.policy.win_curve import WinCurve, floats

OfPrice = Callable[[float], float]
_BISECTIONS = 22


class ObjectivePolicy:
    """Bids up to the price at which a win stops lowering the expected final cost.

    Off the table, or without one, `fallback` bids for the most of what is counted. A goal stops both.
    """

    def __init__(
        self,
        campaign: Campaign,
        fallback: FluidPolicy,
        axes: Mapping[str, Any] | None,
        log_costs: Any,
    ) -> None:
        self.pricers = fallback.pricers
        self.table_missing = axes is None
        self._fallback = fallback
        self._objective = campaign.objective
        self._counts_conversions = campaign.objective.of == "conversions"
        self._rate = total_rate(campaign)
        self._auctions: list[float] = []
        if axes is not None:
            self._auctions = axes["auctions"]
            self._counts: int = axes["counts"]
            self._budgets: int = axes["budgets"]
            self._step_cpm: float = axes["step_cpm"]
            self._on_lattice: bool = axes["on_lattice"]
            self._bids_cpm: list[float] = axes["bids_cpm"]
            self._log_costs = floats(np.asarray(log_costs).reshape(-1))

    def bid(
        self,
        position: Position,
        source: int,
        conversion_rate: float | None = None,
        floor_cpm: float = 0.0,
        first_price: bool | None = None,
    ) -> Bid:
        count = self._count(position)
        if count >= (self._objective.goal or math.inf):
            return Bid(0.0, 0.0, 0.0, "objective", "goal_reached")
        pricer = self.pricers[source]
        counted = pricer.value_at(conversion_rate)
        if counted <= 0 or not self._covers(position):
            return self._fallback.bid(position, source, conversion_rate, floor_cpm, first_price)

        count = min(count, self._counts - 1)
        budget_cpm = affordable_cpm(position.budget_left)
        cost, next_cost = self._cost(position, count), self._cost(position, count + 1)
        cost_now = cost(budget_cpm)

        def gain(price_cpm: float) -> float:
            saved = counted * (cost_now - next_cost(budget_cpm - price_cpm))
            return saved + (1 - counted) * (cost_now - cost(budget_cpm - price_cpm)) if counted < 1 else saved

        willingness_cpm = _last_gain_cpm(gain, min(budget_cpm, pricer.max_bid))
        floor_cpm = max(floor_cpm, pricer.floor_cpm)
        pays_bid = pricer.first_price if first_price is None else first_price
        soft_floor_cpm = math.inf if pays_bid else pricer.soft_floor_cpm
        win_curve = pricer.win_curve_at(conversion_rate, floor_cpm)
        price_cpm = None
        if win_curve and floor_cpm < soft_floor_cpm and floor_cpm <= willingness_cpm:
            price_cpm = self._shade(gain, win_curve, willingness_cpm, floor_cpm, soft_floor_cpm)
        return pricer.offer(
            "objective",
            willingness_cpm,
            position.budget_left,
            conversion_rate,
            floor_cpm,
            first_price,
            price_cpm,
        )

    def expected_value(self, position: Position) -> float | None:
        """The chance of reaching the goal, or E[1/I], for the whole flight. None off the table."""
        count, goal = self._count(position), self._objective.goal
        if goal and count >= goal:
            return 1.0
        if position.time_left_s <= 0 or position.budget_left <= 0 or not self._rate:
            return 0.0 if goal else 1 / count if count else self._objective.zero_cost
        if not self._covers(position):
            return None
        cost = self._cost(position, count)(position.budget_left * IMPRESSIONS_PER_CPM)
        return max(1 - cost, 0.0) if goal else min(cost, self._objective.zero_cost)

    def _count(self, position: Position) -> int:
        return int(position.conversions if self._counts_conversions else position.impressions)

    def _covers(self, position: Position) -> bool:
        return (
            len(self._auctions) > 1
            and 0 < position.time_left_s * self._rate <= self._auctions[-1] * (1 + 1e-6)
            and 0 < position.budget_left * IMPRESSIONS_PER_CPM < self._budgets * self._step_cpm
        )

    def _cost(self, position: Position, count: int) -> OfPrice:
        """c(n, count, ·), as a function of the budget in CPM."""
        beyond = count - (self._counts - 1)
        if beyond > 0:
            if self._objective.goal:
                return lambda _: 0.0
            last = self._cost(position, self._counts - 1)
            return lambda budget_cpm: 1 / (1 / last(budget_cpm) + beyond)

        times, logs, top = self._auctions, self._log_costs, self._budgets - 1
        auctions = min(position.time_left_s * self._rate, times[-1])
        above = bisect_left(times, auctions)
        late = (auctions - times[above - 1]) / (times[above] - times[above - 1])
        high = (above * self._counts + count) * self._budgets
        low = high - self._counts * self._budgets

        def cost(budget_cpm: float) -> float:
            place = min(budget_cpm / self._step_cpm, top)
            node = int(place + 1e-9)
            at_node = math.exp((1 - late) * logs[low + node] + late * logs[high + node])
            if self._on_lattice or node == top:
                return at_node
            at_next = math.exp((1 - late) * logs[low + node + 1] + late * logs[high + node + 1])
            return at_node + (place - node) * (at_next - at_node)

        return cost

    def _shade(
        self,
        gain: OfPrice,
        win_curve: WinCurve,
        willingness_cpm: float,
        floor_cpm: float,
        soft_floor_cpm: float,
    ) -> float:
        """The best of the bids that pay themselves and, above a soft floor, the willingness itself."""
        bids = self._bids_cpm
        inner = bids[bisect_right(bids, floor_cpm) : bisect_left(bids, willingness_cpm)]
        prices = sorted([floor_cpm, *inner, win_curve.shade(willingness_cpm, floor_cpm), willingness_cpm])
        best_gain, best_cpm = max(
            (win_curve.chance(price) * gain(price), price) for price in prices if price < soft_floor_cpm
        )
        if willingness_cpm < soft_floor_cpm:
            return best_cpm
        edges = [soft_floor_cpm, *(price for price in prices if price > soft_floor_cpm)]
        truthful_gain = win_curve.chance(soft_floor_cpm) * gain(soft_floor_cpm)
        for low, high in pairwise(edges):
            if (chance := win_curve.chance(high) - win_curve.chance(low)) > 0:
                mean_cpm = (win_curve.paid(high) - win_curve.paid(low)) / chance
                truthful_gain += chance * gain(min(max(mean_cpm, low), high))
        return willingness_cpm if truthful_gain >= best_gain else best_cpm


def _last_gain_cpm(gain: OfPrice, most_cpm: float) -> float:
    """The highest price, up to `most_cpm`, at which a falling `gain` is not negative."""
    if gain(most_cpm) >= 0:
        return most_cpm
    low, high = min(LEAST_BID_CPM, most_cpm), most_cpm
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if gain(middle) >= 0 else (low, middle)
    # The upper end, so that a price exactly on the break is within the bid.
    return high
