"""Which floor applies to a bid, and what it comes to in the reply's currency."""

import math
from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache

from evenbid_service.openrtb.request import Deal, Imp, Player

MICROS = 1_000_000
"""Prices are sent with six decimals: a millionth of a CPM is the ledger's one nano an impression."""


def round_down(price: float) -> float:
    micros = round(price * MICROS)
    rounded = micros / MICROS
    return rounded if rounded <= price else (micros - 1) / MICROS


def round_up(price: float) -> float:
    micros = round(price * MICROS)
    rounded = micros / MICROS
    return rounded if rounded >= price else (micros + 1) / MICROS


def applicable_floor(
    imp: Imp, player: Player | None, duration_s: float, deal: Deal | None
) -> tuple[float, str]:
    """The amount and its currency: the deal's if it has one, else the player's, else the impression's."""
    if deal is not None and (amount := deal_floor(deal, duration_s)):
        return amount, deal.bidfloorcur
    if player is not None and (amount := _duration_floor(player, duration_s)):
        return amount, imp.bidfloorcur
    return imp.bidfloor, imp.bidfloorcur


def deal_floor(deal: Deal, duration_s: float) -> float:
    return max(_duration_floor(deal, duration_s) if duration_s else 0.0, deal.bidfloor, 0.0)


def _duration_floor(terms: Player | Deal, duration_s: float) -> float:
    """The highest of those that apply, as ranges may overlap."""
    seconds = math.ceil(duration_s)
    amount = max(terms.mincpmpersec * seconds, 0.0)
    for band in terms.durfloors:
        if band.mindur <= seconds and (seconds <= band.maxdur or band.maxdur <= 0):
            amount = max(amount, band.bidfloor)
    return amount


class Currencies:
    """The account's currency, and what one unit of each other is worth in it."""

    def __init__(self, account: str, rates: Mapping[str, float]) -> None:
        self.account = account
        self.rates = {**rates, account: 1.0}

    def for_reply(self, accepted: tuple[str, ...]) -> str | None:
        """The account's own if the seller takes it, else the first with a rate. Unstated means USD."""
        if self.account in accepted:
            return self.account
        codes = " ".join(accepted).upper().replace(",", " ").split() or ["USD"]
        return self.account if self.account in codes else next(filter(self.rates.__contains__, codes), None)

    def least_price(self, floor: float, floor_currency: str, reply_currency: str) -> float | None:
        """The least price that can be sent and is not under the floor; None without a rate."""
        if floor <= 0:
            return 0.0
        if floor_currency != reply_currency:
            floor_currency = floor_currency.strip().upper() or "USD"
        if floor_currency == reply_currency:
            return round_up(floor)
        rate = self.rates.get(floor_currency)
        return None if rate is None else _converted(floor, rate, self.rates[reply_currency])


@lru_cache(maxsize=4096)
def _converted(floor: float, floor_rate: float, reply_rate: float) -> float:
    exact = Fraction(repr(floor)) * Fraction(repr(floor_rate)) / Fraction(repr(reply_rate))
    return math.ceil(exact * MICROS) / MICROS
