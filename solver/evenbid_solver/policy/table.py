"""Bids from the solved value function: the b at which V(n, S) − V(n, S − b) is the auction's value.

Each look-up inverts the table's V along its budget axis. That makes the value axis continuous, so one table
serves every source and every conversion rate.

n is the auctions left, S the budget left and b a bid, both in CPM. The arrays are a `Surface`'s, flattened:
`values` has a row for each n and a column for each budget node, and `bends` one column fewer. Within a cell,
at the share t of its width, V = low + t·(rise + bend·(1 − t)).
"""

import math
from bisect import bisect_right

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.market import total_rate
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.numerics.surface import ROUNDING, Surface
from evenbid_solver.policy.base import Bid, Position
from evenbid_solver.policy.fluid import UNLIMITED, FluidPolicy
from evenbid_solver.policy.search import best_shaded_bid
from evenbid_solver.policy.win_curve import floats

_TIE = 1 + 2e-5
"""A win that is worth its price to within the table's error is taken."""
_SAME_PRICE = 3e-3
"""Where V is smooth, a willingness within this share of an atom's price is at it."""
_SAME_VALUE = 1e-3
"""Where V jumps, an atom is worth just its price if this change in a win's value would reverse the choice."""
_MANY_WINS = 250
"""With this many wins left, V is straight enough over one payment to shade by its slope."""


