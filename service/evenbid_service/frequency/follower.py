"""Keeps a machine's counts in step with the ledger's feed of wins.

Every worker has a follower. Whichever holds the lock reads the feed, and the others leave that to it while
it keeps up, so the counts depend on no one process. Wins go in before their cursor is saved: a worker that
is killed in between has them counted twice, and never has them lost.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from math import ceil, inf
from pathlib import Path
from typing import IO

from evenbid_service.files import try_lock
from evenbid_service.frequency.caps import TRUSTED_FOR_S, CampaignCap, CapChecker
from evenbid_service.frequency.counts import FOLDER, Counts, FeedProgress, Header
from evenbid_service.frequency.wins import keep_code
from evenbid_service.ledger import Store, StoreUnavailable
from evenbid_service.ledger.feeds import Cursor, Exposure

log = logging.getLogger(__name__)

_LEFT_TO_OTHERS_S = 0.25
_LONGEST_TURN_S = 0.5
_LOCK_RETRIES, _LOCK_RETRY_S = 40, 0.005
_ENTRIES_PER_READ, _FEWEST_PER_PAGE = 5000, 50
_SWEEP_TAKES_S = 600.0
_LEAST_SWEPT_SHARE, _BUCKETS_AT_ONCE = 1 / 512, 1024
_LOG_EVERY_S = 60.0


class CapFollower:
    """`caps` is the worker's own live table of capped campaigns, by id."""

    def __init__(
        self,
        caps: Mapping[str, CampaignCap],
        checker: CapChecker,
        store: Store,
        run_dir: Path,
        worker: int,
        limit_bytes: int,
        clock: Callable[[], float],
    ) -> None:
        self._caps, self._checker, self._store, self._clock = caps, checker, store, clock
        self._folder, self._name, self._limit_bytes = run_dir / FOLDER, worker + 1, limit_bytes
        self._header: Header | None = None
        self._read_view: Counts | None = None
        self._write_view: Counts | None = None
        self._progress, self._version = FeedProgress({}, frozenset()), 0
        self._logged_at_s: dict[str, float] = {}
        self._following = asyncio.Lock()

    async def follow(self) -> None:
        """Raises `StoreUnavailable`; the next call goes on from where this one was."""
        if not self._caps and self._header is None:
            return
        async with self._following:
            header = await asyncio.to_thread(self._take_turn, self._running())
            if self._read_view is not None:
                self._checker.rely_on(self._read_view, self._progress.loaded, header.current_at_s[0])

    async def follow_new(self) -> None:
        """So that a campaign that has just come bids at once."""
        if not all(self._checker.covers(cap.id) for cap in self._running()):
            await self.follow()

    def _running(self) -> list[CampaignCap]:
        now_s = self._clock()
        return [cap for cap in self._caps.values() if now_s < cap.end_s]

    def _take_turn(self, caps: list[CampaignCap]) -> Header:
        header = self._header = self._header or Header(self._folder)
        self._read_progress(header)
        is_new = not self._progress.loaded.issuperset(cap.id for cap in caps)
        is_current = 0 <= self._clock() - header.current_at_s[0] < _LEFT_TO_OTHERS_S
        if is_new or not is_current or header.writer[0] == self._name:
            with (self._folder / "lock").open("ab") as lock:
                if _locked(lock, _LOCK_RETRIES if is_new else 0):
                    self._write(header, caps)
            self._read_progress(header)
        if self._read_view is None and header.copies[0]:
            self._read_view = Counts(self._folder, header)
        if header.current_at_s[0] and self._clock() > header.current_at_s[0] + TRUSTED_FOR_S:
            self._warn("the frequency counts are out of date, so capped campaigns do not bid")
        return header

    def _read_progress(self, header: Header) -> None:
        if self._version != (version := header.version[0]):
            self._progress, self._version = FeedProgress.read(self._folder), version

    def _write(self, header: Header, caps: list[CampaignCap]) -> None:
        if not header.limit_bytes[0]:
            header.limit_bytes[0], header.key_check[0] = self._limit_bytes, self._checker.hash("")
            header.swept_at_s[0] = self._clock()
        counts = self._write_view = self._write_view or Counts(self._folder, header)
        counts.wins.remap()
        self._read_progress(header)
        self._sweep(header, counts, max((cap.hold_s for cap in caps), default=0.0))
        started_s, cursors = self._clock(), dict(self._progress.cursors)
        try:
            behind = self._read_feed(counts, caps, cursors)
        except StoreUnavailable:
            self._save(header, FeedProgress(cursors, self._progress.loaded))
            raise
        self._save(header, FeedProgress(cursors, frozenset(cap.id for cap in caps) - behind))
        header.current_at_s[0], header.writer[0] = started_s, self._name
        if behind:
            self._warn("recent wins are still being loaded, and some capped campaigns do not bid until then")

    def _read_feed(self, counts: Counts, caps: list[CampaignCap], cursors: dict[str, Cursor]) -> set[str]:
        """It moves the cursors on, and gives the campaigns that have more to read."""
        deadline_s = time.monotonic() + _LONGEST_TURN_S
        while caps and time.monotonic() < deadline_s:
            limit = max(_ENTRIES_PER_READ // len(caps), _FEWEST_PER_PAGE)
            pages = self._store.read_feed("exposures", {cap.id: cursors.get(cap.id) for cap in caps}, limit)
            caps = [cap for cap in caps if cap.id in pages]
            for cap in caps:
                self._add(counts, cap, pages[cap.id].entries)
                cursors[cap.id] = pages[cap.id].cursor
            caps = [cap for cap in caps if len(pages[cap.id].entries) == limit]
        return {cap.id for cap in caps}

    def _add(self, counts: Counts, cap: CampaignCap, wins: list[Exposure]) -> None:
        now_s, keep, has_room = self._clock(), keep_code(cap.keep_s), True
        for win in wins:
            key = win.user ^ cap.salt
            if (age_s := now_s - win.bid_at_s) < cap.keep_s:
                has_room &= counts.wins.add(key, win.bid_at_s, keep, now_s)
            if age_s < cap.hold_s:
                counts.open_bids.remove(key, win.bid_at_s)
        if not has_room:
            self._warn(
                "the frequency counts are full, so some users get no bid from capped campaigns; "
                "raise service.frequency_memory_mb, or free some disk"
            )

    def _save(self, header: Header, progress: FeedProgress) -> None:
        if progress != self._progress:
            progress.write(self._folder)
            header.version[0] += 1
            self._progress, self._version = progress, header.version[0]

    def _sweep(self, header: Header, counts: Counts, hold_s: float) -> None:
        """Erase what has expired, a slice at a time. After a long gap, once round is enough."""
        now_s, start = self._clock(), header.swept_share[0]
        due = min(abs(now_s - header.swept_at_s[0]) / _SWEEP_TAKES_S, 1.0)
        if due < _LEAST_SWEPT_SHARE:
            return
        for shares in ((start, min(start + due, 1.0)), (0.0, start + due - 1)):
            first, end = (ceil(share * counts.wins.bucket_count) for share in shares)
            for bucket in range(first, end, _BUCKETS_AT_ONCE):
                counts.wins.sweep(bucket, min(bucket + _BUCKETS_AT_ONCE, end), now_s)
            first, end = (max(ceil(share * counts.open_bids.bucket_count), 0) for share in shares)
            counts.open_bids.sweep(first, end, now_s, hold_s)
        header.swept_share[0], header.swept_at_s[0] = (start + due) % 1, now_s

    def _warn(self, message: str) -> None:
        if (now_s := self._clock()) >= self._logged_at_s.get(message, -inf) + _LOG_EVERY_S:
            self._logged_at_s[message] = now_s
            log.warning(message)


def _locked(lock: IO[bytes], retries: int) -> bool:
    for _ in range(retries):
        if try_lock(lock):
            return True
        time.sleep(_LOCK_RETRY_S)
    return try_lock(lock)
