"""Read an auction log: a file, or a folder, archive or workbook of tables with the same columns."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.auction_log import AuctionLog, Reading
from evenbid_solver.io.reading.columns import GrowingColumn, select_rows, unload
from evenbid_solver.io.reading.copies import Copies
from evenbid_solver.io.reading.files import Inputs
from evenbid_solver.io.reading.headings import Heading, legible
from evenbid_solver.io.reading.layout import plain_name
from evenbid_solver.io.reading.log_columns import EXCHANGE_NAMES
from evenbid_solver.io.reading.log_files import log_files, open_log_table
from evenbid_solver.io.reading.log_rows import Columns, LogRows, settle_outcomes
from evenbid_solver.io.reading.notices import LoggedNotices
from evenbid_solver.io.reading.options import NO_OPTIONS, ReadOptions
from evenbid_solver.io.reading.prices import PriceUnits, Unit
from evenbid_solver.io.reading.table import Table
from evenbid_solver.wording import listed

_FIELDS = {"price": "price_cpm", "bid": "bid_cpm", "floor": "floor_cpm"}
_ROWS_TO_SETTLE_UNITS = 500_000
_MOST_FILE_NOTES = 10


def read_log(
    path: Path | str,
    columns: Sequence[str] | None = None,
    options: ReadOptions = NO_OPTIONS,
    progress: Callable[[int, int], None] = lambda done, total: None,
    *,
    on_disk: bool = False,
) -> AuctionLog:
    """Read a log in one pass. `progress` is told the bytes read so far, and their total.

    With `on_disk` the columns are kept in temporary files, to be used a part at a time.
    """
    asked, builder = list(columns or ()), _LogBuilder(options, on_disk)
    with Inputs(Path(path)) as inputs:
        files = log_files(inputs, asked, options)
        done, total = 0, sum(file.size for file in files)
        for file in files:
            with open_log_table(file, asked, options) as (table, positions):
                for _ in builder.add(table, positions):
                    progress(done + int(file.size * table.share_read()), total)
            done += file.size
    return builder.finish(inputs, len(files))


def _present(codes: NDArray[np.intp]) -> list[int]:
    return [code for code, count in enumerate(np.bincount(codes)) if count]


class _LogBuilder:
    """The first rows wait until there are enough to settle their units on."""

    def __init__(self, options: ReadOptions, on_disk: bool) -> None:
        self._on_disk = on_disk
        self._prices = PriceUnits(options)
        self._rows = LogRows(options, self._prices, on_disk)
        self._notices = LoggedNotices()
        self._columns: defaultdict[str, GrowingColumn] = defaultdict(lambda: GrowingColumn(on_disk))
        self._units: dict[int, dict[str, Unit]] = {}
        """By the code of each money format."""
        self._waiting: list[tuple[str, Columns]] = []
        self._waiting_rows = 0
        self._unsettled: set[int] = set()
        self._footers: list[tuple[str, Heading, int]] = []
        self._prices_by_file: defaultdict[str, list[Any]] = defaultdict(list)
        self._spans: dict[str, slice] = {}
        self._kept_rows = 0
        self._headings: dict[str, str] = {}
        self._unused: dict[str, None] = {}
        self._read_as: defaultdict[str, dict[str, None]] = defaultdict(dict)
        self._passed_over: list[str] = []

    def add(self, table: Table, positions: dict[str, int]) -> Iterator[None]:
        """Read a table, and pause after each batch."""
        self._rows.start(table, positions)
        self._headings = {
            name: legible(table.names[at]) or f"column {at + 1}" for name, at in positions.items()
        } | self._headings
        unused = (legible(name) for at, name in enumerate(table.header) if at not in positions.values())
        self._unused |= dict.fromkeys(filter(None, unused))
        formats: set[int] = set()
        for batch in table.batches(positions):
            if columns := self._rows.read(batch):
                self._waiting.append((table.name, columns))
                self._waiting_rows += len(columns["format"])
                formats |= set(_present(columns["format"]))
                self._unsettled |= formats - self._units.keys()
            if not self._unsettled or self._waiting_rows >= _ROWS_TO_SETTLE_UNITS:
                self._settle()
            yield
        self._rows.end(table)
        if said := self._rows.unit_in_footer(table):
            self._footers += [(table.name, said, format_code) for format_code in formats]
        self._passed_over += table.passed_over()

    def _settle(self) -> None:
        for format_code in sorted(self._unsettled):
            money, places = self._rows.formats[format_code]
            amounts = {
                name: np.concatenate([part[name][part["format"] == format_code] for _, part in self._waiting])
                for name in (*money, "won")
                if all(name in part for _, part in self._waiting)
            }
            self._units[format_code] = self._prices.settle(money, amounts, places)
            for name, unit in self._units[format_code].items():
                self._read_as[name]["a total for the row" if money[name].is_total else str(unit)] = None
        for file, columns in self._waiting:
            present = _present(formats := columns.pop("format"))
            for format_code in present:
                rows = formats == format_code if len(present) > 1 else slice(None)
                for name, unit in self._units[format_code].items():
                    columns[name][rows] = unit.to_cpm(columns[name][rows])
            prices_cpm = columns["price" if "price" in columns else "bid"]
            self._prices.count_outliers(file, prices_cpm)
            self._prices_by_file[file].append(prices_cpm[:: len(prices_cpm) // 200 + 1].copy())
            if "bid_id" in columns:
                self._notices.take_from(columns)
            else:
                settle_outcomes(columns)
            for name, values in columns.items():
                self._columns[name].add(values)
            if count := len(next(iter(columns.values()))):
                start = self._spans[file].start if file in self._spans else self._kept_rows
                self._kept_rows += count
                self._spans[file] = slice(start, self._kept_rows)
        self._waiting, self._waiting_rows, self._unsettled = [], 0, set()

    def _check_footers(self) -> None:
        for file, said, format_code in self._footers:
            unit = next(iter(self._units[format_code].values()))
            meant = Unit(said.basis or unit.basis, said.scale or unit.scale)
            if meant != unit:
                raise EvenbidError(
                    f"{file}: its footer gives the prices as {meant}, but its header does not; "
                    f"if the footer is right, give --price-unit {meant.word}"
                )

    def finish(self, inputs: Inputs, files: int) -> AuctionLog:
        self._settle()
        for file, parts in self._prices_by_file.items():
            self._prices.check_file(file, np.concatenate(parts))
        self._check_footers()
        self._rows.check_file_names(inputs.path)
        self._prices.check_outliers(str(inputs.path))
        columns = {name: self._columns.pop(name).finish() for name in list(self._columns)}
        if not self._kept_rows:
            cure = "; ".join(self._notes(inputs)) or "export the log again"
            raise EvenbidError(f"{inputs.path}: there are no auctions below the header; {cure}")
        time_s, clock = self._rows.times.finish()
        if len(time_s):
            is_joined = "bid_id" in columns
            columns["time_s"] = self._notices.auction_times(time_s, self._on_disk) if is_joined else time_s
        del time_s
        if any(len(values) != self._kept_rows for values in columns.values()):
            raise EvenbidError(f"{inputs.path}: only some of its files have times; read them apart")
        files -= self._leave_out_repeats(columns, inputs)
        if "bid_id" in columns:
            self._notices.apply(columns)
        for values in columns.values():
            unload(values)
        fields: dict[str, Any] = {_FIELDS.get(name, name): values for name, values in columns.items()}
        fields |= {f"{name}_ids": labels.ids for name, labels in self._rows.labels.items()}
        reading = Reading(
            path=str(inputs.path),
            files=files,
            columns=self._headings,
            units={name: " or ".join(units) for name, units in self._read_as.items()}
            | dict.fromkeys(sorted(self._rows.in_percent), "percent"),
            currency=self._prices.currency_text(),
            ignored_columns=list(self._unused),
            ignored_files=inputs.left_out,
            notes=list(self._notes(inputs)),
        )
        return AuctionLog(
            self._kept_rows,
            clock=clock,
            currency=self._prices.currency,
            counts_impressions=self._rows.counts_impressions,
            sources_are_exchanges=plain_name(self._headings.get("source", "")) in EXCHANGE_NAMES.split(),
            reading=reading,
            **fields,
        )

    def _leave_out_repeats(self, columns: Columns, inputs: Inputs) -> int:
        """Returns the number of files that lost all their rows."""
        repeats = list(Copies(columns, self._spans).find())
        if not repeats:
            return 0
        kept, emptied = np.ones(self._kept_rows, bool), 0
        for file, original, rows in repeats:
            own = kept[self._spans[file]]
            count = np.count_nonzero(own & rows)
            own &= ~rows
            if count == len(own):
                inputs.left_out[file] = f"a copy of {original}"
            elif count:
                self._passed_over.append(f"{file}: left out {count:,} rows that are also in {original}")
            emptied += bool(count) and not own.any()
        self._kept_rows = int(kept.sum())
        for name in columns:
            columns[name] = select_rows(columns[name], kept, self._on_disk)
        return emptied

    def _notes(self, inputs: Inputs) -> Iterator[str]:
        yield from self._rows.notes()
        yield from self._notices.notes
        yield from self._passed_over[:_MOST_FILE_NOTES]
        if more := self._passed_over[_MOST_FILE_NOTES:]:
            yield f"left out totals, footers, repeats or late keys in {len(more):,} more places"
        by_reason = defaultdict(list)
        for name, reason in inputs.left_out.items():
            by_reason[reason].append(name.removeprefix(f"{inputs.path}/"))
        for reason, names in by_reason.items():
            yield f"left out {listed(names, 20)} ({reason})"
        if (
            "cost" in plain_name(self._headings.get("price", ""))
            and not {"bid", "won"} & self._headings.keys()
        ):
            yield "a log of costs holds only wins, so the whole market is larger and costlier than it shows"
        if self._rows.counts_impressions:
            yield (
                f"each row stands for the count in {self._headings['impressions']!r}, so the prices are "
                "aggregated and spread less than single auctions' do; if it is no such count, "
                "give --columns impressions="
            )
        yield from self._prices.notes
