"""A list of names from a file: one entry a line, or one column of a table."""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.layout import DECLARED_SEPARATOR, plain_name, split_rows
from evenbid_solver.io.reading.options import ReadOptions
from evenbid_solver.io.reading.streams import UNDECODED, as_text, open_bytes, shown

MAX_ENTRIES = 1_000_000

_SEPARATORS = "\t;|,"
_LINES_TO_HEADER = 12
_INVISIBLE = re.compile("[\x00\x1a\u200b-\u200f\u2060\ufeff]")
_FILLER = re.compile(r'"?#.*|```.*|[\s,;|"]*|[-=|:+ ]{3,}')
_REMARK = re.compile(r"\s+#.*")
_PLAIN = re.compile(r"[\w.*/:-]+")
_TOTALS = re.compile(r"(?:grand )?totals?:?", re.IGNORECASE)
# How a spreadsheet keeps a code from becoming a number, and what it does to one that did.
_KEPT_AS_TEXT = re.compile(r"""=?["“”](.*)["“”]|['‘](.*?)['’]?|(\d+)\.0+""")
_ROUNDED = re.compile(r"\d[.,]\d+E\+\d+", re.IGNORECASE)

_Line = tuple[int, str]


@dataclass(frozen=True)
class ListReader:
    """Reads one kind of list.

    `check` gives an entry's stored spelling, or raises ValueError. `headers` are the plain names that the
    column may have, the likeliest first. `column` is the user's choice: a header, or a number from 1.
    """

    check: Callable[[str], str]
    headers: tuple[str, ...]
    column: str | int | None = None

    def __call__(self, path: Path, options: ReadOptions) -> list[str]:
        """The distinct entries, in the file's order."""
        entries: dict[str, None] = {}
        for number, cell in self._cells(path, _read_lines(path, options.encoding)):
            try:
                entries[self._entry(cell)] = None
            except ValueError as error:
                cure = "; if it is a heading, start its line with #" if not entries else ""
                raise EvenbidError(f"{path}, line {number}: {error}{cure}") from None
        return list(entries)

    def _entry(self, cell: str) -> str:
        if UNDECODED.search(cell):
            raise ValueError(
                f'{shown(cell)} is not UTF-8; save the file as UTF-8, or add, as in encoding = "cp1252"'
            )
        if _ROUNDED.fullmatch(cell):
            raise ValueError(f"{shown(cell)} was rounded by a spreadsheet; export the column as text")
        if wrapped := _KEPT_AS_TEXT.fullmatch(cell):
            cell = "".join(filter(None, wrapped.groups()))
        return self.check(cell)

    def _cells(self, path: Path, lines: list[_Line]) -> Iterator[_Line]:
        separators = _SEPARATORS
        if lines and (declared := DECLARED_SEPARATOR.fullmatch(lines[0][1].strip())):
            separators, lines = declared[1], lines[1:]
        if (found := self._find_header(lines, separators)) is None:
            if isinstance(self.column, str):
                raise EvenbidError(f"{path}: no column is headed {shown(self.column)}; check the name")
            return _only_cells(path, lines, separators, self.column)
        at, separator, header, column = found
        names = list(map(plain_name, header))
        if len(header) > 1:
            return _column_cells(path, lines[at + 1 :], separator, names, column)
        # What stands above a lone heading is a title, or the start of a list that another was added to.
        body = [line for line in lines[:at] if self._is_entry(line[1])]
        body += [line for line in lines[at + 1 :] if line[1].strip().lower() != lines[at][1].strip().lower()]
        return _only_cells(path, body, separators, None)

    def _is_entry(self, text: str) -> bool:
        try:
            return " " not in text.strip() and bool(self._entry(text.strip()))
        except ValueError:
            return False

    def _find_header(self, lines: list[_Line], separators: str) -> tuple[int, str, list[str], int] | None:
        """Its place among the lines, its separator, its cells, and the column to read."""
        wanted = (plain_name(self.column),) if isinstance(self.column, str) else self.headers
        found = None
        for at, (_, text) in enumerate(lines[:_LINES_TO_HEADER]):
            separator = max(separators, key=text.count)
            row = _split(text, separator)
            names = ["" if "." in cell else plain_name(cell) for cell in row]
            name = next((name for name in wanted if name in names), None)
            # A title such as "Domains" may stand above the table's own header.
            if name and (found is None or sum(map(bool, row)) > sum(map(bool, found[2]))):
                column = self.column - 1 if isinstance(self.column, int) else names.index(name)
                found = at, separator, row, column
        return found


def _read_lines(path: Path, encoding: str | None) -> list[_Line]:
    lines = []
    with open_bytes(path) as stored, as_text(stored, path, encoding) as text:
        for number, line in enumerate(text, 1):
            line = _INVISIBLE.sub("", line).replace("\xa0", " ").rstrip("\n")
            if not _FILLER.fullmatch(line.strip()):
                lines.append((number, line))
            if len(lines) > MAX_ENTRIES + _LINES_TO_HEADER:
                raise EvenbidError(f"{path}: there are over {MAX_ENTRIES:,} lines; give a shorter list")
    return lines


def _split(text: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for row in split_rows([text], separator, strict=False) for cell in row]
    except csv.Error:  # A cell of over 128 KB, which no check will pass.
        return [text[:1000]]


def _only_cells(path: Path, lines: list[_Line], separators: str, column: int | None) -> Iterator[_Line]:
    """With no header, a line has one entry. A file of one line may have many."""
    for number, text in lines:
        if _PLAIN.fullmatch(text) and not column:
            cells = [text]
        else:
            text = _REMARK.sub("", text)
            cells = _split(text, max(separators, key=text.count))
            cells = list(filter(None, cells[column - 1 : column] if column else cells))
        if len(cells) > 1 and len(lines) > 1:
            raise EvenbidError(
                f"{path}, line {number}: {shown(text)} has {len(cells)} cells; give one entry a line, "
                'or choose a column, as in { file = "list.csv", column = 1 } or column = "Its header"'
            )
        if number != lines[-1][0] or not (cells and _TOTALS.fullmatch(cells[0])):
            yield from ((number, cell) for cell in cells)


def _column_cells(
    path: Path, lines: list[_Line], separator: str, names: list[str], column: int
) -> Iterator[_Line]:
    if column >= len(names):
        raise EvenbidError(f"{path}: there is no column {column + 1}; the table has {len(names)}")
    rows, taken = split_rows((text + "\n" for _, text in lines), separator), 0
    try:
        for row in rows:
            (number, text), taken = lines[taken], rows.line_num
            cell = "".join(row[column : column + 1]).strip()
            if "".join(row[len(names) :]).strip():
                raise EvenbidError(
                    f"{path}, line {number}: {shown(text)} has more cells than the header; "
                    "put quotes round cells that hold a separator"
                )
            is_totals = taken == len(lines) and _TOTALS.fullmatch(row[0].strip())
            if cell and not is_totals and ("." in cell or plain_name(cell) != names[column]):
                yield number, cell
    except csv.Error:
        raise EvenbidError(
            f"{path}, line {lines[taken][0]}: a quotation mark is not closed at the end of its cell"
        ) from None
