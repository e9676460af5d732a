"""The right-hand side of the equation, ∂V/∂n, and its Jacobian, summed over the kinds of auction.

Under fixed bids the gain at a node is linear in V: it is w·F(b), less V there, plus V where the payments end.
By the envelope theorem that linear map is also the Jacobian. `payments` defines nodes, cells, depths and
kinds.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from evenbid_solver.model.laws import Floats, Law
from evenbid_solver.model.market import MarketSegment
from evenbid_solver.numerics.hjb.first_price import FirstPrice
from evenbid_solver.numerics.hjb.grid import BudgetGrid
from evenbid_solver.numerics.hjb.payments import BestBids, PaymentCells
from evenbid_solver.numerics.hjb.profile import Profile, Stencil
from evenbid_solver.numerics.hjb.scales import Scales
from evenbid_solver.numerics.hjb.second_price import PaidLaw, SecondPrice

_SHARE_DIGITS = 12
"""Mixes of floors that agree to this many decimals are one mix."""
_PREFERS_SHADING = 1e-12
"""Where a bid above a soft floor cannot win, it must gain this share of a win more to be chosen."""
_BAND_NODES = 24
"""The Jacobian counts a payment that ends further down as ending here. That only guides Newton's method."""
_SATURATED = 1e-10
"""V is level where it is within this share of one win of its top."""


class SoftFloor:
    """Section 3.3.2: the better of paying one's bid under the soft floor, and second price above it."""

    def __init__(self, cells: PaymentCells, segments: Sequence[MarketSegment]) -> None:
        self._under = FirstPrice(cells, segments)
        self._over = SecondPrice(
            cells, [(PaidLaw(s.law, ((s.soft_floor, 1.0),)), {s.value: s.share}) for s in segments]
        )

    def best_bids(self, profile: Profile, count: int) -> BestBids:
        under, over = self._under.best_bids(profile, count), self._over.best_bids(profile, count)
        is_over = over.gain >= under.gain + _PREFERS_SHADING * self._over.values * (over.win_chance == 0)
        landings = [
            each._replace(chance=each.chance * is_taken[each.kind, each.node])
            for bids, is_taken in ((under, ~is_over), (over, is_over))
            for each in bids.landings
        ]
        gain, chance, bulge = (np.where(is_over, over[field], under[field]) for field in (0, 1, 2))
        return BestBids(gain, chance, bulge, landings)


def group_segments(
    segments: list[MarketSegment],
) -> tuple[dict[tuple[Law, float], dict[float, float]], list[MarketSegment]]:
    """Shares by floor for each law and value at second price; and the segments that shade."""
    second_price: dict[tuple[Law, float], dict[float, float]] = defaultdict(lambda: defaultdict(float))
    for segment in segments:
        if segment.soft_floor <= segment.floor:
            second_price[segment.law, segment.value][segment.floor] += segment.share
    return second_price, [segment for segment in segments if segment.soft_floor > segment.floor]


class Hamiltonian:
    """∂V/∂n on one grid."""

    def __init__(self, scales: Scales, grid: BudgetGrid) -> None:
        self.stencil = Stencil(grid)
        self.cells = cells = PaymentCells(grid, scales.market.max_bid, scales.dearest)
        self._least_value = min(segment.value for segment in scales.market.segments)
        self._lowest_reached = grid.reach(scales.dearest)
        second_price, shaded = group_segments(scales.market.segments)
        by_law: dict[PaidLaw, dict[float, float]] = defaultdict(dict)
        for (law, value), floors in second_price.items():
            share = sum(floors.values())
            mix = tuple((floor, round(floors[floor] / share, _SHARE_DIGITS)) for floor in sorted(floors))
            by_law[PaidLaw(law, mix)][value] = share
        laws = list(dict.fromkeys(segment.law for segment in shaded))
        shaded.sort(key=lambda segment: (laws.index(segment.law), segment.floor, segment.soft_floor))
        self._auctions: list[SecondPrice | FirstPrice | SoftFloor] = []
        if by_law:
            self._auctions.append(SecondPrice(cells, list(by_law.items())))
        if first_price := [segment for segment in shaded if segment.soft_floor == math.inf]:
            self._auctions.append(FirstPrice(cells, first_price))
        if soft := [segment for segment in shaded if segment.soft_floor < math.inf]:
            self._auctions.append(SoftFloor(cells, soft))

    def __call__(self, values: Floats) -> tuple[Floats, Floats]:
        """From V at each node, the gain at each node and the Jacobian as a band.

        The band has the shape (count, width): [i, −2 − k] is ∂gain[i] / ∂V[i − k], from k = −1 on, and its
        first column is LAPACK's room for pivoting. Only the lowest `count` nodes have a row: the others have
        more money than they can spend, so V does not move their gain, which is the last row's. The Jacobian
        leaves out curvature below depth 0, which matters little.
        """
        profile = Profile(self.stencil, values)
        sloping = (np.abs(values - values[-1]) > _SATURATED * self._least_value).nonzero()[0]
        level = sloping[-1] + 1 if len(sloping) else 1
        count = min(int(self._lowest_reached.searchsorted(level + 1)) + 2, len(values))
        found = [auction.best_bids(profile, count) for auction in self._auctions]
        gain, win_chance, bulge = np.concatenate([bids[:3] for bids in found], axis=1).sum(axis=1)

        landings = [each for bids in found for each in bids.landings]
        width = min(self.cells.depth, _BAND_NODES) + 3
        places = [
            (each.node * width + (width - 2) - np.minimum(each.nodes_down, width - 3)).ravel()
            for each in landings
        ]
        chances = np.concatenate([each.chance.ravel() for each in landings])
        band = np.asarray(np.bincount(np.concatenate(places), chances, count * width), float).reshape(
            count, width
        )
        band[:, -2] -= win_chance

        # The weights of three rises in the curvature at depth 0: that cell's, and its neighbours'.
        lower, upper = self.stencil.lower[:count], self.stencil.upper[:count]
        top, bottom = bulge[1:] * profile.from_top[: count - 1], bulge[1:] * profile.from_bottom[: count - 1]
        above, own, under = top * upper[1:], bottom * upper[:-1] - top * lower[1:], -bottom * lower[:-1]
        for column, weights in enumerate((under, own - under, above - own, -above), -4):
            band[1:, column] += weights
        return gain.take(self.cells.index, mode="clip"), band
