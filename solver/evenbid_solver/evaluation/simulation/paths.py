"""What a policy did in each of many runs of one flight."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.schedule import Schedule

QUANTITIES = ("spent", "impressions", "conversions", "expected_conversions", "value")
SPENT, IMPRESSIONS, CONVERSIONS, EXPECTED_CONVERSIONS, VALUE = range(5)


def marks_s(schedule: Schedule) -> Floats:
    """The instants at which paths are recorded: each hundredth of the flight, and the end of each day."""
    even_s = np.linspace(schedule.start_s, schedule.end_s, 101)
    day_ends_s = np.array([day.end_s for day in schedule.days()])
    apart = np.abs(even_s[:, None] - day_ends_s).min(axis=1) > (even_s[1] - even_s[0]) * 1e-4
    return np.union1d(even_s[apart], [schedule.start_s, *day_ends_s])


@dataclass(frozen=True)
class Paths:
    """The first axis of each table follows `QUANTITIES`. A win's value is α + νδ, before any penalty."""

    time_s: Floats
    gained: Floats
    """What came since the instant before, of shape (quantity, run, instant, source)."""

    @classmethod
    def zeros(cls, time_s: Floats, runs: int, sources: int) -> Self:
        return cls(time_s, np.zeros((len(QUANTITIES), runs, len(time_s), sources)))

    @property
    def so_far(self) -> Floats:
        """Of shape (quantity, run, instant)."""
        return np.asarray(self.gained.sum(axis=3).cumsum(axis=2))

    @property
    def by_source(self) -> Floats:
        """Of shape (quantity, run, source)."""
        return np.asarray(self.gained.sum(axis=2))

    @property
    def totals(self) -> Floats:
        """Of shape (quantity, run)."""
        return np.asarray(self.gained.sum(axis=(2, 3)))

    def by_day(self, schedule: Schedule) -> Floats:
        """Of shape (quantity, run, day, source)."""
        firsts = self.time_s.searchsorted([day.start_s for day in schedule.days()], side="right")
        return np.add.reduceat(self.gained, firsts, axis=2)

    def mark_after(self, time_s: Floats | float) -> NDArray[np.intp]:
        return np.asarray(self.time_s[:-1].searchsorted(time_s, side="right"))

    def scores(self, campaign: Campaign) -> Floats:
        """Each run's result by the campaign's objective: value less penalty, 1/I, or 1 for a goal reached."""
        objective, totals = campaign.objective, self.totals
        if objective.kind == "value":
            overspend = np.maximum(totals[SPENT] - campaign.budget, 0)
            return np.asarray(totals[VALUE] - (campaign.overspend_penalty or 0.0) * overspend**2)
        count = totals[QUANTITIES.index(objective.of)]
        if objective.goal:
            return np.where(count >= objective.goal, 1.0, 0.0)
        return np.where(count >= 1, 1 / np.maximum(count, 1), objective.zero_cost)
