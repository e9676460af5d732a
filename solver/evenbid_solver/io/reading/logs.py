"""Read an auction log: a file, or a folder of files with the same columns."""

from array import array
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading import words
from evenbid_solver.io.reading.auction_log import AuctionLog
from evenbid_solver.io.reading.layout import plain_name
from evenbid_solver.io.reading.log_columns import KNOWN_NAMES, choose_columns, holds_events
from evenbid_solver.io.reading.notices import LoggedNotices
from evenbid_solver.io.reading.numbers import NumberReader, refuse_first
from evenbid_solver.io.reading.options import NO_OPTIONS, ReadOptions
from evenbid_solver.io.reading.table import Batch, Table, open_table
from evenbid_solver.io.reading.times import TimeColumn, time_cells

Columns = dict[str, NDArray[Any]]
_NUMBERS = ("price", "bid", "floor", "conversion_rate", "sample")
_FIELDS = {"price": "price_cpm", "bid": "bid_cpm", "floor": "floor_cpm"}


def read_log(
    path: Path | str,
    columns: Sequence[str] | None = None,
    options: ReadOptions = NO_OPTIONS,
    progress: Callable[[int, int], None] | None = None,
) -> AuctionLog:
    """Read a log in one pass. `progress` is told the bytes read so far, and their total."""
    asked = list(columns or ())
    files = _files(Path(path))
    sizes = [file.stat().st_size if file.exists() else 0 for file in files]
    names = {*KNOWN_NAMES, *(plain_name(entry.partition("=")[2]) for entry in asked)} - {""}
    builder = _Builder(options)
    for at, file in enumerate(files):
        with open_table(
            file, names, encoding=options.encoding, expected_width=len(asked) or None, growing=holds_events
        ) as table:
            for batch in table.batches(builder.start(table, choose_columns(table, asked))):
                builder.add(batch)
                if progress:
                    progress(sum(sizes[:at]) + table.bytes_read(), sum(sizes))
    if not builder.rows:
        raise EvenbidError(f"{path}: there are no auctions below the header; export the log again")
    return builder.finish()


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    visible = (file for file in path.iterdir() if not file.name.startswith((".", "_", "~")))
    files = sorted(file for file in visible if file.is_file() and file.stat().st_size)
    if not files:
        raise EvenbidError(f"{path}: the folder holds no log; name a log file, or a folder of them")
    return files


class _Builder:
    """Checks batches and gathers them, in buffers that grow in place so that nothing is held twice."""

    def __init__(self, options: ReadOptions) -> None:
        self.rows = 0
        self._options = options
        self._times = TimeColumn(options)
        self._labels = {"campaign": words.Labels(), "source": words.Labels()}
        self._notices = LoggedNotices()
        self._buffers: dict[str, array[int]] = {}
        self._types: dict[str, np.dtype[Any]] = {}
        self._first_file: tuple[Path, set[str]] | None = None
        self._auction_is_type: bool | None = None

    def start(self, table: Table, positions: dict[str, int]) -> dict[str, int]:
        self._first_file = first_path, first_columns = self._first_file or (table.path, set(positions))
        if differing := first_columns ^ set(positions):
            raise EvenbidError(
                f"{table.path} and {first_path} differ in the column {min(differing)}; "
                "keep only logs with the same columns in the folder"
            )
        cure = "give the decimal mark, as --decimal . or --decimal ,"
        self._numbers = NumberReader(table.separator, self._options.decimal, cure)
        return positions

    def add(self, batch: Batch) -> None:
        if "event" in batch:
            batch = self._notices.take_from(batch, self._numbers)
            if not batch["event"].texts:
                return
        columns: Columns = self._numbers.read(batch, _NUMBERS)
        self._read_words(batch, columns)
        _check_numbers(batch, columns)
        if "event" in batch:
            columns["bid_id"] = LoggedNotices.keys(batch["bid_id"])
        else:
            _settle_outcomes(batch, columns)
        if times := time_cells(batch):
            self._times.add(times)
        self.rows += len(next(iter(batch.values())).texts)
        for name, values in columns.items():
            self._types[name] = values.dtype
            self._buffers.setdefault(name, array("B")).frombytes(values.tobytes())

    def _read_words(self, batch: Batch, columns: Columns) -> None:
        for name, labels in self._labels.items():
            if name in batch:
                columns[name] = labels.read(batch[name])
        if "won" in batch:
            columns["won"] = words.OUTCOMES.read(batch["won"])
        if "click" in batch:
            columns["click"] = words.CLICKS.read(batch["click"]) == 1
        if "auction" in batch:
            if self._auction_is_type is None:
                # Many logs have the auction's id under this name.
                self._auction_is_type = words.AUCTIONS.suit(batch["auction"])
            if self._auction_is_type:
                columns["first_price"] = words.AUCTIONS.read(batch["auction"]) == 1

    def finish(self) -> AuctionLog:
        columns: Columns = {
            name: np.frombuffer(self._buffers.pop(name), dtype) for name, dtype in self._types.items()
        }
        time_s, clock = self._times.finish()
        if len(time_s):
            columns["time_s"] = time_s
        if "bid_id" in columns:
            self._notices.apply(columns)
            _sort_by_time(columns)
        fields: dict[str, Any] = {_FIELDS.get(name, name): values for name, values in columns.items()}
        fields |= {f"{name}_ids": labels.ids for name, labels in self._labels.items()}
        return AuctionLog(self.rows, clock=clock, **fields)


