"""Seeded markets, and the most that could be bought in each. All money is in CPM, summed over impressions."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

HOUR_S, DAY_S = 3600.0, 86400.0
SIGMA = 0.8


@dataclass(frozen=True)
class Buyer:
    """A campaign: its part of the money, and what each site's impressions or conversions are worth to it."""

    part: float = 1.0
    values: tuple[float, ...] = (1.0,)
    max_bid: float = 30.0


@dataclass(frozen=True)
class Situation:
    buyers: tuple[Buyer, ...] = (Buyer(),)
    medians_cpm: tuple[float, ...] = (3.0,)
    """One for each site. Sites have equal traffic."""
    budget_share: float = 0.15
    """Of what all the auctions cost."""
    first_price: bool = False
    floors_cpm: tuple[float, ...] = (0.0,)
    """Equally common. Half of the auctions that have a floor draw no other bid."""
    tells_minimum: bool = False
    """Every notice gives the minimum to win, and losses are told but are not final."""
    has_model: bool = True
    stated_price: float = 1.0
    stated_traffic: float = 1.0
    """What the configuration says, over the truth."""
    later_price: float = 1.0
    """Multiplies prices from the middle of the flight."""
    daily_swing: float = 0.0
    conversion_rates: tuple[float, ...] = ()
    """Each site's true mean. The configuration states the mean of them all."""
    rate_spread: float = 0.0
    """If above 0, each request states its own true rate, with this lognormal sigma."""
    conversion_delay_s: float | None = None
    cap_share: float = 0.0
    """If above 0, `max_cpa` is what hindsight pays for a conversion with this share of the budget."""
    flight_s: float = DAY_S
    window_s: float = 120.0
    bill_delay_s: tuple[float, float] = (1.0, 5.0)
    announces_wins: bool = False
    keys: str = ""


class Flight:
    """One draw of a situation's auctions."""

    def __init__(self, situation, auctions, seed):
        self.situation, rng = situation, np.random.default_rng(seed)
        grid_s = np.linspace(0, situation.flight_s, 4001)
        traffic = np.cumsum(1 + situation.daily_swing * np.sin(2 * np.pi * grid_s / DAY_S))
        self.time_s = np.interp(np.sort(rng.uniform(traffic[0], traffic[-1], auctions)), traffic, grid_s)
        self.site = rng.integers(len(situation.medians_cpm), size=auctions)
        self.floor_cpm = rng.choice(situation.floors_cpm, auctions)
        rival_cpm = np.array(situation.medians_cpm)[self.site] * rng.lognormal(0, SIGMA, auctions)
        self.usual_cpm = rival_cpm.copy()
        """What the prices would be with no floors and no change: the market that a right model states."""
        rival_cpm[self.time_s > situation.flight_s / 2] *= situation.later_price
        rival_cpm[(self.floor_cpm > 0) & (rng.random(auctions) < 0.5)] = 0
        self.price_cpm = np.maximum(rival_cpm, self.floor_cpm).round(6)
        self.rate = np.ones(auctions)
        if situation.conversion_rates:
            spread = rng.lognormal(-(situation.rate_spread**2) / 2, situation.rate_spread, auctions)
            self.rate = np.minimum(np.array(situation.conversion_rates)[self.site] * spread, 1.0)
        self.converts = rng.random(auctions) < self.rate
        self.bill_s = self.time_s + rng.uniform(*situation.bill_delay_s, auctions)
        self.conversion_s = self.bill_s + rng.exponential(situation.conversion_delay_s or 0.0, auctions)
        self.values = np.array([np.array(buyer.values)[self.site] * self.rate for buyer in situation.buyers])
        parts = np.array([buyer.part for buyer in situation.buyers])
        self.budgets_cpm = situation.budget_share * self.price_cpm.sum() * parts / parts.sum()
        self.max_cpa_cpm = 0.0
        if situation.cap_share:
            self.max_cpa_cpm = situation.cap_share * self.budgets_cpm[0] / self.hindsight()

    def hindsight(self):
        """The most total value for one who knows each price and pays no more, from the dual of that LP."""
        budgets_cpm = self.budgets_cpm * (self.situation.cap_share or 1.0)
        values = self.values * [self.price_cpm <= buyer.max_bid for buyer in self.situation.buyers]
        unit = values.max(axis=0).sum()

        def dual(log_prices):
            # A soft maximum lies above the true one, so the bound holds, and it has a gradient.
            per_cpm, softness = np.exp(log_prices), 1e-3 * unit / len(self.price_cpm)
            gains = np.vstack([values - per_cpm[:, None] * self.price_cpm, 0 * self.price_cpm]) / softness
            best = np.logaddexp.reduce(gains, axis=0)
            spent_cpm = np.exp(gains[:-1] - best) @ self.price_cpm
            bound = softness * best.sum() + per_cpm @ budgets_cpm
            return bound / unit, per_cpm * (budgets_cpm - spent_cpm) / unit

        start = np.log(values.max(axis=1) / np.median(self.price_cpm))
        return minimize(dual, start, jac=True, bounds=[(-30, 10)] * len(start), tol=1e-10).fun * unit


_FOUR_SITES = (1.5, 2.5, 3.5, 5.0)
_FIVE_BUYERS = (
    Buyer(3, (1.0, 1.6, 0.0, 0.0)),
    Buyer(2, (0.0, 1.2, 2.0, 2.2)),
    Buyer(2, (1.3, 0.0, 1.5, 2.6)),
    Buyer(1, (0.9, 1.5, 2.1, 0.0)),
    Buyer(2, (0.0, 0.0, 1.7, 2.0)),
)
_SEVERAL = {"buyers": _FIVE_BUYERS, "medians_cpm": _FOUR_SITES}
_RATED = {"conversion_rates": (0.06,), "rate_spread": 0.7}
_RARE = {"budget_share": 0.003, "window_s": HOUR_S / 2, "bill_delay_s": (60.0, 240.0)}
_WEEK = {"flight_s": 7 * DAY_S, "window_s": 840.0}

SITUATIONS = {
    "a right model": Situation(),
    "no model": Situation(has_model=False),
    "no model, first price": Situation(has_model=False, first_price=True, **_RATED),
    "a wrong model, first price": Situation(stated_price=2.5, stated_traffic=0.25, first_price=True),
    "prices double": Situation(later_price=2.0),
    "daily traffic": Situation(daily_swing=0.7, **_WEEK),
    "first price, floors": Situation(first_price=True, floors_cpm=(0.0, 0.6, 1.5)),
    "first price, minimum told": Situation(first_price=True, tells_minimum=True, stated_price=0.5, **_RATED),
    "five campaigns": Situation(budget_share=0.5, **_SEVERAL),
    "five campaigns, first price": Situation(budget_share=0.3, first_price=True, **_SEVERAL),
    "a low max_bid": Situation((Buyer(1, max_bid=2.0), Buyer(4), Buyer(6)), budget_share=0.25),
    "rare wins, full holds": Situation(**_RARE),
    "rare wins, the reserve": Situation(keys='full_hold = "10s"', **_RARE),
    "late bills": Situation(
        flight_s=4 * HOUR_S, window_s=30.0, bill_delay_s=(HOUR_S / 2, HOUR_S), announces_wins=True
    ),
    "misstated conversion rates": Situation(
        (Buyer(values=(1.0,) * 3),), (3.0,) * 3, conversion_rates=(0.03, 0.09, 0.2), conversion_delay_s=0.0
    ),
    "a cost cap, late conversions": Situation(conversion_delay_s=DAY_S, cap_share=0.7, **_RATED, **_WEEK),
}
