"""A source's price laws, by groups of conversion rates and floors, as running sums over the price bins."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt
from typing import Self

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.estimation.censored import Observed
from evenbid_solver.estimation.learning import bins
from evenbid_solver.estimation.learning.estimate import MAX_SHIFT, outline, rescale, reshape
from evenbid_solver.estimation.learning.evidence import BidCounts
from evenbid_solver.model.campaign import Source
from evenbid_solver.model.law_specs import Cdf
from evenbid_solver.model.laws import Floats, make_law
from evenbid_solver.model.market import floor_bands, floor_edges, floor_laws

Indices = NDArray[np.intp]

_OCTAVE = bins.BINS_PER_OCTAVE
_NEARBY_BINS = _OCTAVE // 4
_DECISIVE_LOG_LIKELIHOOD = 8.0
_FLOOR_Z = 3.0
"""A floor gets a law of its own when its prices rank this many standard errors from the others'."""
_NO_FLOOR_LAWS = np.full(bins.FLOOR_BANDS, -1)


def _unpack(block: BidCounts) -> tuple[Indices, Indices, Indices]:
    """Kinds, bands and price bins."""
    keys = block.keys.astype(np.intp)
    return bins.kind_of(keys), (keys >> bins.PRICE_BITS) % bins.BANDS, keys & bins.PRICE_MASK


def _edges_cpm(low: int, high: int) -> Floats:
    return np.asarray(bins.edge_cpm(low) * 2.0 ** (np.arange(high - low) / _OCTAVE))


def _nearest(bands: Sequence[int]) -> Indices:
    return np.asarray(np.abs(np.arange(bins.BANDS)[:, None] - np.array(bands)).argmin(axis=1))


def _nearest_floor(floors_cpm: Sequence[float]) -> Indices:
    """For each band of floors, the place of the nearest of these, which rise."""
    middles = (np.arange(bins.FLOOR_BANDS) + 0.5) * 2**bins.FLOOR_BAND_BITS
    return np.asarray(np.searchsorted(floor_edges(floors_cpm), bins.edge_cpm(0) * 2 ** (middles / _OCTAVE)))


