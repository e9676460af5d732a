"""Cells that are labels, or one of a few fixed words."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.io.reading.cells import Cells
from evenbid_solver.io.reading.numbers import MISSING, plain_text
from evenbid_solver.io.reading.streams import UNDECODED

MOST_LABELS = 65_535
_FORMULA_GUARD = re.compile("^'(?=[-=+@])")
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")


@dataclass(frozen=True)
class Words:
    """The words that a column may hold, and their codes. "" stands for any missing value."""

    codes: Mapping[str, int]
    expected: str

    def knows(self, text: str) -> bool:
        return _word(text) in self.codes and bool(_word(text))

    def read(self, cells: Cells) -> NDArray[np.int8]:
        return cells.convert(self._code, np.int8)

    def _code(self, text: str) -> int:
        if (code := self.codes.get(_word(text))) is None:
            raise ValueError(f"is not understood; write {self.expected}")
        return code


def _word(text: str) -> str:
    if (plain := plain_text(text)) in MISSING:
        return ""
    try:
        return f"{float(plain.replace(',', '.')):g}"
    except ValueError:
        return re.sub(r"[\W_]", "", plain) or plain


def _coded(*groups: str) -> dict[str, int]:
    return {word: code for code, group in enumerate(groups) for word in group.split(",")}


_NO = "0,false,f,no,n,falsch,faux,falso,nein,non"
_YES = "1,true,t,yes,y,wahr,vrai,verdadero,ja,oui,si,sí"
UNSAID, NOT_IN_AUCTION = 2, 3
OUTCOMES = Words(
    _coded(
        f"{_NO},l,lost,loss,lose,loser,outbid,nowin,notwon,bidlost,lostbid,lostauction,losttohigherbid",
        f"{_YES},w,won,win,winner,winning,bidwon,wonbid,success,imp,impression,served,delivered,billed",
        "",
        # These say nothing of the price to beat.
        "nobid,timeout,timedout,filtered,rejected,blocked,error,invalid,belowfloor,bidbelowfloor",
    ),
    "1 for a win and 0 for a loss",
)
CLICKS = Words(_coded(f"{_NO},", _YES) | dict.fromkeys(map(str, range(2, 100)), 1), "1 for a click, else 0")
# At a deal's fixed price, 3 in OpenRTB, the winner pays the price to beat, as at second price.
_SECOND_PRICE = (
    "secondprice,second,2,2nd,2ndprice,sp,spa,2p,secondpriceauction,secondpriceplus,2ndpriceauction,vickrey,"
    "3,fixed,fixedprice,fixedpricedeal,fixedcpm,preferreddeal,guaranteed,programmaticguaranteed,"
)
AUCTIONS = Words(
    _coded(_SECOND_PRICE, "firstprice,first,1,1st,1stprice,fp,fpa,1p,firstpriceauction,1stpriceauction")
    | dict.fromkeys(["0", "unknown", "unspecified", "other", *map(str, range(500, 1000))], 0),
    "first_price or second_price",
)

AUCTION, WIN, LOSS, CONVERSION, REJECTED, IMPRESSION, OTHER, UNKNOWN = range(8)
_EVENTS = {
    AUCTION: "auction|bid|bidresponse",
    WIN: "win|won|bidwon|winnotice",
    LOSS: "loss|lost|lose|outbid",
    REJECTED: "rejected",
    IMPRESSION: "imps?|impressions?|view|served|billed",
    OTHER: ".*(tracker|quartile|viewab|activeview).*|(video|vast|audio).+|"
    r"start(ed)?|midpoint|completed?|skip(ped)?|\d+pct",
    CONVERSION: ".*(click|conv).*|postview|activity|install|purchase",
}


@lru_cache(maxsize=1024)
def event_kind(text: str) -> int:
    """What a row is, by its event column. A click counts as a conversion, and `OTHER` is no auction."""
    word = _word(text[:100])
    return next((kind for kind, pattern in _EVENTS.items() if re.fullmatch(pattern, word)), UNKNOWN)


class LabelCodes:
    """Gives each distinct label a code. Letter case is kept, as it is in ids."""

    def __init__(self) -> None:
        self._by_label: dict[str, int] = {}

    @property
    def ids(self) -> tuple[str, ...]:
        return tuple(self._by_label)

    def read(self, cells: Cells) -> NDArray[np.uint16]:
        return cells.convert(self._code, np.uint16)

    def _code(self, text: str) -> int:
        label = _label(text)
        if label not in self._by_label and len(self._by_label) == MOST_LABELS:
            raise ValueError(
                f"is one of over {MOST_LABELS:,} different labels; leave the column out with --columns"
            )
        return self._by_label.setdefault(label, len(self._by_label))


@lru_cache(maxsize=MOST_LABELS)
def _label(text: str) -> str:
    if UNDECODED.search(text):
        raise ValueError(
            "is not UTF-8; name the file's code page, as in --encoding cp1252, or save it as UTF-8"
        )
    visible = _COLOUR_CODE.sub("", text).strip("\x00\ufeff\u200b")
    # A column of numbered labels with a gap in it comes back from pandas as 1.0, 2.0.
    visible = re.sub(r"^(\d+)\.0$", r"\1", visible)
    return unicodedata.normalize("NFC", _FORMULA_GUARD.sub("", visible.strip()))
