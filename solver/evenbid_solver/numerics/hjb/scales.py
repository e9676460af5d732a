"""The sizes of a market's payments, which decide where a grid needs nodes."""

import math

import numpy as np

from evenbid_solver.model.market import Market
from evenbid_solver.numerics.fluid import spend_curve

_MOST_KINKS = 12


class Scales:
    """Of a market in which something can be won. Money is in CPM.

    `value` is the mean w. `dearest` is the highest payment, leaving out a tail of chance 10⁻⁹. `mean` and
    `typical` are `Market.payment_sizes`, and `curve` is the fluid limit's `spend_curve`.
    """

    def __init__(self, market: Market) -> None:
        self.market = market
        segments, max_bid = market.segments, market.max_bid
        self.value = sum(s.share * s.value for s in segments) / sum(s.share for s in segments)
        reach = [float(s.law.cdf(max_bid)) for s in segments]
        self.dearest = max(
            min(max(float(s.law.quantile(chance * (1 - 1e-9))), s.floor, _soft(s.soft_floor)), max_bid)
            for s, chance in zip(segments, reach, strict=True)
        )
        self.dearest = self.dearest or max_bid
        self.curve = spend_curve(market)
        self.mean, self.typical = market.payment_sizes()

    def cheapest(self, auctions: float) -> float:
        """A payment so low that about one of `auctions` goes for it."""
        market, least = self.market, self.mean
        for s in market.segments:
            free, most = s.law.cdf([0.0, market.max_bid])
            level = free + (most - free) * min(max(1 / (auctions * s.share * most), 1e-6), 0.05)
            least = min(least, max(float(s.law.quantile(level * (1 + 1e-12))), s.floor) or least)
        return max(least, 1e-9 * self.mean)

    def atoms(self, auctions: float) -> tuple[list[float], float]:
        """The payments at whose sums V jumps, or nearly; and the best buy among those that come often."""
        atoms: set[float] = set()
        bargains = []
        for s in self.market.segments:
            law = s.law
            least = max(s.floor, float(law.corners[0]) if len(law.corners) else 0.0)
            own = np.append(law.atoms[law.atoms > least], least)
            if law.is_discrete and least < s.soft_floor < math.inf:
                own = np.append(own, s.soft_floor)
            own = own[(own > 1e-6 * self.mean) & (own <= self.market.max_bid)]
            atoms.update(own.tolist())
            common = own[auctions * s.share * law.cdf(own * 1.05) >= 8]
            if len(common):
                bargains.append((common.min() / s.value, common.min()))
        return sorted(atoms), float(min(bargains)[1]) if bargains else min(atoms, default=0.0)

    def kinks(self) -> list[float]:
        """Budgets at which V has a corner, as they first afford one."""
        kinks = {self.dearest}
        for s in self.market.segments:
            kinks.update([_soft(s.soft_floor), *(s.law.corners if len(s.law.corners) <= _MOST_KINKS else ())])
        return sorted(float(kink) for kink in kinks if 0 < kink <= self.market.max_bid)[: 2 * _MOST_KINKS]

    def is_edge(self, price: float) -> bool:
        """Whether a law's prices begin here with no atom, so that V climbs steeply where it would jump."""
        laws = {s.law for s in self.market.segments}
        return any(len(law.corners) and law.corners[0] == price and not law.cdf(price) for law in laws)

    def overspend(self, auctions: float) -> tuple[float, float]:
        """With a penalty: the overspend that costs one win's value, and the deepest that a table answers."""
        assert self.market.penalty
        unit = math.sqrt(max(s.value for s in self.market.segments) / self.market.penalty)
        return unit, min(10 * unit, 200 * self.market.max_bid)


def _soft(soft_floor: float) -> float:
    return soft_floor if soft_floor < math.inf else 0.0