def _span(block: BidCounts) -> tuple[int, int]:
    """Bins that hold the observations, with room for the next bids to be well outside them."""
    places = _unpack(block)[2]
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
            group_of = _nearest([bins.value_band(band.conversion_rate) for band in bands])
        else:
            below = np.average(below, axis=0, weights=[band.share for band in bands] or None)[None]
            group_of = np.zeros(bins.BANDS, np.intp)
        if not own_laws:
            return cls(low, below, group_of, _NO_FLOOR_LAWS)
        floors_cpm, rows = (
            sorted(floor_bands(source)),
            {floor: row for row, floor in enumerate(own_laws, len(below))},
        )
        floor_group_of = np.array([rows.get(floor, -1) for floor in floors_cpm])[_nearest_floor(floors_cpm)]
        below = np.vstack([below, *(make_law(spec).cdf(edges) for spec in own_laws.values())])
        return cls(low, below, group_of, floor_group_of)

    @classmethod
    def fitted(
        cls,
        prior: Source,
        block: BidCounts,
        groups: Sequence[Sequence[int]],
        floors_cpm: Sequence[float] = (),
    ) -> Self:
        """Each group's law leans on that of all groups together, and that on the configured one.

        Those of `floors_cpm` whose prices stand out get laws of their own, which lean on that of the rest.
        """
        low, high = _span(block)
        stated = cls.stated(prior, low - MAX_SHIFT, high + MAX_SHIFT)
        curves = cls._by_value(stated, block, groups, low, high)
        if len(floors_cpm) < 2:
            return curves
        nearest = _nearest_floor(floors_cpm)
        places = nearest[block.keys >> bins.FLOOR_SHIFT]
        stated_groups = stated.floor_group_of[
            [bins.price_bin(each) >> bins.FLOOR_BAND_BITS for each in floors_cpm]
        ]
        apart = [place for place, group in enumerate(stated_groups) if group >= 0]
        # Taking one floor out changes the law of the rest, and may show that another differs too.
        for _ in range(2):
            scores = [curves.score(block.part(places == place)) for place in range(len(floors_cpm))]
            unlike = [
                place for place, (score, var) in enumerate(scores) if score**2 > _FLOOR_Z**2 * (var + 1)
            ]
            if not (found := set(unlike) - set(apart)):
                break
            apart += sorted(found)
            curves = cls._by_value(stated, block.part(~np.isin(places, apart)), groups, low, high)
        rest = np.pad(curves.below.mean(axis=0), MAX_SHIFT, mode="edge")
        rows, floor_groups = list(curves.below), np.full(len(floors_cpm), -1)
        for place in apart:
            own = block.part(places == place)
            seen = _observed(own, low, high, np.zeros(bins.BANDS, np.intp))[0]
            below = stated.below[stated_groups[place]] if stated_groups[place] >= 0 else rest
            floor_groups[place] = len(rows)
            rows.append(_posterior(below, seen, floors_cpm[place] > 0))
        return cls(low, np.array(rows), curves.group_of, floor_groups[nearest])

    @classmethod
    def _by_value(
        cls, stated: Self, block: BidCounts, groups: Sequence[Sequence[int]], low: int, high: int
    ) -> Self:
        members = [(band, group) for group, bands in enumerate(groups) for band in bands]
        group_of = np.array([group for _, group in members])[_nearest([band for band, _ in members])]
        seen = _observed(block, low, high, group_of)
        if stated.group_of.any():
            priors = [stated.below[stated.group_of[list(bands)]].mean(axis=0) for bands in groups]
        elif len(groups) > 1:
            pooled = _posterior(stated.below[0], seen.sum(axis=0))
            priors = [np.pad(pooled, MAX_SHIFT, constant_values=(0, 1))] * len(groups)
        else:
            priors = [stated.below[0]]
        below = np.array([_posterior(*pair) for pair in zip(priors, seen, strict=True)])
        return cls(low, below, group_of, _NO_FLOOR_LAWS)

    def _groups(self, block: BidCounts) -> Indices:
        by_floor = self.floor_group_of[block.keys >> bins.FLOOR_SHIFT]
        return np.where(by_floor >= 0, by_floor, self.group_of[_unpack(block)[1]])

    def floor_group(self, floor_cpm: float) -> int:
        return int(self.floor_group_of[bins.price_bin(floor_cpm) >> bins.FLOOR_BAND_BITS])

    def _places(self, price_bins: Indices) -> Indices:
        return np.clip(price_bins - self.low, 0, self.below.shape[1] - 1)

    def score(self, block: BidCounts) -> tuple[float, float]:
        """Peto and Peto's rank score, which is 0 on average if these laws hold, and its variance."""
        kinds, _, price_bins = _unpack(block)
        groups, places = self._groups(block), self._places(price_bins)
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
        kinds, _, price_bins = _unpack(block)
        count = len(other.below)
        pairs, rows = np.unique(self._groups(block) * count + other._groups(block), return_inverse=True)
        mine, theirs = self.below[pairs // count], other.below[pairs % count]
        # Under the lowest bid of a floor's group lie only prices that no bid could meet.
        lowest = np.full(len(pairs), self.below.shape[1])
        np.minimum.at(lowest, rows, self._places(price_bins))
        is_met = np.arange(self.below.shape[1]) >= (lowest * (pairs // count > self.group_of.max()))[:, None]
        worst = np.maximum.accumulate(np.abs(mine - theirs) * is_met, axis=1)
        # A known price does not show the bid. Where every price is known, those of the wins come nearest.
        weights = block.counts * (kinds != bins.LOST_AT) * (kinds != bins.WON_AT)
        if weights.sum() < 0.5 * block.bids:
            weights = block.counts * np.where(kinds == bins.LOST_AT, 1e-6, 1.0)
        cells = rows, self._places(price_bins + _NEARBY_BINS)
        return float(weights @ worst[cells] / (weights @ np.maximum(mine, theirs)[cells]))

    def explains_no_better(self, stated: Source, block: BidCounts) -> bool:
        """Whether a source's laws explain about as well which bids won, where that is most of what is known.

        Such bids test a law only at their own prices. In between, a gap is just this fit's uncertainty.
        """
        kinds, _, price_bins = _unpack(block)
        won, lost = kinds == bins.WON_AT_MOST, kinds <= bins.LOST_ABOVE
        if block.counts @ won <= block.counts @ ~(won | lost):
            return False
        likelihoods = []
        for curves in (self, self.stated(stated, self.low, self.low + self.below.shape[1])):
            chances = curves.below[curves._groups(block), self._places(price_bins)].clip(1e-3, 1 - 1e-3)
            likelihoods.append(block.counts @ (won * np.log(chances) + lost * np.log1p(-chances)))
        return bool(likelihoods[0] - likelihoods[1] < _DECISIVE_LOG_LIKELIHOOD * sqrt(len(self.below)))

    def laws(self) -> list[Cdf]:
        """One for each group."""
        prices = np.concatenate([[0.0], _edges_cpm(self.low, self.low + self.below.shape[1])])
        laws = []
        for below in self.below:
            cumulative = np.concatenate([[0.0], below[:-1].clip(0, 1), [1.0]])
            kept = outline(cumulative, prices)
            laws.append(Cdf(prices=prices[kept].tolist(), probabilities=cumulative[kept].tolist()))
        return laws


def expected_wins(source: Source, block: BidCounts) -> float:
    """How many of a block's unanswered bids should have won, by the source's laws."""
    if source.price is None:
        return 0.0
    curves = Curves.stated(source, *_span(block))
    kinds, _, price_bins = _unpack(block)
    chances = curves.below[curves._groups(block), np.maximum(price_bins - curves.low, 0)]
    return float((block.counts * (kinds == bins.UNANSWERED)) @ chances)


def _observed(block: BidCounts, low: int, high: int, group_of: Indices) -> Floats:
    """The three rows of `Observed` for each group."""
    kinds, bands, price_bins = _unpack(block)
    counts = np.zeros((bins.WON_JUST_ABOVE + 1, group_of.max() + 1, high - low))
    np.add.at(counts, (kinds, group_of[bands], np.maximum(price_bins - low, 0)), block.counts)
    above = counts[bins.UNANSWERED] + counts[bins.LOST_ABOVE]
    # A win in a bin that the bid only partly covered may count as exact only where the losses in that
    # bin do. Otherwise the bin would seem to hold no price that the bid lost to.
    told = counts[bins.LOST_AT].sum() / (counts[bins.LOST_AT].sum() + above.sum() + 1e-9)
    partly = counts[bins.WON_JUST_ABOVE]
    exact = counts[bins.WON_AT] + counts[bins.LOST_AT] + told * np.roll(partly, 1, axis=1)
    return np.stack([exact, counts[bins.WON_AT_MOST], above + (1 - told) * partly], axis=1)


def _posterior(prior_below: Floats, seen: Floats, has_floor: bool = False) -> Floats:
    masses = reshape(rescale(prior_below, Observed(*seen), has_floor), Observed(*seen))
    return np.asarray(masses.cumsum() / masses.sum())
