"""Read a traffic profile: a weight for each hour of the week."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.cells import Batch, Cells, Floats
from evenbid_solver.io.reading.dates import WEEKDAYS, parse_clock, parse_stamp, weekday_named
from evenbid_solver.io.reading.histograms import DECIMAL_CURE, WEIGHT_NAMES
from evenbid_solver.io.reading.numbers import NumberReader, plain_text
from evenbid_solver.io.reading.options import NO_OPTIONS, ReadOptions
from evenbid_solver.io.reading.table import Table, open_only_table

Indexes = NDArray[np.int64]
_COLUMNS = {
    "day": ["dow", "dayofweek", "weekday", "day", "date"],
    "hour": ["hour", "hourofday", "hourofweek", "hr", "time"],
    "weight": ["trafficshare", "traffic", *WEIGHT_NAMES, "volume", "rate", "percent"],
}
_DAY_COLUMNS = {day: [day, day[:3]] for day in WEEKDAYS}
_NAMES = {name for names in (_COLUMNS | _DAY_COLUMNS).values() for name in names}
_THURSDAY = 3


def read_traffic(path: Path | str, options: ReadOptions = NO_OPTIONS) -> list[float]:
    """168 weights, from Monday 00:00. One day's hours repeat, and a day's weight holds for its hours."""
    with open_only_table(Path(path), _NAMES, options.encoding) as table:
        batches = table.batches(_positions(table))
        batch = next(batches, None)
        if batch is None or next(batches, None):
            raise EvenbidError(f"{path}: a profile has 168, 24 or 7 rows; give one for each hour or each day")
    weighted = [name for name in batch if name not in ("day", "hour")]
    columns = NumberReader(table.separator, options.decimal, weighted, DECIMAL_CURE).read(batch, weighted)
    for name, values in columns.items():
        batch[name].refuse_first(~(values >= 0), "is no weight; write a number, 0 or more")
    if "weight" in columns:
        week = _spread(path, batch, columns["weight"], options)
    else:
        week = np.concatenate([_spread(path, batch, columns[day], options)[:24] for day in WEEKDAYS])
    if not week.any():
        raise EvenbidError(f"{path}: every weight is 0; give some hour a weight")
    return [float(weight) for weight in week]


def _positions(table: Table) -> dict[str, int]:
    found, days = table.find(_COLUMNS), table.find(_DAY_COLUMNS)
    width = table.width - table.ends_in_separator
    if len(days) == len(WEEKDAYS):
        return days | {"hour": found.get("hour", 0)} if width > len(days) else days
    unnamed = [at for at in range(width) if at not in found.values()]
    if "weight" in found and len(found) > 1:
        return found
    if len(unnamed) == 1 and "weight" not in found:
        return found | {"weight": unnamed[0]}
    if width <= 3 and found in ({}, {"weight": width - 1}):
        return dict(zip(("day", "hour", "weight")[-width:], range(width), strict=True))
    raise EvenbidError(f"{table.name}: {table.describe()}; a profile has the columns day, hour and weight")


def _spread(path: Path | str, batch: Batch, weights: Floats, options: ReadOptions) -> Floats:
    """The week that the rows describe, once each of its hours is known to be given exactly once."""
    day, hour = batch.get("day"), batch.get("hour")
    if day is None and hour is not None and len(weights) == len(WEEKDAYS) and hour.heading == "column 1":
        day, hour = hour, None
    if day and hour:
        slots, size = _days(day, options) * 24 + _hours(hour, 24), 168
    elif day:
        slots, size = _days(day, options), 7
    else:
        size = 24 if len(weights) < 48 or "weight" not in batch else 168
        slots = _hours(hour, size) if hour else np.arange(len(weights))
    if keys := hour or day:
        repeated = np.ones(len(slots), bool)
        repeated[np.unique(slots, return_index=True)[1]] = False
        keys.refuse_first(repeated, "is given a second time; keep one row for each hour or day")
    elif len(weights) != size:
        raise EvenbidError(f"{path}: there are {len(weights)} weights; give 24 for a day, or 168 for a week")
    if len(slots) < size:
        slot = int(np.setdiff1d(np.arange(size), slots)[0])
        names = {7: WEEKDAYS[slot % 7], 24: f"hour {slot}", 168: f"{WEEKDAYS[slot // 24]}, hour {slot % 24}"}
        raise EvenbidError(f"{path}: there is no row for {names[size]}; add it, with 0 if it has no traffic")
    ordered = weights[np.argsort(slots)]
    return np.repeat(ordered, 24) if size == 7 else np.tile(ordered, 168 // size)


def _whole(text: str) -> int:
    """The whole number in a cell, or -1."""
    try:
        value = float(plain_text(text).replace(",", "."))
    except ValueError:
        return -1
    return int(value) if value.is_integer() and abs(value) < 1e6 else -1


def _hours(cells: Cells, size: int) -> Indexes:
    clocks_s = [parse_clock(text) for text in cells.texts]
    hours: Indexes = np.array(
        [
            _whole(text if at is None else str(at / 3600))
            for text, at in zip(cells.texts, clocks_s, strict=True)
        ]
    )
    cells.refuse_first((hours < 0) | (hours > size), f"is not an hour; write 0 to {size - 1}")
    if hours.min() == 1 and hours.max() == size:
        # Numbered hours count from 1; the time 24:00 is midnight.
        return hours - 1 if clocks_s[0] is None else hours % size
    cells.refuse_first(hours == size, f"is not an hour; write 0 to {size - 1}")
    return hours


def _days(cells: Cells, options: ReadOptions) -> Indexes:
    if _whole(cells.texts[0]) < 0:
        days: Indexes = np.array([_named_day(text) for text in cells.texts])
        cells.refuse_first(days < 0, "is not a day; write its English name, or a date as in 2027-03-01")
        return days
    days = np.array([_whole(text) for text in cells.texts])
    lowest = 0 if (days == 0).any() and not (days == 7).any() else 1
    cells.refuse_first((days < lowest) | (days > 7), "is not a day; write 1 for Monday to 7 for Sunday")
    if lowest == 0 and options.first_day is None:
        problem = 'may be Monday or Sunday; use names, or state first_day = "monday" or "sunday" beside file'
        raise cells.error(int(days.argmin()), problem)
    return (days - lowest - (options.first_day == "sunday")) % 7


def _named_day(text: str) -> int:
    if (day := weekday_named(plain_text(text).rstrip("."))) is not None:
        return day
    try:
        stamp = parse_stamp(text)
    except ValueError:
        return -1
    if stamp.day_if_dmy is None or stamp.day_if_dmy != stamp.day_if_mdy:
        return -1
    return (stamp.day_if_dmy + _THURSDAY) % 7
