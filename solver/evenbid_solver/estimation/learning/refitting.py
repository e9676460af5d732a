"""From a source's settled bids to its price laws, and which floors need a law of their own."""

from collections.abc import Sequence

import numpy as np

from evenbid_solver.estimation.censored import Observed
from evenbid_solver.estimation.learning import bins
from evenbid_solver.estimation.learning.curves import Curves, nearest_band, nearest_floor, span, unpack
from evenbid_solver.estimation.learning.estimate import MAX_SHIFT, rescale, reshape
from evenbid_solver.estimation.learning.evidence import BidCounts
from evenbid_solver.estimation.learning.smoothing import smooth_correction
from evenbid_solver.model.campaign import Source
from evenbid_solver.model.laws import Floats

_FLOOR_Z = 3.0
"""A floor gets a law of its own when its prices rank this many standard errors from the others'."""
_MOST_SHOWN_SHARE = 0.1
"""With fewer exact prices than this for each win that hid its own, the laws get a smooth correction."""
_CORRELATED_BANDS = 4.0
_ATOM_SHARE = 0.015
_NATS_A_RESCALING = 2.5
_SMOOTHED_AUCTIONS = 4000.0


def fit_curves(
    prior: Source,
    block: BidCounts,
    earlier: BidCounts | None,
    groups: Sequence[Sequence[int]],
    floors_cpm: Sequence[float],
) -> Curves:
    """A law for each group of conversion rates, and for each of the rising floors whose prices stand out.

    `earlier` are bids from before the market last changed, which still say something of a law's shape.
    """
    low, high = span(block)
    stated = Curves.stated(prior, low - MAX_SHIFT, high + MAX_SHIFT)
    members = [(band, group) for group, bands in enumerate(groups) for band in bands]
    group_of = np.array([group for _, group in members])[nearest_band([band for band, _ in members])]
    by_value = [_stated_law(prior, stated, bands) for bands in groups]
    middles = np.array([np.median(bands) for bands in groups])
    distances = np.abs(middles[:, None] - middles)
    nearest = nearest_floor(floors_cpm)

    def fitted(apart: list[int]) -> Curves:
        rows = np.full(max(len(floors_cpm), 1), -1)
        rows[apart] = len(groups) + np.arange(len(apart))
        layout = Curves(low, np.empty((len(groups) + len(apart), high - low)), group_of, rows[nearest])
        stated_rows = [stated.floor_group(floors_cpm[place]) for place in apart]
        priors = [*by_value, *(stated.below[row] if row >= 0 else None for row in stated_rows)]
        has_floor = [False] * len(groups) + [floors_cpm[place] > 0 for place in apart]
        seen = np.array(
            [_observed(each, layout) for each in (block, earlier or block.part(block.counts < 0))]
        )
        correlation = np.eye(len(priors))
        correlation[: len(groups), : len(groups)] = np.exp(-distances / _CORRELATED_BANDS)
        layout.below[:] = _laws(
            priors, has_floor, seen, correlation, len(groups) > 1 and not stated.group_of.any()
        )
        return layout

    apart = [place for place, floor_cpm in enumerate(floors_cpm) if stated.floor_group(floor_cpm) >= 0]
    curves = fitted(apart)
    places = nearest[block.keys >> bins.FLOOR_SHIFT]
    # Taking one floor out changes the law of the rest, and may show that another differs too.
    for _ in range(3 if len(floors_cpm) > 1 else 0):
        scores = {place: curves.score(block.part(places == place)) for place in range(len(floors_cpm))}
        errors = {place: score / np.sqrt(variance + 1) for place, (score, variance) in scores.items()}
        unlike = [place for place, z in errors.items() if abs(z) > _FLOOR_Z and place not in apart]
        # Floors that are cheap to win make the others seem expensive, so they go first.
        if not (found := [place for place in unlike if errors[place] < 0] or unlike):
            break
        curves = fitted(apart := apart + found)
    return curves


