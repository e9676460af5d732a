"""The map from the clock to traffic time, and the campaign's local days.

The paper's auctions arrive at a constant rate λ. With a weight w(t) for each local hour of the week
they arrive at λ·w(t), and the change of time

    τ(t) = ∫ₜᵀ w(u) du

makes the rate constant again. Policies see only τ, so spend that is even in τ follows the traffic.
The weights average 1 over the week, and are then set to 0 outside the campaign's hours.
"""

import math
from array import array
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date, datetime, time
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

from evenbid_solver.model.campaign import HOURS_PER_WEEK, Campaign

_HOUR_S = 3600
_DAY_S = 24 * _HOUR_S
_WEEK_S = HOURS_PER_WEEK * _HOUR_S
_FIRST_MONDAY_S = 4 * _DAY_S


class Span(NamedTuple):
    """A stretch of the flight with one traffic weight."""

    start_s: float
    end_s: float
    weight: float


class Day(NamedTuple):
    """The part of a local day that lies within the flight."""

    ordinal: int
    start_s: float
    end_s: float
    traffic_s: float


class _Week:
    """Weights by local hour. Local seconds count from a Monday 00:00."""

    def __init__(self, traffic: tuple[float, ...] | None, open_hours: frozenset[int]) -> None:
        shares = traffic or (1.0,) * HOURS_PER_WEEK
        total = math.fsum(shares)
        self.is_open = bytes(hour in open_hours for hour in range(HOURS_PER_WEEK))
        self.weights = array(
            "d", (share / total * HOURS_PER_WEEK * self.is_open[hour] for hour, share in enumerate(shares))
        )
        self.is_flat = len(set(shares)) == 1 and all(self.is_open)
        self._before = array("d", accumulate((weight * _HOUR_S for weight in self.weights), initial=0.0))

    def traffic_s(self, from_local_s: float, to_local_s: float) -> float:
        from_week, from_s = divmod(from_local_s, _WEEK_S)
        to_week, to_s = divmod(to_local_s, _WEEK_S)
        whole_weeks_s = (to_week - from_week) * self._before[-1]
        return max(whole_weeks_s - self._since_monday(from_s) + self._since_monday(to_s), 0.0)

    def _since_monday(self, local_s: float) -> float:
        hour, into_s = divmod(local_s, _HOUR_S)
        return self._before[int(hour)] + self.weights[int(hour) % HOURS_PER_WEEK] * into_s


_shared_week = lru_cache(maxsize=256)(_Week)


def _shift_s(zone: ZoneInfo, now_s: float) -> float:
    """What to add to an epoch second to get a local second."""
    offset = datetime.fromtimestamp(math.floor(now_s), zone).utcoffset()
    return (offset.total_seconds() if offset else 0.0) - _FIRST_MONDAY_S


def _clock_changes(zone: ZoneInfo, start_s: float, end_s: float) -> Iterator[int]:
    """The seconds within the flight at which the zone's offset changes. zoneinfo does not list them."""
    for before, after in pairwise(range(math.floor(start_s), math.ceil(end_s) + _DAY_S, _DAY_S)):
        shift_s = _shift_s(zone, before)
        if _shift_s(zone, after) != shift_s:
            seconds = range(before, after + 1)
            change_s = before + bisect_right(seconds, False, key=lambda s: _shift_s(zone, s) != shift_s)
            if change_s < end_s:
                yield change_s


def longest_flight_s(campaign: Campaign) -> float:
    """The flight's traffic time. For a `duration`, that from the busiest start, clock changes aside."""
    start_s, end_s = campaign.flight(0.0)
    week = _shared_week(campaign.traffic, campaign.open_hours)
    if campaign.duration_s is None or week.is_flat:
        return Schedule(campaign, start_s, end_s).flight_s
    starts_s = (hour_s - lead_s for hour_s in range(0, _WEEK_S, _HOUR_S) for lead_s in (0, end_s))
    return max(week.traffic_s(from_s, from_s + end_s) for from_s in starts_s)


