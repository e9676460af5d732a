"""Units of money. Budgets are in currency units, prices in CPM, and the books in whole nano-units."""

from decimal import Decimal

NANOS_PER_UNIT = 10**9
NANOS_PER_CPM = 10**6
IMPRESSIONS_PER_CPM = 1000
MAX_AMOUNT = 9 * 10**9
"""The most currency units whose nanos fit in 64 bits, rounded down."""


def to_nanos(amount: float | Decimal) -> int:
    """The whole nanos in an amount as it was written, so 0.1 is exactly 10⁸."""
    return int(Decimal(str(amount)) * NANOS_PER_UNIT)


def to_amount(nanos: int) -> float:
    return nanos / NANOS_PER_UNIT


def format_nanos(nanos: int) -> str:
    """Currency units with all nine decimals, where a float would round."""
    return f"{Decimal(nanos).scaleb(-9):.9f}"
