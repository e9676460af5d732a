"""From a batch of a log's cells to its auctions, as checked numbers. Prices are still in the file's units."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading import words
from evenbid_solver.io.reading.cells import Batch, Cells, Flags, Floats, rows_where
from evenbid_solver.io.reading.headings import Heading, read_heading
from evenbid_solver.io.reading.layout import plain_name
from evenbid_solver.io.reading.log_columns import (
    MONEY,
    QUALIFIERS,
    counts_impressions,
    is_column_name,
    is_the_services,
)
from evenbid_solver.io.reading.numbers import NumberReader
from evenbid_solver.io.reading.options import ReadOptions
from evenbid_solver.io.reading.prices import MoneyColumn, PriceUnits
from evenbid_solver.io.reading.stated_money import (
    doubted_columns,
    doubted_remarks,
    read_currency,
    read_unit,
    remarked_currencies,
    remarked_unit,
)
from evenbid_solver.io.reading.streams import shown
from evenbid_solver.io.reading.table import Table
from evenbid_solver.io.reading.times import TimeColumn, time_cells
from evenbid_solver.io.reading.word_codes import (
    Doubt,
    check_not_pooled,
    codes_in_name,
    doubt_notes,
    headed_currencies,
    heading_word,
)
from evenbid_solver.wording import listed

Columns = dict[str, NDArray[Any]]
MoneyFormat = tuple[tuple[str, MoneyColumn], ...]
"""How some rows of a log present their money, by column."""
_NUMBERS = (*MONEY, "conversion_rate", "sample", "impressions")


class LogRows:
    """Reads one file after another, and counts the rows that are no auctions."""

    def __init__(self, options: ReadOptions, prices: PriceUnits, on_disk: bool) -> None:
        self._options, self._prices = options, prices
        self.times = TimeColumn(options, on_disk)
        self.labels = {"campaign": words.LabelCodes(), "source": words.LabelCodes()}
        self.counts_impressions = False
        self.in_percent: set[str] = set()
        self._left_out: Counter[str] = Counter()
        self._events: dict[int, set[str]] = {}
        self._event_heading = ""
        self._without_currency: list[str] = []
        self._files = 0
        self._doubts: list[Doubt] = []
        self._foreign_floors: Counter[str] = Counter()
        self._formats: dict[MoneyFormat, int] = {}
        self.formats: list[tuple[dict[str, MoneyColumn], dict[str, str]]] = []
        """The money columns and their places, for each code in a batch's `format`."""

    def start(self, table: Table, positions: dict[str, int]) -> None:
        self._numbers = NumberReader(table.separator, self._options.decimal)
        self._titles = {name: table.title(at) for name, at in positions.items()}
        self._in_report = counts_impressions(table, positions)
        # In Xandr's feed, these are a video's events, which follow the row of its impression.
        has_imps = "event" in positions and "imp" in table.sample(positions["event"])
        self._video_events = ("served", "error") if has_imps and "bid_id" not in positions else ()
        self._places = {
            name: f"{table.name}, {table.heading(positions[name])}" for name in MONEY if name in positions
        }
        self._lead = next(iter(self._places))
        self._lead_at = positions[self._lead]
        # The service writes CPM, however cheap its market.
        self._remarked = Heading("", "cpm") if is_the_services(table.header) else self._remarked_unit(table)
        for name, place in self._places.items():
            self._prices.narrow_currency(
                headed_currencies(self._titles[name], is_lead=name == self._lead), place
            )
        for at, title in enumerate(map(table.title, range(len(table.header)))):
            code = heading_word(title, is_lead=at == self._lead_at)
            if code and (at == self._lead_at or is_column_name(title)):
                self._doubts.append(Doubt(code, table.heading(at)))
        self._read_remarked_currency(table)

    def end(self, table: Table) -> None:
        """The footer is known only now."""
        self._files += 1
        self._doubts += doubted_remarks(table)
        if not self._read_remarked_currency(table) and not self._numbers.currencies:
            self._without_currency.append(table.name)
            self._doubts += doubted_columns(table)

    def unit_in_footer(self, table: Table) -> Heading | None:
        """What only the footer says of the unit, which the rows have been read without."""
        before, after = (
            self._column(self._lead, said) for said in (self._remarked, self._remarked_unit(table))
        )
        is_open = not self._options.stated_unit(self._lead) and "unit" not in self._titles
        return after.heading if is_open and after != before else None

    def _remarked_unit(self, table: Table) -> Heading:
        """A remark that prices are CPM is not about a report's total costs."""
        said = remarked_unit(table)
        return Heading("", scale=said.scale) if self._column(self._lead, Heading("")).is_total else said

    def _read_remarked_currency(self, table: Table) -> bool:
        """Whether a heading, a column or a remark names the currency. A remark yields to the others."""
        headed = headed_currencies(self._titles[self._lead])
        if ("currency" in self._titles and self._prices.is_named_in_log) or len(headed) == 1:
            return True
        for currencies in (remarked := remarked_currencies(table, self._lead_at)):
            self._prices.narrow_currency(currencies, f"{table.name}, by its title, footer or number format,")
        return bool(headed or remarked)

    def _column(self, name: str, said: Heading) -> MoneyColumn:
        return MoneyColumn.titled(self._titles[name], self._options.stated_unit(name), self._in_report, said)

    def _read_formats(self, batch: Batch) -> NDArray[np.intp]:
        """Each row's place in `formats`. Rows differ only by their unit columns."""
        choices, combined = [], np.zeros(len(batch[self._lead]), np.intp)
        for name in self._places:
            cells = batch.get(QUALIFIERS["price" if name == self._lead else name][1])
            if cells is None:
                choices.append([self._column(name, self._remarked if name == self._lead else Heading(""))])
                continue
            columns, codes = cells.meanings(partial(self._in_unit, name, _column_place(cells)))
            choices.append(distinct := list(dict.fromkeys(columns)))
            combined = combined * len(distinct) + np.array(list(map(distinct.index, columns)))[codes]
        formats = [tuple(zip(self._places, columns, strict=True)) for columns in product(*choices)]
        for each in formats:
            if self._formats.setdefault(each, len(self.formats)) == len(self.formats):
                self.formats.append((dict(each), self._places))
        return np.array([self._formats[each] for each in formats])[combined]

    def _in_unit(self, name: str, place: str, text: str) -> MoneyColumn:
        self._prices.narrow_currency(read_heading(text).currencies if name != "floor" else (), place)
        if self._options.stated_unit(name):
            return self._column(name, Heading(""))
        said, heading = read_unit(text), read_heading(self._titles[name])
        if any(
            len({*pair} - {None}) > 1 for pair in ((said.basis, heading.basis), (said.scale, heading.scale))
        ):
            raise ValueError(f"contradicts the heading {shown(self._titles[name])}; give --price-unit")
        return self._column(name, said)

    def read(self, batch: Batch) -> Columns | None:
        """None if no row is an auction."""
        if "event" in batch:
            batch = rows_where(batch, self._wanted_events(batch["event"], is_joined="bid_id" in batch))
        for name in ("currency", "bid_currency"):
            if name in batch:
                batch = rows_where(batch, self._in_the_currency(batch[name]))
        if "impressions" in batch and not ("bid" in batch or "won" in batch):
            numbers = self._numbers.read(batch, ["impressions", "price"])
            # Outside a report, a row with a price and no impression is an auction that another won.
            is_empty = (numbers["impressions"] == 0) & (self._in_report | ~(numbers["price"] > 0))
            self._left_out["with no impressions"] += int(is_empty.sum())
            batch = rows_where(batch, ~is_empty)
        if not len(next(iter(batch.values()))):
            return None
        columns: Columns = self._numbers.read(batch, _NUMBERS)
        columns["format"] = self._read_formats(batch)
        for name in self._places:
            self._prices.narrow_currency(self._numbers.currencies.get(name, ()), _column_place(batch[name]))
        self._read_words(batch, columns)
        self._check_numbers(batch, columns)
        if "floor_currency" in batch and "floor" in batch:
            self._clear_foreign_floors(batch["floor_currency"], columns["floor"])
        if "bid_id" not in batch:
            _check_outcomes(batch, columns)
        if times := time_cells(batch):
            self.times.add(times)
        return columns

    def _wanted_events(self, cells: Cells, is_joined: bool) -> Flags:
        texts, codes = cells.distinct()
        kinds = np.array(
            [words.OTHER if text in self._video_events else words.event_kind(text) for text in texts]
        )
        unwanted = [words.OTHER] if is_joined else [words.OTHER, words.CONVERSION]
        if is_joined:
            problem = "is not understood; write auction, win, loss, rejected or conversion"
            cells.refuse_first((kinds == words.UNKNOWN)[codes], problem)
        self._event_heading = "" if is_joined else cells.heading
        for text, kind, count in zip(texts, kinds.tolist(), np.bincount(codes).tolist(), strict=True):
            if kind in unwanted:
                self._left_out[f"whose {cells.heading.removeprefix('column ')} is {text.strip()[:40]!r}"] += (
                    count
                )
            elif len(names := self._events.setdefault(kind, set())) < 20:
                names.add(text.strip()[:40])
        return np.asarray(~np.isin(kinds, unwanted)[codes])

    def _in_the_currency(self, cells: Cells) -> Flags:
        """With `--currency`, rows in another are left out. Without it, they are refused."""
        meanings, codes = cells.meanings(read_currency)
        kept, wanted = np.ones(len(meanings), bool), self._options.currency
        for code, currencies in enumerate(meanings):
            rows = codes == code
            if currencies and wanted and wanted not in currencies:
                kept[code] = False
                self._left_out[f"in {currencies[0]}, not {wanted}"] += int(rows.sum())
            else:
                self._prices.narrow_currency(currencies, f"{cells.place} {cells.lines[int(rows.argmax())]}")
        return np.asarray(kept[codes])

    def _clear_foreign_floors(self, cells: Cells, floors: Floats) -> None:
        """Sellers set floors in their own currencies. Such a row's price still stands."""
        cells, places = cells.where(floors > 0), np.flatnonzero(floors > 0)
        meanings, codes = cells.meanings(read_currency)
        is_openrtb = plain_name(self._titles["floor_currency"]).endswith("bidfloorcur")
        for code, currencies in enumerate(meanings):
            if not self._prices.allows(currencies := currencies or ("USD",) * is_openrtb):
                if not self._prices.is_known:
                    problem = "is a floor's currency, and nothing names the prices'; give that to --currency"
                    cells.refuse_first(codes == code, problem)
                floors[places[codes == code]] = 0
                self._foreign_floors[currencies[0]] += int((codes == code).sum())

    def _read_words(self, batch: Batch, columns: Columns) -> None:
        for name, labels in self.labels.items():
            if name in batch:
                columns[name] = labels.read(batch[name])
        if "won" in batch:
            columns["won"] = words.OUTCOMES.read(batch["won"])
            if "bid" in columns:
                columns["bid"][columns["won"] == words.NOT_IN_AUCTION] = np.nan
        if "click" in batch:
            columns["click"] = words.CLICKS.read(batch["click"]) == 1
        if "auction" in batch:
            columns["first_price"] = words.AUCTIONS.read(batch["auction"]) == 1
        if "bid_id" in batch:
            columns["event"] = batch["event"].convert(words.event_kind, np.int8)
            # A 64-bit hash holds any form of id in eight bytes.
            ids = map(hash, map(str.strip, batch["bid_id"].texts))
            columns["bid_id"] = np.fromiter(ids, np.int64, len(batch["bid_id"]))

    def _check_numbers(self, batch: Batch, columns: Columns) -> None:
        if "price" in columns and "won" in columns:
            # Logs fill the price of a lost auction with 0 or -1 as often as they leave it empty.
            columns["price"][(columns["won"] != 1) & (columns["price"] <= 0)] = np.nan
        elif "price" in columns and "event" in batch and "bid_id" not in batch:
            is_loss = batch["event"].convert(words.event_kind, np.int8) == words.LOSS
            columns["price"][is_loss & (columns["price"] <= 0)] = np.nan
        for name in _NUMBERS:
            if name in columns:
                batch[name].refuse_first(
                    columns[name] < 0, "is negative; correct it, or leave it empty if unknown"
                )
        for name in ("conversion_rate", "sample"):
            if name in columns:
                if "%" in self._titles[name] and "%" not in "".join(batch[name].texts):
                    columns[name] /= 100
                    self.in_percent.add(name)
                batch[name].refuse_first(columns[name] > 1, "is above 1; write a share, as in 0.02 or 2%")
        if "floor" in columns:
            columns["floor"][np.isnan(columns["floor"])] = 0
        if "sample" in columns:
            batch["sample"].refuse_first(columns["sample"] < 1e-12, "is no share of the auctions; correct it")
            columns["weight"] = (1 / np.nan_to_num(columns.pop("sample"), nan=1.0)).astype(np.float32)
        if "impressions" in columns:
            counts = np.fmax(columns.pop("impressions"), 1)
            self.counts_impressions |= bool((counts > 1).any())
            columns["weight"] = (columns.get("weight", 1) * counts).astype(np.float32)
            for name in self._places:
                is_total = np.array([name in money and money[name].is_total for money, _ in self.formats])
                columns[name] /= np.where(is_total[columns["format"]], counts, 1)

    def check_file_names(self, given: Path) -> None:
        """A name may as well mean a region, so it is a reason to ask and never an answer."""
        named = {file: list(codes_in_name(file, given)) for file in self._without_currency}
        check_not_pooled(named)
        for file, codes in named.items():
            for code, is_plain, _ in codes:
                if is_plain and code != self._prices.currency and not self._options.currency:
                    raise EvenbidError(
                        f"{file}: its name suggests {code}, but its rows do not say; give --currency"
                    )
                self._doubts.append(Doubt(code, f"the name {file!r}"))

    def notes(self) -> Iterator[str]:
        for reason, count in (+self._left_out).most_common(20):
            yield f"left out {count:,} row{'s' * (count != 1)} {reason}"
        for currency, count in self._foreign_floors.most_common(20):
            yield (
                f"left out {count:,} floor{'s' * (count != 1)} in {currency}, not {self._prices.currency}: "
                "nothing is converted, so those rows count as having none"
            )
        for note in doubt_notes(self._doubts, self._prices.currency):
            yield f"{note}; if that is wrong, give --currency"
        is_borrowed = 0 < len(self._without_currency) < self._files and self._prices.is_named_in_log
        if is_borrowed and not self._options.currency:
            yield (
                f"no currency is named in {listed(self._without_currency)}, so it is taken to be the other "
                f"files' {self._prices.currency}; if it is not, read them apart"
            )
        stages = self._events.keys() & {words.AUCTION, words.WIN, words.IMPRESSION}
        if self._event_heading and (len(stages) > 1 or words.UNKNOWN in self._events):
            yield (
                f"each row counts as an auction, though {self._event_heading} holds "
                f"{listed(sorted(set().union(*self._events.values())))}; keep one row for each auction"
            )


