"""Currency codes that may be ordinary words, as in `aud_segment.csv`, `bid_try` and "Spend in PHP bidder".

Such a code states a currency only where the text around it leaves no other reading. Elsewhere it is a doubt,
which is shown to the user. It changes nothing in a log, but stops an exchange's report from being booked.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.headings import read_heading
from evenbid_solver.model.currencies import PER_DOLLAR
from evenbid_solver.wording import listed

_WORDS = (
    "amd ars aud bam bnd bob bsd cad cop crc dop gel kgs mad mdl mop nad nio nok pen php pln ron rsd rub sar "
    "sek try ttd"
)
WORD_CODES = frozenset(_WORDS.upper().split())
_TRADE_DESK = "TTD"
"""Even "Price (TTD)" is more often the platform's than in dollars of Trinidad and Tobago."""
_RUN_OF_NETWORK = re.compile("(?<![A-Za-z])RON(?= [A-Za-z])")
_PLAIN_IN_A_NAME = {"USD", "EUR", "GBP", "JPY", "CNY", "INR", "IDR", "KRW", "BRL", "MXN", "CHF", "DKK"}
_THREE_LETTERS = re.compile("(?<![a-z0-9])[a-z]{3}(?![a-z0-9])", re.IGNORECASE)
_INTRODUCES = re.compile(r"(?<![a-z])(?:in|currency|ccy)[-_ =]$", re.IGNORECASE)
_NEXT_WORD = re.compile("[-_ ][a-z]", re.IGNORECASE)
_OF_EUROPE = re.compile(
    r"euro?[-_ ](?:region|zone|area|markets?|west|east|north|south|central)(?![a-z])", re.IGNORECASE
)
_ENDS_A_STATEMENT = re.compile(
    r"\s*(?:$|[.,;:|/()\[\]\"\t$]|[-–—]\s|(?:and|or|for|per|unless|except|ex|excl\w*|incl\w*|before|after|net|"
    r"gross|as|at|by|from|in|on|only|with|without|not|throughout|e?cpm|cents?|micros?|nanos?|dollars?|"
    r"currency|converted|thousands)\b)",
    re.IGNORECASE,
)
_MOST_PLACES = 3


class Doubt(NamedTuple):
    """A code that may be the currency, and where it stands."""

    code: str
    place: str
    others: tuple[str, ...] = ()
    """What else the same sign may stand for."""


def doubt_notes(doubts: Iterable[Doubt], currency: str) -> Iterator[str]:
    """One note for each code other than `currency`."""
    places: defaultdict[str, list[str]] = defaultdict(list)
    for code, place, others in dict.fromkeys(doubts):
        if currency not in (code, *others):
            places[code].append(place)
    for code, found in places.items():
        more = f" and {len(found) - _MOST_PLACES:,} more" * (len(found) > _MOST_PLACES)
        yield (
            f"{', '.join(found[:_MOST_PLACES])}{more} may mean the currency {code}, "
            f"but the amounts are read as {currency}"
        )


def heading_word(title: str, *, is_lead: bool) -> str | None:
    """The code in a money column's heading, if it may be a word there.

    It is none in `Bid (AUD)`, `bid_in_aud`, `Bid AUD` or `AUD Bid`. Nor is it in `price_aud`, if that column
    `is_lead`, which is to say that the table's amounts are read from it.
    """
    codes, title = read_heading(title).currencies, title.strip()
    if len(codes) != 1 or (code := codes[0]) not in WORD_CODES or code not in title.upper():
        return None
    if code == _TRADE_DESK or _is_run_of_network(title):
        return code
    is_marked = _stands_out(code, title) or re.search(
        rf"(?:[(\[].*|[\W_]in[\W_]){code}", title, re.IGNORECASE
    )
    return None if is_marked or (is_lead and not title.upper().startswith(code)) else code


def _is_run_of_network(text: str) -> bool:
    """As in "RON Spend", but not in "RON cents"."""
    found = _RUN_OF_NETWORK.search(text)
    return bool(found and not _ENDS_A_STATEMENT.match(text, found.end()))


def _stands_out(code: str, text: str) -> bool:
    """In capitals, among small letters."""
    return code in text and not text.isupper()


def headed_currencies(title: str, *, is_lead: bool = True) -> tuple[str, ...]:
    """The currencies that a money column's heading states."""
    return () if heading_word(title, is_lead=is_lead) else read_heading(title).currencies


def is_word_in_remark(words: str, rest: str) -> bool:
    """Whether the `words` that follow "Prices in" may be no currency, given the `rest` of their line."""
    said = read_heading(words)
    if _OF_EUROPE.match(words + rest) or words.strip("()") == "KR":
        return True
    code = said.currencies[0]
    if code not in WORD_CODES or code not in words.upper():
        return False
    is_name = code.capitalize() in words
    is_alone = code in words and not rest.lstrip()[:1].islower()
    is_whole = not said.stem and (")" in words or is_alone or _ENDS_A_STATEMENT.match(rest))
    is_of_the_trade = code == _TRADE_DESK or (words == "RON" and _is_run_of_network(words + rest))
    return is_of_the_trade or is_name or not is_whole


class NamedCode(NamedTuple):
    """A currency code in the name of a file or of its folder."""

    code: str
    is_plain: bool
    """Whether it can hardly be anything else."""
    rest: str
    """The path without it."""


def codes_in_name(file: str, given: Path) -> Iterator[NamedCode]:
    """Of the folders above the path that was `given`, only the nearest counts."""
    above = given.parent.parent
    path = file.removeprefix(str(above)) if above.parts else file
    for found in _THREE_LETTERS.finditer(path):
        code, before, after = found[0].upper(), path[: found.start()], path[found.end() :]
        if code in PER_DOLLAR and code != _TRADE_DESK:
            is_stated = bool(_INTRODUCES.search(before)) and not _NEXT_WORD.match(after)
            is_plain = is_stated or (code in _PLAIN_IN_A_NAME and not _OF_EUROPE.match(code + after))
            yield NamedCode(code, is_plain and "/" not in after, f"{before}*{after}".lower())


def check_not_pooled(named: Mapping[str, Sequence[NamedCode]]) -> None:
    """Refuse files whose names give two currencies, or differ in nothing but a code.

    A code that may be a word counts where it is in capitals, or where other files are named by currency.
    """
    groups: defaultdict[str, dict[str, str]] = defaultdict(dict)
    with_plain = {file for file, codes in named.items() if any(each.is_plain for each in codes)}
    for file, codes in named.items():
        name = file.rpartition("/")[2]
        for each in codes:
            groups[each.rest][each.code] = file
            may_count = _stands_out(each.code, name) or (with_plain and each.code in name.upper())
            if each.is_plain or (may_count and file not in with_plain):
                groups[""][each.code] = file
    for files in groups.values():
        if len(set(files.values())) > 1:
            raise EvenbidError(
                f"the names {listed(files.values())} suggest {listed(files)}. Two currencies "
                "are never pooled; read the files apart, or rename them if they are in one"
            )
