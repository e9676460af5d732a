"""Any table file as batches of cells, each row with the line that it came from."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Protocol

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.cells import Batch, Cells
from evenbid_solver.io.reading.files import InputFile, Inputs
from evenbid_solver.io.reading.json_rows import JsonRows
from evenbid_solver.io.reading.layout import Layout, find_layout, plain_name
from evenbid_solver.io.reading.streams import NotATable, as_text, shown, whole_lines
from evenbid_solver.io.reading.text_rows import Block, TextRows

_SNIFFED_LINES = 120
_SAMPLED_ROWS = 120


class RowSource(Protocol):
    """Text, JSON or Parquet."""

    def sample(self, at: int, rows: int) -> list[str]: ...
    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]: ...


@dataclass(frozen=True)
class Table:
    """An open file. `header` is empty if it has none, and `separator` if it is not text.

    The keys of the file's partition count as further columns, from position `width` on.
    """

    file: InputFile
    rows: RowSource
    header: list[str]
    width: int
    separator: str = ""
    units: list[str] = field(default_factory=list)
    """The row of units under the header, if there is one."""
    ends_in_separator: bool = False
    """Whether the last column has neither name nor values."""
    share_read: Callable[[], float] = lambda: 0.0
    title_lines: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def names(self) -> list[str]:
        return [*(self.header or [""] * self.width), *self.file.partition]

    def title(self, at: int) -> str:
        """A column's name, with its unit if a row of units gives one."""
        return " ".join([self.names[at], *self.units[at : at + 1]]).strip()

    def heading(self, at: int) -> str:
        return f"column {shown(self.names[at])}" if self.names[at].strip() else f"column {at + 1}"

    def sample(self, at: int) -> list[str]:
        """The first cells of a column."""
        return self.rows.sample(at, _SAMPLED_ROWS) if at < self.width else [self._partition_value(at)]

    def _partition_value(self, at: int) -> str:
        value = list(self.file.partition.values())[at - self.width]
        return "" if value == "__HIVE_DEFAULT_PARTITION__" else value

    def batches(self, positions: Mapping[str, int]) -> Iterator[Batch]:
        """Reads the rows, once, given a name for each position that is wanted."""
        place = f"{self.name}, {'line' if self.separator and not self.file.is_sheet else 'row'}"
        for columns, lines in self.rows.blocks(
            sorted({at for at in positions.values() if at < self.width}) or [0]
        ):
            batch = {}
            for name, at in positions.items():
                data = columns[at] if at < self.width else [self._partition_value(at)] * len(lines)
                batch[name] = _kind_of_cells(data)(data, lines, self.heading(at), place)
            yield batch

    def remarks(self) -> list[str]:
        """The lines above the header and, once the rows are read, the footer's."""
        return self.title_lines + (self.rows.footer if isinstance(self.rows, TextRows) else [])

    def totals(self) -> list[str]:
        """Once the rows are read, the lines that were left out as their totals."""
        return self.rows.totals if isinstance(self.rows, TextRows) else []

    def passed_over(self) -> Iterator[str]:
        """What reading the rows left out."""
        if isinstance(self.rows, TextRows):
            for kind, lines in self.rows.skipped.items():
                where = (
                    f"line {lines[0]}" if len(lines) == 1 else f"{len(lines):,} lines from line {lines[0]}"
                )
                yield f"{self.name}: left out {where}, as {kind}"
        elif isinstance(self.rows, JsonRows):
            for key, line in list(self.rows.late_keys.items())[:10]:
                yield f"{self.name}: left out the key {shown(key)}, which no row has until row {line:,}"

    def find(self, columns: Mapping[str, Sequence[str]]) -> dict[str, int]:
        """The position of each column that the header has, under the earliest of its names."""
        plain = [plain_name(name) for name in self.header]
        found = {}
        for column, names in columns.items():
            name = next((name for name in names if name in plain), None)
            if name is None:
                continue
            if plain.count(name) > 1:
                raise EvenbidError(f"{self.name}: two columns are named {name!r}; rename or remove one")
            found[column] = plain.index(name)
        return found

    def describe(self) -> str:
        if self.header:
            return "its header has " + ", ".join(map(shown, self.header[:30]))
        filled = self.width - self.ends_in_separator
        return f"it has no header, and {filled} column{'s' * (filled != 1)} with values"


def _kind_of_cells(data: object) -> type[Cells]:
    if isinstance(data, list):
        return Cells
    from evenbid_solver.io.reading.arrow import ArrowCells

    return ArrowCells


@contextmanager
def open_only_table(
    path: Path, names: Collection[str], encoding: str | None, expected_width: int | None = None
) -> Iterator[Table]:
    """The one table in a file or an archive, or a workbook's first sheet."""
    if path.is_dir():
        raise EvenbidError(f"{path}: this is a folder; name a file")
    with Inputs(path) as inputs:
        files = inputs.files
        if not files or (len(files) > 1 and not all(file.is_sheet for file in files)):
            raise EvenbidError(f"{path}: it holds {len(files)} tables; unpack it, and name one")
        with open_table(files[0], lambda cell: plain_name(cell) in names, encoding, expected_width) as table:
            yield table


@contextmanager
def open_table(
    file: InputFile,
    is_known: Callable[[str], bool],
    encoding: str | None = None,
    expected_width: int | None = None,
    growing: Callable[[list[str]], bool] = lambda header: False,
) -> Iterator[Table]:
    """Open a table whose header, if it has one, holds some names that `is_known`.

    `growing` tells from the header whether the file may be in mid-write.
    """
    with file.open() as stored:

        def share_read() -> float:
            return min(stored.tell() / file.size, 1.0) if file.size else 0.0

        if stored.peek(4).startswith(b"PAR1"):
            from evenbid_solver.io.reading.arrow import ParquetColumns

            columns = ParquetColumns(file.name, stored)
            yield Table(file, columns, columns.header, len(columns.header), share_read=share_read)
            return
        with as_text(stored, file.name, encoding) as text:
            head = whole_lines(text, file.name)
            if re.match(r'\s*\[?\s*\{\s*"', head):
                records = JsonRows(file.name, head, text)
                yield Table(file, records, records.header, len(records.header), share_read=share_read)
                return
            try:
                first = list(islice(io.StringIO(head), _SNIFFED_LINES))
                layout = _layout(file, first, is_known, expected_width)
                unread = head[sum(map(len, first[: layout.lines_above_data])) :]
                rows = TextRows(file.name, layout, unread, text, growing(layout.header))
            except csv.Error:
                raise NotATable(f"{file.name}: a cell is far too long for a table; save it as CSV") from None
            titles = first[: layout.lines_above_data - bool(layout.header) - bool(layout.units)]
            yield Table(
                file, rows, layout.header, layout.width, layout.separator, layout.units,
                layout.ends_in_separator, share_read, titles,
            )  # fmt: skip


def _layout(file: InputFile, head: list[str], is_known: Callable[[str], bool], width: int | None) -> Layout:
    start = "".join(head[:10]).strip()
    if not "".join(head).strip():
        raise NotATable(f"{file.name}: the file is empty; export it again")
    if re.match(r"<[?!a-z]", start):
        raise NotATable(f"{file.name}: this is markup, not a table; convert it to CSV")
    layout = find_layout(head, is_known, width, "," if file.is_sheet else None)
    if layout is None or len(re.findall("[\x01-\x08]", start.replace(layout.separator, ""))) > 3:
        raise NotATable(
            f"{file.name}: found no table of numbers; it starts with {shown(start)}. Save it as CSV"
        )
    return layout
