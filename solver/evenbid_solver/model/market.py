"""A campaign's market as the equations see it: a mix of auctions, with all money in CPM.

Time is n, the expected number of auctions left, so only the sources' shares of the total rate matter.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.campaign import Campaign, ConversionBand, FloorBand, Source
from evenbid_solver.model.law_specs import LawSpec
from evenbid_solver.model.laws import Floats, Law, make_law
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.model.schedule import longest_flight_s


@dataclass(frozen=True)
class MarketSegment:
    """Auctions that are all alike: one source, at one conversion rate and one floor."""

    source: int
    share: float
    value: float
    """What a win is worth: α + νδ."""
    conversion_rate: float
    law: Law
    floor: float
    soft_floor: float
    """A winning bid under this pays itself. It is infinite at first price."""

    def outcome(self, bid_cpm: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """The chance of a win, and the mean and mean square of the payment, a loss paying 0."""
        bid = np.asarray(bid_cpm, dtype=float)
        chance, paid, paid_squared = self.law.moments(bid)
        least = np.minimum(bid, max(self.floor, self.soft_floor))
        chance_under, paid_under, squared_under = self.law.moments(least)
        valid = bid >= self.floor
        return (
            valid * chance,
            valid * (paid - paid_under + least * chance_under),
            valid * (paid_squared - squared_under + least**2 * chance_under),
        )


def total_rate(campaign: Campaign) -> float:
    """Auctions a second, over all sources."""
    return sum(source.rate or 0.0 for source in campaign.sources)


def penalty_cpm(campaign: Campaign) -> float | None:
    """The paper's K, for money counted in CPM."""
    return campaign.overspend_penalty and campaign.overspend_penalty / IMPRESSIONS_PER_CPM**2


def conversion_bands(source: Source) -> list[tuple[float, float, LawSpec | None]]:
    """Conversion rate, share of the source and price law, by rising rate."""
    if not source.conversion_rates:
        return [(source.conversion_rate, 1.0, source.price)]
    total = sum(band.share for band in source.conversion_rates)
    bands = sorted(source.conversion_rates, key=lambda band: band.conversion_rate)
    return [(band.conversion_rate, band.share / total, band.price or source.price) for band in bands]


def floor_bands(source: Source) -> dict[float, float]:
    """The share of the source at each floor."""
    total = sum(band.share for band in source.floors)
    shares: dict[float, float] = {}
    for band in source.floors:
        floor = max(band.floor, source.floor)
        shares[floor] = shares.get(floor, 0.0) + band.share / total
    return shares or {source.floor: 1.0}


def floor_laws(source: Source) -> dict[float, LawSpec]:
    """The floors, as `floor_bands` gives them, that have a price law of their own."""
    return {max(band.floor, source.floor): band.price for band in source.floors if band.price}


def bands_without_laws(source: Source) -> dict[str, tuple[FloorBand | ConversionBand, ...]]:
    """The keys of a source that must change with its price law, which bands' own laws would outrank."""
    return {
        key: tuple(band.model_copy(update={"price": None}) for band in bands)
        for key, bands in (("floors", source.floors), ("conversion_rates", source.conversion_rates))
        if any(band.price for band in bands)
    }


def floor_edges(floors_cpm: Iterable[float]) -> list[float]:
    """Where a request's floor passes from one of these rising floors to the next."""
    return [(math.sqrt(low) + math.sqrt(high)) ** 2 / 4 for low, high in pairwise(floors_cpm)]


class Market:
    """The segments in which a campaign can win something of value."""

    def __init__(self, campaign: Campaign) -> None:
        self.max_bid = campaign.max_bid
        self.penalty = penalty_cpm(campaign)
        self.rate = total_rate(campaign)
        self._laws: dict[LawSpec, Law] = {}
        self.segments = [
            segment
            for index, source in enumerate(campaign.sources)
            if source.rate
            for segment in self._split(index, source, source.rate / self.rate)
            if segment.value > 0 and segment.floor <= self.max_bid and segment.law.cdf(self.max_bid) > 1e-30
        ]

    def law(self, spec: LawSpec | None) -> Law:
        if spec is None:
            raise EvenbidError("a source has no rate and price, so there is no market to solve; give both")
        if spec not in self._laws:
            self._laws[spec] = make_law(spec)
        return self._laws[spec]

    def _split(self, index: int, source: Source, share: float) -> list[MarketSegment]:
        pays_its_bid = source.auction == "first_price" or source.soft_floor > self.max_bid
        own_laws = floor_laws(source)
        return [
            MarketSegment(
                source=index,
                share=share * band_share * floor_share,
                value=source.impression_value + conversion_rate * source.conversion_value,
                conversion_rate=conversion_rate,
                law=self.law(own_laws.get(floor, spec)),
                floor=floor,
                soft_floor=math.inf if pays_its_bid else source.soft_floor,
            )
            for conversion_rate, band_share, spec in conversion_bands(source)
            for floor, floor_share in floor_bands(source).items()
        ]

    def payment_sizes(self) -> tuple[float, float]:
        """The mean price of a win at `max_bid`; and the same, or more if a few costly ones cost the most."""
        chance = paid = squared = 0.0
        for segment in self.segments:
            own_chance, own_paid, own_squared = map(float, segment.law.moments(self.max_bid))
            least = max(segment.floor, segment.soft_floor if segment.soft_floor < math.inf else 0.0)
            chance += segment.share * own_chance
            paid += segment.share * max(own_paid, least * own_chance)
            squared += segment.share * own_squared
        if not paid:
            return self.max_bid, self.max_bid
        return paid / chance, max(paid / chance, squared / paid / 2)


def flight_auctions(campaign: Campaign) -> float:
    """The most auctions that the flight can expect, whenever it starts."""
    return longest_flight_s(campaign) * total_rate(campaign)
