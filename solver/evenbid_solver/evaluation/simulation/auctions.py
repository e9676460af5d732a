"""The paper's market as a random process, and the rule that clears an auction."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.campaign import Campaign, ConversionBand, Source
from evenbid_solver.model.laws import Floats, make_law
from evenbid_solver.model.market import floor_laws
from evenbid_solver.model.schedule import Schedule, Span


class SimulatedAuction(NamedTuple):
    """One auction. A bidder may see the first six fields before it bids."""

    time_s: float
    time_left_s: float
    source: int
    conversion_rate: float | None
    """None where the source's requests carry no rate of their own."""
    floor_cpm: float
    first_price: bool
    to_beat_cpm: float
    """The least bid that wins: the best other bid, or the floor if that is higher."""
    most_paid_cpm: float
    """A winner pays the lesser of this and its bid. It is infinite at first price."""
    converts: bool
    value: float
    """α + νδ."""
    convert_chance: float
    """ν, whether or not the request says it."""

    def clear(self, bid_cpm: float) -> float | None:
        """The price that this bid pays, or None if it loses. A tie wins, and 0 is no bid."""
        if bid_cpm < self.to_beat_cpm or bid_cpm <= 0:
            return None
        return bid_cpm if bid_cpm < self.most_paid_cpm else self.most_paid_cpm


@dataclass(frozen=True)
class Auctions:
    """Auctions in order of time, as one array for each field of `SimulatedAuction`. An absent rate is NaN."""

    time_s: Floats
    time_left_s: Floats
    source: NDArray[np.intp]
    conversion_rate: Floats
    floor_cpm: Floats
    first_price: NDArray[np.bool_]
    to_beat_cpm: Floats
    most_paid_cpm: Floats
    converts: NDArray[np.bool_]
    value: Floats
    convert_chance: Floats

    def __len__(self) -> int:
        return len(self.time_s)

    def __iter__(self) -> Iterator[SimulatedAuction]:
        columns = {name: getattr(self, name).tolist() for name in SimulatedAuction._fields}
        columns["conversion_rate"] = [rate if rate == rate else None for rate in columns["conversion_rate"]]
        return map(SimulatedAuction._make, zip(*columns.values(), strict=True))

    def __getitem__(self, rows: slice | NDArray[np.bool_] | NDArray[np.intp]) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def clear(self, bids_cpm: ArrayLike) -> tuple[NDArray[np.bool_], Floats]:
        """`SimulatedAuction.clear` for all at once: which bids win, and what each pays (0 for a loss)."""
        bids = np.asarray(bids_cpm, dtype=float)
        won = (bids >= self.to_beat_cpm) & (bids > 0)
        return won, np.where(won, np.minimum(bids, self.most_paid_cpm), 0.0)


def _shares(weights: Sequence[float]) -> Floats:
    return np.asarray(np.array(weights) / sum(weights))


class _SourceDraws:
    def __init__(self, source: Source) -> None:
        if source.price is None:
            raise EvenbidError(f"source {source.id!r} has no rate and price to draw auctions from; give them")
        self.source = source
        bands = source.conversion_rates or (ConversionBand(conversion_rate=source.conversion_rate, share=1),)
        self._laws = [make_law(band.price or source.price) for band in bands]
        self._band_shares = _shares([band.share for band in bands])
        self._rates = np.array([band.conversion_rate for band in bands])
        self._floor_shares = _shares([band.share for band in source.floors] or [1.0])
        self._floors_cpm = np.maximum([band.floor for band in source.floors] or [0.0], source.floor)

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Floats, Floats]:
        """Conversion rates, floors, and the best other bids."""
        bands = rng.choice(len(self._laws), count, p=self._band_shares)
        prices_cpm = np.empty(count)
        for band, law in enumerate(self._laws):
            rows = np.flatnonzero(bands == band)
            prices_cpm[rows] = law.sample(rng, len(rows))
        floors_cpm = rng.choice(self._floors_cpm, count, p=self._floor_shares)
        for floor_cpm, spec in floor_laws(self.source).items():
            rows = np.flatnonzero(floors_cpm == floor_cpm)
            prices_cpm[rows] = make_law(spec).sample(rng, len(rows))
        return self._rates[bands], floors_cpm, prices_cpm


