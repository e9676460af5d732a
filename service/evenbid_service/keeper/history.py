"""The dashboard's round: read every campaign, say how each stands, and add to its stored history."""

import heapq
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property

from evenbid_service.campaigns.conversions import UNKNOWN, OutlookCache
from evenbid_service.campaigns.file_sync import file_warnings
from evenbid_service.campaigns.status import state_of
from evenbid_service.campaigns.stored import read_all
from evenbid_service.dashboard.activity import Activity, Watch
from evenbid_service.dashboard.counts import SERVICE, PooledCounts
from evenbid_service.dashboard.series import DAY, FLIGHT, Reading, Series, SeriesRange, spans_of, take_reading
from evenbid_service.dashboard.snapshot import Snapshot, pack_overview, round_s
from evenbid_service.dashboard.stale_files import pooled_file_warnings
from evenbid_service.dashboard.standing import standing_of
from evenbid_service.dashboard.today import read_today
from evenbid_service.ledger import Store, StoreUnavailable
from evenbid_service.setup import Setup
from evenbid_service.telemetry.logs import FailureLog
from evenbid_solver.errors import EvenbidError

log = logging.getLogger(__name__)

_FOLLOW_EVERY_S = 0.25
_SHORTEST_ROUND_S = round_s(0)
_SERIES_A_SECOND = 15
_RETRY_AFTER_S = 30.0


class History:
    """Rounds slow down as campaigns are added, so the cost a second is bounded.

    The series live in the ledger, not here: whichever service's keeper finds a point due adds it.
    """

    def __init__(self, setup: Setup, store: Store, clock: Callable[[], float] = time.time) -> None:
        self._setup, self._store, self._clock = setup, store, clock
        self._snapshot = Snapshot(setup.state_dir)
        self._outlooks = OutlookCache(setup.state_dir)
        self._watches: dict[str, Watch] = {}
        self._cursor: str | None = None
        self._due: dict[tuple[str, SeriesRange], tuple[float, float]] = {}
        """When each series next wants a point, and its step."""

    @cached_property
    def _counts(self) -> PooledCounts:
        return PooledCounts(self._store, self._setup.state_dir)

    @property
    def round_s(self) -> float:
        return round_s(len(self._watches))

    def run(self, dismissed: threading.Event) -> None:
        """Go round until dismissed, and once more, for the run's last counts."""
        last_round_s, wait_s, is_last = -math.inf, 0.0, False
        failures = FailureLog("the dashboard's history", StoreUnavailable)
        while not is_last:
            is_last, wait_s = dismissed.wait(wait_s), _FOLLOW_EVERY_S
            try:
                with failures.attempt():
                    # A user who has just changed a campaign should soon see it.
                    has_news = self.follow() or failures.is_failing
                    since_s = time.monotonic() - last_round_s
                    if has_news and since_s < _SHORTEST_ROUND_S and not (is_last or failures.is_failing):
                        last_round_s -= self.round_s - _SHORTEST_ROUND_S
                    elif has_news or is_last or since_s >= self.round_s:
                        last_round_s = time.monotonic()
                        self.record()
            except Exception as error:
                expected = isinstance(error, EvenbidError | OSError)
                log.error("the dashboard's figures have stopped: %s", error, exc_info=not expected)
                wait_s = _RETRY_AFTER_S

    def follow(self) -> bool:
        """Take in changed campaigns, and say whether there were any."""
        self._cursor, records = self._store.changed_campaigns(self._cursor)
        for campaign_id, stored in read_all(records).items():
            self._watches[campaign_id] = watch = Watch(stored, self._clock())
            for span in spans_of(watch.length_s):
                self._due.pop((campaign_id, span), None)
        return bool(records)

    def record(self) -> None:
        counts = self._counts.totals(self._clock())
        balances, missing = self._store.read_available(self._store.balances, self._watches)
        watches = {id_: watch for id_, watch in self._watches.items() if id_ in balances}
        now_s, requests = self._clock(), counts.get(SERVICE, {}).get("requests", 0)
        activities: dict[str, Activity] = {}
        outlooks = self._outlooks.read()
        for id_, watch in watches.items():
            stored, balance = watch.stored, balances[id_]
            reading = take_reading(now_s, stored, balance, counts.get(id_, {}), requests)
            is_active = state_of(stored, watch.schedule, balance, now_s) == "active"
            activities[id_] = watch.see(reading, is_active)
            activities[id_].conversions = outlooks.get(id_, UNKNOWN)
        self._extend_series(activities, now_s)
        standings = [
            standing_of(watch.stored, watch.schedule, balances[id_], activities[id_], now_s)
            for id_, watch in watches.items()
        ]
        today = read_today(self._store, (watch.stored for watch in watches.values()), now_s)
        own = file_warnings(self._setup.state_dir, {id_: each.stored for id_, each in self._watches.items()})
        warnings = pooled_file_warnings(self._store, own, self._counts.folder_id, now_s)
        overview = pack_overview(now_s, self._setup.config.currency, standings, today, missing, warnings)
        self._snapshot.write(now_s, overview, activities)

    def _extend_series(self, activities: dict[str, Activity], now_s: float) -> None:
        """Those that are the most steps overdue go first."""
        overdue = {}
        for campaign_id in activities:
            watch = self._watches[campaign_id]
            if now_s >= watch.schedule.start_s and watch.stored.status != "archived":
                for span in spans_of(watch.length_s):
                    due_s, step_s = self._due.get((campaign_id, span), (-math.inf, 1.0))
                    if due_s <= now_s:
                        overdue[campaign_id, span] = (now_s - due_s) / step_s
        chosen = heapq.nlargest(int(_SERIES_A_SECOND * self.round_s), overdue, overdue.__getitem__)
        stored = self._store.documents(span.key(campaign_id) for campaign_id, span in chosen)
        changed, due = {}, {}
        for campaign_id, span in chosen:
            watch, reading = self._watches[campaign_id], activities[campaign_id].latest
            series = Series(span, stored.get(span.key(campaign_id)))
            if _is_complete(series, watch, reading):
                due[campaign_id, span] = (math.inf, 1.0)
                continue
            is_over = now_s >= watch.schedule.end_s
            if not series.times_s or is_over or not series.times_s[-1] - series.step_s < now_s < series.due_s:
                series.add(reading)
                changed[span.key(campaign_id)] = series.document()
            due[campaign_id, span] = (series.due_s, series.step_s)
            if span is (DAY if watch.length_s > DAY.length_s else FLIGHT):
                watch.take_pace(series)
        if changed:
            self._store.put_documents(changed)
        self._due |= due


@contextmanager
def recording(setup: Setup) -> Iterator[None]:
    """Keep the history in a thread, so that no long solve holds it up."""
    dismissed = threading.Event()
    with closing(setup.open_store()) as store:
        thread = threading.Thread(target=History(setup, store).run, args=(dismissed,), name="history")
        thread.start()
        try:
            yield
        finally:
            dismissed.set()
            thread.join()


def _is_complete(series: Series, watch: Watch, reading: Reading) -> bool:
    """Whether it has a point from after the flight, when no bid was open any more."""
    if not series.times_s or series.times_s[-1] < watch.schedule.end_s:
        return False
    return not (reading["held"] or series.columns["held"][-1])
