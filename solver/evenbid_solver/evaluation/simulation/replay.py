"""The loop that puts auctions to a bidder. It alone holds the prices and clicks, and decides what is told."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple, Protocol

import numpy as np

from evenbid_solver.evaluation.simulation.auctions import Auctions
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import Position
from evenbid_solver.policy.pacer import Pacer

EPISODE_RATE = 50.0
"""Auctions a second, where a log is cut into episodes and its own times play no part."""

_CHUNK = 20_000


class ReplayRequest(NamedTuple):
    """All that a bidder sees before it bids."""

    time_s: float
    source: int
    conversion_rate: float | None
    floor_cpm: float
    first_price: bool
    value: float


class Strategy(Protocol):
    """A strategy under test."""

    def begin(self) -> None:
        """An episode starts, with a fresh budget."""

    def bid(self, request: ReplayRequest, position: Position) -> float:
        """The bid in CPM, or 0 for none."""

    def observe(self, request: ReplayRequest, paid_cpm: float | None, to_beat_cpm: float | None) -> None:
        """The last bid's outcome: what it paid if it won and, with full feedback, the least winning bid."""


@dataclass(frozen=True)
class Rules:
    """The terms that every bidder knows. The budget and the flight are those of one episode."""

    budget: float
    flight_s: float
    rate: float
    max_bid: float
    tells_prices: bool
    episode_rows: int | None = None
    daily_cap: tuple[Schedule, float] | None = None

    @property
    def auctions(self) -> int:
        """How many an episode is expected to have."""
        return self.episode_rows or max(round(self.flight_s * self.rate), 1)

    @property
    def spend_per_auction_cpm(self) -> float:
        return self.budget * IMPRESSIONS_PER_CPM / self.auctions


class Outcomes(NamedTuple):
    """For each auction, the bid and what it paid, which is NaN for a loss."""

    bid_cpm: Floats
    paid_cpm: Floats


class AuctionRows(Protocol):
    """Auctions in memory, or a stream that makes each slice as it is asked for."""

    def __len__(self) -> int: ...
    def __getitem__(self, rows: slice, /) -> Auctions: ...


def in_episodes(auctions: Auctions, rows: int, first: int = 0) -> Auctions:
    """The auctions at even intervals, each in the middle of its own, with the clock reset every `rows`."""
    places = first + np.arange(len(auctions)) + 0.5
    return replace(auctions, time_s=places / EPISODE_RATE, time_left_s=(rows - places % rows) / EPISODE_RATE)


def replay(auctions: AuctionRows, rules: Rules, bidder: Strategy) -> Outcomes:
    return Outcomes(*np.concatenate(list(replay_in_parts(auctions, rules, bidder)), axis=1))


def replay_in_parts(auctions: AuctionRows, rules: Rules, bidder: Strategy) -> Iterator[Outcomes]:
    """No bid passes `max_bid` or the money left, whatever the bidder asks."""
    # Money is counted in CPM, where whole-number prices add up exactly.
    budget_cpm = left_cpm = round(rules.budget * IMPRESSIONS_PER_CPM, 6)
    episode_rows = rules.episode_rows or len(auctions)
    day_ends_s, day_left_cpm = -inf, inf
    days, daily_cap = rules.daily_cap or (None, inf)
    for first in range(0, len(auctions), _CHUNK):
        bids_cpm, payments_cpm = [], []
        for row, auction in enumerate(auctions[first : first + _CHUNK], first):
            if row % episode_rows == 0:
                left_cpm, pacer = budget_cpm, Pacer(rules.budget, rules.flight_s, rules.max_bid, days)
                bidder.begin()
            time_s, time_left_s, source, conversion_rate, floor_cpm, first_price = auction[:6]
            if days and time_s >= day_ends_s:
                day_ends_s, day_left_cpm = days.day(time_s)[1], daily_cap * IMPRESSIONS_PER_CPM
            left, day_left = left_cpm / IMPRESSIONS_PER_CPM, day_left_cpm / IMPRESSIONS_PER_CPM
            position = pacer.update(time_s, time_left_s, left, day_left)
            request = ReplayRequest(time_s, source, conversion_rate, floor_cpm, first_price, auction.value)
            bid_cpm = min(bidder.bid(request, position), pacer.most_cpm)
            paid_cpm = auction.clear(bid_cpm)
            if paid_cpm is not None:
                left_cpm -= paid_cpm
                day_left_cpm -= paid_cpm
                position.spent = (budget_cpm - left_cpm) / IMPRESSIONS_PER_CPM
                position.impressions += 1
                position.conversions += auction.converts
            bidder.observe(request, paid_cpm, auction.to_beat_cpm if rules.tells_prices else None)
            bids_cpm.append(bid_cpm)
            payments_cpm.append(paid_cpm)
        yield Outcomes(np.array(bids_cpm, dtype=float), np.array(payments_cpm, dtype=float))
