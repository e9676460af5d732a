"""The grids of an objective's table: auctions left, counts won, budgets and bids. Money is in CPM."""

import math
from dataclasses import dataclass, replace

import numpy as np

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import Market, flight_auctions
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM, NANOS_PER_CPM
from evenbid_solver.numerics.objective.size import MAX_COUNT, fluid_count
from evenbid_solver.numerics.shading import candidate_bids

_MOST_CELLS = 80_000
_FEWEST_BIDS = 40
_STEPS_PER_PAYMENT = 4
_LEAST_BUDGET_STEPS = 256
_MOST_BUDGET_STEPS = 2000


@dataclass(frozen=True)
class ObjectiveGrid:
    """Budgets are 0, `step_cpm`, 2·`step_cpm` and so on, and counts are 0 to `counts` − 1."""

    auctions: Floats
    counts: int
    budgets: int
    step_cpm: float
    on_lattice: bool
    """Every payment is a whole number of steps, so what is left of a step is worth nothing."""
    bids_cpm: Floats

    def halved(self) -> "ObjectiveGrid":
        """Half the budget steps, unless they are a lattice; and half the bids, unless they are few."""
        steps = self.budgets - 1 if self.on_lattice else self.budgets // 2
        step_cpm = self.step_cpm if self.on_lattice else self.step_cpm * (self.budgets - 1) / steps
        bids_cpm = self.bids_cpm[::-2][::-1] if len(self.bids_cpm) > _FEWEST_BIDS // 2 else self.bids_cpm
        return replace(self, budgets=steps + 1, step_cpm=step_cpm, bids_cpm=bids_cpm)


def make_grid(campaign: Campaign, market: Market) -> ObjectiveGrid:
    auctions = flight_auctions(campaign)
    budget_cpm = round(campaign.budget * IMPRESSIONS_PER_CPM, 9) or campaign.budget * IMPRESSIONS_PER_CPM
    impressions = fluid_count(campaign, "impressions")
    counts = campaign.objective.goal
    if counts is None:
        expected = min(fluid_count(campaign), MAX_COUNT)
        counts = math.ceil(expected + 2 * math.sqrt(expected)) + 6

    top_cpm = min(market.max_bid, budget_cpm)
    floors = {floor for segment in market.segments for floor in (segment.floor, segment.soft_floor)}
    laws = dict.fromkeys(segment.law for segment in market.segments)
    prices = np.unique(np.concatenate([[top_cpm], *(candidate_bids(law, top_cpm, floors) for law in laws)]))

    most_steps = min(_MOST_CELLS // counts, _MOST_BUDGET_STEPS)
    step_cpm = _common_divisor_cpm(prices[prices < top_cpm], market, top_cpm)
    on_lattice = all(law.is_discrete for law in laws) and budget_cpm <= most_steps * step_cpm
    if on_lattice:
        steps = math.floor(budget_cpm / step_cpm + 1e-9)
    else:
        steps = min(max(round(_STEPS_PER_PAYMENT * impressions), _LEAST_BUDGET_STEPS), most_steps)
        step_cpm = budget_cpm / steps

    # A small state leaves time for more bids.
    bid_count = int(
        np.clip(40 * math.sqrt(4e6 / (max(auctions, 300) * counts * (steps + 1))), _FEWEST_BIDS, 80)
    )
    bids_cpm = _spread_bids(market, prices, step_cpm, impressions / max(auctions, 1e-9), bid_count)
    return ObjectiveGrid(_time_steps(auctions), counts, steps + 1, step_cpm, on_lattice, bids_cpm)


def _common_divisor_cpm(prices_cpm: Floats, market: Market, top_cpm: float) -> float:
    """The largest price that divides all of these, and the top bid too if that is a price."""
    if any(top_cpm in (*segment.law.atoms, segment.floor, segment.soft_floor) for segment in market.segments):
        prices_cpm = np.append(prices_cpm, top_cpm)
    nanos = prices_cpm * NANOS_PER_CPM
    if not np.allclose(nanos, nanos.round(), rtol=1e-12, atol=0):
        return 0.0
    return math.gcd(*map(round, nanos.tolist())) / NANOS_PER_CPM


def _spread_bids(market: Market, prices: Floats, step_cpm: float, win_rate: float, count: int) -> Floats:
    """About `count` of the prices, at even ratios of both price and chance to win."""
    chance = np.zeros_like(prices)
    for segment in market.segments:
        chance += segment.share * segment.outcome(prices)[0]
    soft_floors = [segment.soft_floor for segment in market.segments]
    useful = (np.diff(chance, prepend=0) > 1e-7 * chance[-1]) | np.isin(prices, soft_floors)
    prices, chance = prices[useful], chance[useful]
    if len(prices) <= count:
        return np.asarray(prices)
    distance = np.log(prices + step_cpm) + np.log(chance + win_rate / 4 + 1e-12)
    chosen = distance.searchsorted(np.linspace(distance[0], distance[-1], count))
    return np.union1d(prices[chosen], prices[np.isin(prices, soft_floors)])


def _time_steps(auctions: float) -> Floats:
    """Steps of at most one auction keep the scheme monotone. They start short, where values bend most."""
    longest = min(max(auctions / 300, 0.05), 1.0)
    times = [0.0]
    while times[-1] < auctions:
        times.append(min(times[-1] + min(0.02 + 0.1 * times[-1], longest), auctions))
    return np.array(times)
