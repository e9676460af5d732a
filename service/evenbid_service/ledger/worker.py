"""A worker's side of the ledger: it carries its accounts' steps and its notices to the store, in batches."""

import asyncio
import logging
import socket
import sys
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import islice
from math import inf
from pathlib import Path
from typing import TypeVar

from evenbid_service.ledger.account import Account
from evenbid_service.ledger.group_commit import NOTICES_PER_BATCH, GroupCommit
from evenbid_service.ledger.lease import TRAVEL_S
from evenbid_service.ledger.notices import Notice, Outcome, Result
from evenbid_service.ledger.spool import Spool
from evenbid_service.ledger.store import DEFAULT_RETENTION_S, EXPIRY_INTERVAL_S, MoneyStore, StoreUnavailable
from evenbid_service.ledger.upkeep import check_and_replay, transact_partly
from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.money import format_nanos

log = logging.getLogger("evenbid.ledger")
T = TypeVar("T")
Queued = tuple[Notice, asyncio.Future[Outcome]]

MAX_QUEUED_NOTICES = 20_000
_ACCOUNTS_PER_BATCH = 64
_TICK_S, _LONGEST_TICK_S = 0.05, 0.5
_PULSE_S = 0.4
_SPOOL_MARK_S = 5.0
_OPEN_LOSSES_PER_S, _OPEN_LOSSES_AT_ONCE = 10, 2000
_PERIOD_S, _LONGEST_PERIOD_S, _RENEWALS_PER_S = 0.25, 10.0, 100


