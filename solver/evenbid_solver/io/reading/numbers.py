"""Cells as numbers, whichever the decimal mark. "1,234" is read only where the file shows what it means."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.io.reading.table import Batch, Cells

Floats = NDArray[np.float64]
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "-", "–", "—", "\\n", "<na>"})
LARGEST = 1e13
_LONGEST_NUMBER = 100
_CURRENCY = "[$€£¥₹₽]|usd|eur|gbp|jpy|cny|rmb"
_DRESSED = re.compile(rf"'?(?:({_CURRENCY}) *)?(.*?) *(?:({_CURRENCY})|(%))? *(?:cpm)?", re.DOTALL)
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
    # 0xA0 is the no-break space in every Windows code page.
    folded = unicodedata.normalize("NFKC", text.replace("\udca0", " ")).casefold()
    return folded.replace("−", "-").strip(" \t\n\x00\ufeff\u200b")


def plain_floats(texts: Sequence[str]) -> Floats | None:
    """The quick way, for cells that are all empty or as Python writes numbers."""
    with suppress(ValueError):
        return np.array([text or "nan" for text in texts] if "" in texts else texts, dtype=np.float64)
    return None


def refuse_first(cells: Cells, wrong: NDArray[np.bool_], problem: str) -> None:
    if wrong.any():
        raise cells.error(int(wrong.argmax()), problem)


class NumberReader:
    """Reads one file's numeric columns, and remembers the decimal mark and currency that each has shown."""

    def __init__(self, separator: str, decimal: str | None, cure: str, counts: Iterable[str] = ()) -> None:
        """`cure` says how to state the mark. `counts` are the columns that are likely to be whole."""
        self._separator, self._cure, self._counts = separator, cure, set(counts)
        self._stated = decimal or (None if separator else ".")
        self._marks: dict[str, str] = {}
        self._currencies: dict[str, str] = {}

    def read(self, batch: Batch, names: Iterable[str]) -> dict[str, Floats]:
        """Those of the named columns that the batch has. A missing value is NaN."""
        columns = {name: batch[name] for name in names if name in batch}
        for name, cells in columns.items():
            if name not in self._marks and (mark := self._stated or _mark_shown(cells.texts)):
                self._marks[name] = mark
        return {name: self._column(name, cells) for name, cells in columns.items()}

    def _column(self, name: str, cells: Cells) -> Floats:
        mark = self._marks.get(name) or self._likely_mark(name, cells)
        texts = cells.texts
        if mark == ",":
            joined = "\0".join(texts)
            texts = [] if "." in joined else joined.replace(",", ".").split("\0")
        values = plain_floats(texts) if len(texts) == len(cells.texts) else None
        if values is None:
            values = self._one_by_one(name, cells, mark)
        refuse_first(cells, np.abs(values) > LARGEST, "is too large; correct it")
        return values

    def _likely_mark(self, name: str, cells: Cells) -> str:
        """The mark of a column that has shown none: its neighbours', or the separator's usual one."""
        at = next((at for at, text in enumerate(cells.texts) if "." in text or "," in text), None)
        if at is None or not _EITHER_WAY.fullmatch(text := _bare(cells.texts[at])):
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

    def _one_by_one(self, name: str, cells: Cells, mark: str) -> Floats:
        values = {}
        for text in dict.fromkeys(cells.texts):
            try:
                values[text] = self._number(name, text, mark)
            except ValueError as error:
                raise cells.error(cells.texts.index(text), str(error)) from None
        return np.array([values[text] for text in cells.texts])

    def _number(self, name: str, text: str, mark: str) -> float:
        plain = plain_text(text)
        if plain in MISSING:
            return np.nan
        before, digits, after, percent = _undress(plain)
        if (currency := before or after) and self._currencies.setdefault(name, currency) != currency:
            raise ValueError("is in another currency than the rows above; convert the column to one")
        if _WRITTEN_WITH[mark].fullmatch(digits):
            with suppress(ValueError):
                return float(digits.translate(_WITHOUT_GROUPS[mark])) / (100 if percent else 1)
        elif re.search(r"\d", digits) and any(form.fullmatch(digits) for form in _WRITTEN_WITH.values()):
            raise ValueError(
                f"does not fit the column's decimal mark, {mark!r}; write all its numbers one way"
            )
        raise ValueError("is not a number; correct it or remove the row")


def _undress(plain: str) -> tuple[str, ...]:
    """The currency before a number, the number, the currency after it, and its per cent sign."""
    found = _DRESSED.fullmatch(plain) if len(plain) <= _LONGEST_NUMBER else None
    return found.groups("") if found else ("",) * _DRESSED.groups


def _bare(text: str) -> str:
    return _undress(plain_text(text))[1]


def _mark_shown(texts: Sequence[str]) -> str | None:
    joined = "".join(texts)
    if "." in joined or "," in joined:
        for bare in map(_bare, texts):
            fitting = [mark for mark, form in _WRITTEN_WITH.items() if form.fullmatch(bare)]
            if len(fitting) == 1:
                return fitting[0]
    return None
