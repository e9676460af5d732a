"""A column of times as epoch seconds: written dates, epoch numbers, packed digits or spreadsheet days."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, timedelta
from decimal import Decimal
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.cells import EPOCH, PER_SECOND, Batch, Cells, Flags, Floats
from evenbid_solver.io.reading.columns import GrowingColumn, chunk_slices
from evenbid_solver.io.reading.dates import DAY_S, parse_clock, parse_stamp
from evenbid_solver.io.reading.numbers import plain_text
from evenbid_solver.io.reading.options import ReadOptions

Clock = Literal["dates", "time_of_day", "elapsed"]
_EARLIEST_S, _LATEST_S = 1e8, 4.2e9
_SPREADSHEET_EPOCH_DAY = 25569
_SPREADSHEET_DAYS = (36526, 55153)  # the years 2000 to 2050
_LONGEST_SPREADSHEET_SPAN_DAYS = 120
_DATED_FORMS = ("written", "packed", *PER_SECOND)
_PACKED_DIGITS = (8, 10, 12, 14, 17)


class TimeColumn:
    """Takes cells batch by batch. What only the whole column can show is settled by `finish`."""

    def __init__(self, options: ReadOptions, on_disk: bool = False) -> None:
        self._options = options
        self._seconds = GrowingColumn(on_disk)
        self._is_local = GrowingColumn(on_disk)
        self._order = options.date_order
        self._if_mdy: list[tuple[int, NDArray[np.int16]]] = []
        self._doubt: EvenbidError | None = None
        self._form = ""
        self.are_all_local = True
        self._first: Cells | None = None

    def add(self, cells: Cells) -> None:
        seconds, is_local = self.seconds(cells)
        is_in_utc = bool(re.search(r"utc|gmt(?![-+])", cells.heading, re.IGNORECASE))
        self._seconds.add(seconds)
        self._is_local.add(flags := np.broadcast_to(is_local & (not is_in_utc), len(seconds)))
        self.are_all_local &= bool(flags.all())

    def seconds(self, cells: Cells) -> tuple[Floats, Flags | bool]:
        """The times as they are written, and whether they are in the local zone."""
        if self._first is None or (cells.place != self._first.place and self._form in _DATED_FORMS):
            # Each file may write its dates in its own way.
            form = self._form_of(cells)
            self._first, self._form = cells, form if not self._first or form in _DATED_FORMS else self._form
        is_local: Flags | bool = True
        if self._form == "written":
            seconds, is_local = cells.iso_times() or self._written(cells)
        elif self._form == "time_of_day":
            seconds = cells.convert(parse_clock, np.float64)
        elif self._form == "packed":
            seconds = _packed(cells)
        else:
            seconds = _numbers(cells)
        cells.refuse_first(
            ~np.isfinite(seconds), "is not a time like those above it; correct or remove the row"
        )
        if self._form in PER_SECOND:
            seconds, is_local = seconds / PER_SECOND[self._form], False
        if self._form not in ("time_of_day", "small"):
            too_early = (seconds < _EARLIEST_S) & (self._options.time_unit is None)
            cells.refuse_first(
                too_early | (seconds > _LATEST_S), "is not a time from 1973 to 2100; correct it"
            )
        return seconds, is_local

    def finish(self) -> tuple[Floats, Clock]:
        seconds = self._seconds.finish()
        if self._doubt and self._order is None:
            raise self._doubt
        if self._order == "mdy":
            for start, shift_days in self._if_mdy:
                seconds[start : start + len(shift_days)] += shift_days * float(DAY_S)
        if self._form == "time_of_day":
            return _over_midnight(seconds), "time_of_day"
        if self._form == "small":
            if not self._is_spreadsheet(seconds):
                return seconds, "elapsed"
            seconds -= _SPREADSHEET_EPOCH_DAY
            seconds *= DAY_S
            seconds.round(3, out=seconds)
        if len(seconds) and seconds.max() < _EARLIEST_S:
            return seconds, "elapsed"
        _local_to_epoch(seconds, self._is_local.finish(), self._options.time_zone)
        return seconds, "dates"

    def _form_of(self, cells: Cells) -> str:
        if parse_clock(cells.text(0)) is not None:
            return "time_of_day"
        first = _number(_digits(cells.text(0)))
        if np.isnan(first):
            return "written"
        if unit := self._options.time_unit:
            return "small" if unit == "days" else unit
        if np.isfinite(_packed(cells)).mean() > 0.99:
            return "packed"
        if first < _EARLIEST_S:
            return "small"
        return next((unit for unit, scale in PER_SECOND.items() if first < 1e11 * scale), "ns")

    def _is_spreadsheet(self, values: Floats) -> bool:
        assert self._first
        low, high = values.min(), values.max()
        if high >= _EARLIEST_S:
            raise self._first.error(0, f"is far below the column's {high:.0f}; write all its times one way")
        if self._options.time_unit or not _SPREADSHEET_DAYS[0] <= low <= high <= _SPREADSHEET_DAYS[1]:
            return self._options.time_unit == "days"
        if high - low > _LONGEST_SPREADSHEET_SPAN_DAYS:
            raise self._first.error(0, "may be seconds or spreadsheet days; give --time-unit s or days")
        return True

    def _written(self, cells: Cells) -> tuple[Floats, NDArray[np.bool_]]:
        dmy, mdy, clock_s, offset_s = cells.convert(parse_stamp, np.float64).T
        if self._order is None and (telling := np.isnan(dmy + mdy)).any():
            self._order = "mdy" if np.isnan(dmy[telling.argmax()]) else "dmy"
        days = mdy if self._order == "mdy" else dmy
        cells.refuse_first(
            np.isnan(days), f"is no date in the file's order, {self._order}; write all one way"
        )
        if self._order is None and (dmy != mdy).any():
            self._if_mdy.append((self._seconds.rows, (mdy - dmy).astype(np.int16)))
            self._doubt = self._doubt or cells.error(
                int((dmy != mdy).argmax()),
                "may have the day or the month first; give --date-order dmy or mdy",
            )
        return days * DAY_S + clock_s - np.nan_to_num(offset_s), np.isnan(offset_s)


def time_cells(batch: Batch) -> Cells | None:
    """The time, which may be spread over a date and a time of day or an hour."""
    clock, date = batch.get("time"), batch.get("date")
    if clock is None and (hour := batch.get("hour")):
        clock = hour.holding(_respelled(hour, _hour_as_clock))
    if clock and date:
        is_fraction = 0 <= _number(clock.text(0)) < 1
        if is_fraction or parse_clock(re.split("[Zz+-]", clock.text(0))[0]) is not None:
            times = _respelled(clock, _fraction_as_clock) if is_fraction else clock.texts
            days = _respelled(date, _day_as_date)
            return date.holding([f"{day} {time}" for day, time in zip(days, times, strict=True)])
    return clock or date


def _respelled(cells: Cells, respell: Callable[[str], str]) -> list[str]:
    return cells.convert(lambda text: respell(text.strip()), object).tolist()  # type: ignore[no-any-return]


def _hour_as_clock(text: str) -> str:
    hour = _number(text)
    return f"{hour:02.0f}:00" if hour in range(25) else text


def _fraction_as_clock(text: str) -> str:
    days = _number(text)
    return (EPOCH + timedelta(seconds=round(days * DAY_S, 3))).time().isoformat() if 0 <= days < 1 else text


def _day_as_date(text: str) -> str:
    if _SPREADSHEET_DAYS[0] <= (day := _number(text)) <= _SPREADSHEET_DAYS[1]:
        return (EPOCH + timedelta(day - _SPREADSHEET_EPOCH_DAY)).date().isoformat()
    return re.sub(r"[T ]0?0:00(:00)?$", "", text)


def _number(text: str) -> float:
    plain = plain_text(text).replace(" ", "").lstrip("'")
    if plain.count(",") > 1 or ("," in plain and "." in plain):
        plain = plain.replace(",", "")
    with suppress(ValueError):
        return float(plain.replace(",", "."))
    return np.nan


def _numbers(cells: Cells) -> Floats:
    values = cells.plain_floats()
    return cells.convert(_number, np.float64) if values is None else values


def _digits(text: str) -> str:
    """A whole number that a spreadsheet has formatted, unless it has dropped digits that matter."""
    plain = plain_text(text).lstrip("'")
    if re.fullmatch(r"\d[.,]\d{13,16}e\+?1\d", plain):
        return f"{Decimal(plain.replace(',', '.')):f}"
    is_grouped = re.fullmatch(r"\d{1,3}([., ]\d{3}){2,}", plain)
    return re.sub(r"\D" if is_grouped else r"[.,]0+$", "", plain)


def _packed(cells: Cells) -> Floats:
    """Digits as in 20270301093000123, from the year down to the day or further. NaN where they are not."""
    texts = [text if text.isdecimal() else _digits(text) for text in cells.texts]
    padded = [
        text.ljust(17, "0") if len(text) in _PACKED_DIGITS and text.isdecimal() else "0" for text in texts
    ]
    rest = np.array(padded, dtype=np.int64)
    rest, millisecond = np.divmod(rest, 100_000)
    rest, minute = np.divmod(rest, 100)
    rest, hour = np.divmod(rest, 100)
    rest, day = np.divmod(rest, 100)
    year, month = np.divmod(rest, 100)
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    is_date = (
        (year >= 2000) & (year < 2100) & (month >= 1) & (month <= 12) & (days.astype(months.dtype) == months)
    )
    is_clock = (hour < 24) & (minute < 60) & (millisecond < 61_000)
    seconds = days.astype(np.int64) * DAY_S + hour * 3600 + minute * 60 + millisecond / 1000
    return np.where(is_date & is_clock, seconds, np.nan)


def _over_midnight(seconds: Floats) -> Floats:
    """Times of day that are in order but for midnight run on into the next day."""
    steps = np.diff(seconds)
    midnights = steps < -DAY_S / 2
    if not ((steps < -60) & ~midnights).any():
        seconds[1:] += DAY_S * np.cumsum(midnights)
    return seconds


def _local_to_epoch(seconds: Floats, is_local: NDArray[np.bool_], zone_name: str) -> None:
    if zone_name == "UTC":
        return
    zone, step_s = ZoneInfo(zone_name), 900
    for rows in chunk_slices(len(seconds)):
        part = seconds[rows]
        quarters, which = np.unique(part // step_s, return_inverse=True)
        walls = [EPOCH + timedelta(seconds=quarter * step_s) for quarter in quarters]
        offsets_s = [(wall.replace(tzinfo=UTC) - wall.replace(tzinfo=zone)).total_seconds() for wall in walls]
        part -= np.array(offsets_s)[which] * is_local[rows]
