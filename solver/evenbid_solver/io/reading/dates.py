"""One date and time, as people and spreadsheets write it."""

import re
from contextlib import suppress
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from evenbid_solver.io.reading.numbers import plain_text

DAY_S = 86400
EPOCH = date(1970, 1, 1)
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = "january february march april may june july august september october november december"
_CLOCK = (
    r"(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]))"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r"(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
_STAMP = re.compile(rf"(?P<date>.{{6,40}}?)(?:(?:t|,? +| at |[_:]){_CLOCK} ?{_ZONE})?")
_CLOCK_ALONE = re.compile(_CLOCK)
_NOT_A_DATE = "is not a date and time; write it as in 2027-03-01T09:30:00Z"


class Stamp(NamedTuple):
    """A written time. Days count from 1970, and are None under an order that makes no date of it."""

    day_if_dmy: int | None
    day_if_mdy: int | None
    clock_s: float
    offset_s: float | None


def parse_stamp(text: str) -> Stamp:
    """Raises ValueError, with the end of a sentence that starts with the text."""
    plain = plain_text(text)
    found = _STAMP.fullmatch(plain)
    days = _days(found["date"]) if found else (None, None)
    if not found or days == (None, None):
        if re.search(r":\d\d (?:[ap]m )?(?![ap]m)[a-z]{2,5}$", plain):
            raise ValueError(
                "names its zone by letters that several zones share; write an offset, as in -05:00"
            )
        raise ValueError(_NOT_A_DATE)
    offset_s = 0.0 if found["utc"] else None
    if found["sign"]:
        offset_s = float(found["sign"] + "1") * (int(found["hours"]) * 3600 + int(found["minutes"] or 0) * 60)
        if abs(offset_s) > 14 * 3600:
            raise ValueError(_NOT_A_DATE)
    return Stamp(*days, _clock_s(found) if found["hour"] else 0.0, offset_s)


def parse_clock(text: str) -> float | None:
    """The seconds since midnight in "09:30" or "9 PM", or None if the text is no time of day."""
    found = _CLOCK_ALONE.fullmatch(plain_text(text))
    with suppress(ValueError):
        return _clock_s(found) if found else None
    return None


def weekday_named(word: str) -> int | None:
    """0 for "monday" or "mon", and so on."""
    return next((at for at, name in enumerate(WEEKDAYS) if len(word) > 1 and name.startswith(word)), None)


def _clock_s(found: re.Match[str]) -> float:
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    if found["half"] and hour <= 12:
        hour = hour % 12 + 12 * (found["half"] == "p")
    clock_s = hour * 3600 + minute * 60 + second
    if minute > 59 or second >= 61 or clock_s > DAY_S + 1:
        raise ValueError(_NOT_A_DATE)
    return clock_s


@lru_cache(maxsize=4096)
def _days(text: str) -> tuple[int | None, int | None]:
    words = re.findall(r"\d+|[^\W\d年月日]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text))
    parts = [word for word in words if weekday_named(word) is None]
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) != 3:
        return None, None
    first, second, third = parts
    if len(first) == 4 and first.isdigit():
        day = _day(first, second, third)
    elif not first.isdigit():
        day = _day(third, first, second)
    elif not second.isdigit() or (text.count(".") > 1 and _day(third, second, first) is not None):
        day = _day(third, second, first)
    else:
        return _day(third, second, first), _day(third, first, second)
    return day, day


def _day(year: str, month: str, day: str) -> int | None:
    named = [at for at, name in enumerate(_MONTHS.split(), 1) if len(month) > 2 and name.startswith(month)]
    with suppress(ValueError, OverflowError):
        if len(year) in (2, 4):
            full_year = int(year) + (2000 if len(year) == 2 else 0)
            return (date(full_year, named[0] if named else int(month), int(day)) - EPOCH).days
    return None