def _column_place(cells: Cells) -> str:
    return f"{cells.place.rpartition(',')[0]}, {cells.heading}"


def _check_outcomes(batch: Batch, columns: Columns) -> None:
    price, bid, said = columns.get("price"), columns.get("bid"), columns.get("won")
    if price is not None and bid is None and said is None:
        problem = (
            "is no price, and the log has no bid to say what it lost at; add a bid column or remove the row"
        )
        batch["price"].refuse_first(np.isnan(price), problem)
    if said is not None and bid is not None:
        has_price = np.zeros(len(bid), bool) if price is None else ~np.isnan(price)
        problem = "is no bid, but the row won and has no price; fill one in"
        batch["bid"].refuse_first((said == 1) & np.isnan(bid) & ~has_price, problem)
        if price is None:
            batch["won"].refuse_first((said == words.UNSAID) & (bid > 0), "is no outcome; write 1 or 0")


def settle_outcomes(columns: Columns) -> None:
    """Fill `won`, and clear each price that is only a copy of the bid. Prices must be in CPM."""
    price, bid, said = columns.get("price"), columns.get("bid"), columns.get("won")
    if price is None or bid is None:
        if said is not None:
            columns["won"] = said == 1
        return
    beaten = (price <= bid) | (np.isnan(bid) & ~np.isnan(price) & (said == 1))
    columns["won"] = won = beaten if said is None else np.where(said == words.UNSAID, beaten, said == 1)
    price[~won & (price == bid)] = np.nan
    if "first_price" in columns:
        price[won & columns["first_price"] & (price >= bid * (1 - 1e-6))] = np.nan
