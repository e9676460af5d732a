"""The two yardsticks of a simulation: the best constant bid, and hindsight."""

import math

import numpy as np
from scipy.special import ndtr

from evenbid_solver.evaluation.simulation.auctions import Auctions
from evenbid_solver.evaluation.simulation.play import Purchases
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import Market, penalty_cpm
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.numerics.shading import candidate_bids
from evenbid_solver.policy import Bid, Position
from evenbid_solver.policy.pricing import LEAST_BID_CPM, make_pricers

_ROUNDING = 1 + 1e-12


class ConstantPolicy:
    """One price for every auction of any value, until the budget is spent."""

    table_missing = False

    def __init__(self, campaign: Campaign, price_cpm: float) -> None:
        self.price_cpm = price_cpm
        self.pricers = make_pricers(campaign.model_copy(update={"overspend_penalty": None}), None)

    def bid(
        self,
        position: Position,
        source: int,
        conversion_rate: float | None = None,
        floor_cpm: float = 0.0,
        first_price: bool | None = None,
    ) -> Bid:
        pricer, price_cpm = self.pricers[source], self.price_cpm
        if not price_cpm or pricer.value_at(conversion_rate) <= 0:
            return Bid(0.0, 0.0, 0.0, "constant", "no_value")
        return pricer.offer(
            "constant", price_cpm, position.budget_left, None, floor_cpm, first_price, price_cpm
        )

    def expected_value(self, position: Position) -> None:
        return None


def best_constant_bid(campaign: Campaign, schedule: Schedule) -> float:
    """The one price with the most expected value, taking the spend at that price to be normal."""
    market = Market(campaign)
    floors = {floor for segment in market.segments for floor in (segment.floor, segment.soft_floor)}
    laws = dict.fromkeys(segment.law for segment in market.segments)
    prices = np.unique(np.concatenate([[0], *(candidate_bids(law, market.max_bid, floors) for law in laws)]))
    # The candidates are a few percent apart, and a large campaign can tell finer steps.
    prices = np.interp(np.arange(8 * len(prices) - 7) / 8, np.arange(len(prices)), prices)
    prices = prices.clip(min(LEAST_BID_CPM, market.max_bid))
    wins, conversions, value, spend, square = np.zeros((5, len(prices)))
    for segment in market.segments:
        chance, paid, paid_squared = (segment.share * row for row in segment.outcome(prices))
        wins += chance
        conversions += chance * segment.conversion_rate
        value += chance * segment.value
        spend += paid
        square += paid_squared

    auctions = market.rate * schedule.flight_s
    wanted = uncapped = auctions * spend
    if campaign.daily_cap:
        lengths_s, counts = np.unique(
            [round(day.traffic_s, 3) for day in schedule.days()], return_counts=True
        )
        a_day = market.rate * lengths_s[:, None]
        wanted = counts @ _mean_capped(
            a_day * spend, a_day * square, campaign.daily_cap * IMPRESSIONS_PER_CPM
        )
    spent = _mean_capped(wanted, auctions * square, campaign.budget * IMPRESSIONS_PER_CPM)
    worth = value * np.divide(spent, uncapped, out=np.ones_like(spent), where=uncapped > 0)
    if campaign.max_cpm:
        worth[spend > campaign.max_cpm * wins] = 0
    if campaign.max_cpa:
        worth[spend > campaign.max_cpa * IMPRESSIONS_PER_CPM * conversions] = 0
    return float(prices[worth.argmax()]) if worth.max() > 0 else 0.0


def _mean_capped(mean: Floats, variance: Floats, cap: float) -> Floats:
    """E[min(X, cap)] for a normal X."""
    deviation = np.sqrt(np.maximum(variance, 1e-300))
    z = np.clip((cap - mean) / deviation, -30, 30)
    capped = mean * ndtr(z) + cap * ndtr(-z) - deviation * np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return np.asarray(capped.clip(0))


def hindsight(
    campaign: Campaign, schedule: Schedule, auctions: Auctions, worth: Floats, divisible: bool = False
) -> Purchases:
    """The most `worth` that the budget and daily caps allow one who pays just the price to beat.

    It takes auctions by worth for money. Where worths differ or overspending is allowed, it may take part of
    the last, which keeps the result a bound on every policy.
    """
    rows = np.flatnonzero((worth > 0) & (auctions.to_beat_cpm <= campaign.max_bid))
    rows = rows[np.argsort(auctions.to_beat_cpm[rows] / worth[rows], kind="stable")]
    price_cpm, penalty = auctions.to_beat_cpm[rows], penalty_cpm(campaign)
    whole = not (penalty or divisible) and len(np.unique(worth[rows])) < 2

    taken = np.ones(len(rows))
    if campaign.daily_cap:
        days = np.searchsorted([day.end_s for day in schedule.days()], auctions.time_s[rows], side="right")
        by_day = np.argsort(days, kind="stable")
        for day in np.split(by_day, np.flatnonzero(np.diff(days[by_day])) + 1):
            taken[day] = _within(price_cpm[day], campaign.daily_cap * IMPRESSIONS_PER_CPM, whole)
    limit_cpm: Floats | float = campaign.budget * IMPRESSIONS_PER_CPM
    if penalty:
        # Overspend up to where the penalty's slope, 2K·overspend, is the worth for money.
        limit_cpm = limit_cpm + worth[rows] / (2 * penalty * np.maximum(price_cpm, 1e-100))
    taken *= _within(taken * price_cpm, limit_cpm, whole)

    won = np.zeros(len(auctions))
    won[rows] = taken
    return Purchases(won, np.where(won > 0, auctions.to_beat_cpm, 0.0))


def _within(cost: Floats, limit: Floats | float, whole: bool) -> Floats:
    """The part of each cost, taken in order, that keeps their sum within the limit."""
    over = cost.cumsum() - limit * _ROUNDING
    part = 1 - np.divide(over.clip(0, cost), cost, out=np.zeros_like(cost), where=cost > 0)
    return np.asarray(np.floor(part) if whole else part)
