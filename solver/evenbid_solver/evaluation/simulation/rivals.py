"""How campaigns that want the same auctions share them.

The sources are cut into streams, each with the campaigns that it reaches. A few thousand auctions, spread
over the flights, are then awarded by the service's own rule. Each stands for many, and spends its expected
cost. What a campaign loses to the others thins its traffic, and leaves its prices as they are.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from math import ceil, inf
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from evenbid_solver.evaluation.simulation.setting import as_linear, has_law
from evenbid_solver.model.campaign import Campaign, Source
from evenbid_solver.model.market import conversion_bands, floor_bands
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import fluid_policy
from evenbid_solver.policy.competition import Contender, Offer, award
from evenbid_solver.policy.pacer import Pacer

_AUCTIONS_A_FLIGHT = 6000
_MOST_OFFERS = 200_000
_MOST_CONTENDERS = 40
"""A larger group shares its auctions in proportion to each campaign's pace of spending."""
_PRIOR_AUCTIONS = 0.5
_EVEN_STEPS = np.array([0.8191725134, 0.6710436067, 0.5497004779])
"""Multiples of these, modulo 1, fill the unit cube evenly: for the stream, the floor and the rate."""


class Reach(Hashable, Protocol):
    """The requests that a source takes."""

    def is_within(self, other: Self) -> bool: ...

    def meets(self, other: Self) -> bool: ...


R = TypeVar("R", bound=Reach)
C = TypeVar("C", bound=Campaign)


@dataclass(frozen=True)
class Flight(Generic[R]):
    """A campaign on its dates, with the reach of each source."""

    campaign: Campaign
    schedule: Schedule
    reaches: Sequence[R]


@dataclass(frozen=True)
class Rivalry:
    """What the other campaigns do to one."""

    kept: dict[str, float] = field(default_factory=dict)
    """By source id: the share of its auctions that go to this campaign, where that is not all."""
    lost_to: dict[str, float] = field(default_factory=dict)
    """By campaign id, largest first: the share of all this campaign's auctions that go to that one."""
    unmeasured: list[str] = field(default_factory=list)
    """The campaigns that may take more, since how far they overlap with this one is not known."""

    def thinned(self, campaign: C) -> C:
        """The campaign with the traffic that is left to it."""
        sources = tuple(
            source.model_copy(update={"rate": source.rate * self.kept[source.id]})
            if source.rate and source.id in self.kept
            else source
            for source in campaign.sources
        )
        return campaign.model_copy(update={"sources": sources})


class _Seat(NamedTuple):
    flight: int
    source: int


class _Stream(NamedTuple):
    rate: float
    seats: list[_Seat]


def rivalries(flights: Sequence[Flight[R]], wanted: Collection[str] | None = None) -> dict[str, Rivalry]:
    """By campaign id, for those `wanted` or for all. A campaign that has no rival is left out."""
    if wanted is not None:
        chosen = [flight for flight in flights if flight.campaign.id in wanted]
        near = _with_neighbours(chosen, flights)
        flights = _with_neighbours(near, flights) if len(near) <= _MOST_CONTENDERS else near
    flights = _with_borrowed_markets(flights)
    streams = _streams(flights)
    found: dict[str, Rivalry] = {}
    for members, own_streams in _groups(len(flights), streams):
        shares = _Shares(flights, own_streams)
        if 1 < len(members) <= _MOST_CONTENDERS:
            _contest({index: _Bidder(flights[index]) for index in members}, own_streams, shares)
        for index in members:
            if wanted is None or flights[index].campaign.id in wanted:
                rivalry = shares.rivalry(index)
                if rivalry.lost_to or rivalry.unmeasured:
                    found[flights[index].campaign.id] = rivalry
    return found


def _coincide(one: Flight[R], other: Flight[R]) -> bool:
    first, second = one.schedule, other.schedule
    if max(first.start_s, second.start_s) >= min(first.end_s, second.end_s):
        return False
    is_one_zone = one.campaign.time_zone == other.campaign.time_zone
    return not (
        is_one_zone and one.campaign.hours and one.campaign.open_hours.isdisjoint(other.campaign.open_hours)
    )


def _may_compete(one: Flight[R], other: Flight[R]) -> bool:
    return _coincide(one, other) and any(a.meets(b) for a in one.reaches for b in other.reaches)


def _with_neighbours(chosen: Sequence[Flight[R]], flights: Sequence[Flight[R]]) -> list[Flight[R]]:
    return [each for each in flights if any(each is one or _may_compete(each, one) for one in chosen)]


