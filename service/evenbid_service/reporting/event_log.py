"""The event log: every change in the reports, as rows in gzipped JSON Lines files, in a folder for each day.

The rows come from the ledger's feed, so the log has every node's events, and each exactly once:

1. A batch's files are written to `.staging`, and synced.
2. `.progress.json` is replaced with the batch's number and the cursors after it. That commits the batch.
3. The files are moved to their days' folders.

After a crash, staged files of a committed batch are moved, and any others deleted. The lock and the progress
are in the log's own folder, so nodes may share one, or each keep a whole copy.
"""

import fcntl
import gzip
import logging
import os
from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import UTC, date, datetime
from math import inf
from pathlib import Path

import msgspec

from evenbid_service.config.service import EventLogSettings
from evenbid_service.ledger import Store
from evenbid_service.ledger.feeds import EVENTS_KEPT_S, Cursor, Event, FeedPage
from evenbid_service.ledger.notices import MICROS
from evenbid_service.ledger.rows import UNKNOWN, Labels, Measures
from evenbid_service.telemetry.logs import FailureLog
from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.money import to_amount

log = logging.getLogger(__name__)

_WANTED_KEY = "event-log/wanted-until"
_RENEW_EVERY_S = 600.0
_EVENTS_PER_BATCH, _FEWEST_PER_PAGE = 50_000, 100
_SUFFIX = ".jsonl.gz"


class EventRow(msgspec.Struct, gc=False):
    """One line of a file. The measures are changes, so that they add up to the reports."""

    time: str
    kind: str
    campaign: str
    number: int
    bid_id: str
    source: str
    exchange: str
    creative: str
    deal: str
    country: str
    site: str
    wins: int
    impressions: float
    clicks: int
    conversions: int
    spent: float
    spent_nanos: int
    currency: str


class _Unwritable(Exception):
    """The folder cannot be used until the operator sees to it."""


class _LogProgress(msgspec.Struct):
    batch: int = 0
    cursors: dict[str, Cursor] = {}


def is_wanted(store: Store, now_s: float) -> bool:
    """Whether any node keeps a log. Then every node feeds it, whatever its own settings."""
    return now_s < float(store.documents([_WANTED_KEY]).get(_WANTED_KEY, b"0"))


