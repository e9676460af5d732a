"""Pools the workers' reports on one campaign, and revises its model."""

from math import inf
from typing import Any, Generic, TypeVar

from evenbid_solver.errors import EvenbidError
from evenbid_solver.estimation.learning.exploration import TO_BIN_EDGES, Exploration
from evenbid_solver.estimation.learning.source import SourceLearner
from evenbid_solver.estimation.learning.tally import REPORT_FORMAT, Report, TrafficClock
from evenbid_solver.estimation.learning.traffic import LEAST_AUCTIONS
from evenbid_solver.model.campaign import Campaign

C = TypeVar("C", bound=Campaign)

STATE_FORMAT = 2
_FIRST_MODEL_WINS = 30
_LONGEST_SILENCE_SHARE = 0.05


def _check_format(what: str, found: int, known: int) -> None:
    if found > known:
        raise EvenbidError(f"{what} has format {found}, and this evenbid reads {known}; upgrade evenbid")


class Learner(Generic[C]):
    """Learns the market of `campaign`, whose configured model is the prior.

    `state` is an earlier learner's `state()`; the campaign may have changed since. `horizon_s` is the
    longest time that the policy plans for, if that is less than the flight.
    """

    def __init__(
        self,
        campaign: C,
        schedule: TrafficClock,
        state: dict[str, Any] | None = None,
        *,
        horizon_s: float = inf,
    ) -> None:
        state = state or {"format": STATE_FORMAT, "sources": {}}
        _check_format("the learner's stored state", state["format"], STATE_FORMAT)
        self._campaign = campaign
        self._schedule = schedule
        self._horizon_s = max(min(horizon_s, schedule.flight_s), 1e-3)
        self._sources = {
            source.id: SourceLearner(
                source, campaign.notice_window_s, self._horizon_s, state["sources"].get(source.id)
            )
            for source in campaign.sources
        }
        self._watched_from_s = self._watched_to_s = inf
        self._unwatched_s: float = state.get("watched_to_s", 0.0)
        self._revised_s = -inf
        self._has_news = True
        if state["sources"] and campaign.sources == self.model.sources:
            for source in self._sources.values():
                source.revise()
        self.exploration = self._exploration()
        """For `Explorer`, source by source."""

    @property
    def model(self) -> C:
        """The campaign with its sources as learned so far."""
        sources = tuple(source.model for source in self._sources.values())
        return self._campaign.model_copy(update={"sources": sources})

    def absorb(self, report: Report) -> None:
        """Add one worker's `Tally.drain()`."""
        _check_format("a worker's report", report["format"], REPORT_FORMAT)
        self._has_news = True
        is_timed = report["span_s"] is not None and self._watch(*report["span_s"])
        for source_id, counts in report["sources"].items():
            if source := self._sources.get(source_id):
                source.traffic.add(counts, is_timed)
                source.prices.add(counts)

    def _watch(self, first_s: float, last_s: float) -> bool:
        """Extend the time in which auctions were being counted. False if these cannot be timed.

        That time runs from auction to auction, so a campaign to which nothing is sent learns no rate of 0.
        """
        left_s = self._schedule.time_left_s
        if self._watched_from_s == inf:
            if last_s <= self._unwatched_s:
                return False
            self._watched_from_s = self._watched_to_s = max(first_s, self._unwatched_s)
        traffic_s = 0.0
        for early_s, late_s, most_s in (
            (max(first_s, self._unwatched_s), self._watched_from_s, inf),
            (self._watched_to_s, first_s, _LONGEST_SILENCE_SHARE * self._horizon_s),
            (max(self._watched_to_s, first_s), last_s, inf),
        ):
            if early_s < late_s:
                traffic_s += min(left_s(early_s) - left_s(late_s), most_s)
        self._watched_from_s = min(self._watched_from_s, first_s)
        self._watched_to_s = max(self._watched_to_s, last_s)
        ahead_s = min(left_s(last_s), self._horizon_s)
        for source in self._sources.values():
            source.traffic.watch(traffic_s, ahead_s)
        return True

    def interrupt(self) -> None:
        """Say that auctions are not being counted, as in a pause. The time until the next is left out."""
        if self._watched_from_s < inf:
            self._unwatched_s = self._watched_to_s
            self._watched_from_s = self._watched_to_s = inf

    def revise(self, now_s: float) -> C | None:
        """`model`, if it or `exploration` has changed enough to matter since the last time."""
        if not self._has_news or 0 <= now_s - self._revised_s < min(self._horizon_s / 500, 5):
            return None
        for source in self._sources.values():
            source.prices.settle(now_s, source.model)
        changed = self._begin()
        for source in self._sources.values():
            changed |= source.revise()
        self._has_news = any(source.prices.is_waiting for source in self._sources.values())
        exploration = self._exploration()
        if not changed and exploration == self.exploration:
            return None
        self.exploration = exploration
        if changed:
            self._revised_s = now_s
        return self.model

    def _begin(self) -> bool:
        """Give a campaign with no price law its first model, once it has seen enough. True if it does so now.

        A source that has won nothing yet starts from the prices of the one that has won most.
        """
        sources = list(self._sources.values())
        unmodelled = [source for source in sources if source.model.price is None]
        best = max(sources, key=lambda source: source.prices.wins)
        wins, seen = sum(each.prices.wins for each in sources), sum(each.traffic.seen for each in sources)
        if not unmodelled or wins < _FIRST_MODEL_WINS or seen < LEAST_AUCTIONS:
            return False
        rates = [source.traffic.measured_rate for source in unmodelled]
        if all(rate is None for rate in rates):
            return False
        for source, rate in zip(unmodelled, rates, strict=True):
            informed = source if source.prices.wins else best
            source.begin(rate or 0.0, informed.prices.evidence.typical_price_cpm)
        return True

    def _exploration(self) -> list[Exploration]:
        # A nonlinear objective is for a flight so short that no bid can be spared.
        explores = self._campaign.objective.kind == "value"
        # Feedback pacing moves its bids enough as it is.
        explores &= all(source.model.price for source in self._sources.values())
        found = [source.exploration for source in self._sources.values()]
        return (
            found if explores else [Exploration(rounding=min(each.rounding, TO_BIN_EDGES)) for each in found]
        )

    def state(self) -> dict[str, Any]:
        """All that has been learned, as JSON."""
        return {
            "format": STATE_FORMAT,
            "watched_to_s": self._watched_to_s if self._watched_to_s < inf else self._unwatched_s,
            "sources": {source_id: source.state() for source_id, source in self._sources.items()},
        }
