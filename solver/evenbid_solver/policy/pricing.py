"""From a willingness to pay to a bid, under one source's auction rules."""

from bisect import bisect_right
from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

from evenbid_solver.model.campaign import Campaign, Source
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import conversion_bands, floor_bands, floor_edges, floor_laws
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.numerics.fluid import source_laws
from evenbid_solver.policy.win_curve import WinCurve

LEAST_BID_CPM = 1e-6
"""One nano-unit an impression."""
_SHADE_WITHOUT_A_LAW = 0.6
# Skips the keyword handling of Bid(...), which takes as long as a table look-up.
_new = tuple.__new__


class Bid(NamedTuple):
    """A policy's answer to one auction."""

    price_cpm: float
    """0 for no bid. Never under the floor, over `max_bid`, or over a hard budget."""
    willingness_cpm: float
    expected_cost_cpm: float
    """The mean payment of this bid, a loss counting as 0."""
    policy: str
    reason: str = ""
    """Why there is no bid: below_floor, budget_spent, no_value, cost_cap, ended or goal_reached."""


def affordable_cpm(budget_left: float) -> float:
    """The budget as a price, without the rounding error that could put it just under an equal floor."""
    price_cpm = budget_left * IMPRESSIONS_PER_CPM
    rounded = round(price_cpm, 6)
    return rounded if abs(rounded - price_cpm) < 1e-10 else price_cpm