class Ledger:
    """One per worker, on its event loop. The store is only ever called from other threads."""

    def __init__(
        self,
        store: MoneyStore,
        state_dir: Path,
        *,
        clock: Callable[[], float] = time.time,
        monotonic: Callable[[], float] = time.monotonic,
        retention_s: float = DEFAULT_RETENTION_S,
    ) -> None:
        self.trouble: str | None = None
        """Why no grants can be had, while that is so."""
        self.period_s = _PERIOD_S
        """How often grants and figures are renewed: less often when many campaigns are active."""
        # Retention counts from a bid's grant, which can be two periods and its travel older than the bid.
        self._longest_period_s = min(max((retention_s - TRAVEL_S) / 2, 4.0), _LONGEST_PERIOD_S)
        self.store_calls = 0
        self.on_replay: Callable[[Notice, Outcome], None] | None = None
        """Told what became of each spooled notice that this worker replays."""
        self.feeds_events = False
        """Whether its notices are written to the feed of events."""
        self._store, self._state_dir, self._clock = store, state_dir, clock
        if monotonic is time.monotonic and sys.platform == "linux":
            # Unlike the monotonic clock, this one counts the time for which the machine was suspended.
            monotonic = partial(time.clock_gettime, time.CLOCK_BOOTTIME)
        self._monotonic = monotonic
        self._accounts: dict[str, Account] = {}
        self._active: dict[Account, None] = {}
        self._called: dict[Account, None] = {}
        self._urgent: dict[Account, None] = {}
        self._notices: deque[Queued] = deque()
        self._group_commit, self._sending = GroupCommit(), asyncio.Lock()
        self._threads = ThreadPoolExecutor(3, "ledger")
        self._tasks: list[asyncio.Task[None]] = []
        self._stopping = False
        self._spool_name = f"{socket.gethostname()}:{state_dir.resolve()}"
        self._spool_marked_at_s = self._losses_paid_until_s = -inf

    async def start(self) -> None:
        self._spool = await self._in_thread(partial(Spool, self._state_dir))
        await self._check_store()
        chores = (self._send_forever, self._tick_forever, self._check_forever, self._expire_forever)
        self._tasks = [asyncio.create_task(chore()) for chore in chores]

    async def stop(self) -> None:
        """Settle the queued notices and return unused grants. The store stays open."""
        if not self._tasks:
            return
        self._stopping = True
        async with self._sending:
            for task in self._tasks:
                task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._tasks = []
        for account in self._active:
            account.fail()
            account.terms_changed()
        await self.flush()
        self.trouble = "the ledger is stopped"
        with suppress(EvenbidError):
            await self._in_thread(partial(self._mark_spool, in_use=False))
        await asyncio.to_thread(self._threads.shutdown)
        self._spool.close()

    def account(self, campaign_id: str) -> Account:
        if campaign_id not in self._accounts:
            self._accounts[campaign_id] = Account(campaign_id, self, self._monotonic)
        return self._accounts[campaign_id]

    async def settle(self, notice: Notice, *, teaches: bool = False) -> Outcome:
        """Return once the notice is durable, in the store or the spool; else raise `StoreUnavailable`.

        A loss that is not final moves no money. It is stored only if it `teaches` the learner, which must
        not count a repeat, and then at a limited rate, as losses can outnumber wins a hundred times.
        """
        if notice.kind == "loss" and not notice.loss_is_final:
            self.account(notice.campaign).observe_open_loss(notice)
            if not (teaches and self._admits_loss()):
                return Outcome(Result.NOTED)
        notice.feeds_event = self.feeds_events
        if notice.billing_window_s:
            notice.trusts_win_price = self.account(notice.campaign).trusts_win_prices
        if self._stopping or len(self._notices) >= MAX_QUEUED_NOTICES:
            raise StoreUnavailable("the ledger can take no more notices now; send this one again")
        future: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        self._notices.append((notice, future))
        self._group_commit.add_notice()
        return await future

    async def flush(self) -> None:
        """Do now what is due. For callers that step a passed-in clock, which no timer follows."""
        self._tick()
        async with self._sending:
            while self._notices or self._called or self._urgent:
                await self._send_batch()

    def call(self, account: Account, *, urgent: bool = False) -> None:
        """Put an account's next step in a batch soon; if a request waits for it, at once."""
        if urgent:
            self._urgent[account] = None
            self._group_commit.hurry()
        elif account not in self._called and not self.trouble:
            self._called[account] = None
            self._group_commit.begin()

    def _admits_loss(self) -> bool:
        now_s = self._monotonic()
        paid_until_s = max(self._losses_paid_until_s, now_s) + 1 / _OPEN_LOSSES_PER_S
        if self.trouble or paid_until_s > now_s + _OPEN_LOSSES_AT_ONCE / _OPEN_LOSSES_PER_S:
            return False
        self._losses_paid_until_s = paid_until_s
        return True

    async def _send_forever(self) -> None:
        while True:
            await self._group_commit.wait()
            async with self._sending:
                sent = await self._send_batch()
            self._group_commit.sent(
                sent, len(self._notices), urgent=bool(self._urgent), more=bool(self._called)
            )

    async def _send_batch(self) -> int:
        """Take one batch to the store, or its notices to the spool. Gives the number of notices."""
        queued = [self._notices.popleft() for _ in range(min(len(self._notices), NOTICES_PER_BATCH))]
        accounts = dict.fromkeys(islice({**self._urgent, **self._called}, _ACCOUNTS_PER_BATCH))
        by_account: dict[Account, list[Queued]] = {account: [] for account in accounts}
        for entry in queued:
            by_account.setdefault(self.account(entry[0].campaign), []).append(entry)
        if by_account and not self.trouble:
            try:
                by_account = await self._transact(by_account)
            except Exception as error:
                self._note_trouble(error)
        for account in by_account:
            self._dequeue(account)
            account.fail()
        waiting = (entry for entries in by_account.values() for entry in entries)
        if unsettled := [entry for entry in waiting if not entry[1].done() or entry[1].cancelled()]:
            await self._spool_all(unsettled)
        return len(queued)

    async def _transact(self, by_account: dict[Account, list[Queued]]) -> dict[Account, list[Queued]]:
        """Gives the accounts whose books were out of reach."""
        self._active |= dict.fromkeys(by_account)
        steps = [account.prepare() for account in by_account]
        for step, queued in zip(steps, by_account.values(), strict=True):
            step.notices = [notice for notice, _ in queued]
        self.store_calls += 1
        answers = await self._in_thread(partial(transact_partly, self._store, steps))
        now_s, unreached = self._clock(), {}
        for (account, queued), answer in zip(by_account.items(), answers, strict=True):
            if answer is None:
                unreached[account] = queued
                continue
            for (notice, future), outcome in zip(queued, answer.outcomes, strict=True):
                if outcome.first_win:
                    account.observe_win(notice, now_s - notice.bid_at_s)
                elif outcome.result is Result.EXPIRED:
                    _log_expired(notice)
                if not future.done():
                    future.set_result(outcome)
            self._dequeue(account)
            account.receive(answer)
        self._active |= dict.fromkeys(by_account)
        return unreached

    def _dequeue(self, account: Account) -> None:
        self._called.pop(account, None)
        self._urgent.pop(account, None)

    async def _spool_all(self, queued: list[Queued]) -> None:
        failure = None
        try:
            notices = [notice for notice, _ in queued]
            await self._in_thread(partial(self._spool.append, notices, self._clock()))
        except Exception as error:
            log.error("%d notices were refused, as the spool could not take them: %s", len(queued), error)
            failure = str(error)
        for _, future in queued:
            if future.done():
                continue
            if failure is None:
                future.set_result(Outcome(Result.SPOOLED))
            else:
                future.set_exception(StoreUnavailable(failure))

    def _tick(self) -> None:
        now_s = self._monotonic()
        self._active = {account: None for account in self._active if not account.is_idle(now_s)}
        self.period_s = min(max(len(self._active) / _RENEWALS_PER_S, _PERIOD_S), self._longest_period_s)

    async def _tick_forever(self) -> None:
        while True:
            await asyncio.sleep(min(_TICK_S * self.period_s / _PERIOD_S, _LONGEST_TICK_S))
            self._tick()

    async def _check_forever(self) -> None:
        while True:
            if not await self._check_store():
                await asyncio.sleep(_PULSE_S)

    async def _check_store(self) -> bool:
        """Notice the store's going and its coming back. True if there may be more to replay."""
        troubled = self.trouble is not None
        try:
            settled = await self._in_thread(
                partial(check_and_replay, self._store, self._spool, troubled=troubled)
            )
            await self._keep_spool_marked()
        except Exception as error:
            self._note_trouble(error)
            return False
        if troubled:
            log.info("the ledger at %s is back", self._store.name)
            self.trouble = None
        for notice, outcome in settled:
            if outcome.result is Result.EXPIRED:
                _log_expired(notice)
            if self.on_replay:
                self.on_replay(notice, outcome)
        return bool(settled)

    async def _expire_forever(self) -> None:
        while True:
            await asyncio.sleep(EXPIRY_INTERVAL_S)
            with suppress(StoreUnavailable):  # Also in trouble, since this is how a full store recovers.
                await self._keep_spool_marked()
                await self._in_thread(self._store.expire)

    async def _keep_spool_marked(self) -> None:
        if abs(self._monotonic() - self._spool_marked_at_s) >= _SPOOL_MARK_S:
            await self._in_thread(self._mark_spool)

    def _mark_spool(self, *, in_use: bool = True) -> None:
        """Records of bids wait for a spool's last mark, so that a replay can tell a repeat from news."""
        if not self._spool.has_notices():
            self._store.note_spool(self._spool_name, in_use=in_use)
            self._spool_marked_at_s = self._monotonic()

    def _note_trouble(self, error: Exception) -> None:
        expected = isinstance(error, EvenbidError)
        trouble = str(error) if expected else f"the ledger failed: {error!r}"
        if trouble != self.trouble:
            log.error("bidding stops: %s", trouble, exc_info=None if expected else error)
        self.trouble = trouble

    def _in_thread(self, work: Callable[[], T]) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._threads, work)


def _log_expired(notice: Notice) -> None:
    if notice.kind in ("win", "billing"):
        log.warning(
            "a %s notice came past retention and was not charged: campaign %r, source %r, bid %d made at "
            "%.3f, cost %s",
            *(notice.kind, notice.campaign, notice.source, notice.bid_id, notice.bid_at_s),
            "unknown" if notice.cost_nanos is None else format_nanos(notice.cost_nanos),
        )