class AuctionGenerator:
    """Draws the auctions that a campaign's sources describe."""

    def __init__(self, campaign: Campaign) -> None:
        self._sources = [_SourceDraws(source) for source in campaign.sources]
        self._rates = [source.rate or 0.0 for source in campaign.sources]
        self.rate = sum(self._rates)
        """Auctions in a second of traffic time."""

    def flight(self, schedule: Schedule, rng: np.random.Generator, batch: int = 50_000) -> Iterator[Auctions]:
        """The flight's Poisson arrivals, following its traffic and hours, about `batch` at a time."""
        clock = WallClock(schedule)
        batches = int(self.rate * schedule.flight_s // batch) + 1
        step_s = schedule.flight_s / batches
        for later_batches in reversed(range(batches)):
            if count := rng.poisson(self.rate * step_s):
                time_left_s = (later_batches + 1 - np.sort(rng.random(count))) * step_s
                yield self.draw(rng, clock.instants_s(time_left_s), time_left_s)

    def whole_flight(self, schedule: Schedule, rng: np.random.Generator) -> Auctions:
        """The same in one piece, for a flight that fits in memory."""
        time_left_s = (
            1 - np.sort(rng.random(rng.poisson(self.rate * schedule.flight_s)))
        ) * schedule.flight_s
        return self.draw(rng, WallClock(schedule).instants_s(time_left_s), time_left_s)

    def draw(self, rng: np.random.Generator, time_s: Floats, time_left_s: Floats) -> Auctions:
        """One auction at each of these times."""
        count = len(time_s)
        sources = rng.choice(len(self._sources), count, p=_shares(self._rates))
        stated_rate, rate, floor_cpm, to_beat_cpm, most_paid_cpm, value = np.empty((6, count))
        first_price = np.empty(count, dtype=bool)
        for index, draws in enumerate(self._sources):
            source, rows = draws.source, np.flatnonzero(sources == index)
            rate[rows], floor_cpm[rows], others_cpm = draws.draw(rng, len(rows))
            stated_rate[rows] = rate[rows] if source.conversion_rates else np.nan
            first_price[rows] = source.auction == "first_price"
            to_beat_cpm[rows] = np.maximum(others_cpm, floor_cpm[rows])
            most_paid_cpm[rows] = np.maximum(to_beat_cpm[rows], source.soft_floor)
            value[rows] = source.impression_value + source.conversion_value * rate[rows]
        most_paid_cpm[first_price] = np.inf
        converts = rng.random(count) < rate
        return Auctions(
            time_s,
            time_left_s,
            sources,
            stated_rate,
            floor_cpm,
            first_price,
            to_beat_cpm,
            most_paid_cpm,
            converts,
            value,
            rate,
        )


class WallClock:
    """The inverse of `Schedule.time_left_s`, for arrays."""

    def __init__(self, schedule: Schedule) -> None:
        spans = [span for span in schedule.spans() if span.weight > 0] or [
            Span(schedule.start_s, schedule.end_s, 1.0)
        ]
        self._starts_s, ends_s, self._weights = np.array(spans).T
        self._lasts_s = np.nextafter(ends_s, -np.inf)
        lengths_s = (ends_s - self._starts_s) * self._weights
        self._before_s = lengths_s.cumsum() - lengths_s
        self._flight_s = schedule.flight_s

    def instants_s(self, time_left_s: Floats) -> Floats:
        elapsed_s = np.maximum(self._flight_s - time_left_s, 0)
        span = self._before_s.searchsorted(elapsed_s, side="right") - 1
        into_span_s = (elapsed_s - self._before_s[span]) / self._weights[span]
        return np.asarray(np.minimum(self._starts_s[span] + into_span_s, self._lasts_s[span]))
