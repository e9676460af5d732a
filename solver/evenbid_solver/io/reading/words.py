"""Cells that are labels, or one of a few fixed words."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.io.reading.numbers import MISSING, plain_text
from evenbid_solver.io.reading.streams import UNDECODED
from evenbid_solver.io.reading.table import Cells

Code = TypeVar("Code", np.int8, np.uint16)
MOST_LABELS = 65_535
_FORMULA_GUARD = re.compile("^'(?=[-=+@])")
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")


@dataclass(frozen=True)
class Words:
    """The words that a column may hold, and their codes. "" stands for any missing value."""

    codes: Mapping[str, int]
    expected: str

    def suit(self, cells: Cells) -> bool:
        """Whether most of the cells are these words."""
        return sum(_word(plain_text(text)) in self.codes for text in cells.texts) > len(cells.texts) / 2

    def read(self, cells: Cells) -> NDArray[np.int8]:
        codes = {}
        for text in _distinct(cells):
            plain = plain_text(text)
            code = self.codes.get("" if plain in MISSING else _word(plain))
            if code is None:
                raise cells.error(cells.texts.index(text), f"is not understood; write {self.expected}")
            codes[text] = code
        return _looked_up(cells, codes, np.int8)


def _distinct(cells: Cells) -> Collection[str]:
    first = cells.texts[0]
    is_constant = cells.texts[-1] == first and cells.texts.count(first) == len(cells.texts)
    return [first] if is_constant else dict.fromkeys(cells.texts)


def _looked_up(cells: Cells, codes: dict[str, int], kind: type[Code]) -> NDArray[Code]:
    if len(codes) == 1:
        return np.full(len(cells.texts), codes[cells.texts[0]], kind)
    return np.fromiter(map(codes.__getitem__, cells.texts), kind, len(cells.texts))


def _word(plain: str) -> str:
    try:
        return f"{float(plain.replace(',', '.')):g}"
    except ValueError:
        return re.sub(r"[\W_]", "", plain) or plain


def _coded(*groups: str) -> dict[str, int]:
    return {word: code for code, group in enumerate(groups) for word in group.split(",")}


_NO, _YES = "0,false,f,no,n,falsch,faux,falso", "1,true,t,yes,y,wahr,vrai,verdadero"
UNSAID = 2
OUTCOMES = Words(_coded(f"{_NO},lost,loss,lose,nobid", f"{_YES},won,win", ""), "1 for a win and 0 for a loss")
CLICKS = Words(_coded(f"{_NO},", _YES) | dict.fromkeys(map(str, range(2, 100)), 1), "1 for a click, else 0")
AUCTIONS = Words(
    _coded("secondprice,second,2,2nd,2ndprice,sp", "firstprice,first,1,1st,1stprice,fp"),
    "first_price or second_price",
)
AUCTION, WIN, LOSS, CONVERSION, REJECTED = range(5)
EVENTS = Words(
    _coded("auction", "win", "loss", "conversion", "rejected"), "auction, win, loss, rejected or conversion"
)


class Labels:
    """Gives each distinct label a code. Letter case is kept, as it is in ids."""

    def __init__(self) -> None:
        self._by_label: dict[str, int] = {}
        self._by_text: dict[str, int] = {}

    @property
    def ids(self) -> tuple[str, ...]:
        return tuple(self._by_label)

    def read(self, cells: Cells) -> NDArray[np.uint16]:
        for text in (distinct := _distinct(cells)):
            if text not in self._by_text:
                self._by_text[text] = self._code(text, cells)
        return _looked_up(cells, {text: self._by_text[text] for text in distinct}, np.uint16)

    def _code(self, text: str, cells: Cells) -> int:
        if UNDECODED.search(text):
            problem = "is not UTF-8; name the file's code page, as in --encoding cp1252, or save it as UTF-8"
            raise cells.error(cells.texts.index(text), problem)
        if len(self._by_label) == MOST_LABELS:
            problem = f"is one of over {MOST_LABELS:,} different labels; leave the column out with --columns"
            raise cells.error(cells.texts.index(text), problem)
        visible = _COLOUR_CODE.sub("", text).strip("\x00\ufeff\u200b")
        # A column of numbered labels with a gap in it comes back from pandas as 1.0, 2.0.
        visible = re.sub(r"^(\d+)\.0$", r"\1", visible)
        label = unicodedata.normalize("NFC", _FORMULA_GUARD.sub("", visible.strip()))
        return self._by_label.setdefault(label, len(self._by_label))