class Schedule:
    """One flight's traffic time and local days. All instants are epoch seconds.

    It remembers the hour and the day last asked about, so use one from one thread.
    """

    def __init__(self, campaign: Campaign, start_s: float, end_s: float) -> None:
        self.start_s = start_s
        self.end_s = end_s
        self._zone = ZoneInfo(campaign.time_zone)
        self._week = _shared_week(campaign.traffic, campaign.open_hours)
        self._always_open = all(self._week.is_open)
        self._daily_cap = campaign.daily_cap or math.inf

        # An era has one offset from UTC.
        changes = () if self._week.is_flat else _clock_changes(self._zone, start_s, end_s)
        self._era_edges_s = [start_s, *changes, end_s]
        self._era_shifts_s = [_shift_s(self._zone, edge_s) for edge_s in self._era_edges_s[:-1]]
        lengths_s = [self._to_era_end_s(era, edge_s) for era, edge_s in enumerate(self._era_edges_s[:-1])]
        *after_s, self.flight_s = accumulate(reversed(lengths_s), initial=0.0)
        self._after_era_s = after_s[::-1]

        self._from_s = self._to_s = self._left_at_to_s = self._weight = 0.0
        self._open = True
        self._day_from_s = self._day_to_s = 0.0
        self._day = (0, 0.0)
        self._paced_from_s = self._paced_to_s = self._after_today_s = 0.0
        self._later_days: list[tuple[float, int]] = []

    def time_left_s(self, now_s: float) -> float:
        """Traffic-weighted seconds to the end: `flight_s` before the start, and 0 after the end."""
        if not self._from_s <= now_s < self._to_s:
            if not self.start_s <= now_s < self.end_s:
                return self.flight_s if now_s < self.start_s else 0.0
            self._move_to(now_s)
        return self._left_at_to_s + self._weight * (self._to_s - now_s)

    def is_open(self, now_s: float) -> bool:
        """Whether the local hour is one of the campaign's, whatever its dates."""
        if self._always_open:
            return True
        if not self._from_s <= now_s < self._to_s:
            if not self.start_s <= now_s < self.end_s:
                hour = int((now_s + _shift_s(self._zone, now_s)) // _HOUR_S)
                return bool(self._week.is_open[hour % HOURS_PER_WEEK])
            self._move_to(now_s)
        return self._open

    def day(self, now_s: float) -> tuple[int, float]:
        """The local date's ordinal, and the instant at which that day ends."""
        if not self._day_from_s <= now_s < self._day_to_s:
            self._day = self._find_day(now_s)
            self._day_from_s, self._day_to_s = now_s, self._day[1]
        return self._day

    def paced_budget_left(self, now_s: float, budget_left: float, day_left: float) -> float:
        """The budget to give a policy, so that it spends at today's best pace under the daily cap.

        That pace is r a traffic-second, where Σ over days of min(cap, r·τ_day) is the budget left, or
        less if `day_left` would not last the day. The result is pace × time left. It is above
        `budget_left` when busier days ahead are capped, and today has to make up for them.
        """
        if not self._paced_from_s <= now_s < self._paced_to_s:
            self._look_past_today(now_s)
        time_left_s = self.time_left_s(now_s)
        today_s = time_left_s - self._after_today_s
        if budget_left <= 0 or day_left <= 0 or today_s <= 0 or not self._later_days:
            return min(budget_left, day_left)
        uncapped_budget, uncapped_s = budget_left, time_left_s
        for day_s, count in self._later_days:
            if uncapped_budget * day_s <= self._daily_cap * uncapped_s:
                break
            uncapped_budget -= self._daily_cap * count
            uncapped_s = max(uncapped_s - day_s * count, today_s)
        return min(uncapped_budget * (time_left_s / uncapped_s), day_left * (time_left_s / today_s))

    def spans(self) -> Iterator[Span]:
        """The flight, in order, as stretches of one weight."""
        now_s = self.start_s
        while now_s < self.end_s:
            self._move_to(now_s)
            span = Span(now_s, self._to_s, self._weight)
            yield span
            now_s = span.end_s

    def days(self, from_s: float = -math.inf) -> Iterator[Day]:
        """The flight's local days, in order, from an instant on."""
        now_s = max(from_s, self.start_s)
        while now_s < self.end_s:
            ordinal, day_end_s = self._find_day(now_s)
            until_s = min(day_end_s, self.end_s)
            yield Day(ordinal, now_s, until_s, max(self._left_s(now_s) - self._left_s(until_s), 0.0))
            now_s = until_s

    def _find_day(self, now_s: float) -> tuple[int, float]:
        ordinal = datetime.fromtimestamp(math.floor(now_s), self._zone).toordinal()
        return ordinal, datetime.combine(date.fromordinal(ordinal + 1), time(), self._zone).timestamp()

    @cached_property
    def _all_days(self) -> tuple[Sequence[float], Sequence[float]]:
        """Each day's start and traffic time. Finding them anew each day would take a long flight minutes."""
        days = list(self.days())
        return array("d", (day.start_s for day in days)), array(
            "d", (round(day.traffic_s, 3) for day in days)
        )

    def _look_past_today(self, now_s: float) -> None:
        day_end_s = self.day(now_s)[1]
        self._paced_from_s, self._paced_to_s = now_s, day_end_s
        self._after_today_s = self._left_s(max(day_end_s, self.start_s))
        starts_s, lengths_s = self._all_days
        lengths = Counter(lengths_s[bisect_left(starts_s, day_end_s) :])
        self._later_days = sorted((item for item in lengths.items() if item[0] > 0), reverse=True)

    def _move_to(self, now_s: float) -> None:
        era = bisect_right(self._era_edges_s, now_s) - 1
        self._from_s, self._to_s = self._era_edges_s[era : era + 2]
        self._weight = 1.0
        if not self._week.is_flat:
            shift_s = self._era_shifts_s[era]
            hour = (math.floor(now_s) + int(shift_s)) // _HOUR_S
            self._from_s = max(self._from_s, hour * _HOUR_S - shift_s)
            self._to_s = min(self._to_s, (hour + 1) * _HOUR_S - shift_s)
            self._weight = self._week.weights[hour % HOURS_PER_WEEK]
            self._open = bool(self._week.is_open[hour % HOURS_PER_WEEK])
        self._left_at_to_s = self._left_s(self._to_s)

    def _left_s(self, now_s: float) -> float:
        if now_s >= self.end_s:
            return 0.0
        era = bisect_right(self._era_edges_s, now_s) - 1
        return self._to_era_end_s(era, now_s) + self._after_era_s[era]

    def _to_era_end_s(self, era: int, now_s: float) -> float:
        era_end_s, shift_s = self._era_edges_s[era + 1], self._era_shifts_s[era]
        if self._week.is_flat:
            return era_end_s - now_s
        return self._week.traffic_s(now_s + shift_s, era_end_s + shift_s)