def _sort_by_time(columns: Columns) -> None:
    if (columns["time_s"][1:] < columns["time_s"][:-1]).any():
        order = np.argsort(columns["time_s"], kind="stable")
        for values in columns.values():
            values[:] = values[order]


def _check_numbers(batch: Batch, columns: Columns) -> None:
    if "price" in columns and "won" in columns:
        # Logs fill the price of a lost auction with 0 or -1 as often as they leave it empty.
        columns["price"][(columns["won"] != 1) & (columns["price"] <= 0)] = np.nan
    for name in _NUMBERS:
        if name in columns:
            refuse_first(
                batch[name], columns[name] < 0, "is negative; correct it, or leave it empty if unknown"
            )
    for name in ("conversion_rate", "sample"):
        if name in columns:
            if "%" in batch[name].heading and "%" not in "".join(batch[name].texts):
                columns[name] /= 100
            refuse_first(batch[name], columns[name] > 1, "is above 1; write a share, as in 0.02 or 2%")
    if "floor" in columns:
        columns["floor"] = np.nan_to_num(columns["floor"])
    if "sample" in columns:
        refuse_first(batch["sample"], columns["sample"] < 1e-12, "is no share of the auctions; correct it")
        columns["weight"] = (1 / np.nan_to_num(columns.pop("sample"), nan=1.0)).astype(np.float32)


def _settle_outcomes(batch: Batch, columns: Columns) -> None:
    """Fill `won`, and clear each price that is only a copy of the bid."""
    price, bid, said = columns.get("price"), columns.get("bid"), columns.get("won")
    if price is not None and bid is None and said is None:
        problem = (
            "is no price, and the log has no bid to say what it lost at; add a bid column or remove the row"
        )
        refuse_first(batch["price"], np.isnan(price), problem)
    if said is not None and bid is not None:
        has_price = np.zeros(len(bid), bool) if price is None else ~np.isnan(price)
        problem = "is no bid, but the row won and has no price; fill one in"
        refuse_first(batch["bid"], (said == 1) & np.isnan(bid) & ~has_price, problem)
        if price is None:
            refuse_first(batch["won"], (said == words.UNSAID) & (bid > 0), "is no outcome; write 1 or 0")
    if price is None or bid is None:
        if said is not None:
            columns["won"] = said == 1
        return
    beaten = (price <= bid) | (np.isnan(bid) & ~np.isnan(price) & (said == 1))
    columns["won"] = won = beaten if said is None else np.where(said == words.UNSAID, beaten, said == 1)
    price[~won & (price == bid)] = np.nan
    if "first_price" in columns:
        price[won & columns["first_price"] & (price >= bid * (1 - 1e-6))] = np.nan
