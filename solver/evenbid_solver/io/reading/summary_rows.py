"""The rows of a report that are not data: totals, and the footer.

Only a row that could not be data is passed over. A damaged row of data stays, to be refused with its line.
"""

import re
from collections.abc import Iterator
from math import inf

from evenbid_solver.io.reading.layout import STARTS_AS_NUMBER, is_filler

Row = list[str]
_TOTAL = r"(?:(?:grand|sub|report|overall)\W?)?(?:total[es]?|sum|summe|gesamt(?:summe)?|totaal)"
_IS_TOTAL = re.compile(rf"\W*{_TOTAL}\W*", re.IGNORECASE)
_SAYS_TOTAL = re.compile(rf"(?<![\w./-])(?:{_TOTAL}|average)(?![\w./-])", re.IGNORECASE)
_COUNT_OF_ROWS = re.compile(r"\W*[\d,.]+ (?:rows?|records?|lines?)\b", re.IGNORECASE)
_DATE = re.compile(r"\d[-/.]\w+[-/.]\d|\d, \d{4}|(?<![\d.,])\d{8}")
_SAMPLED_ROWS = 100


class RowShape:
    """What the first rows of a table's data have in common."""

    def __init__(self, rows: list[Row], width: int) -> None:
        self._width = width
        sample: list[Row] = []
        for row in rows[:_SAMPLED_ROWS]:
            if sample and (is_filler(row) or _is_label(row)):
                break
            if len(row) == width and not is_filler(row) and not _SAYS_TOTAL.search(" ".join(row)):
                sample.append(row)
        # Either end may be a row of totals with no label.
        sample = sample[1:-1] if len(sample) > 3 else sample
        columns = list(enumerate(zip(*sample, strict=True)))
        self._dates = [at for at, cells in columns if all(map(_DATE.search, cells))]
        self._required = self._dates or [at for at, cells in columns if all(map(str.strip, cells))]
        self._numeric = [at for at, cells in columns if all(map(STARTS_AS_NUMBER.match, cells))]

    def totals(self, rows: list[Row], *, at_start: bool, at_end: bool) -> Iterator[int]:
        """The places of the totals in rows that have no filler, and that may start or end the table."""
        edges = {0} if at_start else set()
        edges |= {len(rows) - 1} if at_end else set()
        for at, row in enumerate(rows):
            if self._is_labelled_total(row) or (at in edges and self._is_edge_total(row, rows)):
                yield at

    def _is_labelled_total(self, row: Row) -> bool:
        """The word stands in place of a date or a number, or the row lacks what every other has."""
        if not _SAYS_TOTAL.search(" ".join(row)):
            return False
        row = row + [""] * (self._width - len(row))
        return (
            any(_SAYS_TOTAL.search(row[at]) for at in self._dates)
            or any(_IS_TOTAL.fullmatch(row[at]) for at in self._numeric)
            or not all(row[at].strip() for at in self._required)
        )

    def _is_edge_total(self, row: Row, rows: list[Row]) -> bool:
        """A last row with a label that no other row has, or a sum of the others with that label or none."""
        label = next(filter(_IS_TOTAL.fullmatch, row), None)
        is_labelled = sum(label in other for other in rows) == 1
        others = [other for other in rows[-_SAMPLED_ROWS:] if other is not row and len(other) == len(row)]
        columns = list(zip(row, *others, strict=True)) if others else []
        # A lost auction has a gap too, but not in its date, and seldom in the first column.
        lacks_label = any(
            not cell.strip() and (all(map(_DATE.search, rest)) or (at == 0 and len(rest) > 1 and all(rest)))
            for at, (cell, *rest) in enumerate(columns)
        )
        most = 1.01 if len(rows) <= _SAMPLED_ROWS else inf
        sums = ((_size(cell), sum(map(_size, rest))) for cell, *rest in columns)
        is_sum = any(0 < 0.99 * total <= size <= most * total for size, total in sums)
        return (is_labelled and row is rows[-1]) or (
            is_sum and (lacks_label or (is_labelled and len(others) > 1))
        )

    def footer_start(self, rows: list[Row]) -> int:
        """Where the last rows stop being data: after a blank line or totals, or at a line of words."""
        start = len(rows)
        for at in range(len(rows) - 1, 0, -1):
            row, above = rows[at], rows[at - 1]
            if is_filler(row):
                continue
            if not self._lacks_numbers(row) and not _is_label(row):
                break
            is_set_apart = is_filler(above) or self._is_labelled_total(above)
            starts_footer = _is_label(row) and self._lacks_numbers(row)
            if starts_footer or (is_set_apart and (_is_label(row) or not STARTS_AS_NUMBER.match(row[0]))):
                start = at
        return start

    def _lacks_numbers(self, row: Row) -> bool:
        return len(row) != self._width or not all(STARTS_AS_NUMBER.match(row[at]) for at in self._numeric)


def _is_label(row: Row) -> bool:
    """As in "Report time:", "(600 rows)" or a sentence on a line of its own."""
    first = row[0].strip() if row else ""
    is_sentence = not "".join(row[1:]).strip() and re.match(r"(?:©|\W*[^\W\d]{2,}:?) +\S.*[ :/-]\w", first)
    return bool(first.endswith(":") or _COUNT_OF_ROWS.match(first) or is_sentence)


def _size(cell: str) -> float:
    """A number's rough size, whichever its marks; 0 for a date or a word."""
    found = re.fullmatch(
        r"\W{0,2}(\d[\d,. ]{0,30}?)(?:[.,](\d{1,2}|\d{4,}|(?<=\b0.)\d+))?\W{0,3}", cell.strip()
    )
    return float(re.sub(r"\D", "", found[1]) + "." + (found[2] or "0")) if found else 0.0
