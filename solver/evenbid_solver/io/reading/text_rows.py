"""The rows of a text file below its header, checked for width and cleared of what is not data."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.layout import Layout, is_filler, plain_name, split_rows
from evenbid_solver.io.reading.streams import shown, whole_lines
from evenbid_solver.io.reading.summary_rows import Row, RowShape

Block = tuple[dict[int, Any], Sequence[int]]
"""Columns by position, and the line on which each row starts."""

_EDGE_LINES = 150
_LEAST_FOR_ARROW = 1 << 16
_MAY_HOLD_TOTALS = (re.compile(r"otals?[^\w./-]"), re.compile(r"OTALS?[^\w./-]"))


class TextRows:
    """Arrow splits large blocks of clean lines. The file's two ends, and other blocks, go row by row."""

    def __init__(
        self, name: str, layout: Layout, unread: str, text: io.TextIOWrapper, is_growing: bool
    ) -> None:
        """A growing file may be in mid-write, so its last line is left out unless it is whole."""
        self._name, self._layout, self._text, self._is_growing = name, layout, text, is_growing
        self._unread, self._has_more = unread, True
        self._lines_read = layout.lines_above_data
        self._header = [plain_name(name) for name in layout.header]
        self._first_name = layout.header[0].strip() if layout.header else "#"
        self._odd_line = re.compile(
            rf'\n(?:[#` ]|"?{re.escape(self._first_name or "#")}|'
            rf'[\s\x00\x1a"{re.escape(layout.separator)}]*\n)'
        )
        lines = unread.split("\n", _EDGE_LINES)[:_EDGE_LINES]
        rows = split_rows(lines, layout.separator, strict=False)
        self._first_rows = [row for row in rows if not (row and self._repeats_header(row))]
        self._shape = RowShape(self._first_rows, layout.width)
        self.skipped: defaultdict[str, list[int]] = defaultdict(list)
        """The lines that were passed over, by what they are."""
        self.footer: list[str] = []
        self.totals: list[str] = []

    def sample(self, at: int, rows: int) -> list[str]:
        first_rows = self._first_rows[: self._shape.footer_start(self._first_rows)]
        whole = [row for row in first_rows if len(row) == self._layout.width and not is_filler(row)]
        totals = set(self._shape.totals(whole, at_start=True, at_end=True))
        return [row[at] for place, row in enumerate(whole[:rows]) if place not in totals]

    def blocks(self, wanted: Sequence[int]) -> Iterator[Block]:
        at_start = True
        while self._read_more() or self._unread:
            size = self._block_size(at_start)
            if not size:
                continue
            text, self._unread = self._unread[:size], self._unread[size:]
            is_middle = not at_start and bool(self._unread)
            block = self._split_at_once(text, wanted) if is_middle else None
            block = block or self._split_by_row(text, wanted, at_start)
            at_start = False
            if block[1]:
                yield block

    def _read_more(self) -> bool:
        if self._has_more and (len(self._unread) < _LEAST_FOR_ARROW or not self._before_last_lines()):
            more = whole_lines(self._text, self._name)
            self._unread, self._has_more = self._unread + more, bool(more)
        if self._is_growing and not self._unread.endswith("\n"):
            self._unread = self._unread[: self._unread.rfind("\n") + 1]
        return self._has_more

    def _before_last_lines(self) -> int:
        end = len(self._unread)
        for _ in range(_EDGE_LINES):
            end = self._unread.rfind("\n", 0, max(end, 0))
        return end + 1

    def _block_size(self, at_start: bool) -> int:
        """The last lines wait until the file's end is known, as they may be a footer."""
        size = self._before_last_lines()
        if len(self._unread) < _LEAST_FOR_ARROW or not size:
            return 0 if self._has_more else len(self._unread)
        if at_start:
            return min(size, sum(len(line) + 1 for line in self._unread.split("\n", _EDGE_LINES)[:-1]))
        return size

    def _split_at_once(self, text: str, wanted: Sequence[int]) -> Block | None:
        separator = self._layout.separator
        odd = ["\ufeff", "  ", " \n", "\t"] if separator == " " else ["\ufeff"]
        if (
            any(piece in text for piece in odd)
            or self._odd_line.match("\n" + text[: text.find("\n") + 1])
            or any(pattern.search(text) for pattern in (self._odd_line, *_MAY_HOLD_TOTALS))
        ):
            return None
        from evenbid_solver.io.reading.arrow import split_text

        if f"{separator} " in text[:1000] and '"' not in text:
            text = text.replace(f"{separator} ", separator)
        if not (columns := split_text(text, separator, self._layout.width, wanted)):
            return None
        first = self._lines_read + 1
        self._lines_read += len(columns[wanted[0]])
        return columns, range(first, self._lines_read + 1)

    def _following_lines(self) -> Iterator[str]:
        while self._read_more() or self._unread:
            line, end, self._unread = self._unread.partition("\n")
            yield line + end

    def _split_by_row(self, text: str, wanted: Sequence[int], at_start: bool) -> Block:
        lines = io.StringIO(text).readlines()
        # A quoted cell may hold line breaks, and so run on past the block's last line.
        reader = split_rows(chain(lines, self._following_lines()), self._layout.separator)
        rows, starts, line = [], [], self._lines_read + 1
        try:
            for row in reader:
                rows.append(row)
                starts.append(line)
                line = self._lines_read + reader.line_num + 1
                if reader.line_num >= len(lines):
                    break
        except csv.Error:
            raise EvenbidError(
                f"{self._name}, line {line}: a quotation mark is not closed at the end of its cell, "
                "or the cell is far too long; correct it"
            ) from None
        self._lines_read += reader.line_num
        rows, starts = self._data_only(rows, starts, at_start, at_end=not self._unread)
        width = self._layout.width
        rows = [
            row if len(row) == width else self._fitted(row, at) for row, at in zip(rows, starts, strict=True)
        ]
        return {at: [row[at] for row in rows] for at in wanted}, starts

    def _data_only(
        self, rows: list[Row], starts: list[int], at_start: bool, at_end: bool
    ) -> tuple[list[Row], list[int]]:
        end = self._shape.footer_start(rows) if at_end else len(rows)
        filled = [at for at, row in enumerate(rows) if not is_filler(row) and not self._repeats_header(row)]
        body = [at for at in filled if at < end]
        totals = {
            body[at] for at in self._shape.totals([rows[at] for at in body], at_start=at_start, at_end=at_end)
        }
        for kind, places in (("totals", sorted(totals)), ("a footer", filled[len(body) :])):
            if places:
                self.skipped[kind] += [starts[at] for at in places]
        self.footer += map(self._layout.separator.join, rows[end:])
        self.totals += (self._layout.separator.join(rows[at]) for at in sorted(totals))
        kept = [at for at in body if at not in totals]
        return [rows[at] for at in kept], [starts[at] for at in kept]

    def _repeats_header(self, row: Row) -> bool:
        return row[0].strip(' \ufeff"') == self._first_name and list(map(plain_name, row)) == self._header

    def _fitted(self, row: Row, line: int) -> Row:
        width, separator = self._layout.width, self._layout.separator
        # Editors trim trailing tabs; with any other separator, a short row has lost something.
        is_short = len(row) < width - self._layout.ends_in_separator and separator != "\t"
        if is_short or "".join(row[width:]).strip():
            cure = (
                "complete or remove the row" if is_short else "put quotes round cells that hold a separator"
            )
            raise EvenbidError(
                f"{self._name}, line {line}: {shown(separator.join(row))} has {len(row)} "
                f"cell{'s' * (len(row) != 1)} where the table has {width}; {cure}"
            )
        return (row + [""] * width)[:width]
