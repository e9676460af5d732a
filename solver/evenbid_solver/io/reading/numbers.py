"""Cells as numbers, whichever the decimal mark. "1,234" is read only where the file shows what it means."""

import re
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import numpy as np

from evenbid_solver.io.reading.cells import Batch, Cells, Floats
from evenbid_solver.io.reading.headings import CURRENCY_SIGNS, folded

MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "-", "–", "—", "\\n", "\\\\n", "<na>"}
)
LARGEST = 1e13
_LONGEST_NUMBER = 100
_CURRENCY = "|".join(map(re.escape, sorted(CURRENCY_SIGNS, key=len, reverse=True)))
_WITH_AFFIXES = re.compile(rf"'?(?:({_CURRENCY}) *)?(.*?) *(?:({_CURRENCY})|(%))? *(?:cpm)?", re.DOTALL)
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d{{2,3}})*[{group} '’]\d{{3}})"
        rf"(?:[{mark}]\d*)?(?:e[-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_WITHOUT_GROUPS = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def plain_text(text: str) -> str:
    """A cell in lower case, with ordinary digits and spaces, and no padding."""
    return folded(text).casefold().replace("−", "-").strip(" \t\n\x00\ufeff\u200b")


def filled(cells: Iterable[str]) -> list[str]:
    """The plain text of each cell that has a value."""
    return [text for text in map(plain_text, cells) if text not in MISSING]


class NumberReader:
    """Reads one file's numeric columns, and remembers the decimal mark and currency that each has shown."""

    def __init__(
        self,
        separator: str,
        decimal: str | None,
        counts: Iterable[str] = ("impressions",),
        cure: str = "give the decimal mark, as --decimal . or --decimal ,",
    ) -> None:
        """`counts` are the columns that are likely to be whole. `cure` says how to state the mark."""
        self._separator, self._cure, self._counts = separator, cure, set(counts)
        self._stated = decimal or (None if separator else ".")
        self._marks: dict[str, str] = {}
        self.currencies: dict[str, tuple[str, ...]] = {}
        """By column, the currencies that its cells' signs may stand for."""

    def read(self, batch: Batch, names: Iterable[str]) -> dict[str, Floats]:
        """Those of the named columns that the batch has. A missing value is NaN."""
        columns = {name: batch[name] for name in names if name in batch}
        for name, cells in columns.items():
            if name not in self._marks and (mark := self._stated or _mark_shown(cells)):
                self._marks[name] = mark
        return {name: self._column(name, cells) for name, cells in columns.items()}

    def _column(self, name: str, cells: Cells) -> Floats:
        mark = self._marks.get(name) or self._likely_mark(name, cells)
        values = cells.plain_floats(mark)
        if values is None:
            values = cells.convert(partial(self._number, name, mark=mark), np.float64)
        cells.refuse_first(np.abs(values) > LARGEST, "is too large; correct it")
        return values

    def _likely_mark(self, name: str, cells: Cells) -> str:
        """The mark of a column that has shown none: its neighbours', or the separator's usual one."""
        at = next(iter(cells.with_marks()), None)
        if at is None or not _EITHER_WAY.fullmatch(text := _bare(cells.text(at))):
            return "."
        others, is_count = set(self._marks.values()), name in self._counts
        if len(others) == 1:
            mark = others.pop()
        elif self._separator == "," and ("." in text or is_count):
            mark = "."
        elif not is_count and ("," in text) == (self._separator == ";"):
            mark = text[-4]
        else:
            whole, part = text[:-4], text[-3:]
            raise cells.error(at, f"may be {whole}{part} or {whole} and {part} thousandths; {self._cure}")
        self._marks[name] = mark
        return mark

    def _number(self, name: str, text: str, mark: str) -> float:
        plain = plain_text(text)
        if plain in MISSING:
            return np.nan
        before, digits, after, percent = _split_affixes(plain)
        if sign := before or after:
            codes = CURRENCY_SIGNS[sign].split()
            self.currencies[name] = tuple(code for code in self.currencies.get(name, codes) if code in codes)
            if not self.currencies[name]:
                raise ValueError("is in another currency than the rows above; convert the column to one")
        if _WRITTEN_WITH[mark].fullmatch(digits):
            with suppress(ValueError):
                return float(digits.translate(_WITHOUT_GROUPS[mark])) / (100 if percent else 1)
        elif re.search(r"\d", digits) and any(form.fullmatch(digits) for form in _WRITTEN_WITH.values()):
            raise ValueError(
                f"does not fit the column's decimal mark, {mark!r}; write all its numbers one way"
            )
        raise ValueError("is not a number; correct it or remove the row")


def _split_affixes(plain: str) -> tuple[str, ...]:
    """The currency before a number, the number, the currency after it, and its per cent sign."""
    found = _WITH_AFFIXES.fullmatch(plain) if len(plain) <= _LONGEST_NUMBER else None
    return found.groups("") if found else ("",) * _WITH_AFFIXES.groups


def _bare(text: str) -> str:
    return _split_affixes(plain_text(text))[1]


def _mark_shown(cells: Cells) -> str | None:
    for at in cells.with_marks():
        bare = _bare(cells.text(at))
        fitting = [mark for mark, form in _WRITTEN_WITH.items() if form.fullmatch(bare)]
        if len(fitting) == 1:
            return fitting[0]
    return None
