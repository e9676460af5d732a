"""A source's price laws, by groups of conversion rates and floors, as running sums over the price bins."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt
from typing import Self

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.estimation.learning import bins
from evenbid_solver.estimation.learning.estimate import outline
from evenbid_solver.estimation.learning.evidence import BidCounts
from evenbid_solver.model.campaign import Source
from evenbid_solver.model.law_specs import Cdf
from evenbid_solver.model.laws import Floats, make_law
from evenbid_solver.model.market import floor_bands, floor_edges, floor_laws

Indices = NDArray[np.intp]

_OCTAVE = bins.BINS_PER_OCTAVE
_NEARBY_BINS = _OCTAVE // 4
_DECISIVE_LOG_LIKELIHOOD = 8.0
_NO_FLOOR_LAWS = np.full(bins.FLOOR_BANDS, -1)


def unpack(block: BidCounts) -> tuple[Indices, Indices, Indices]:
    """Kinds, bands and price bins."""
    keys = block.keys.astype(np.intp)
    return bins.kind_of(keys), (keys >> bins.PRICE_BITS) % bins.BANDS, keys & bins.PRICE_MASK


def _edges_cpm(low: int, high: int) -> Floats:
    return np.asarray(bins.edge_cpm(low) * 2.0 ** (np.arange(high - low) / _OCTAVE))


def nearest_band(bands: Sequence[int]) -> Indices:
    return np.asarray(np.abs(np.arange(bins.BANDS)[:, None] - np.array(bands)).argmin(axis=1))


def nearest_floor(floors_cpm: Sequence[float]) -> Indices:
    """For each band of floors, the place of the nearest of these, which rise."""
    middles = (np.arange(bins.FLOOR_BANDS) + 0.5) * 2**bins.FLOOR_BAND_BITS
    return np.asarray(np.searchsorted(floor_edges(floors_cpm), bins.edge_cpm(0) * 2 ** (middles / _OCTAVE)))


def span(block: BidCounts) -> tuple[int, int]:
    """Bins that hold the observations, with room for the next bids to be well outside them."""
    places = unpack(block)[2]
    high = int(places.max()) + 3 * _OCTAVE
    lowest = int(places.min(initial=places.max(), where=places > 0))
    return max(lowest - 2 * _OCTAVE, high - 40 * _OCTAVE), high


@dataclass(frozen=True, slots=True)
class Curves:
    """`below[group, bin − low]` is the chance of a price in that bin or under it.

    A bid's group is `floor_group_of[floor band]`, or `group_of[band]` where that is −1.
    """

    low: int
    below: Floats
    group_of: Indices
    floor_group_of: Indices

    @classmethod
    def stated(cls, source: Source, low: int, high: int) -> Self:
        """What a source's own laws say."""
        bands, own_laws = source.conversion_rates, floor_laws(source)
        specs = [band.price or source.price for band in bands] or [source.price]
        edges = _edges_cpm(low, high) * (1 + 1e-4)
        by_spec = {spec: make_law(spec).cdf(edges) for spec in set(specs) if spec is not None}
        below = np.array([by_spec[spec] for spec in specs if spec is not None])
        if len(by_spec) > 1 and source.conversion_value:
            group_of = nearest_band([bins.value_band(band.conversion_rate) for band in bands])
        else:
            below = np.average(below, axis=0, weights=[band.share for band in bands] or None)[None]
            group_of = np.zeros(bins.BANDS, np.intp)
        if not own_laws:
            return cls(low, below, group_of, _NO_FLOOR_LAWS)
        floors_cpm, rows = (
            sorted(floor_bands(source)),
            {floor: row for row, floor in enumerate(own_laws, len(below))},
        )
        floor_group_of = np.array([rows.get(floor, -1) for floor in floors_cpm])[nearest_floor(floors_cpm)]
        below = np.vstack([below, *(make_law(spec).cdf(edges) for spec in own_laws.values())])
        return cls(low, below, group_of, floor_group_of)

    @property
    def size(self) -> int:
        """About how many laws are fitted freely. Where there are more, they lean on each other."""
        return min(len(self.below), 6)

    def groups(self, block: BidCounts) -> Indices:
        by_floor = self.floor_group_of[block.keys >> bins.FLOOR_SHIFT]
        return np.where(by_floor >= 0, by_floor, self.group_of[unpack(block)[1]])

    def floor_group(self, floor_cpm: float) -> int:
        return int(self.floor_group_of[bins.price_bin(floor_cpm) >> bins.FLOOR_BAND_BITS])

    def places(self, price_bins: Indices) -> Indices:
        return np.clip(price_bins - self.low, 0, self.below.shape[1] - 1)

    def score(self, block: BidCounts) -> tuple[float, float]:
        """Peto and Peto's rank score, which is 0 on average if these laws hold, and its variance."""
        kinds, _, price_bins = unpack(block)
        groups, places = self.groups(block), self.places(price_bins)
        top = self.below[groups, places]
        under = np.where(places > 0, self.below[groups, places - 1], 0.0)
        is_exact, is_at_most = (kinds == bins.WON_AT) | (kinds == bins.LOST_AT), kinds == bins.WON_AT_MOST
        ranks = np.where(is_exact, top + under - 1, np.where(is_at_most, top - 1, top))
        # The scores' own squares miss the variance of the wins that should have come and did not.
        variances = np.where(is_exact, ranks**2, np.maximum(ranks**2, top * (1 - top)))
        return float(block.counts @ ranks), float(block.counts @ variances)

    def gap(self, stated: Source, block: BidCounts) -> float:
        """How far a source's laws are from these, up to a little above the bids made, as a share of wins."""
        other = self.stated(stated, self.low, self.low + self.below.shape[1])
        kinds, _, price_bins = unpack(block)
        count = len(other.below)
        pairs, rows = np.unique(self.groups(block) * count + other.groups(block), return_inverse=True)
        mine, theirs = self.below[pairs // count], other.below[pairs % count]
        # Under the lowest bid of a floor's group lie only prices that no bid could meet.
        lowest = np.full(len(pairs), self.below.shape[1])
        np.minimum.at(lowest, rows, self.places(price_bins))
        is_met = np.arange(self.below.shape[1]) >= (lowest * (pairs // count > self.group_of.max()))[:, None]
        worst = np.maximum.accumulate(np.abs(mine - theirs) * is_met, axis=1)
        # A known price does not show the bid. Where every price is known, those of the wins come nearest.
        weights = block.counts * (kinds != bins.LOST_AT) * (kinds != bins.WON_AT)
        if weights.sum() < 0.5 * block.bids:
            weights = block.counts * np.where(kinds == bins.LOST_AT, 1e-6, 1.0)
        cells = rows, self.places(price_bins + _NEARBY_BINS)
        return float(weights @ worst[cells] / (weights @ np.maximum(mine, theirs)[cells]))

    def explains_no_better(self, stated: Source, block: BidCounts) -> bool:
        """Whether a source's laws explain about as well which bids won, where that is most of what is known.

        Such bids test a law only at their own prices. In between, a gap is just this fit's uncertainty.
        """
        kinds, _, price_bins = unpack(block)
        won, lost = kinds == bins.WON_AT_MOST, kinds <= bins.LOST_ABOVE
        if block.counts @ won <= block.counts @ ~(won | lost):
            return False
        likelihoods = []
        for curves in (self, self.stated(stated, self.low, self.low + self.below.shape[1])):
            chances = curves.below[curves.groups(block), self.places(price_bins)].clip(1e-3, 1 - 1e-3)
            likelihoods.append(block.counts @ (won * np.log(chances) + lost * np.log1p(-chances)))
        return bool(likelihoods[0] - likelihoods[1] < _DECISIVE_LOG_LIKELIHOOD * sqrt(self.size))

    def laws(self) -> list[Cdf]:
        """One for each group."""
        prices = np.concatenate([[0.0], _edges_cpm(self.low, self.low + self.below.shape[1])])
        laws = []
        for below in self.below:
            cumulative = np.concatenate([[0.0], below[:-1].clip(0, 1), [1.0]])
            kept = outline(cumulative, prices)
            laws.append(Cdf(prices=prices[kept].tolist(), probabilities=cumulative[kept].tolist()))
        return laws


def expected_wins(source: Source, block: BidCounts, every_bid: bool = False) -> float:
    """How many of a block's unanswered bids, or of all, should have won by the source's laws."""
    if source.price is None:
        return 0.0
    curves = Curves.stated(source, *span(block))
    kinds, _, price_bins = unpack(block)
    chances = curves.below[curves.groups(block), np.maximum(price_bins - curves.low, 0)]
    if not every_bid:
        return float((block.counts * (kinds == bins.UNANSWERED)) @ chances)
    # A known price does not show the bid, so the others stand for it; or failing those, the lowest one lost.
    shows_bid = (kinds != bins.WON_AT) & (kinds != bins.LOST_AT)
    if block.counts @ shows_bid:
        return block.bids * float(np.average(chances, weights=block.counts * shows_bid))
    return block.bids * float(chances[kinds == bins.LOST_AT].min(initial=1.0) if not block.wins else 0.0)
