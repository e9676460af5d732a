"""Bids from the fluid limit: w·r, where r spends the budget evenly (Theorems 1 and 2).

With a hard budget r solves H′ = S/n. With a penalty K it solves S = n·H′ − 1/(2K·r).
"""

import math
from bisect import bisect_right
from collections.abc import Mapping

import numpy as np

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import penalty_cpm, total_rate
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.numerics.shading import JUMP_WIDTH
from evenbid_solver.policy.base import Bid, Position
from evenbid_solver.policy.pricing import LEAST_BID_CPM, make_pricers
from evenbid_solver.policy.win_curve import floats

UNLIMITED = 1e150
"""The willingness of a budget that can buy everything. It is finite so that 0 times it is 0."""
_JUMP = 1 + 4 * JUMP_WIDTH
_UNLIKELY_SCORE = 3.5
_GOLDEN_STEP = (math.sqrt(5) - 1) / 2


class FluidPolicy:
    """The fluid formula.

    At an atom H′ jumps, and no one bid spends evenly. The policy then takes the atom in just the share of
    auctions that the budget affords, spread by a golden-ratio sequence, and bids under it in the rest.
    """

    def __init__(self, campaign: Campaign, fluid: Mapping[str, Floats]) -> None:
        self.pricers = make_pricers(campaign, fluid)
        self._ratios, self._values, self._spends, self._squares = map(floats, fluid["curve"])
        self._points = len(self._ratios)
        self._rate = total_rate(campaign)
        self._penalty = penalty_cpm(campaign)
        self._phase = 0.0
        ratios, _, spends, _ = fluid["curve"]
        is_jump = (ratios[1:] < ratios[:-1] * _JUMP) & (np.diff(spends) > 1e-3 * spends[1:])
        self.has_jumps = bool(is_jump.any())
        self.table_missing = False
        # The switch across a soft floor is found from interpolated gains, so it is less sharp than an atom.
        self._margin = 3e-3 if any(source.soft_floor for source in campaign.sources) else 1e-8

    def bid(
        self,
        position: Position,
        source: int,
        conversion_rate: float | None = None,
        floor_cpm: float = 0.0,
        first_price: bool | None = None,
    ) -> Bid:
        pricer = self.pricers[source]
        value = pricer.value if conversion_rate is None else pricer.value_at(conversion_rate)
        if position.time_left_s <= 0 or value <= 0:
            return Bid(0.0, 0.0, 0.0, "fluid", "no_value" if position.time_left_s > 0 else "ended")
        budget_left = position.budget_left
        ratio, atom_share, _ = self.locate(
            position.time_left_s * self._rate, budget_left * IMPRESSIONS_PER_CPM
        )
        willingness_cpm = value * ratio
        if atom_share:
            willingness_cpm = self.ration(position, willingness_cpm, atom_share)
        return pricer.offer("fluid", willingness_cpm, budget_left, conversion_rate, floor_cpm, first_price)

    def ration(self, position: Position, atom_cpm: float, share: float) -> float:
        """A willingness just over the atom in `share` of the calls, and just under it in the rest.

        It is always over until something is spent, and for a position that has no budget to pace.
        """
        if position.takes_atom:
            is_taken = position.takes_atom(share)
        else:
            self._phase = phase = (self._phase + _GOLDEN_STEP) % 1
            is_untouched = position.budget_left >= position.budget and not position.spent
            is_taken = phase < share or is_untouched or position.budget <= 0
        if is_taken:
            return atom_cpm * (1 + self._margin) + LEAST_BID_CPM
        return max(atom_cpm * (1 - self._margin) - LEAST_BID_CPM, 0.0)

    def locate(self, auctions: float, budget_cpm: float) -> tuple[float, float, int]:
        """r; at an atom the share of it to take, and otherwise 0; and the curve's next point."""
        if self._penalty:
            return self._locate_with_penalty(auctions, budget_cpm, 0.5 / self._penalty)
        if budget_cpm <= 0:
            return UNLIMITED, 0.0, 0
        spends = self._spends
        spend = budget_cpm / auctions if auctions else UNLIMITED
        above = bisect_right(spends, spend)
        if above == self._points:
            return UNLIMITED, 0.0, above
        start, low, high = spends[above - 1], self._ratios[above - 1], self._ratios[above]
        share = (spend - start) / (spends[above] - start)
        if high < low * _JUMP:
            return high, share or 1e-300, above
        return low + share * (high - low), 0.0, above

    def is_far_from_ends(self, auctions: float, share: float, point: int) -> bool:
        """At an atom: whether chance could hardly make the budget take all of it, or none."""
        swing = (self._spends[point] - self._spends[point - 1]) ** 2 * auctions / _UNLIKELY_SCORE**2
        return (
            share * share * swing >= self._squares[point - 1]
            and (1 - share) ** 2 * swing >= self._squares[point]
        )

    def _locate_with_penalty(self, n: float, budget: float, slack: float) -> tuple[float, float, int]:
        ratios, spends = self._ratios, self._spends
        above = bisect_right(range(self._points), budget, 1, key=lambda k: n * spends[k] - slack / ratios[k])
        low, start = ratios[above - 1], n * spends[above - 1]
        if above == self._points:
            return (slack / (start - budget) if start > budget else UNLIMITED), 0.0, above
        high, rise = ratios[above], n * spends[above] - start
        if high < low * _JUMP:
            share = (budget + slack / high - start) / rise if rise else 1.0
            return high, min(max(share, 1e-300), 1.0), above
        # Spend is linear in r here, so a·r² + b·r = slack.
        a = rise / (high - low)
        b = start - a * low - budget
        root = math.sqrt(b * b + 4 * a * slack)
        return (2 * slack / (b + root) if b > 0 else (root - b) / (2 * a)), 0.0, above

    def outlook(self, auctions: float, budget_cpm: float) -> tuple[float, float]:
        """The fluid value, and the variance of the spend that it plans, in CPM²."""
        ratio, _, above = self.locate(auctions, budget_cpm)
        overspend_cpm = 0.5 / (self._penalty * ratio) if self._penalty else 0.0
        penalty = (self._penalty or 0.0) * overspend_cpm**2
        if above in (0, self._points) or not auctions:
            point = -1 if above else 0
            return auctions * self._values[point] - penalty, auctions * self._squares[point]
        ratios, values, spends, squares = (
            row[above - 1 : above + 1] for row in (self._ratios, self._values, self._spends, self._squares)
        )
        width = spends[1] - spends[0]
        share = min(max(((budget_cpm + overspend_cpm) / auctions - spends[0]) / width, 0), 1) if width else 0
        # Value is concave in spend, with slope 1/r.
        bulge = width * (1 / ratios[0] - 1 / ratios[1]) * share * (1 - share) / 2 if ratios[0] else 0.0
        value = values[0] + share * (values[1] - values[0]) + bulge
        return auctions * value - penalty, auctions * (squares[0] + share * (squares[1] - squares[0]))

    def value_with_noise(self, auctions: float, budget_cpm: float) -> float:
        """The fluid value averaged over normal noise in the spend, which rounds its corners as V does."""
        noise_cpm = math.sqrt(self.outlook(auctions, budget_cpm)[1])
        if 5 * noise_cpm > budget_cpm:
            return self.outlook(auctions, budget_cpm)[0]
        scores = np.linspace(-4, 4, 33)
        values = [self.outlook(auctions, budget_cpm + score * noise_cpm)[0] for score in scores.tolist()]
        return float(np.average(values, weights=np.exp(-(scores**2) / 2)))

    def expected_value(self, position: Position) -> float:
        auctions = max(position.time_left_s, 0.0) * self._rate
        return self.outlook(auctions, position.budget_left * IMPRESSIONS_PER_CPM)[0]
