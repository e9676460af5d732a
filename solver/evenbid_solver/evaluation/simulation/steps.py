"""The flight cut into steps, and the money that open bids hold over them."""

import math
from typing import NamedTuple

import numpy as np

from evenbid_solver.evaluation.simulation.auctions import WallClock
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import total_rate
from evenbid_solver.model.schedule import Schedule

_EVEN_STEPS = 100
_SHORTEST_SHARE = 1e-6


class TimeStep(NamedTuple):
    """A stretch within one local day, over which bids stay the same."""

    day: int
    start_s: float
    end_s: float
    time_left_s: float
    traffic_s: float


def _geometric(longest_s: float, shortest_s: float, ratio: float) -> Floats:
    count = math.ceil(math.log(max(longest_s / shortest_s, 1)) / math.log(ratio))
    return np.asarray(longest_s / ratio ** np.arange(count + 1))


def make_steps(
    campaign: Campaign, schedule: Schedule, marks_s: Floats, parts: int = 1
) -> list[list[TimeStep]]:
    """Steps, each in `parts` equal parts. They shrink where bids move fast: at both ends, and before a
    daily cap renews. None runs across a mark.
    """
    flight_s, rate = schedule.flight_s, total_rate(campaign)
    if not flight_s * rate:
        return []
    shortest_s = max(0.03 / rate, flight_s * _SHORTEST_SHARE)
    edges_s = np.concatenate(
        [
            np.linspace(0, flight_s, _EVEN_STEPS + 1),
            _geometric(flight_s / 10, shortest_s, 1.12),
            flight_s - _geometric(flight_s / _EVEN_STEPS, min(1 / rate, flight_s), 1.6),
            [schedule.time_left_s(mark_s) for mark_s in marks_s.tolist()],
        ]
    )
    clock, steps = WallClock(schedule), []
    for day in schedule.days():
        most_s, least_s = schedule.time_left_s(day.start_s), schedule.time_left_s(day.end_s)
        close_s = (most_s - least_s) * 1e-9 + flight_s * 1e-12
        if most_s - least_s <= 10 * close_s:
            continue
        inner_s = edges_s
        if campaign.daily_cap:
            inner_s = np.append(
                edges_s, least_s + _geometric(day.traffic_s, max(shortest_s, day.traffic_s / 2000), 1.4)
            )
        inner_s = np.sort(inner_s[(least_s + close_s < inner_s) & (inner_s < most_s - close_s)])[::-1]
        whole_s = np.concatenate([[most_s], inner_s[-np.diff(inner_s, prepend=most_s) > close_s], [least_s]])
        left_s = np.interp(
            np.arange((len(whole_s) - 1) * parts + 1) / parts, np.arange(len(whole_s)), whole_s
        )
        # Each instant is taken from just inside its step, which may border on closed hours.
        starts_s = clock.instants_s(left_s[:-1] - close_s / 4 / parts).clip(day.start_s)
        ends_s = clock.instants_s(left_s[1:] + close_s / 4 / parts)
        columns = np.column_stack([starts_s, ends_s, left_s[:-1], -np.diff(left_s)]).reshape(-1, parts, 4)
        steps += [[TimeStep(day.ordinal, *part) for part in step] for step in columns.tolist()]
    return steps


class Holds:
    """The ledger's gate when losses are silent: a losing bid holds its price for a whole window."""

    def __init__(self, window_s: float, limit: float) -> None:
        self._window_s, self._limit = window_s, limit
        self._times_s, self._ever_held = [-math.inf], [0.0]
        self._oldest = self._day = 0
        self._held_before_today = 0.0
        self.most_needed = 0.0
        """The least limit that would have stopped none of the bids asked for."""

    def admit(self, step: TimeStep, spent: float, day_left: float, cost: float, lost: float) -> float:
        """The share of a step's bids let through, if all would spend `cost` and lose bids worth `lost`."""
        ever_held = self._ever_held[-1]
        if step.day != self._day:
            self._day, self._held_before_today = step.day, ever_held
        lapsed = self._held_by(step.end_s - self._window_s)
        wanted = cost + lost * min(self._window_s / max(step.end_s - step.start_s, 1e-9), 1.0)
        self.most_needed = max(self.most_needed, spent + ever_held - lapsed + wanted)
        room = min(
            self._limit - spent - (ever_held - lapsed),
            day_left - (ever_held - max(lapsed, self._held_before_today)),
        )
        share = min(max(room, 0.0) / wanted, 1.0) if wanted else 1.0
        self._times_s += [step.start_s, step.end_s]
        self._ever_held += [ever_held, ever_held + share * lost]
        return share

    def _held_by(self, instant_s: float) -> float:
        while self._oldest + 1 < len(self._times_s) and self._times_s[self._oldest + 1] <= instant_s:
            self._oldest += 1
        near = slice(max(self._oldest, 1), self._oldest + 2)
        return (
            float(np.interp(instant_s, self._times_s[near], self._ever_held[near])) if self._oldest else 0.0
        )
