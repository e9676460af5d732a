"""RLB (Cai et al., WSDM 2017): dynamic programming on a fixed law, later wins at the mean value."""

from math import ceil

import numpy as np

from evenbid_solver.evaluation.simulation.replay import ReplayRequest, Rules
from evenbid_solver.model.law_specs import Histogram
from evenbid_solver.model.laws import make_law
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.numerics.discrete import solve_discrete
from evenbid_solver.policy import Position

_MOST_AUCTIONS = 1000
# The most steps of money in a table: of 1 where prices are whole numbers, as in the paper, or else rounded.
_MOST_WHOLE_UNITS, _MOST_ROUNDED_UNITS = 40_000, 4000
_PRICE_STEPS = 300


class Rlb:
    """An episode too long for one table is cut into stretches, each with its share of the money left."""

    def __init__(self, rules: Rules, prior: Histogram, mean_value: float) -> None:
        self._rate = rules.rate
        self._auctions = min(rules.auctions, _MOST_AUCTIONS)
        is_cut = self._auctions < rules.auctions
        budget_cpm = rules.spend_per_auction_cpm * self._auctions * (1.5 if is_cut else 1.0)
        prices_cpm = np.array(prior.prices)
        # More than would win every auction changes no bid.
        budget_cpm = min(budget_cpm, self._auctions * min(rules.max_bid, prices_cpm.max()))
        top_cpm = min(rules.max_bid, float(make_law(prior).quantile(0.999))) or rules.max_bid
        most_units = _MOST_ROUNDED_UNITS if is_cut else _MOST_WHOLE_UNITS
        if (prices_cpm % 1 == 0).all() and top_cpm <= 1000 and budget_cpm <= most_units:
            self._unit_cpm = 1.0
        else:
            self._unit_cpm = max(top_cpm / _PRICE_STEPS, budget_cpm / _MOST_ROUNDED_UNITS)
        self._units = round(budget_cpm / self._unit_cpm)
        highest = int(
            min(rules.max_bid / self._unit_cpm, max(prices_cpm.max() / self._unit_cpm, _PRICE_STEPS), 1000)
        )
        places = np.minimum(np.rint(prices_cpm / self._unit_cpm), highest + 1).astype(int)
        counts = np.bincount(places, prior.counts, highest + 1).astype(float)
        # The paper adds 1 to each count. Shares are first scaled up, so that this stays a small correction.
        counts *= max(1.0, 20 * len(counts) / counts.sum())
        self._solution = solve_discrete(counts + 1, self._auctions, self._units, worth=mean_value)

    def begin(self) -> None:
        self._stretch = -1
        self._kept_cpm = 0.0

    def bid(self, request: ReplayRequest, position: Position) -> float:
        auctions_left = max(ceil(position.time_left_s * self._rate), 1)
        stretch, place = divmod(auctions_left - 1, self._auctions)
        left_cpm = position.budget_left * IMPRESSIONS_PER_CPM
        if stretch != self._stretch:
            self._stretch = stretch
            self._kept_cpm = left_cpm * (1 - (place + 1) / auctions_left)
        units = min(max(int((left_cpm - self._kept_cpm) / self._unit_cpm + 1e-6), 0), self._units)
        return max(self._solution.bid(place + 1, units, request.value), 0) * self._unit_cpm

    def observe(self, request: ReplayRequest, paid_cpm: float | None, to_beat_cpm: float | None) -> None:
        pass
