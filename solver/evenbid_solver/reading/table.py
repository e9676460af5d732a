"""Any table file as batches of text cells, each row with the line that it came from."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, chain, islice
from pathlib import Path

from evenbid_solver.errors import EvenbidError
from evenbid_solver.reading.layout import Layout, find_layout, is_filler, plain_name, split_rows
from evenbid_solver.reading.streams import as_text, open_bytes, shown

BATCH_ROWS = 4096
_SNIFFED_LINES = 120
_TOTALS = re.compile(r"\W*(?:grand )?(?:totals?|sum|summe|gesamt)\W*", re.IGNORECASE)
_NumberedRows = tuple[list[list[str]], Sequence[int]]


@dataclass(frozen=True)
class Cells:
    """One column of a batch of rows."""

    texts: Sequence[str]
    lines: Sequence[int]
    heading: str
    place: str
    """The file and the word for a position in it, as in "log.csv, line"."""

    def error(self, at: int, problem: str) -> EvenbidError:
        text = self.texts[at]
        value = shown(text) if text.strip() else "an empty cell"
        return EvenbidError(f"{self.place} {self.lines[at]}, {self.heading}: {value} {problem}")


Batch = dict[str, Cells]


@dataclass(frozen=True)
class Table:
    """An open file. `header` is empty if it has none, and `separator` if it is not text."""

    path: Path
    header: list[str]
    width: int
    separator: str
    batches: Callable[[Mapping[str, int]], Iterator[Batch]]
    """Reads the rows, once, given a name for each position that is wanted."""
    bytes_read: Callable[[], int]
    ends_in_separator: bool = False
    """Whether the last column has neither name nor values."""

    def find(self, columns: Mapping[str, Sequence[str]]) -> dict[str, int]:
        """The position of each column that the header has, under the earliest of its names."""
        plain = [plain_name(name) for name in self.header]
        found = {}
        for column, names in columns.items():
            name = next((name for name in names if name in plain), None)
            if name is None:
                continue
            if plain.count(name) > 1:
                raise EvenbidError(f"{self.path}: two columns are named {name!r}; rename or remove one")
            found[column] = plain.index(name)
        return found

    def describe(self) -> str:
        if self.header:
            return "its header has " + ", ".join(map(shown, self.header[:30]))
        return f"it has no header, and {self.width} column{'s' * (self.width != 1)}"


@contextmanager
def open_table(
    path: Path,
    names: Collection[str],
    *,
    encoding: str | None = None,
    expected_width: int | None = None,
    growing: Callable[[list[str]], bool] = lambda header: False,
) -> Iterator[Table]:
    """Open a table whose header, if it has one, holds some of the plain `names`.

    `growing` tells from the header whether the file may be in mid-write, so that its last line is
    left out unless it is whole.
    """
    with open_bytes(path) as stored:
        if stored.peek(4).startswith(b"PAR1"):
            yield _parquet_table(path, stored)
            return
        with as_text(stored, path, encoding) as text:
            head = list(islice(text, _SNIFFED_LINES))
            layout = _layout(path, head, names, expected_width)
            lines: Iterator[str] = chain(head[layout.lines_above_data :], text)
            if growing(layout.header):
                lines = (line for line in lines if line[-1] == "\n")
            body = _TextBody(path, layout, lines)
            position = stored.tell if stored.seekable() else lambda: 0
            yield Table(
                path,
                layout.header,
                layout.width,
                layout.separator,
                body.batches,
                position,
                layout.ends_in_separator,
            )


def _layout(path: Path, head: list[str], names: Collection[str], expected_width: int | None) -> Layout:
    start = "".join(head[:10]).strip()
    if not start:
        raise EvenbidError(f"{path}: the file is empty; export it again")
    if re.match(r'\[?\s*\{\s*"|<[?!a-z]', start):
        raise EvenbidError(f"{path}: this is JSON or markup, not a table; convert it to CSV")
    try:
        layout = find_layout(head, names, expected_width)
    except csv.Error:
        layout = None
    if layout is None or len(re.findall("[\x01-\x08]", start)) > 3:
        raise EvenbidError(
            f"{path}: found no table of numbers; it starts with {shown(start)}. Save it as CSV"
        )
    return layout


def _heading(header: list[str], at: int) -> str:
    return f"column {shown(header[at])}" if header and header[at].strip() else f"column {at + 1}"


class _TextBody:
    """The rows below the header."""

    def __init__(self, path: Path, layout: Layout, lines: Iterator[str]) -> None:
        self._path, self._layout, self._lines = path, layout, lines
        self._plain_header = [plain_name(name) for name in layout.header]
        self._first_name = layout.header[0].strip() if layout.header else "#"
        self._suspect_start = re.compile(rf"\n(?:[\s#`\ufeff\x00]|{re.escape(self._first_name)})")

    def batches(self, positions: Mapping[str, int]) -> Iterator[Batch]:
        place, header = f"{self._path}, line", self._layout.header
        for rows, lines in self._data_rows():
            rows = self._rectangular(rows, lines)
            yield {
                name: Cells([row[at] for row in rows], lines, _heading(header, at), place)
                for name, at in positions.items()
            }

    def _data_rows(self) -> Iterator[_NumberedRows]:
        """Batches without filler. Each waits for the next, as the last may end in a row of totals."""
        rows: list[list[str]] = []
        lines: Sequence[int] = ()
        for next_rows, next_lines in map(self._without_filler, self._all_rows()):
            if next_rows:
                if rows:
                    yield rows, lines
                rows, lines = next_rows, next_lines
        labels = [cell for cell in rows[-1] if _TOTALS.fullmatch(cell)] if rows else []
        if labels and not any(labels[0] in row for row in rows[:-1]):
            rows, lines = rows[:-1], lines[:-1]
        if rows:
            yield rows, lines

    def _all_rows(self) -> Iterator[_NumberedRows]:
        reader = split_rows(self._lines, self._layout.separator)
        while True:
            first = self._layout.lines_above_data + reader.line_num + 1
            rows: list[list[str]] = []
            try:
                rows.extend(islice(reader, BATCH_ROWS))
            except csv.Error:
                raise EvenbidError(
                    f"{self._path}, line {_starting_lines(rows, first)[-1]}: a quotation mark is not closed "
                    "at the end of its cell; close it or remove it"
                ) from None
            if not rows:
                return
            end = self._layout.lines_above_data + reader.line_num + 1
            yield rows, range(first, end) if end - first == len(rows) else _starting_lines(rows, first)[:-1]

    def _without_filler(self, numbered: _NumberedRows) -> _NumberedRows:
        rows, lines = numbered
        if all(rows) and not self._suspect_start.search("\n".join(["", *[row[0] for row in rows], ""])):
            return numbered
        kept = [at for at, row in enumerate(rows) if not is_filler(row) and not self._repeats_header(row)]
        return [rows[at] for at in kept], [lines[at] for at in kept]

    def _repeats_header(self, row: list[str]) -> bool:
        same_start = row[0].strip(" \ufeff") == self._first_name
        return (
            same_start
            and row[-1].strip() == self._layout.header[-1].strip()
            and ([plain_name(cell) for cell in row] == self._plain_header)
        )

    def _rectangular(self, rows: list[list[str]], lines: Sequence[int]) -> list[list[str]]:
        width, header = self._layout.width, self._layout.header
        if set(map(len, rows)) == {width}:
            return rows
        # Editors trim trailing tabs; with any other separator, a short row has lost something.
        named = max((at + 1 for at, name in enumerate(header) if name.strip()), default=width)
        least = 1 if self._layout.separator == "\t" else named
        for row, line in zip(rows, lines, strict=True):
            if len(row) < least or "".join(row[width:]).strip():
                cure = (
                    "complete or remove the row" if len(row) < least else "quote cells that hold a separator"
                )
                raise EvenbidError(
                    f"{self._path}, line {line}: {shown(self._layout.separator.join(row))} has {len(row)} "
                    f"cell{'s' * (len(row) != 1)} where the table has {width}; {cure}"
                )
        return [row + [""] * (width - len(row)) for row in rows]


def _starting_lines(rows: list[list[str]], first: int) -> list[int]:
    """The line on which each row starts, and the next, where quoted cells may hold line breaks."""
    return list(accumulate((1 + "".join(row).count("\n") for row in rows), initial=first))


def _parquet_table(path: Path, stored: io.BufferedReader) -> Table:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise EvenbidError(f"{path}: reading Parquet needs pyarrow; pip install 'evenbid[parquet]'") from None

    @contextmanager
    def clear_errors() -> Iterator[None]:
        try:
            yield
        except pyarrow.ArrowException as error:
            raise EvenbidError(f"{path}: unreadable as Parquet ({error}); export it again") from None

    with clear_errors():
        file = pyarrow.parquet.ParquetFile(stored, pre_buffer=False, buffer_size=1 << 20)
    header: list[str] = file.schema_arrow.names
    rows_read = 0

    def batches(positions: Mapping[str, int]) -> Iterator[Batch]:
        nonlocal rows_read
        wanted = sorted({header[at] for at in positions.values()})
        with clear_errors():
            for batch in file.iter_batches(BATCH_ROWS, columns=wanted, use_threads=False):
                lines = range(rows_read + 1, rows_read + 1 + len(batch))
                rows_read += len(batch)
                texts = {name: batch[name].cast("string").fill_null("").to_pylist() for name in wanted}
                yield {
                    name: Cells(texts[header[at]], lines, _heading(header, at), f"{path}, row")
                    for name, at in positions.items()
                }

    size = path.stat().st_size
    return Table(
        path, header, len(header), "", batches, lambda: size * rows_read // max(file.metadata.num_rows, 1)
    )
