"""The unit and the currency of a log's prices.

They come from the flags, the headings and the cells. What those leave open is settled only where a single
reading is believable; otherwise the log is refused, with the flag that settles it.
"""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.cells import Floats
from evenbid_solver.io.reading.headings import Heading, read_heading
from evenbid_solver.io.reading.options import PRICE_UNITS, ReadOptions
from evenbid_solver.model.currencies import BELIEVABLE_CPM, HIGHEST_BID_CPM, PER_DOLLAR, USUAL_CPM, is_within
from evenbid_solver.wording import number

PARTS_OF_A_UNIT = {None: 1, "cents": 100, "micros": 10**6, "nanos": 10**9}
# What platforms define in their documentation, and not in the heading.
_PLATFORM_UNITS = {
    "(dbm|dv360)(total)?(mediacost|billablecost|revenue)": ("impression", "nanos"),
    "(dbm|dv360)bidprice": ("cpm", "nanos"),
    "buyer(spend|bid)": ("cpm", None),
}
_OTHER_UNIT = re.compile(r"thousands|millions?|millis?$|000s?$|(?<!re)(?<!per)cents?$|cp[cavl]$|perclick")
_BESIDE_THE_PRICE = {"bid": (1 / 20, 50), "floor": (1 / 500, 2)}
"""A median bid or floor over the median price, as a rule. Each range spans one step between units."""
_FURTHEST_FROM_THE_PRICE = 300
_MOST_DRIFT = 200
_LEAST_PRICES_FOR_DRIFT = 10
_MOST_OUTLIER_SHARE = {"above": 0.001, "below": 0.05}
"""Of the prices that are off the log's scale. A few high ones would set `max_bid`."""
_CHEAPEST_CLEARING_CPM = 0.01


@dataclass(frozen=True)
class Unit:
    """As `--price-unit` names it: an amount for a thousand impressions or for one, whole or in parts."""

    basis: str
    scale: str | None = None

    @classmethod
    def named(cls, word: str) -> "Unit":
        basis, _, scale = word.partition("_")
        return cls(basis, scale or None)

    @property
    def word(self) -> str:
        return f"{self.basis}_{self.scale}" if self.scale else self.basis

    def __str__(self) -> str:
        if self.basis == "cpm":
            return f"CPM in {self.scale}" if self.scale else "CPM"
        return f"{self.scale or 'currency units'} an impression"

    def to_cpm(self, amounts: Floats) -> Floats:
        """Division by a whole power of ten keeps 6220000 micros at exactly 6.22."""
        divisor = PARTS_OF_A_UNIT[self.scale] / (1 if self.basis == "cpm" else 1000)
        return amounts / divisor if divisor >= 1 else np.round(amounts * round(1 / divisor), 9)


@dataclass(frozen=True)
class MoneyColumn:
    """A column of prices, bids or floors, as its table presents it."""

    heading: Heading
    is_cost: bool
    """Whether it is named as an amount spent, which is as often for one impression as for a thousand."""
    is_total: bool
    """Whether it is the cost of all the row's impressions."""

    @classmethod
    def titled(cls, title: str, stated: str | None, in_report: bool, said: Heading) -> "MoneyColumn":
        """`said` is what a unit column or a remark adds to the title."""
        heading = read_heading(title)
        for pattern, (basis, scale) in _PLATFORM_UNITS.items():
            if re.fullmatch(pattern, heading.stem) and not in_report:
                heading = replace(heading, basis=heading.basis or basis, scale=heading.scale or scale)
        is_amount = bool(re.search("cost|spen[dt]|revenue|^(amount)?paid$", heading.stem))
        # Beside a report's costs, "impressions" is what was bought.
        added = None if in_report and is_amount and said.stem else said.basis
        heading = replace(heading, basis=heading.basis or added, scale=heading.scale or said.scale)
        is_cost = is_amount and not heading.basis
        return cls(heading, is_cost, is_cost and in_report and not (stated or "").startswith("cpm"))

    def readings(self) -> list[Unit]:
        """The units that the heading allows. One that says nothing is CPM."""
        basis, scale = "impression" if self.is_total else self.heading.basis, self.heading.scale
        is_open = self.is_cost or scale in ("micros", "nanos")
        return [Unit(each, scale) for each in ([basis] if basis else ["cpm", "impression"][: 1 + is_open])]


