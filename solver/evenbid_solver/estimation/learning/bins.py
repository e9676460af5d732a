"""The bins in which prices and conversion rates are counted, and the keys that name an observation.

The bins are the same for every campaign, so counts stay meaningful when a campaign changes.
Price bin k is (edge(k − 1), edge(k)], about 1.1% wide. Multiplying prices by a factor shifts the bins.
"""

from math import ceil, exp2, floor, log2
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

BINS_PER_OCTAVE = 64
PRICE_BITS = 12
PRICE_MASK = (1 << PRICE_BITS) - 1
_BIN_OF_ONE = 2048
# A price that was rounded on its way to an exchange and back still counts as lying on its edge.
_ROUNDING = 0.01

BANDS_PER_OCTAVE = 4
BANDS = 128

FLOOR_BAND_BITS = 4
"""A floor's band is its price bin without these low bits, so it too is 19% wide. Band 0 is no floor."""
FLOOR_BANDS = 1 << PRICE_BITS - FLOOR_BAND_BITS

# A key is floor band << FLOOR_SHIFT | kind << KIND_SHIFT | band << PRICE_BITS | price bin.
KIND_SHIFT = PRICE_BITS + 7
FLOOR_SHIFT = KIND_SHIFT + 3

# The kinds: what is known of an auction's price.
UNANSWERED = 0
"""No notice so far: above the bin, once the window has passed."""
LOST_ABOVE = 1
LOST_AT = 2
WON_AT_MOST = 3
WON_AT = 4
WON_JUST_ABOVE = 5
"""In the next bin, which the bid covered only in part."""


_Keys = TypeVar("_Keys", int, NDArray[np.int32], NDArray[np.intp])


def kind_of(keys: _Keys) -> _Keys:
    return keys >> KIND_SHIFT & 7


def price_bin(price_cpm: float) -> int:
    """The bin that holds a price."""
    if price_cpm < 1e-9:
        return 0
    if price_cpm > 4e9:
        return PRICE_MASK - 1
    return ceil(log2(price_cpm) * BINS_PER_OCTAVE - _ROUNDING) + _BIN_OF_ONE


def covered_bin(bid_cpm: float) -> int:
    """The highest bin in which a bid beats every price."""
    if bid_cpm < 1e-9:
        return 0
    return int(log2(bid_cpm) * BINS_PER_OCTAVE + _ROUNDING + _BIN_OF_ONE)


def edge_cpm(bin_: int) -> float:
    return exp2((bin_ - _BIN_OF_ONE) / BINS_PER_OCTAVE)


def round_to_edge(bid_cpm: float, draw: float) -> float:
    """One of the two edges of a bid's bin, the nearer more often.

    A learned law is a straight line across each bin, but real prices cluster at one point in it. Rounding at
    random makes the line true, so that a policy can buy part of such a cluster and still spend evenly.
    """
    return exp2(floor(log2(bid_cpm) * BINS_PER_OCTAVE + draw) / BINS_PER_OCTAVE)


def value_band(conversion_rate: float) -> int:
    """The band that holds a conversion rate; each is 19% wide."""
    if conversion_rate < 1e-9:
        return 0
    return int(log2(conversion_rate) * BANDS_PER_OCTAVE + BANDS - 1)
