"""Find the separator, the header and the first row of data from the first lines of a file."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Protocol

from evenbid_solver.io.reading.headings import folded, read_heading

SEPARATORS = ("\t", ";", "|", ",", "\x01", " ")
_HARMLESS_UNITS = "cpm|usd|eur|gbp|jpy|cny|rmb|[$€£¥]|utc|gmt|iso|epoch|unix|s|sec|seconds|n|#|0/1|-"
_UNIT = re.compile(rf"[(\[]?(?:(?:{_HARMLESS_UNITS}|float|double|decimal)[ ,/]*)+[)\]]?", re.IGNORECASE)
_UNIT_IN_NAME = re.compile(rf"[(\[](?:(?:{_HARMLESS_UNITS}|%)[ ,/]*)+[)\]]|[ _](?:cpm|usd|eur|gbp|utc)$")
STARTS_AS_NUMBER = re.compile(r"\s*[-+$€£¥]?[.,]?\d")
_SPACED_NUMBERS = re.compile(r"\s*[\d.]+ +[\d. ]+")
DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


class Rows(Protocol):
    """What `csv.reader` returns."""

    @property
    def line_num(self) -> int: ...
    def __iter__(self) -> Iterator[list[str]]: ...


@dataclass(frozen=True)
class Layout:
    """How a text file is laid out. `header` is empty if there is none."""

    separator: str
    header: list[str]
    width: int
    lines_above_data: int
    units: list[str] = field(default_factory=list)
    ends_in_separator: bool = False


@lru_cache(maxsize=4096)
def plain_name(name: str) -> str:
    """A column's name without its case, spacing and unit: "Pay Price (CPM)" is "payprice"."""
    return re.sub(r"[\W_]", "", _UNIT_IN_NAME.sub("", folded(name).casefold().strip()))


def split_rows(lines: Iterable[str], separator: str, *, strict: bool = True) -> Rows:
    if separator == " ":
        lines = map(" ".join, map(str.split, lines))
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def is_filler(row: list[str]) -> bool:
    """Whether a row is empty, a comment, a database shell's rule, or the fence of a pasted code block."""
    text = "".join(row).strip(" \t\n\xa0\x00\x1a\ufeff")
    is_rule = "---" in text and not text.strip("-+:| ")
    return not text or is_rule or row[0].lstrip().startswith(("```", "# ", "##")) or text == "#"


def find_layout(
    lines: list[str], is_known: Callable[[str], bool], expected_width: int | None, stated: str | None = None
) -> Layout | None:
    """The reading of `lines` that shows most known names, or None if they hold no table."""

    def known_in(row: list[str]) -> int:
        return sum(not STARTS_AS_NUMBER.match(cell) and is_known(cell) for cell in row)

    if lines and (declared := DECLARED_SEPARATOR.fullmatch(lines[0])):
        stated = declared[1]
    best, best_merit = None, (0, False, False)
    for separator in (stated,) if stated else SEPARATORS:
        rows = [next(iter(split_rows([line], separator, strict=False)), []) for line in lines]
        layout = _layout_of(rows, separator, known_in)
        if layout is None:
            continue
        body = [row for row in rows[layout.lines_above_data :] if not is_filler(row)]
        if body and layout.width > 1 and not any(row[-1].strip() for row in [*body, layout.header or [""]]):
            layout = replace(layout, ends_in_separator=True)
        splits_well = layout.width > 1 and not (separator == "," and _splits_decimals(body))
        # Names with spaces in them split into known words, but the rows below do not split alike.
        fits = separator != " " or 2 * sum(len(row) == layout.width for row in body) >= len(body)
        merit = (
            known_in(layout.header) if fits or best is None else 0,
            layout.width == expected_width,
            splits_well,
        )
        if best is None or merit > best_merit:
            best, best_merit = layout, merit
    return best


def _splits_decimals(body: list[list[str]]) -> bool:
    return sum(any(map(_SPACED_NUMBERS.fullmatch, row)) for row in body) > len(body) / 2


def _has_number(row: list[str]) -> bool:
    return any(map(STARTS_AS_NUMBER.match, row))


def _layout_of(rows: list[list[str]], separator: str, known_in: Callable[[list[str]], int]) -> Layout | None:
    numeric = [at for at, row in enumerate(rows) if not is_filler(row) and _has_number(row)]
    widths = Counter(len(rows[at]) for at in reversed(numeric))
    width = widths.most_common(1)[0][0] if widths else 0
    # A header may be written as a comment, and one of several names may well start with a digit.
    named = [
        (known, at)
        for at, row in enumerate(rows[: numeric[-1] if numeric else None])
        if (known := known_in(row)) > 2 * sum(map(bool, map(STARTS_AS_NUMBER.match, row)))
        and (known > 1 or len(row) == width or len(row) > width != 1)
    ]
    if named:
        most = max(known for known, _ in named)
        tied = [at for known, at in named if known == most]
        data_at = next((at for at in numeric if at > tied[0]), len(rows))
        header_at = max(at for at in tied if at < data_at)
        header = rows[header_at][1:] if separator == " " and rows[header_at][0] == "#" else rows[header_at]
        below = rows[header_at + 1] if header_at + 1 < len(rows) else []
        units = below if _are_units(below) else []
        return Layout(separator, header, len(header), header_at + 1 + bool(units), units)
    if not numeric:
        return None
    # A damaged first row is data to refuse, not a title to pass over.
    data_at = next(at for at in numeric if _is_data(rows[at], width))
    above = [row for row in rows[:data_at] if not is_filler(row)]
    return Layout(separator, above[-1] if above and len(above[-1]) == width else [], width, data_at)


def _are_units(row: list[str]) -> bool:
    """Whether a row has some unit and no number. One with an unknown scale is left in, to be refused."""
    cells = [folded(cell).strip() for cell in row if cell.strip()]
    headings = list(map(read_heading, cells))
    if _has_number(cells) or any(
        re.search(r"000|thousand|million|milli$|^k$", each.stem) for each in headings
    ):
        return False
    is_money = (not each.stem and (each.basis or each.scale or each.currencies) for each in headings)
    return "%" in cells or any(map(_UNIT.fullmatch, cells)) or any(is_money)


def _is_data(row: list[str], width: int) -> bool:
    filled = [cell for cell in row if cell.strip()]
    if len(row) == width:
        return True
    return all(map(STARTS_AS_NUMBER.match, filled)) and not re.search(r"\d[-/]\d|[^\W\d]{2}", filled[0])
