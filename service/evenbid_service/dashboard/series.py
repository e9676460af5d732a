"""A campaign's running totals through time, in a bounded number of points.

Totals, unlike rates, lose nothing when points are dropped: the rate between any two that remain is exact.
"""

import math
from dataclasses import dataclass

from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.dashboard.counts import BIDS_BY, NO_BIDS_FOR
from evenbid_service.dashboard.documents import pack, unpack
from evenbid_service.ledger import Balance
from evenbid_solver.model.money import to_amount

Reading = dict[str, float]
"""A campaign's totals at `time_s`. Absent names are 0."""


def take_reading(
    now_s: float, stored: StoredCampaign, balance: Balance, counts: dict[str, float], requests: float
) -> Reading:
    bids = no_bids = 0.0
    for name, count in counts.items():
        if name.startswith(BIDS_BY):
            bids += count
        elif name.startswith(NO_BIDS_FOR):
            no_bids += count
    return {
        "time_s": round(now_s, 2),
        "budget": stored.definition.budget,
        "is_stopped": int(stored.status != "active"),
        "spent": to_amount(balance.spent_nanos),
        "held": to_amount(balance.held_nanos),
        "wins": balance.wins,
        "impressions": balance.impressions,
        "conversions": balance.conversions,
        "late_wins": balance.late,
        "requests": requests,
        "auctions": bids + no_bids,
        "bids": bids,
        **counts,
    }


@dataclass(frozen=True)
class SeriesRange:
    """How far back a series reaches, in about how many points."""

    name: str
    length_s: float
    points: int

    def key(self, campaign_id: str) -> str:
        return f"history/{self.name}/{campaign_id}"


FLIGHT = SeriesRange("flight", math.inf, 128)
DAY = SeriesRange("day", 86400.0, 96)
HOUR = SeriesRange("hour", 3600.0, 60)


def spans_of(flight_length_s: float) -> list[SeriesRange]:
    """The whole flight, and each closer view that shows less than all of it."""
    return [FLIGHT, *(span for span in (DAY, HOUR) if span.length_s < flight_length_s)]


class Series:
    """Points are a step apart. The step doubles from one second as the series grows."""

    def __init__(self, span: SeriesRange, document: bytes | None) -> None:
        self._span = span
        self.columns: dict[str, list[float]] = unpack(document).get("columns") or {"time_s": []}

    @property
    def times_s(self) -> list[float]:
        return self.columns["time_s"]

    @property
    def step_s(self) -> float:
        covered_s = self.times_s[-1] - self.times_s[0] if self.times_s else 0.0
        return 2.0 ** math.ceil(math.log2(max(min(covered_s, self._span.length_s) / self._span.points, 1)))

    @property
    def due_s(self) -> float:
        """When the next point is wanted."""
        return (self.times_s[-1] // self.step_s + 1) * self.step_s if self.times_s else -math.inf

    def reading(self, index: int) -> Reading:
        return {name: column[index] for name, column in self.columns.items()}

    def add(self, reading: Reading) -> None:
        """Keep the first point of each step, and this one. A clock that was set back drops later points."""
        times_s, now_s = self.times_s, reading["time_s"]
        for name in reading.keys() - self.columns.keys():
            self.columns[name] = [0] * len(times_s)
        for name, column in self.columns.items():
            column.append(reading.get(name, 0))
        step_s, from_s = self.step_s, now_s - self._span.length_s
        kept = [
            index
            for index, time_s in enumerate(times_s[:-1])
            if from_s <= time_s < now_s and (index == 0 or time_s // step_s != times_s[index - 1] // step_s)
        ]
        kept.append(len(times_s) - 1)
        if len(kept) < len(times_s):
            self.columns = {name: [column[index] for index in kept] for name, column in self.columns.items()}

    def document(self) -> bytes:
        return pack({"columns": self.columns})
