"""What a CPM costs in the ledger's nanos: price × multiplier × currency rate, worked exactly."""

from decimal import ROUND_CEILING, ROUND_HALF_EVEN, Decimal
from fractions import Fraction

from evenbid_service.ledger.notices import MAX_NANOS
from evenbid_solver.model.money import NANOS_PER_CPM


def hold_nanos(bid_cpm: float, multiplier: float, currency_rate: float) -> int:
    """The most that a bid of six decimals can cost, rounded up."""
    if multiplier == 1.0 and currency_rate == 1.0:
        return round(bid_cpm * NANOS_PER_CPM)
    return _nanos(Decimal(repr(bid_cpm)), multiplier, currency_rate, ROUND_CEILING)


def cost_nanos(price_cpm: Decimal, multiplier: float, currency_rate: float) -> int:
    """What a win costs, to the nearest nano."""
    return _nanos(price_cpm, multiplier, currency_rate, ROUND_HALF_EVEN)


def prorated(nanos: int, impressions: float, of_impressions: float) -> int:
    """The cost of `of_impressions`, for another number of them, to the nearest nano."""
    if impressions == of_impressions:
        return nanos
    return round(nanos * Fraction(repr(impressions)) / Fraction(repr(of_impressions)))


def _nanos(price_cpm: Decimal, multiplier: float, currency_rate: float, rounding: str) -> int:
    nanos = price_cpm * NANOS_PER_CPM * Decimal(repr(multiplier)) * Decimal(repr(currency_rate))
    return MAX_NANOS if nanos >= MAX_NANOS else int(nanos.to_integral_value(rounding))
