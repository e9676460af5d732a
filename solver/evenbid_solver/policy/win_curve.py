"""One price law, tabulated for look-ups in plain Python."""

from bisect import bisect_right

from evenbid_solver.model.laws import Floats


def floats(row: Floats) -> "memoryview[float]":
    """A view whose items are Python floats, read several times faster than an array's."""
    return row.data.cast("B").cast("f" if row.itemsize == 4 else "d")


class WinCurve:
    """F, G and the best first-price bid, from the rows that `fluid.tabulate` gives."""

    def __init__(self, rungs: Floats, shades: Floats) -> None:
        self.rungs = rungs
        self._floor_cpm = self._floor_adds_cpm = 0.0
        self._bids, self._chances, self._paid, self._successors, self._switches = map(floats, rungs)
        self._willing, self._shaded = map(floats, shades)

    def chance(self, bid_cpm: float) -> float:
        """F(bid)."""
        bids, chances = self._bids, self._chances
        above = bisect_right(bids, bid_cpm)
        if above == len(bids):
            return chances[-1]
        low, start = bids[above - 1], chances[above - 1]
        return start + (chances[above] - start) * (bid_cpm - low) / (bids[above] - low)

    def paid(self, bid_cpm: float) -> float:
        """G(bid)."""
        bids, paid = self._bids, self._paid
        above = bisect_right(bids, bid_cpm)
        if above == len(bids):
            return paid[-1]
        low, high, start = bids[above - 1], bids[above], paid[above - 1]
        return start + (paid[above] - start) * (bid_cpm * bid_cpm - low * low) / (high * high - low * low)

    def is_atom(self, bid_cpm: float) -> bool:
        """Whether a rung is an atom, which has another just under it."""
        rung = bisect_right(self._bids, bid_cpm) - 1
        return self._bids[rung - 1] > bid_cpm * (1 - 1e-12)

    def second_price_cost(self, bid_cpm: float, floor_cpm: float) -> float:
        """The mean of max(price, floor) over the auctions that the bid wins, a loss counting as 0."""
        if floor_cpm != self._floor_cpm:
            self._floor_cpm = floor_cpm
            self._floor_adds_cpm = floor_cpm * self.chance(floor_cpm) - self.paid(floor_cpm)
        return self.paid(bid_cpm) + self._floor_adds_cpm

    def shade(self, willingness_cpm: float, floor_cpm: float) -> float:
        """The b ≥ floor that maximises F(b)·(willingness − b). The floor is at most the willingness."""
        willing, shaded = self._willing, self._shaded
        above = bisect_right(willing, willingness_cpm)
        if above == len(willing):
            best = shaded[-1]
        elif above and shaded[above - 1] >= 0:
            low, start = willing[above - 1], shaded[above - 1]
            best = start + (shaded[above] - start) * (willingness_cpm - low) / (willing[above] - low)
        else:
            best = -1.0
        if best < 0:
            # The model says that nothing this cheap can win, so trying costs nothing.
            return willingness_cpm
        if best >= floor_cpm:
            return best

        bids, switches = self._bids, self._switches
        rung = bisect_right(bids, floor_cpm)
        if rung == len(bids):
            return floor_cpm
        while willingness_cpm > switches[rung]:
            rung = int(self._successors[rung])
        at_floor = self.chance(floor_cpm) * (willingness_cpm - floor_cpm)
        return bids[rung] if self._chances[rung] * (willingness_cpm - bids[rung]) > at_floor else floor_cpm