class Pricer:
    """One source's values, floors and price laws. Without laws, each bid is expected to pay itself."""

    __slots__ = (
        "_band_edges",
        "_band_win_curves",
        "_floor_edges",
        "_floor_win_curves",
        "_is_hard",
        "_win_curve",
        "conversion_rate",
        "conversion_value",
        "first_price",
        "floor_cpm",
        "impression_value",
        "max_bid",
        "soft_floor_cpm",
        "value",
    )

    def __init__(self, campaign: Campaign, source: Source, win_curves: list[WinCurve]) -> None:
        self.max_bid = campaign.max_bid
        self._is_hard = campaign.overspend_penalty is None
        self.impression_value = source.impression_value
        self.conversion_value = source.conversion_value
        self.conversion_rate = source.mean_conversion_rate
        self.value = source.impression_value + self.conversion_rate * source.conversion_value
        self.first_price = source.auction == "first_price"
        self.floor_cpm = source.floor
        self.soft_floor_cpm = source.soft_floor
        self._win_curve = win_curves[0] if win_curves else None
        own_laws, floors_cpm = floor_laws(source), sorted(floor_bands(source))
        by_band = win_curves[: len(win_curves) - len(own_laws)]
        by_floor = dict(zip(own_laws, win_curves[len(by_band) :], strict=True)) if win_curves else {}
        self._band_win_curves = by_band[1:] if len(set(by_band)) > 1 else []
        self._floor_win_curves = [by_floor.get(floor_cpm) for floor_cpm in floors_cpm] if by_floor else []
        self._floor_edges = floor_edges(floors_cpm)
        self._band_edges = [(low[0] + high[0]) / 2 for low, high in pairwise(conversion_bands(source))]

    def value_at(self, conversion_rate: float | None) -> float:
        """α + νδ (section 3.2)."""
        if conversion_rate is None:
            return self.value
        return self.impression_value + conversion_rate * self.conversion_value

    def win_curve_at(self, conversion_rate: float | None, floor_cpm: float = 0.0) -> WinCurve | None:
        """The law of the nearest floor if it has its own, or else of the nearest conversion band."""
        if self._floor_win_curves and (
            own := self._floor_win_curves[bisect_right(self._floor_edges, floor_cpm)]
        ):
            return own
        if conversion_rate is None or not self._band_win_curves:
            return self._win_curve
        return self._band_win_curves[bisect_right(self._band_edges, conversion_rate)]

    def offer(
        self,
        policy: str,
        willingness_cpm: float,
        budget_left: float,
        conversion_rate: float | None,
        floor_cpm: float,
        first_price: bool | None,
        price_cpm: float | None = None,
    ) -> Bid:
        """The best bid for a willingness that no cap has yet cut; or `price_cpm`, kept within the rules."""
        if floor_cpm < self.floor_cpm:
            floor_cpm = self.floor_cpm
        most_cpm = willingness_cpm if willingness_cpm < self.max_bid else self.max_bid
        if most_cpm < LEAST_BID_CPM and not floor_cpm:
            most_cpm = min(LEAST_BID_CPM, self.max_bid)
        if budget_left * IMPRESSIONS_PER_CPM < most_cpm and self._is_hard:
            most_cpm = affordable_cpm(budget_left)
            if most_cpm < LEAST_BID_CPM:
                return Bid(0.0, 0.0, 0.0, policy, "budget_spent")
        if most_cpm < floor_cpm:
            return _new(Bid, (0.0, most_cpm, 0.0, policy, "below_floor"))
        if first_price is None:
            first_price = self.first_price
        win_curve = self._win_curve
        if self._band_win_curves or self._floor_win_curves:
            win_curve = self.win_curve_at(conversion_rate, floor_cpm)

        if price_cpm is None and not first_price and self.soft_floor_cpm <= floor_cpm:
            price_cpm = most_cpm
        else:
            if price_cpm is None:
                price_cpm = self._shade(win_curve, willingness_cpm, most_cpm, floor_cpm, first_price)
            price_cpm = min(max(price_cpm, floor_cpm, LEAST_BID_CPM), most_cpm)
            floor_cpm = price_cpm if first_price else max(floor_cpm, self.soft_floor_cpm)

        if win_curve is None:
            cost_cpm = price_cpm
        elif not floor_cpm:
            cost_cpm = win_curve.paid(price_cpm)
        elif price_cpm <= floor_cpm:
            cost_cpm = price_cpm * win_curve.chance(price_cpm)
        else:
            cost_cpm = win_curve.second_price_cost(price_cpm, floor_cpm)
        return _new(Bid, (price_cpm, most_cpm, cost_cpm, policy, ""))

    def _shade(
        self,
        win_curve: WinCurve | None,
        willing_cpm: float,
        most_cpm: float,
        floor_cpm: float,
        first_price: bool,
    ) -> float:
        """Sections 3.3.1 and 3.3.2: the better of paying one's bid and, above a soft floor, second price."""
        soft_floor_cpm = self.soft_floor_cpm
        pays_its_bid = first_price or most_cpm < soft_floor_cpm
        if win_curve is None:
            return willing_cpm * _SHADE_WITHOUT_A_LAW if pays_its_bid else most_cpm
        shaded_cpm = win_curve.shade(willing_cpm, floor_cpm)
        if pays_its_bid:
            return shaded_cpm
        if shaded_cpm >= soft_floor_cpm:
            return most_cpm
        chance = win_curve.chance(shaded_cpm)
        extra_cost_cpm = win_curve.second_price_cost(most_cpm, soft_floor_cpm) - chance * shaded_cpm
        return (
            most_cpm if willing_cpm * (win_curve.chance(most_cpm) - chance) >= extra_cost_cpm else shaded_cpm
        )


def make_pricers(campaign: Campaign, fluid: Mapping[str, Floats] | None) -> list[Pricer]:
    """One for each source, from the arrays of `fluid.tabulate` if there are any."""
    if fluid is None:
        return [Pricer(campaign, source, []) for source in campaign.sources]
    spans = [tuple(map(int, span)) for span in fluid["ladders"].tolist()]
    win_curves = {
        span: WinCurve(fluid["rungs"][:, span[0] : span[1]], fluid["shades"][:, span[2] : span[3]])
        for span in set(spans)
    }
    in_order = (win_curves[span] for span in spans)
    return [
        Pricer(campaign, source, [next(in_order) for _ in source_laws(source)]) for source in campaign.sources
    ]