def _with_borrowed_markets(flights: Sequence[Flight[R]]) -> list[Flight[R]]:
    """A source with no law will come to learn the one that another has for the same requests."""
    known = {
        reach: {key: getattr(source, key) for key in ("rate", "price", "auction", "floors")}
        for flight in flights
        for source, reach in zip(flight.campaign.sources, flight.reaches, strict=True)
        if source.price
    }

    def completed(flight: Flight[R]) -> Flight[R]:
        pairs = zip(flight.campaign.sources, flight.reaches, strict=True)
        sources = tuple(s if s.price else s.model_copy(update=known.get(reach, {})) for s, reach in pairs)
        return Flight(
            flight.campaign.model_copy(update={"sources": sources}), flight.schedule, flight.reaches
        )

    return [flight if has_law(flight.campaign) else completed(flight) for flight in flights]


def _streams(flights: Sequence[Flight[R]]) -> list[_Stream]:
    """The narrowest sources go first. Each shares its rate with those that take all its requests too."""
    seats: defaultdict[R, list[_Seat]] = defaultdict(list)
    rates_left: dict[_Seat, float] = {}
    for index, flight in enumerate(flights):
        for place, source in enumerate(flight.campaign.sources if has_law(flight.campaign) else ()):
            seats[flight.reaches[place]].append(_Seat(index, place))
            rates_left[_Seat(index, place)] = source.rate or 0.0
    wider = {
        reach: [other for other in seats if other != reach and reach.is_within(other)] for reach in seats
    }
    streams = []
    for reach in sorted(seats, key=lambda reach: -len(wider[reach])):
        reached = sorted(seat for each in (reach, *wider[reach]) for seat in seats[each])
        while any(rates_left[seat] for seat in seats[reach]):
            # Within a campaign, the first source that matches takes the request.
            first = {seat.flight: seat for seat in reversed(reached) if rates_left[seat]}
            streams.append(_Stream(min(rates_left[seat] for seat in first.values()), sorted(first.values())))
            for seat in first.values():
                rates_left[seat] -= streams[-1].rate
    return streams


def _groups(count: int, streams: list[_Stream]) -> Iterator[tuple[list[int], list[_Stream]]]:
    """The flights that streams join, and their streams."""
    groups = [{index} for index in range(count)]
    for stream in streams:
        joined = set[int]().union(*{id(groups[s.flight]): groups[s.flight] for s in stream.seats}.values())
        for index in joined:
            groups[index] = joined
    for group in {id(group): group for group in groups}.values():
        yield sorted(group), [stream for stream in streams if stream.seats[0].flight in group]


class _Shares(Generic[R]):
    """Who took the auctions that each source would have bid on. It starts from a split by pace."""

    def __init__(self, flights: Sequence[Flight[R]], streams: list[_Stream]) -> None:
        self._flights, self._streams = flights, streams
        self._taken: defaultdict[_Seat, defaultdict[int, float]] = defaultdict(lambda: defaultdict(float))
        self._counted: Counter[_Seat] = Counter()

    def count(self, seat: _Seat, winner: int, auctions: float) -> None:
        self._taken[seat][winner] += auctions
        self._counted[seat] += 1

    def _by_pace(self, seat: _Seat) -> defaultdict[int, float]:
        flights, shares = self._flights, defaultdict[int, float](float)
        for stream in (stream for stream in self._streams if seat in stream.seats):
            paces = {
                index: flights[index].campaign.budget / max(flights[index].schedule.flight_s, 1.0)
                for index, _ in stream.seats
                if index == seat.flight or _coincide(flights[index], flights[seat.flight])
            }
            scale = stream.rate / sum(paces.values())
            for index, pace in paces.items():
                shares[index] += scale * pace
        return shares

    def rivalry(self, index: int) -> Rivalry:
        flight, kept, lost = self._flights[index], {}, defaultdict[int, float](float)
        sources = flight.campaign.sources if has_law(flight.campaign) else ()
        for place, source in enumerate(sources):
            seat, rates = _Seat(index, place), defaultdict[int, float](float)
            taken, weight = self._taken[seat], self._counted[seat] / (self._counted[seat] + _PRIOR_AUCTIONS)
            for taker, rate in self._by_pace(seat).items():
                rates[taker] += (1 - weight) * rate
            for taker, auctions in taken.items():
                rates[taker] += weight * (source.rate or 0.0) * auctions / sum(taken.values())
            if rates.keys() - {index}:
                kept[source.id] = rates.pop(index) / (source.rate or inf)
                for taker, rate in rates.items():
                    lost[taker] += rate / sum(each.rate or 0.0 for each in sources)
        lost_to = {
            self._flights[taker].campaign.id: lost[taker] for taker in sorted(lost, key=lambda t: -lost[t])
        }
        unmeasured = [
            other.campaign.id
            for other in self._flights
            if other is not flight and _coincide(flight, other) and _is_unmeasured(flight, other)
        ]
        return Rivalry(kept, lost_to, unmeasured)


def _is_unmeasured(one: Flight[R], other: Flight[R]) -> bool:
    has_laws = has_law(one.campaign) and has_law(other.campaign)
    return any(
        a.meets(b) and not (has_laws and (a.is_within(b) or b.is_within(a)))
        for a in one.reaches
        for b in other.reaches
    )


