"""Any table file as batches of text cells, each row with the line that it came from."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.layout import Layout, find_layout, plain_name
from evenbid_solver.io.reading.streams import as_text, open_bytes, shown
from evenbid_solver.io.reading.text_rows import BATCH_ROWS, TextRows

_SNIFFED_LINES = 120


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
        filled = self.width - self.ends_in_separator
        return f"it has no header, and {filled} column{'s' * (filled != 1)} with values"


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
            batches = partial(_text_batches, path, layout, TextRows(path, layout, lines))
            position = stored.tell if stored.seekable() else lambda: 0
            yield Table(
                path,
                layout.header,
                layout.width,
                layout.separator,
                batches,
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


def _text_batches(
    path: Path, layout: Layout, rows: TextRows, positions: Mapping[str, int]
) -> Iterator[Batch]:
    for cells, lines in rows:
        yield {
            name: Cells(cells[at :: layout.width], lines, _heading(layout.header, at), f"{path}, line")
            for name, at in positions.items()
        }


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
