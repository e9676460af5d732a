"""A policy put to each auction in turn, as the service puts it, with every notice arriving at once."""

import math
from dataclasses import dataclass

import numpy as np

from evenbid_solver.evaluation.simulation.auctions import Auctions
from evenbid_solver.evaluation.simulation.learned import LearningBidder
from evenbid_solver.evaluation.simulation.paths import Paths
from evenbid_solver.evaluation.simulation.replay import ReplayRequest
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import Policy
from evenbid_solver.policy.pacer import Pacer

_ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Purchases:
    """For each auction, the part won and the price paid. Only hindsight wins parts between 0 and 1."""

    won: Floats
    paid_cpm: Floats

    def record(self, auctions: Auctions, paths: Paths, run: int) -> None:
        rows = np.flatnonzero(self.won)
        bought, won = auctions[rows], self.won[rows]
        spent = self.paid_cpm[rows] / IMPRESSIONS_PER_CPM
        amounts = won * np.array(
            [spent, np.ones_like(won), bought.converts, bought.convert_chance, bought.value]
        )
        cells = paths.mark_after(bought.time_s) * paths.gained.shape[3] + bought.source
        for gained, amount in zip(paths.gained[:, run], amounts, strict=True):
            gained[:] = np.bincount(cells, amount, gained.size).reshape(gained.shape)


def play(
    policy: Policy | LearningBidder, campaign: Campaign, schedule: Schedule, auctions: Auctions
) -> Purchases:
    purchases = Purchases(np.zeros(len(auctions)), np.zeros(len(auctions)))
    pacer = Pacer.of(campaign, schedule)
    position, day_end_s, day_left = pacer.position, -math.inf, math.inf
    for first in range(0, len(auctions), _ROWS_AT_ONCE):
        for row, auction in enumerate(auctions[first : first + _ROWS_AT_ONCE], first):
            now_s, time_left_s, source, conversion_rate, floor_cpm, first_price = auction[:6]
            if campaign.daily_cap and now_s >= day_end_s:
                day_end_s, day_left = schedule.day(now_s)[1], campaign.daily_cap
            pacer.update(now_s, time_left_s, campaign.budget - position.spent, day_left)
            if isinstance(policy, LearningBidder):
                request = ReplayRequest(now_s, source, conversion_rate, floor_cpm, first_price, auction.value)
                bid_cpm = min(policy.bid(request, position), pacer.most_cpm)
            else:
                bid_cpm = pacer.bid(policy, source, conversion_rate, floor_cpm, first_price).price_cpm
            paid_cpm = auction.clear(bid_cpm)
            if paid_cpm is not None:
                purchases.won[row], purchases.paid_cpm[row] = 1.0, paid_cpm
                position.spent += paid_cpm / IMPRESSIONS_PER_CPM
                day_left -= paid_cpm / IMPRESSIONS_PER_CPM
                position.impressions += 1
                position.conversions += auction.converts
            if isinstance(policy, LearningBidder):
                policy.observe(request, paid_cpm, None)
    return purchases