class PriceUnits:
    """Settles the currency once for a log, and the units once for each way in which its files are headed."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._allowed: tuple[str, ...] = (options.currency,) if options.currency else ()
        self._currency_source = "--currency or the configuration gives"
        self.is_named_in_log = False
        self.median_cpm: float | None = None
        self.notes: list[str] = []
        self._counts: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    @property
    def currency(self) -> str:
        """Of the currencies that share a sign, the first in which the prices are usual."""
        allowed = self._allowed or ("USD",)
        if allowed[0] == "USD" or not self.median_cpm:
            return allowed[0]
        return next((code for code in allowed if is_within(self.median_cpm, code, USUAL_CPM)), allowed[0])

    @property
    def is_known(self) -> bool:
        return bool(self._allowed)

    def allows(self, currencies: tuple[str, ...]) -> bool:
        return not currencies or self.currency in currencies

    def currency_text(self) -> str:
        if len(self._allowed) == 1:
            return f"{self.currency}, as {'the log says' if self.is_named_in_log else 'given'}"
        cause = "other currencies share the log's sign" if self._allowed else "the log names no currency"
        return f"taken as {self.currency}, as {cause} (see --currency)"

    def narrow_currency(self, currencies: tuple[str, ...], where: str) -> None:
        """Take in what a heading or a cell says of the currency."""
        if not currencies:
            return
        shared = tuple(code for code in self._allowed or currencies if code in currencies)
        if not shared:
            raise EvenbidError(
                f"{where} is in {currencies[0]}, but {self._currency_source} {self._allowed[0]}. "
                "Two currencies are never pooled or converted; use a log in one currency, and give the same "
                "to --currency"
            )
        if shared != self._allowed:
            self._allowed, self._currency_source = shared, f"{where} is in"
        self.is_named_in_log = True

    def settle(
        self, columns: Mapping[str, MoneyColumn], amounts: Mapping[str, Floats], where: Mapping[str, str]
    ) -> dict[str, Unit]:
        """Each column's unit. The prices decide theirs, and bids and floors must then be of their size.

        `amounts` may also hold the outcomes, as `won`.
        """
        medians = {name: _median(values) for name, values in amounts.items()}
        lead = next((name for name in columns if medians[name] and name != "floor"), next(iter(columns)))
        units = {lead: self._lead_unit(lead, columns[lead], medians[lead], where[lead])}
        lead_cpm = _in_cpm(medians[lead], units[lead])
        for name, column in columns.items():
            if name != lead:
                readings = self._other_readings(name, column, units[lead])
                if name == "bid" and "won" in amounts:
                    # A winner pays at most its bid, or a little more with fees.
                    bid, paid = (_median(amounts[each][amounts["won"] == 1]) for each in (name, lead))
                    readings.sort(key=lambda unit: 2 * _in_cpm(bid, unit) < _in_cpm(paid, units[lead]))
                units[name] = self._other_unit(
                    name, readings, medians[name], units[lead], lead_cpm, where[name]
                )
        if self.median_cpm is None and lead_cpm:
            self.median_cpm = lead_cpm
            if not is_within(lead_cpm, self.currency, USUAL_CPM):
                self.notes.append(
                    f"a median {lead} of {number(lead_cpm)} {self.currency} CPM is unusual; "
                    + self._cure_if_unusual(medians[lead], units[lead])
                )
        return {name: units[name] for name in columns}

    def _cure_if_unusual(self, median: float, unit: Unit) -> str:
        """0.03 is a very cheap CPM, or the usual cost of one impression of video."""
        each = replace(unit, basis="impression")
        if each != unit and self._within([each], median, BELIEVABLE_CPM):
            return (
                f"if the prices are for one impression, it is {number(_in_cpm(median, each))} CPM "
                f"and bids will be 1,000 times too low: give --price-unit {each.word}"
            )
        return "if the unit or the currency is wrong, give --price-unit or --currency"

    def _lead_unit(self, name: str, column: MoneyColumn, median: float, where: str) -> Unit:
        if stated := self._options.stated_unit(name):
            return Unit.named(stated)
        readings = column.readings()
        if not median:
            return readings[0]
        if _OTHER_UNIT.search(column.heading.stem):
            raise EvenbidError(
                f"{where} seems to be in a unit that is not read, such as thousands or a cost per click; "
                f"convert it to CPM, or give --price-unit with one of {', '.join(PRICE_UNITS)}"
            )
        if column.is_total and column.heading.stem == "paid":
            raise EvenbidError(
                f"{where} may be a CPM, or the cost of all the row's impressions; "
                "give --price-unit cpm for the first, or impression for the second"
            )
        believable = self._within(readings, median, BELIEVABLE_CPM)
        if column.heading.stem == "paid" and Unit("cpm") in believable:
            return Unit("cpm")  # It is a documented name of the price, and so is CPM wherever it can be.
        chosen = self._within(believable, median, USUAL_CPM) if len(believable) > 1 else believable
        if len(chosen) == 1:
            if len(readings) > 1:
                other = next(unit for unit in readings if unit != chosen[0])
                self.notes.append(
                    f"{where} is read as {chosen[0]}, since as {other} its median would be "
                    f"{number(_in_cpm(median, other))} CPM; --price-unit states the unit"
                )
            return chosen[0]
        fitting = [word for word in PRICE_UNITS if self._within([Unit.named(word)], median, BELIEVABLE_CPM)]
        if believable:
            fitting = [word for word in PRICE_UNITS if Unit.named(word) in believable]
        doubt = "may be" if believable else f"is not believable in {self.currency} as"
        raise EvenbidError(
            f"{where}: a median {name} of {number(median)} {doubt} {' or '.join(map(str, readings))}; "
            f"give --price-unit {' or '.join(fitting or PRICE_UNITS)}, or --currency if that is what is wrong"
            + ". To take the numbers as they are, give --price-unit cpm"
            * ("cpm" not in fitting and not believable)
        )

    def _within(self, units: list[Unit], median: float, dollars: tuple[float, float]) -> list[Unit]:
        codes = self._allowed if self._allowed and self._allowed[0] != "USD" else ("USD",)
        return [
            unit for unit in units if any(is_within(_in_cpm(median, unit), code, dollars) for code in codes)
        ]

    def _other_readings(self, name: str, column: MoneyColumn, lead: Unit) -> list[Unit]:
        """The likeliest first."""
        if stated := self._options.unit_of(name):
            return [Unit.named(stated)]
        is_silent = not (column.heading.basis or column.heading.scale)
        return sorted([lead] * is_silent + column.readings(), key=lambda unit: unit != lead)

    def _other_unit(
        self, name: str, readings: list[Unit], median: float, lead: Unit, lead_cpm: float, where: str
    ) -> Unit:
        if not median or not lead_cpm or name not in _BESIDE_THE_PRICE or self._options.unit_of(name):
            return readings[0]
        low, high = _BESIDE_THE_PRICE[name]
        ratios = [_in_cpm(median, unit) / lead_cpm for unit in readings]
        if near := [unit for unit, ratio in zip(readings, ratios, strict=True) if low <= ratio <= high]:
            return near[0]
        is_possible = ratios[0] < _FURTHEST_FROM_THE_PRICE and (
            name == "floor" or ratios[0] > 1 / _FURTHEST_FROM_THE_PRICE
        )
        is_trusted = self._options.unit_of("") or self._within([lead], median, BELIEVABLE_CPM)
        if is_possible or (readings[0] == lead and is_trusted):
            return readings[0]
        raise EvenbidError(
            f"{where}: a median {name} of {number(median)} is not believable as {readings[0]}, beside prices "
            f"of {number(lead_cpm)} CPM; give its unit, as in --price-unit {name}=cpm_micros"
        )

    def count_outliers(self, name: str, prices_cpm: Floats) -> None:
        """A median hides rows in another unit, as from one exchange or after a change of format."""
        if not self.median_cpm:
            return
        dollar = PER_DOLLAR.get(self.currency, 1)
        high = max(self.median_cpm * _MOST_DRIFT, HIGHEST_BID_CPM * dollar)
        low = min(self.median_cpm / _FURTHEST_FROM_THE_PRICE, USUAL_CPM[0] * dollar)
        is_low = (prices_cpm > 0) & (prices_cpm < low) & (prices_cpm != _CHEAPEST_CLEARING_CPM)
        self._counts["all"] += int((prices_cpm > 0).sum())
        for side, outliers in (("above", prices_cpm[prices_cpm > high]), ("below", prices_cpm[is_low])):
            if len(outliers):
                self._counts[side] += len(outliers)
                self._examples.setdefault(side, f"{number(outliers[0])} CPM in {name}")

    def check_outliers(self, path: str) -> None:
        for side, example in self._examples.items():
            count, total = self._counts[side], self._counts["all"]
            problem = (
                f"{count:,} of {total:,} prices, such as {example}, lie far {side} "
                f"the median, {number(self.median_cpm or 0)}"
            )
            is_many = count >= max(_MOST_OUTLIER_SHARE[side] * total, 1 if side == "above" else 10)
            if is_many and not self._options.stated_unit("price"):
                raise EvenbidError(
                    f"{path}: {problem}, as if in another unit; convert or remove those rows. "
                    "If all are in one unit, give it to --price-unit"
                )
            if is_many or side == "above":
                self.notes.append(f"{problem}; check their unit")

    def check_file(self, name: str, prices_cpm: Floats) -> None:
        """A file whose prices are on another scale than the first ones has another unit or currency."""
        median = _median(prices_cpm)
        if not self.median_cpm or (prices_cpm > 0).sum() < _LEAST_PRICES_FOR_DRIFT:
            return
        if not 1 / _MOST_DRIFT < median / self.median_cpm < _MOST_DRIFT:
            raise EvenbidError(
                f"{name}: its median price, {number(median)} CPM, is not on the scale of the log's, "
                f"{number(self.median_cpm)}; read files in different units apart, each with its --price-unit"
            )


def _median(amounts: Floats) -> float:
    positive = amounts[amounts > 0]
    return float(np.quantile(positive, 0.5, method="lower")) if len(positive) else 0.0


def _in_cpm(amount: float, unit: Unit) -> float:
    return float(unit.to_cpm(np.array([amount]))[0])
