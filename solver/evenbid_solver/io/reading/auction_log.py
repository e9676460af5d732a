"""A log that has been read, and the account of how."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.io.reading.cells import Floats
from evenbid_solver.io.reading.columns import chunk_slices, select_rows, unload
from evenbid_solver.io.reading.times import Clock
from evenbid_solver.wording import listed


@dataclass(frozen=True)
class Reading:
    """What was read, as what, and what was ignored."""

    path: str
    files: int
    columns: dict[str, str]
    """The heading from which each column was read."""
    units: dict[str, str]
    currency: str
    ignored_columns: list[str]
    ignored_files: dict[str, str]
    """Why each was left out."""
    notes: list[str]

    def lines(self, rows: int) -> Iterator[str]:
        yield f"read {self.path}: {rows:,} rows" + f" in {self.files:,} tables" * (self.files > 1)
        columns = (
            name
            + f" from {heading!r}" * (heading != name)
            + (f" as {self.units[name]}" if name in self.units else "")
            for name, heading in self.columns.items()
        )
        yield f"  columns   {', '.join(columns)}"
        yield f"  currency  {self.currency}"
        if self.ignored_columns:
            yield f"  ignored   {listed(self.ignored_columns, 30)}"
        yield from (f"  note: {note}" for note in self.notes)


@dataclass(frozen=True)
class AuctionLog:
    """One entry an auction, in the file's order; the service's log is put in order of time.

    A column that the file lacks is None, and a number that a row lacks is NaN.
    """

    rows: int
    time_s: Floats | None = None
    clock: Clock = "dates"
    """What `time_s` counts from: 1970, a midnight, or some moment that the file does not give."""
    campaign: NDArray[np.uint16] | None = None
    """Indexes into `campaign_ids`."""
    campaign_ids: tuple[str, ...] = ()
    source: NDArray[np.uint16] | None = None
    """Indexes into `source_ids`."""
    source_ids: tuple[str, ...] = ()
    price_cpm: Floats | None = None
    """The price to beat, where it was seen. What a first-price winner paid is not that."""
    bid_cpm: Floats | None = None
    won: NDArray[np.bool_] | None = None
    floor_cpm: Floats | None = None
    """0 where a row gives none."""
    conversion_rate: Floats | None = None
    click: NDArray[np.bool_] | None = None
    first_price: NDArray[np.bool_] | None = None
    weight: NDArray[np.float32] | None = None
    """The auctions that each row of a sampled log, or of a report, stands for."""
    counts_impressions: bool = False
    """Whether the rows are a report's, with mean prices."""
    currency: str = "USD"
    sources_are_exchanges: bool = False
    reading: Reading | None = None

    def __len__(self) -> int:
        return self.rows

    def _columns(self) -> Iterator[tuple[str, NDArray[Any]]]:
        return ((name, values) for name, values in vars(self).items() if isinstance(values, np.ndarray))

    def part(self, start: int, stop: int) -> Self:
        """These rows, in memory."""
        columns: dict[str, Any] = {}
        for name, values in self._columns():
            columns[name] = values[start:stop].copy()
            unload(values)
        return replace(self, rows=len(range(self.rows)[start:stop]), **columns)

    def parts(self) -> Iterator[Self]:
        return (self.part(rows.start, rows.stop) for rows in chunk_slices(self.rows))

    def take(self, rows: NDArray[np.integer[Any]]) -> Self:
        """These rows in this order, on disk. One column at a time is in memory."""
        columns: dict[str, Any] = {name: select_rows(values, rows, True) for name, values in self._columns()}
        return replace(self, rows=len(rows), **columns)
