"""What a campaign has done lately, as the keeper follows it from one reading to the next."""

from dataclasses import dataclass

from evenbid_service.campaigns.conversions import UNKNOWN
from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.dashboard.series import DAY, Reading, Series
from evenbid_solver.estimation.conversions.outlook import ConversionOutlook
from evenbid_solver.model.market import total_rate
from evenbid_solver.model.schedule import Schedule

_SHORTEST_LOOK_S, _LONGEST_LOOK_S = 4.0, 60.0
_AUCTIONS_A_LOOK = 20
_LOOK_WITHOUT_A_RATE_S = 120.0
_PACE_SHARE_OF_FLIGHT = 0.25


@dataclass(slots=True)
class Activity:
    """A reading, and the earlier ones to judge it against."""

    latest: Reading
    recent_from: Reading
    """One to two looks ago, or where the campaign last changed."""
    has_looked: bool
    """Whether that is long enough ago for silence to mean something."""
    last_win: Reading
    pace_from: Reading | None = None
    conversions: ConversionOutlook = UNKNOWN

    def recently(self, name: str) -> float:
        return self.latest.get(name, 0) - self.recent_from.get(name, 0)


class Watch:
    """Follows one definition of one campaign."""

    def __init__(self, stored: StoredCampaign, now_s: float) -> None:
        self.stored = stored
        self.schedule: Schedule = stored.schedule(now_s)
        self.length_s = self.schedule.end_s - self.schedule.start_s
        rate = total_rate(stored.definition)
        look_s = min(max(self.length_s / 10, _SHORTEST_LOOK_S), _LONGEST_LOOK_S)
        quiet_s = _AUCTIONS_A_LOOK / rate if rate else min(_LOOK_WITHOUT_A_RATE_S, self.length_s / 10)
        self._look_s = max(look_s, quiet_s)
        self.activity: Activity | None = None
        self._next_from: Reading = {}

    def see(self, reading: Reading, is_active: bool) -> Activity:
        activity = self.activity
        if activity is None:
            # With no win yet, every bid so far has gone unanswered.
            last_win = reading if reading["wins"] else {"time_s": self.schedule.start_s}
            activity = self.activity = Activity(reading, reading, False, last_win)
            self._next_from = reading
        if reading["wins"] != activity.latest["wins"]:
            activity.last_win = reading
        activity.latest = reading
        time_left_s = self.schedule.time_left_s
        if not is_active:
            activity.recent_from, activity.has_looked, self._next_from = reading, False, reading
        elif time_left_s(self._next_from["time_s"]) - time_left_s(reading["time_s"]) >= self._look_s:
            activity.recent_from, activity.has_looked, self._next_from = self._next_from, True, reading
        return activity

    def take_pace(self, series: Series) -> None:
        """Measure the pace over the last quarter of the flight or day, but not across a top-up or pause."""
        if self.activity is None:
            return
        latest = self.activity.latest
        from_s = latest["time_s"] - min(self.length_s * _PACE_SHARE_OF_FLIGHT, DAY.length_s)
        budgets, stops, first = series.columns["budget"], series.columns["is_stopped"], None
        for index in reversed(range(len(budgets))):
            if budgets[index] != latest["budget"] or stops[index]:
                break
            first = index
            if series.times_s[index] <= from_s:
                break
        self.activity.pace_from = latest if first is None else series.reading(first)