def _stated_law(prior: Source, stated: Curves, bands: Sequence[int]) -> Floats:
    """A band between two stated conversion rates has some auctions like each, so it mixes their laws."""
    if not stated.group_of.any():
        return np.asarray(stated.below[0])
    rates = np.array([band.conversion_rate for band in prior.conversion_rates])
    order = rates.argsort()
    middles = 2.0 ** ((np.array(bands) + 1.5 - bins.BANDS) / bins.BANDS_PER_OCTAVE)
    weights = [np.interp(middles, rates[order], order == row).mean() for row in range(len(rates))]
    return np.asarray(weights @ stated.below[: len(rates)])


def _laws(
    priors: list[Floats | None], has_floor: list[bool], seen: Floats, correlation: Floats, pool: bool
) -> Floats:
    """F for each group. `seen` is shaped (2, groups, 3, bins): since the last change, and before it.

    Priors have `MAX_SHIFT` more bins at each end. A floor with none takes the mean of the other groups' laws.
    `pool` says that those groups have one prior, which all their evidence together should correct first.
    """
    now = [Observed(*rows) for rows in seen[0]]
    exact, at_most, _ = seen[0].sum(axis=(0, 2))
    is_hidden = exact < _MOST_SHOWN_SHARE * at_most
    rest = np.mean([prior for prior in priors if prior is not None], axis=0)
    if pool:
        pooled = Observed(*seen[0][~np.array(has_floor)].sum(axis=0))
        masses = rescale(next(prior for prior in priors if prior is not None), pooled)
        shared = (masses if is_hidden else reshape(masses, pooled)).cumsum()

    rescaled: list[Floats] = []
    for prior, own, floored in zip(priors, now, has_floor, strict=True):
        if pool and not floored:
            if is_hidden:
                rescaled.append(shared)
                continue
            prior = _widened(shared)
        elif prior is None:
            prior = _widened(np.mean(rescaled[: max(has_floor.index(floored), 1)], axis=0))
        masses = rescale(prior, own, floored, may_shift=not (floored and is_hidden))
        rescaled.append((masses if is_hidden else reshape(masses, own)).cumsum())
    if not is_hidden:
        return np.array([row / row[-1] for row in rescaled])

    # A shift moves a law's atoms, so it must then explain the wins much better than the correction alone.
    in_place = [
        rescale(rest if prior is None else prior, own, floored, may_shift=False).cumsum()
        for prior, own, floored in zip(priors, now, has_floor, strict=True)
    ]
    won, lost = seen[:, :, 0] + seen[:, :, 1], seen[:, :, 2]
    kept, kept_nats = smooth_correction(np.array(in_place), won, lost, correlation)
    moved, moved_nats = smooth_correction(np.array(rescaled), won, lost, correlation)
    has_atoms = np.diff(rest).max() > _ATOM_SHARE
    handicap = _NATS_A_RESCALING * ((1 if pool else has_floor.count(False)) if has_atoms else -1)
    best = moved if moved_nats > kept_nats + handicap else kept
    shapes = np.maximum(np.diff(best[:, :-1], prepend=0, append=1), 1e-9)
    return np.array([reshape(*pair, _SMOOTHED_AUCTIONS).cumsum() for pair in zip(shapes, now, strict=True)])


def _widened(below: Floats) -> Floats:
    return np.pad(below, MAX_SHIFT, constant_values=(0, 1))


def _observed(block: BidCounts, layout: Curves) -> Floats:
    """The three rows of `Observed` for each group."""
    kinds, _, price_bins = unpack(block)
    counts = np.zeros((bins.WON_JUST_ABOVE + 1, *layout.below.shape))
    np.add.at(counts, (kinds, layout.groups(block), layout.places(price_bins)), block.counts)
    above = counts[bins.UNANSWERED] + counts[bins.LOST_ABOVE]
    # A win in a bin that the bid only partly covered may count as exact only where the losses in that
    # bin do. Otherwise the bin would seem to hold no price that the bid lost to.
    told = counts[bins.LOST_AT].sum() / (counts[bins.LOST_AT].sum() + above.sum() + 1e-9)
    partly = counts[bins.WON_JUST_ABOVE]
    exact = counts[bins.WON_AT] + counts[bins.LOST_AT] + told * np.roll(partly, 1, axis=1)
    return np.stack([exact, counts[bins.WON_AT_MOST], above + (1 - told) * partly], axis=1)
