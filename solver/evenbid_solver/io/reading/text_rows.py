"""The rows of a text file below its header, checked for width and cleared of what is not data."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice, repeat
from pathlib import Path
from typing import NamedTuple

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.layout import Layout, is_filler, plain_name, split_rows
from evenbid_solver.io.reading.streams import shown

BATCH_ROWS = 2048
_TOTALS = re.compile(r"\W*(?:grand )?(?:totals?|sum|summe|gesamt)\W*", re.IGNORECASE)


class RowBlock(NamedTuple):
    """Whole rows, with their cells end to end, and the line on which each row starts."""

    cells: list[str]
    lines: Sequence[int]


class TextRows:
    """Reads blocks of lines: clean ones with a single split, and the others row by row."""

    def __init__(self, path: Path, layout: Layout, lines: Iterator[str]) -> None:
        self._path, self._layout, self._lines = path, layout, lines
        self._lines_read = layout.lines_above_data
        self._header = [plain_name(name) for name in layout.header]
        self._first_name = layout.header[0].strip() if layout.header else "#"
        self._blank_row = re.compile(rf"\n[\s\x00\x1a{re.escape(layout.separator)}]*\n")

    def __iter__(self) -> Iterator[RowBlock]:
        """Each block waits for the next, as the last may end in a row of totals."""
        block, width = RowBlock([], ()), self._layout.width
        while lines := list(islice(self._lines, BATCH_ROWS)):
            following = self._split_at_once(lines) or self._split_by_row(lines)
            if following.lines:
                if block.lines:
                    yield block
                block = following
        labels = [cell for cell in block.cells[-width:] if _TOTALS.fullmatch(cell)]
        if labels and block.cells.count(labels[0]) == 1:
            block = RowBlock(block.cells[:-width], block.lines[:-1])
        if block.lines:
            yield block

    def _split_at_once(self, lines: list[str]) -> RowBlock | None:
        separator, text = self._layout.separator, "".join(["\n", *lines])
        odd = ['"', "\n#", "\n ", "```", "\ufeff", f"\n{self._first_name}"]
        odd += ["  ", " \n", "\t"] if separator == " " else []
        if (
            not text.endswith("\n")
            or any(piece in text for piece in odd)
            or set(map(str.count, lines, repeat(separator))) != {self._layout.width - 1}
            or self._blank_row.search(text)
        ):
            return None
        first = self._lines_read + 1
        self._lines_read += len(lines)
        cells = text[1:-1].replace(f"{separator} ", separator).replace("\n", separator).split(separator)
        return RowBlock(cells, range(first, first + len(lines)))

    def _split_by_row(self, lines: list[str]) -> RowBlock:
        # A quoted cell may hold line breaks, and so run on past the block's last line.
        reader = split_rows(chain(lines, self._lines), self._layout.separator)
        cells: list[str] = []
        starts, line = [], self._lines_read + 1
        try:
            for row in reader:
                if not is_filler(row) and not self._repeats_header(row):
                    cells += row if len(row) == self._layout.width else self._fitted(row, line)
                    starts.append(line)
                line = self._lines_read + reader.line_num + 1
                if reader.line_num >= len(lines):
                    break
        except csv.Error:
            raise EvenbidError(
                f"{self._path}, line {line}: a quotation mark is not closed at the end of its cell, "
                "or the cell is far too long; correct it"
            ) from None
        self._lines_read += reader.line_num
        return RowBlock(cells, starts)

    def _repeats_header(self, row: list[str]) -> bool:
        return row[0].strip(' \ufeff"') == self._first_name and list(map(plain_name, row)) == self._header

    def _fitted(self, row: list[str], line: int) -> list[str]:
        width, separator = self._layout.width, self._layout.separator
        # Editors trim trailing tabs; with any other separator, a short row has lost something.
        may_be_short = separator == "\t" or _TOTALS.fullmatch(row[0])
        is_short = len(row) < width - self._layout.ends_in_separator and not may_be_short
        if is_short or "".join(row[width:]).strip():
            cure = (
                "complete or remove the row" if is_short else "put quotes round cells that hold a separator"
            )
            raise EvenbidError(
                f"{self._path}, line {line}: {shown(separator.join(row))} has {len(row)} "
                f"cell{'s' * (len(row) != 1)} where the table has {width}; {cure}"
            )
        return (row + [""] * width)[:width]
