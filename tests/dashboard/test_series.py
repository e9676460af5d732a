import zlib
from itertools import pairwise

import orjson
import pytest

from evenbid_service.dashboard.series import DAY, FLIGHT, HOUR, Series, spans_of
from evenbid_solver.errors import EvenbidError

START_S = 1_800_000_000.25


def recorded(span, length_s):
    """Points added as they fall due, through the stored form each time."""
    document, now_s, writes = None, START_S, 0
    while now_s <= START_S + length_s:
        series = Series(span, document)
        series.add({"time_s": now_s, "spent": now_s - START_S})
        document, now_s, writes = series.document(), series.due_s + 0.25, writes + 1
    return series, writes


@pytest.mark.parametrize("length_s", [45, 3600, 90 * 86400])
def test_a_flight_of_any_length_is_covered_evenly_in_bounded_points(length_s):
    series, writes = recorded(FLIGHT, length_s)
    assert min(length_s, 64) <= len(series.times_s) <= 131
    assert writes < 1200
    assert series.times_s[0] == START_S
    assert max(b - a for a, b in pairwise([*series.times_s, START_S + length_s])) <= max(length_s / 64, 1)
    assert series.columns["spent"] == [time_s - START_S for time_s in series.times_s]


def test_a_closer_view_forgets_what_is_older():
    series, _ = recorded(HOUR, 3 * 3600)
    assert 3500 < series.times_s[-1] - series.times_s[0] <= 3600
    assert 50 < len(series.times_s) <= 62
    assert [spans_of(length_s) for length_s in (3600, 3601, 1e6)] == [
        [FLIGHT],
        [FLIGHT, HOUR],
        [FLIGHT, DAY, HOUR],
    ]


def test_a_name_that_appears_later_was_zero_before():
    series = Series(FLIGHT, None)
    series.add({"time_s": 1})
    series.add({"time_s": 2, "no_bids/paused": 7})
    assert series.columns == {"time_s": [1, 2], "no_bids/paused": [0, 7]}


def test_time_stays_in_order_when_the_clock_is_set_back():
    series = Series(FLIGHT, None)
    for time_s in (10, 11, 12, 5000, 13):
        series.add({"time_s": time_s})
    assert series.times_s == [10, 13]


def test_damaged_history_starts_afresh_and_a_newer_format_is_refused():
    assert Series(FLIGHT, b"not zlib").times_s == []
    with pytest.raises(EvenbidError, match=r"format 2.*upgrade"):
        Series(FLIGHT, zlib.compress(orjson.dumps({"format": 2})))
