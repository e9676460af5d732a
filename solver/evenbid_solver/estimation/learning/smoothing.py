"""Price laws from wins and losses alone, as at first price, where no notice shows the price to beat.

Such evidence says little of a law's shape, and the shape is what decides the shading. So each group's base
law B gets a smooth correction, and keeps whatever atoms it has:

    logit F(x) = logit B(x) + u(x),    x = log₂ of the bid.

u is a Gaussian process: a level, a slope and a slow wave that all groups share, and the same again for each
group alone. So a group's level is soon its own, while its slope leans on the others'. How large each part may
be is averaged over a few choices, by Laplace's approximation of their likelihood.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import isotonic_regression
from scipy.special import expit, logit, logsumexp

from evenbid_solver.estimation.learning.bins import BINS_PER_OCTAVE
from evenbid_solver.model.laws import Floats

_CELL_BINS = 12
"""u is taken as level across this many price bins."""
_WAVE_OCTAVES = 1.2
_SLOPE_OCTAVES = 2.0
"""The slope levels off about this far from the bids, where nothing bears it out."""
_LEVELS = (0.25, 1.2)
_SHAPES = (0.08, 0.3, 0.8)
"""Standard deviations: of a level, in log odds; and of a slope, in log odds an octave."""
_WAVE_PER_SLOPE = 0.6
_OWN_SHAPE = 1.0
_CHANGE_LEVEL, _CHANGE_SHAPE = 0.8, 0.15
"""By how much u may have been different before the market last changed."""
_LEAST_CHANCE = 1e-4
_MOST_STEPS, _TOLERANCE = 25, 0.01


class _Points(NamedTuple):
    """Places at which u is wanted. Each is shaped (points,)."""

    group: np.ndarray
    octaves: Floats
    is_earlier: np.ndarray


def smooth_correction(bases: Floats, won: Floats, lost: Floats, correlation: Floats) -> tuple[Floats, float]:
    """Each group's F, and the log-likelihood of the counts under these bases, integrated over u.

    `bases` and F are shaped (groups, bins). `won` and `lost` count the bids at each bin's upper edge, and are
    shaped (2, groups, bins): since the market last changed, and before. `correlation` is that of the groups'
    own parts, shaped (groups, groups).
    """
    log_odds = logit(bases.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE))
    epochs, groups, places = where = np.nonzero(won + lost)
    wins, bids, offsets = won[where], (won + lost)[where], log_odds[groups, places]
    keys = np.ravel_multi_index((epochs, groups, places // _CELL_BINS), won.shape)
    _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
    middle = np.average(places, weights=bids)
    octaves = (np.bincount(cells, bids * places) / np.bincount(cells, bids) - middle) / BINS_PER_OCTAVE
    seen = _Points(groups[first], octaves, epochs[first] > 0)

    def linearised(u: Floats) -> tuple[Floats, Floats, float]:
        """Near u, the counts are as normal readings of u: their values, variances and log-likelihood at u."""
        odds = offsets + u[cells]
        chances = expit(odds)
        precisions = np.bincount(cells, bids * chances * (1 - chances)) + 1e-6
        readings = u + np.bincount(cells, wins - bids * chances) / precisions
        return readings, 1 / precisions, float(wins @ odds - bids @ np.logaddexp(0, odds))

    levels, shapes, changes = _covariances(seen, seen, correlation)
    loosest, u = _LEVELS[-1] ** 2 * levels + _SHAPES[-1] ** 2 * shapes + changes, np.zeros(len(first))
    for _ in range(_MOST_STEPS):
        readings, variances, _ = linearised(u)
        step = loosest @ cho_solve(cho_factor(loosest + np.diag(variances)), readings) - u
        u = u + step / max(float(np.abs(step).max()), 1.0)
        if np.abs(step).max() < _TOLERANCE:
            break
    readings, variances, likelihood = linearised(u)
    likelihood += 0.5 * float(((readings - u) ** 2 / variances + np.log(variances)).sum())

    count, width = bases.shape
    knots = np.arange(0, width + _CELL_BINS, _CELL_BINS)
    wanted = _Points(
        np.arange(count).repeat(len(knots)),
        np.tile((knots - middle) / BINS_PER_OCTAVE, count),
        np.zeros(count * len(knots), bool),
    )
    to_levels, to_shapes, _ = _covariances(wanted, seen, correlation)
    fits, log_evidences = [], []
    for level, shape in product(_LEVELS, _SHAPES):
        factor = cho_factor(level**2 * levels + shape**2 * shapes + changes + np.diag(variances))
        weights = cho_solve(factor, readings)
        fits.append(level**2 * (to_levels @ weights) + shape**2 * (to_shapes @ weights))
        log_evidences.append(-0.5 * readings @ weights - np.log(np.diag(factor[0])).sum())
    log_evidence = logsumexp(log_evidences)
    corrections = (np.exp(np.array(log_evidences) - log_evidence) @ np.array(fits)).reshape(count, -1)

    curves = np.empty_like(bases)
    for group, at_knots in enumerate(corrections):
        corrected = log_odds[group] + np.interp(np.arange(width), knots, at_knots)
        curves[group] = expit(isotonic_regression(corrected, weights=(won + lost)[0, group] + 0.01).x)
    return curves, likelihood + float(log_evidence)


def _covariances(one: _Points, other: _Points, correlation: Floats) -> tuple[Floats, Floats, Floats]:
    """Of u between two sets of points: for levels and for shapes of size 1, and for the last change."""
    related = correlation[one.group[:, None], other.group]
    slopes = np.outer(*(_SLOPE_OCTAVES * np.tanh(each.octaves / _SLOPE_OCTAVES) for each in (one, other)))
    waves = np.exp(-0.5 * ((one.octaves[:, None] - other.octaves) / _WAVE_OCTAVES) ** 2)
    shapes = slopes + _WAVE_PER_SLOPE**2 * waves
    changes = np.outer(one.is_earlier, other.is_earlier) * (_CHANGE_LEVEL**2 + _CHANGE_SHAPE**2 * shapes)
    return 0.5 * (1.0 + related), shapes * (1 + _OWN_SHAPE**2 * related), changes * (1 + 0.25 * related)
