"""A source's floors and conversion rates, as a few bands each."""

import numpy as np

from evenbid_solver.estimation.fitting.named_laws import rounded
from evenbid_solver.model.campaign import FloorBand
from evenbid_solver.model.laws import Floats

_MOST_FLOORS = 12
_COMMON_FLOOR_SHARE = 0.05
_MOST_BANDS = 8
_ROWS_PER_BAND = 400


def floor_bands(floors: Floats) -> list[FloorBand]:
    """Common floors as they are, and the others in equal groups at their means."""
    values, repeats = np.unique(floors, return_counts=True)
    shares = repeats / len(floors)
    is_kept = np.full(len(values), len(values) <= _MOST_FLOORS) | (values == 0)
    commonest = np.argsort(-shares, kind="stable")[: _MOST_FLOORS // 2]
    is_kept[commonest[shares[commonest] >= _COMMON_FLOOR_SHARE]] = True
    bands = dict(zip(values[is_kept].tolist(), shares[is_kept].tolist(), strict=True))
    if not is_kept.all():
        rest, rest_shares = values[~is_kept], shares[~is_kept]
        middles = (rest_shares.cumsum() - rest_shares / 2) / rest_shares.sum()
        group = (middles * (_MOST_FLOORS - len(bands))).astype(int)
        for share, total in zip(
            np.bincount(group, rest_shares), np.bincount(group, rest_shares * rest), strict=True
        ):
            if share:
                floor = rounded(total / share, 4)
                bands[floor] = bands.get(floor, 0.0) + share
    return [FloorBand(floor=floor, share=rounded(share, 4)) for floor, share in sorted(bands.items())]


def band_tops(rates: Floats) -> Floats:
    """The highest conversion rate in each band but the last.

    Each band has an equal part of the auctions and the conversions together, so that the few rates that
    bring most conversions are told apart.
    """
    values, repeats = np.unique(rates, return_counts=True)
    if len(values) <= _MOST_BANDS:
        return values[:-1]
    bands = int(np.clip(len(rates) // _ROWS_PER_BAND, 3, _MOST_BANDS))
    reached = np.cumsum(repeats / repeats.sum() + values * repeats / (values @ repeats)) / 2
    tops = np.unique(values[np.searchsorted(reached, np.arange(1, bands) / bands)])
    return np.asarray(tops[tops < values[-1]])