class EventLog:
    """Its calls block. After one has raised `StoreUnavailable`, the next goes on from where it was."""

    def __init__(
        self,
        settings: EventLogSettings,
        currency: str,
        store: Store,
        state_dir: Path,
        clock: Callable[[], float],
    ) -> None:
        self._settings, self._currency = settings, currency
        self._failures = FailureLog("the event log", _Unwritable)
        self._store, self._clock = store, clock
        self._folder = state_dir / self._settings.folder
        self._staging, self._progress_path = self._folder / ".staging", self._folder / ".progress.json"
        self._written_s = self._renewed_s = -inf

    def start(self) -> None:
        """Before any worker runs: after a long stop, they would drop the last events from the feed unread."""
        try:
            self._write([record.id for record in self._store.changed_campaigns(None)[1]])
        except OSError as error:
            problem = f"{self._folder} cannot be written to ({error.strerror}); give another folder"
            raise EvenbidError(f"service.event_log: {problem}") from None
        except _Unwritable as error:
            raise EvenbidError(str(error)) from None

    def step(self, campaign_ids: Collection[str]) -> None:
        """Write a batch and apply the retention, if that is due."""
        if (now_s := self._clock()) >= self._renewed_s + _RENEW_EVERY_S:
            self._store.put_documents({_WANTED_KEY: b"%f" % (now_s + EVENTS_KEPT_S)})
            self._renewed_s = now_s
        if now_s >= self._written_s + self._settings.every_s:
            self._written_s = now_s
            self.write(campaign_ids)

    def write(self, campaign_ids: Collection[str]) -> None:
        """Bring the files up to date, or log why that cannot be done."""
        with self._failures.attempt():
            try:
                self._write(campaign_ids)
            except OSError as error:
                raise _Unwritable(f"{self._folder}: {error.strerror}") from None

    def overdue_s(self) -> float:
        """How late the next write is, whichever process makes it."""
        try:
            written_s = (self._folder / ".lock").stat().st_mtime
        except OSError:
            return inf
        return max(self._clock() - written_s - self._settings.every_s, 0.0)

    def _write(self, campaign_ids: Collection[str]) -> None:
        self._staging.mkdir(parents=True, exist_ok=True)
        with (self._folder / ".lock").open("ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            progress = self._read_progress()
            self._publish(progress.batch)
            while campaign_ids:
                limit = max(_EVENTS_PER_BATCH // len(campaign_ids), _FEWEST_PER_PAGE)
                cursors = {id_: progress.cursors.get(id_, (0, 0)) for id_ in campaign_ids}
                if pages := self._store.read_feed("events", cursors, limit):
                    self._commit(progress, pages)
                    self._publish(progress.batch)
                campaign_ids = [id_ for id_, page in pages.items() if len(page.entries) == limit]
            self._remove_old_days()
            os.utime(lock.fileno(), (now_s := self._clock(), now_s))

    def _read_progress(self) -> _LogProgress:
        try:
            return msgspec.json.decode(self._progress_path.read_bytes(), type=_LogProgress)
        except FileNotFoundError:
            return _LogProgress()
        except msgspec.DecodeError:
            raise _Unwritable(
                f"{self._progress_path} is damaged; restore it, or delete it to have the last hours' "
                "events written again"
            ) from None

    def _commit(self, progress: _LogProgress, pages: dict[str, FeedPage[Event]]) -> None:
        by_day: dict[int, list[EventRow]] = defaultdict(list)
        for campaign_id, page in pages.items():
            first_number = page.cursor[1] - len(page.entries) + 1
            if page.missed:
                log.error(
                    f"the event log lacks {page.missed:,} events, which left the ledger's feed unread",
                    extra={"campaign": campaign_id},
                )
                first = page.entries[0]
                blank = msgspec.structs.replace(
                    first, bid_id=0, source=UNKNOWN, labels=Labels(*[UNKNOWN] * 5), totals=Measures()
                )
                by_day[first.day].append(self._row(campaign_id, first_number - page.missed, "gap", blank))
            for number, event in enumerate(page.entries, first_number):
                by_day[event.day].append(self._row(campaign_id, number, event.kind, event))
            progress.cursors[campaign_id] = page.cursor
        progress.batch += 1
        stamp = datetime.fromtimestamp(self._clock(), UTC).strftime("%Y%m%dT%H%M%SZ")
        for day, rows in by_day.items():
            content = gzip.compress(msgspec.json.Encoder().encode_lines(rows), 4, mtime=0)
            _write_synced(self._staging / f"{progress.batch}_{date.fromordinal(day)}_{stamp}", content)
        _write_synced(draft := self._staging / "progress", msgspec.json.encode(progress))
        _sync(self._staging)
        draft.replace(self._progress_path)
        _sync(self._folder)

    def _publish(self, committed_batch: int) -> None:
        for staged in sorted(self._staging.iterdir()):
            if staged.name.startswith(f"{committed_batch}_"):
                _, day, stamp = staged.name.split("_")
                (folder := self._folder / f"day={day}").mkdir(exist_ok=True)
                staged.replace(folder / f"{stamp}-{committed_batch}{_SUFFIX}")
                _sync(folder)
            else:
                staged.unlink()

    def _row(self, campaign_id: str, number: int, kind: str, event: Event) -> EventRow:
        totals = event.totals
        return EventRow(
            datetime.fromtimestamp(event.at_s, UTC).isoformat(timespec="milliseconds")[:-6] + "Z",
            kind,
            campaign_id,
            number,
            str(event.bid_id),
            event.source,
            *event.labels,
            totals.wins,
            totals.impression_micros / MICROS,
            totals.clicks,
            totals.conversions,
            to_amount(totals.spent_nanos),
            totals.spent_nanos,
            self._currency,
        )

    def _remove_old_days(self) -> None:
        """A day goes once it has been over for the retention in every time zone. Only our own files go."""
        last_old = datetime.fromtimestamp(self._clock() - self._settings.retention_s - 36 * 3600, UTC).date()
        for folder in self._folder.glob("day=????-??-??"):
            if folder.name <= f"day={last_old}":
                for path in folder.glob(f"*Z-*{_SUFFIX}"):
                    path.unlink()
                with suppress(OSError):
                    folder.rmdir()


def _write_synced(path: Path, content: bytes) -> None:
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
