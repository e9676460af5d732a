"""The few bids that are moved off the policy's price, to show the learner what other prices win."""

from collections.abc import Sequence
from math import exp2, floor, log2, log10
from typing import NamedTuple

from evenbid_solver.estimation.learning.bins import round_to_edge
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.policy import Bid

SECOND_PRICE_SHARE = 0.002
FIRST_PRICE_SHARE = 0.015
SEARCH_SHARE = 0.06
MOST_SLOPE_SHARE = 0.4
_LEAST_STEP_OCTAVES = 1 / 60
_SLOPE_STEP_DOWN = 0.55
"""As a share of the shading, in octaves."""
_SLOPE_STEP_UP = 0.15
"""As a share of the margin, so that a bid which rests on a cheap cluster of prices sees well past it."""
_MOST_MARGIN = 15.0
"""As a multiple of the bid."""

UNROUNDED, TO_BIN_EDGES, TO_TWO_DIGITS = range(3)


class Exploration(NamedTuple):
    """How to move one source's bids. The learner sets it."""

    reach: float = 0.0
    """How far, in octaves: 0 for not at all, and above 1 in a search for any win."""
    slope_share: float = 0.0
    """The share of first-price bids that take a long step, to show the slope of the law."""
    rounding: int = UNROUNDED


class Explorer:
    """Until `sources` is set, no bid is altered."""

    def __init__(self, campaign: Campaign) -> None:
        self.sources: Sequence[Exploration] = ()
        self._floors_cpm = [source.floor for source in campaign.sources]
        self._has_cost_cap = campaign.max_cpm is not None or campaign.max_cpa is not None

    def price(
        self, bid: Bid, draw: float, source: int, floor_cpm: float, first_price: bool, most_cpm: float
    ) -> float:
        """The price to send, up to `most_cpm`. `draw` is uniform on [0, 1), or 1 for no change."""
        price_cpm = moved_cpm = bid.price_cpm
        if source >= len(self.sources) or not price_cpm or draw == 1:
            return price_cpm
        reach, slope_share, rounding = self.sources[source]
        most_cpm = most_cpm if most_cpm > price_cpm else price_cpm
        if reach > 1:
            if draw < SEARCH_SHARE:
                moved_cpm *= exp2((1 - draw / SEARCH_SHARE) * min(reach, log2(most_cpm / price_cpm)))
        elif not first_price:
            # A second-price win shows every price below the bid, so a lower bid has nothing to add.
            if draw < SECOND_PRICE_SHARE:
                moved_cpm *= exp2(reach * (1 - draw / SECOND_PRICE_SHARE) ** 2)
        elif draw < FIRST_PRICE_SHARE + slope_share:
            moved_cpm *= exp2(reach * _first_price_step(bid, draw, slope_share))
        if moved_cpm == price_cpm and not rounding:
            return price_cpm

        floor_cpm = max(floor_cpm, self._floors_cpm[source])
        if self._has_cost_cap:
            most_cpm = min(most_cpm, max(bid.willingness_cpm, price_cpm))
        moved_cpm = min(max(moved_cpm, floor_cpm), most_cpm)
        if not rounding or moved_cpm == floor_cpm:
            return moved_cpm
        rounded = _to_two_digits if rounding == TO_TWO_DIGITS and first_price else round_to_edge
        rounded_cpm = rounded(moved_cpm, draw * 4096 % 1)
        return rounded_cpm if floor_cpm <= rounded_cpm <= most_cpm else moved_cpm


def _first_price_step(bid: Bid, draw: float, slope_share: float) -> float:
    """In octaves. The more a bid is shaded, the flatter its surplus is, and the less a long step costs."""
    margin = min(max(bid.willingness_cpm / bid.price_cpm - 1, 0.0), _MOST_MARGIN)
    shading = min(log2(1 + margin), 2.0)
    if draw < FIRST_PRICE_SHARE:
        # Steps of every size, from one bin up: small ones find an atom, large ones a better region.
        is_down, place = divmod(2 * draw / FIRST_PRICE_SHARE, 1)
        octaves: float = _LEAST_STEP_OCTAVES**place
        return -octaves if is_down else min(octaves, shading + 0.1)
    is_down, place = divmod(2 * (draw - FIRST_PRICE_SHARE) / slope_share, 1)
    length = (1 + place) / 2
    return -length * _SLOPE_STEP_DOWN * shading if is_down else log2(1 + length * _SLOPE_STEP_UP * margin)


def _to_two_digits(bid_cpm: float, draw: float) -> float:
    """One of the two nearest prices with two significant digits, the nearer more often.

    Bidders favour round prices, so a bid just over one often pays more and wins no more. Where they don't,
    the rounding costs next to nothing. It stands in for a knowledge of the clusters until wins can show them.
    """
    digits = 1 - floor(log10(bid_cpm))
    return round(floor(bid_cpm * 10.0**digits + draw) / 10.0**digits, digits)
