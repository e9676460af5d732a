"""A source's price laws, one for each group of conversion rates, as running sums over the price bins."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import sqrt
from typing import Self

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.estimation.learning import bins
from evenbid_solver.estimation.learning.estimate import MAX_SHIFT, Floats, Observed, outline, rescale, reshape
from evenbid_solver.estimation.learning.evidence import BidCounts
from evenbid_solver.model.campaign import Source
from evenbid_solver.model.law_specs import Cdf
from evenbid_solver.model.laws import make_law

Indices = NDArray[np.intp]

_OCTAVE = bins.BINS_PER_OCTAVE
_NEARBY_BINS = _OCTAVE // 4
_DECISIVE_LOG_LIKELIHOOD = 8.0


def _unpack(block: BidCounts) -> tuple[Indices, Indices, Indices]:
    """Kinds, bands and price bins."""
    keys = block.keys.astype(np.intp)
    return keys >> bins.KIND_SHIFT, (keys >> bins.PRICE_BITS) % bins.BANDS, keys & bins.PRICE_MASK


def _edges_cpm(low: int, high: int) -> Floats:
    return np.asarray(bins.edge_cpm(low) * 2.0 ** (np.arange(high - low) / _OCTAVE))


def _nearest(bands: Sequence[int]) -> Indices:
    return np.asarray(np.abs(np.arange(bins.BANDS)[:, None] - np.array(bands)).argmin(axis=1))


def _span(block: BidCounts) -> tuple[int, int]:
    """Bins that hold the observations, with room for the next bids to be well outside them."""
    places = _unpack(block)[2]
    high = int(places.max()) + 3 * _OCTAVE
    lowest = int(places.min(initial=places.max(), where=places > 0))
    return max(lowest - 2 * _OCTAVE, high - 40 * _OCTAVE), high


@dataclass(frozen=True, slots=True)
class Curves:
    """`below[group_of[band], bin − low]` is the chance of a price in that bin or under it."""

    low: int
    below: Floats
    group_of: Indices

    @classmethod
    def stated(cls, source: Source, low: int, high: int) -> Self:
        """What a source's own laws say."""
        bands = source.conversion_rates
        specs = [band.price or source.price for band in bands] or [source.price]
        edges = _edges_cpm(low, high) * (1 + 1e-4)
        by_spec = {spec: make_law(spec).cdf(edges) for spec in set(specs) if spec is not None}
        below = np.array([by_spec[spec] for spec in specs if spec is not None])
        if len(by_spec) > 1 and source.conversion_value:
            return cls(low, below, _nearest([bins.value_band(band.conversion_rate) for band in bands]))
        mixed = np.average(below, axis=0, weights=[band.share for band in bands] or None)
        return cls(low, mixed[None], np.zeros(bins.BANDS, np.intp))

    @classmethod
    def fitted(cls, prior: Source, block: BidCounts, groups: Sequence[Sequence[int]]) -> Self:
        """Each group's law leans on that of all groups together, and that on the configured one."""
        low, high = _span(block)
        stated = cls.stated(prior, low - MAX_SHIFT, high + MAX_SHIFT)
        members = [(band, group) for group, bands in enumerate(groups) for band in bands]
        group_of = np.array([group for _, group in members])[_nearest([band for band, _ in members])]
        seen = _observed(block, low, high, group_of)
        if len(stated.below) > 1:
            priors = [stated.below[stated.group_of[list(bands)]].mean(axis=0) for bands in groups]
        elif len(groups) > 1:
            pooled = _posterior(stated.below[0], seen.sum(axis=0))
            priors = [np.pad(pooled, MAX_SHIFT, constant_values=(0, 1))] * len(groups)
        else:
            priors = [stated.below[0]]
        return cls(low, np.array([_posterior(*pair) for pair in zip(priors, seen, strict=True)]), group_of)

    def _places(self, price_bins: Indices) -> Indices:
        return np.clip(price_bins - self.low, 0, self.below.shape[1] - 1)

    def score(self, block: BidCounts) -> tuple[float, float]:
        """Peto and Peto's rank score, which is 0 on average if these laws hold, and its variance."""
        kinds, bands, price_bins = _unpack(block)
        groups, places = self.group_of[bands], self._places(price_bins)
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
        kinds, bands, price_bins = _unpack(block)
        used, rows = np.unique(bands, return_inverse=True)
        mine, theirs = self.below[self.group_of[used]], other.below[other.group_of[used]]
        worst = np.maximum.accumulate(np.abs(mine - theirs), axis=1)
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
        kinds, bands, price_bins = _unpack(block)
        won, lost = kinds == bins.WON_AT_MOST, kinds <= bins.LOST_ABOVE
        if block.counts @ won <= block.counts @ ~(won | lost):
            return False
        likelihoods = []
        for curves in (self, self.stated(stated, self.low, self.low + self.below.shape[1])):
            chances = curves.below[curves.group_of[bands], self._places(price_bins)].clip(1e-3, 1 - 1e-3)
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
    curves = Curves.stated(source, *_span(block))
    kinds, bands, price_bins = _unpack(block)
    chances = curves.below[curves.group_of[bands], np.maximum(price_bins - curves.low, 0)]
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


def _posterior(prior_below: Floats, seen: Floats) -> Floats:
    masses = reshape(rescale(prior_below, Observed(*seen)), Observed(*seen))
    return np.asarray(masses.cumsum() / masses.sum())