class _Bidder:
    """One campaign in the contest, which pays and wins what each bid is expected to."""

    def __init__(self, flight: Flight[R]) -> None:
        self.schedule = flight.schedule
        self._campaign = campaign = as_linear(flight.campaign).model_copy(update={"policy": "fluid"})
        self._policy, self._pacer = fluid_policy(campaign), Pacer.of(campaign, flight.schedule)
        self.contender = Contender(self._pacer)
        self._kinds = [_kinds(source) for source in campaign.sources]
        self._day, self._day_left, self._impressions, self._rate = 0, inf, 0.0, 0.0

    def offer(self, now_s: float, source: int, floor_draw: float, rate_draw: float) -> Offer:
        campaign, pacer = self._campaign, self._pacer
        if campaign.daily_cap and self._day != (day := self.schedule.day(now_s)[0]):
            self._day, self._day_left = day, campaign.daily_cap
        budget_left = campaign.budget - pacer.position.spent
        pacer.update(now_s, self.schedule.time_left_s(now_s), budget_left, self._day_left)
        floors, rates = self._kinds[source]
        self._rate = rates[int(rate_draw * len(rates))]
        first_price = campaign.sources[source].auction == "first_price"
        floor_cpm = floors[int(floor_draw * len(floors))]
        return self.contender.offer(self._policy, source, self._rate, floor_cpm, first_price)

    def buy(self, offer: Offer, auctions: float) -> float:
        """Gives how many of the auctions it could afford."""
        position, cost = self._pacer.position, offer.cost_cpm / IMPRESSIONS_PER_CPM
        if cost:
            auctions = min(
                auctions, max(min(self._campaign.budget - position.spent, self._day_left), 0) / cost
            )
        position.spent += auctions * cost
        self._day_left -= auctions * cost
        self._impressions += auctions * offer.win_chance
        position.impressions = round(self._impressions)
        position.conversions_to_come += auctions * offer.win_chance * self._rate
        return auctions


def _kinds(source: Source) -> tuple[list[float], list[float]]:
    """Floors and conversion rates at evenly spaced quantiles."""

    def quantiles(bands: list[tuple[float, float]]) -> list[float]:
        values, shares = np.array(bands).T
        found: list[float] = values[shares.cumsum()[:-1].searchsorted((np.arange(200) + 0.5) / 200)].tolist()
        return found

    rates = [(rate, share) for rate, share, _ in conversion_bands(source)]
    return quantiles(sorted(floor_bands(source).items())), quantiles(rates)


def _contest(bidders: dict[int, _Bidder], streams: list[_Stream], shares: _Shares[R]) -> None:
    rates = np.cumsum([stream.rate for stream in streams])
    steps = _steps([bidder.schedule for bidder in bidders.values()])
    draws = np.arange(len(steps))[:, None] * _EVEN_STEPS % 1
    chosen = rates[:-1].searchsorted(draws[:, 0] * rates[-1], "right").tolist()
    for (start_s, end_s), stream, (_, floor_draw, rate_draw) in zip(
        steps, chosen, draws.tolist(), strict=True
    ):
        entries = []
        for seat in streams[stream].seats:
            bidder = bidders[seat.flight]
            if (traffic_s := bidder.schedule.time_left_s(start_s) - bidder.schedule.time_left_s(end_s)) > 0:
                offer = bidder.offer(start_s, seat.source, floor_draw, rate_draw)
                entries.append((seat, bidder, offer, traffic_s * float(rates[-1])))
        if (winner := award([(bidder.contender, offer) for _, bidder, offer, _ in entries])) is None:
            continue
        taker, bidder, offer, auctions = entries[winner]
        used = bidder.buy(offer, auctions) / auctions
        for seat, _, offer, auctions in entries:
            if offer.bid.price_cpm and used:
                shares.count(seat, taker.flight, used * auctions)


def _steps(schedules: list[Schedule]) -> list[tuple[float, float]]:
    """Stretches of time, one for each auction. Even the shortest flight gets its thousands."""
    parts = []
    for start_s, end_s in pairwise(sorted({edge for s in schedules for edge in (s.start_s, s.end_s)})):
        lengths_s = [s.end_s - s.start_s for s in schedules if s.start_s <= start_s < s.end_s]
        if lengths_s:
            parts.append((start_s, end_s, (end_s - start_s) / min(lengths_s), len(lengths_s)))
    auctions = min(_AUCTIONS_A_FLIGHT, _MOST_OFFERS / sum(share * flying for *_, share, flying in parts))
    return [
        step
        for start_s, end_s, share, _ in parts
        for step in pairwise(np.linspace(start_s, end_s, ceil(share * auctions) + 1).tolist())
    ]