class TablePolicy:
    """The table where it reaches, and the fluid formula beyond."""

    def __init__(self, campaign: Campaign, fluid: FluidPolicy, surface: Surface) -> None:
        self.pricers = fluid.pricers
        self.table_missing = False
        self.surface = surface
        self._fluid = fluid
        self._rate = total_rate(campaign)
        self._auctions, self._budgets = floats(surface.auctions), floats(surface.budgets)
        self._values, self._bends = floats(surface.values), floats(surface.bends)
        self._is_flat = floats(surface.is_flat)
        self._columns = len(self._budgets)
        self._most_auctions, self._top_cpm = self._auctions[-1], self._budgets[-1] / ROUNDING
        self._least_cpm, self._lattice_cpm, self._jumps_end_cpm = surface.limits.tolist()

    def bid(
        self,
        position: Position,
        source: int,
        conversion_rate: float | None = None,
        floor_cpm: float = 0.0,
        first_price: bool | None = None,
    ) -> Bid:
        budget_left = position.budget_left
        auctions, budget_cpm = position.time_left_s * self._rate, budget_left * IMPRESSIONS_PER_CPM
        if not (self._least_cpm <= budget_cpm < self._top_cpm and auctions < self._most_auctions):
            return self._fluid.bid(position, source, conversion_rate, floor_cpm, first_price)
        pricer = self.pricers[source]
        value = pricer.value if conversion_rate is None else pricer.value_at(conversion_rate)
        if auctions <= 0 or value <= 0:
            return Bid(0.0, 0.0, 0.0, "table", "no_value" if auctions > 0 else "ended")
        willing_cpm, slope = self._willingness(auctions, budget_cpm, value * _TIE)

        if self._fluid.has_jumps:
            ratio, share, point = self._fluid.locate(auctions, budget_cpm)
            if share and (
                (budget_cpm > self._jumps_end_cpm and self._fluid.is_far_from_ends(auctions, share, point))
                or self._is_indifferent(auctions, budget_cpm, value, value * ratio, willing_cpm)
            ):
                willing_cpm = self._fluid.ration(position, value * ratio, share)
                return pricer.offer(
                    "table", willing_cpm, budget_left, conversion_rate, floor_cpm, first_price
                )

        price_cpm = None
        if first_price is None:
            first_price = pricer.first_price
        if first_price or pricer.soft_floor_cpm:
            floor_cpm = max(floor_cpm, pricer.floor_cpm)
            soft_floor_cpm = math.inf if first_price else pricer.soft_floor_cpm
            win_curve = pricer.win_curve_at(conversion_rate, floor_cpm)
            if win_curve and floor_cpm < soft_floor_cpm and floor_cpm <= min(willing_cpm, pricer.max_bid):
                local_cpm = value / slope if slope * UNLIMITED > value else UNLIMITED
                shaded_cpm = win_curve.shade(max(local_cpm, floor_cpm), floor_cpm)
                if abs(budget_cpm) < _MANY_WINS * shaded_cpm or 0 < budget_cpm < self._jumps_end_cpm:
                    most_cpm = min(willing_cpm, pricer.max_bid)
                    price_cpm = best_shaded_bid(
                        self.surface,
                        auctions,
                        budget_cpm,
                        value,
                        win_curve,
                        floor_cpm,
                        soft_floor_cpm,
                        most_cpm,
                    )
                elif first_price:
                    price_cpm = shaded_cpm
        return pricer.offer(
            "table", willing_cpm, budget_left, conversion_rate, floor_cpm, first_price, price_cpm
        )

    def _willingness(self, n: float, budget: float, value: float) -> tuple[float, float]:
        """The largest b with V(n, S) − V(n, S − b) ≤ value, and ∂V/∂S.

        Rows are blended by `early` and `late`. `excess` is how far above a cell's low end V(S) − value lies,
        and the quadratic in t that reaches it gives b. Each look-up reads only the nodes that it needs.
        """
        times, nodes, values, bends, columns = (
            self._auctions,
            self._budgets,
            self._values,
            self._bends,
            self._columns,
        )
        row = bisect_right(times, n) - 1
        time = times[row]
        late = (n - time) / (times[row + 1] - time)
        early = 1 - late
        usable = budget * ROUNDING
        if self._lattice_cpm:
            usable = usable // self._lattice_cpm * self._lattice_cpm * ROUNDING
        cell = bisect_right(nodes, usable) - 1
        first = row * columns
        at, bend_at = first + cell, first + cell - row
        low = early * values[at] + late * values[at + columns]
        rise = early * values[at + 1] + late * values[at + columns + 1] - low
        bend = early * bends[bend_at] + late * bends[bend_at + columns - 1]
        node = nodes[cell]
        width = nodes[cell + 1] - node
        t = 0.0 if self._is_flat[cell] else (usable - node) / width
        slope = (rise + bend * (1 - 2 * t)) / width
        excess = t * (rise + bend * (1 - t)) - value

        if excess < 0:
            # The payment ends in a lower cell: gallop down to bracket it, then halve.
            target, above, high, stride = low + excess, at, low, 1
            while True:
                at = above - stride if above - stride > first else first
                low = early * values[at] + late * values[at + columns]
                if low <= target:
                    break
                if at == first:
                    return UNLIMITED, slope
                above, high, stride = at, low, 3 * stride
            while above - at > 1:
                middle = (above + at) >> 1
                there = early * values[middle] + late * values[middle + columns]
                if there <= target:
                    at, low = middle, there
                else:
                    above, high = middle, there
            cell, rise, excess = at - first, high - low, target - low
            if self._is_flat[cell]:
                return usable - nodes[cell + 1], slope
            bend = early * bends[at - row] + late * bends[at - row + columns - 1]
            node = nodes[cell]
            width = nodes[cell + 1] - node
        start = rise + bend
        root = start + math.sqrt(abs(start * start - 4 * bend * excess))
        return usable - node - (2 * excess / root * width if root > 0 else 0.0), slope

    def _is_indifferent(
        self, n: float, budget: float, value: float, atom_cpm: float, willing_cpm: float
    ) -> bool:
        """Whether the atom that the fluid limit rations is worth just its price here too.

        It is then as good to buy later as now, and only rationing spends evenly.
        """
        if budget > self._jumps_end_cpm:
            return abs(willing_cpm / atom_cpm - 1) < _SAME_PRICE
        if not 0.99 * atom_cpm < willing_cpm < 2 * atom_cpm:
            return (
                self._willingness(n, budget, value * (1 + _SAME_VALUE))[0] * 1.0001 >= atom_cpm > willing_cpm
            )
        return self._willingness(n, budget, value * (1 - _SAME_VALUE))[0] < atom_cpm

    def expected_value(self, position: Position) -> float:
        auctions = max(position.time_left_s, 0.0) * self._rate
        budget_cpm = position.budget_left * IMPRESSIONS_PER_CPM
        if budget_cpm >= self._top_cpm:
            return self._fluid.value_with_noise(auctions, budget_cpm)
        if budget_cpm < self._least_cpm or auctions >= self._most_auctions:
            return self._fluid.expected_value(position)
        return min(self.surface.value(auctions, budget_cpm), self._fluid.expected_value(position))
