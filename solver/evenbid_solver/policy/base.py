"""What every policy is asked, and what it answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from evenbid_solver.policy.pricing import Bid as Bid
from evenbid_solver.policy.pricing import Pricer


@dataclass(slots=True)
class Position:
    """Where a campaign stands. Amounts are currency units. A caller may change and reuse one."""

    time_left_s: float
    """Traffic-weighted seconds: the auctions left are this times the sum of the sources' rates."""
    budget_left: float
    """The paper's S."""
    flight_s: float = 0.0
    budget: float = 0.0
    spent: float = 0.0
    impressions: int = 0
    conversions: int = 0
    takes_atom: Callable[[float], bool] | None = None
    """For forecasts: given the share of an atom that the budget affords, says whether this bid takes it."""
    conversions_to_come: float = 0.0
    """Those still expected of the wins so far."""


class Policy(Protocol):
    """Turns a campaign's position and one auction into a bid."""

    table_missing: bool
    """Whether the campaign should have a table, and has no sound one."""
    pricers: list[Pricer]
    """One for each source."""

    def bid(
        self,
        position: Position,
        source: int,
        conversion_rate: float | None = None,
        floor_cpm: float = 0.0,
        first_price: bool | None = None,
    ) -> Bid:
        """`source` is an index into the campaign's sources. None stands for that source's own setting."""

    def expected_value(self, position: Position) -> float | None:
        """The value still to be won, net of any penalty; None without a model of the market."""
