"""One campaign's money as one worker sees it. A bid is held here, in memory."""

import asyncio
import logging
from collections.abc import Callable
from math import exp, inf
from typing import Protocol

from evenbid_service.ledger.arithmetic import in_flight_nanos
from evenbid_service.ledger.lease import LONG_PERIOD_S, BudgetLease, RetiredGrant, Waiter, renewal_s
from evenbid_service.ledger.notices import MAX_NANOS, MICROS, Notice
from evenbid_service.ledger.open_bids import OpenBids
from evenbid_service.ledger.records import Book
from evenbid_service.ledger.steps import Answer, Ask, Return, Step
from evenbid_service.reasons import Reason

log = logging.getLogger("evenbid.ledger")

_WARN_EVERY_S = 3600.0
_MAX_WAITERS = 4096
_UNOBSERVED_DELAY_S = 1.0
_SHORTEST_DELAY_S = 1e-4
_DELAYS_REMEMBERED = 50
_FIRST_REFUSAL_S = 0.001
_BILLED_PRIOR_WINS = 5
_LAGGING_SHARE = 0.25


class StepSender(Protocol):
    """Whoever carries an account's steps to the store."""

    trouble: str | None
    period_s: float

    def call(self, account: "Account", *, urgent: bool = False) -> None: ...


class Account:
    """Holds bids against the grants in hand, and keeps the figures that bids are priced on.

    `hold`, `fresh` and `pending_nanos` do no I/O: when they see that the store is needed, they leave word
    with the sender, who later calls `prepare` and then `receive` or `fail`.
    """

    def __init__(self, campaign_id: str, sender: StepSender, monotonic: Callable[[], float]) -> None:
        self.campaign_id = campaign_id
        self.spent_nanos = self.impressions = self.conversions = 0
        self.won_nanos = self.won_impressions = 0
        """What the won bids that wait for their bills are expected to add."""
        self.open_bids = OpenBids()
        self.books_lag = False
        """Whether many wins are heard of only after their window."""
        self.refusal = Reason.GRANT_PENDING
        """Why the `hold_soon` that has just returned gave 0."""
        self._sender = sender
        self._monotonic = monotonic
        self._book = Book()
        self._refresh_at_s = self._stale_at_s = self._reported_at_s = -inf
        self._readers: list[asyncio.Future[int]] = []
        self._leases: dict[float | tuple[float, float], BudgetLease] = {}
        self._reserve_nanos, self._longest_reserve_s = MAX_NANOS, 0.0
        self._retired: list[RetiredGrant] = []
        self._asked: list[tuple[BudgetLease, Ask]] = []
        self._returned = 0
        self._warned_s = self._estimate_at_s = -inf
        self._outdated = self._last_step_failed = False
        self._refused_until_s, self._refusal_s = -inf, _FIRST_REFUSAL_S
        # The expected cost of bids in flight, as of `_in_flight_at_s`: all of it, and the unreported part.
        self._in_flight_nanos = self._unreported_nanos = 0.0
        self._in_flight_at_s = monotonic()
        self._delay_s, self._delays_seen, self._delay_observed = _UNOBSERVED_DELAY_S, 0, False

    def hold(
        self, hold_nanos: int, expected_nanos: int, window_s: float, day: int, full_hold_s: float = 0.0
    ) -> int:
        """Set a bid's money aside. Gives the grant's id, or 0 if no grant in hand covers it.

        `full_hold_s` is shorter than the window, or 0 for all of it.
        """
        lease = self._leases.get((window_s, full_hold_s) if full_hold_s else window_s)
        return self._hold_on(lease, hold_nanos, expected_nanos, day) if lease else 0

    def _hold_on(self, lease: BudgetLease, hold_nanos: int, expected_nanos: int, day: int) -> int:
        now_s = self._monotonic()
        if hold_nanos > lease.left_nanos or now_s >= lease.usable_until_s or day != lease.day:
            return 0
        lease.left_nanos -= hold_nanos
        lease.last_bid_at_s, lease.last_hold_nanos = now_s, hold_nanos
        if lease.left_nanos < lease.low_nanos or now_s >= lease.renew_at_s:
            self._sender.call(self)
        decay = exp((self._in_flight_at_s - now_s) / self._delay_s)
        self._in_flight_nanos = self._in_flight_nanos * decay + expected_nanos
        self._unreported_nanos = self._unreported_nanos * decay + expected_nanos
        self._in_flight_at_s = now_s
        open_bids = self.open_bids
        open_bids.offered_nanos += hold_nanos
        open_bids.squared_nanos += hold_nanos * hold_nanos
        open_bids.expected_nanos += expected_nanos
        return lease.grant

    async def hold_soon(
        self,
        hold_nanos: int,
        expected_nanos: int,
        window_s: float,
        day: int,
        timeout_s: float,
        full_hold_s: float = 0.0,
    ) -> int:
        """As `hold`, but wait for a grant if need be. After a 0, `refusal` says why."""
        if grant := self.hold(hold_nanos, expected_nanos, window_s, day, full_hold_s):
            return grant
        key = (window_s, full_hold_s) if full_hold_s else window_s
        lease = self._leases.get(key) or self._leases.setdefault(key, BudgetLease(window_s, full_hold_s))
        if full_hold_s:
            self._longest_reserve_s = max(self._longest_reserve_s, window_s)
        just_refused = self._monotonic() < self._refused_until_s and self._is_beyond(lease, hold_nanos, day)
        if not (self._sender.trouble or just_refused or len(lease.waiters) >= _MAX_WAITERS):
            waiter = Waiter(hold_nanos, expected_nanos, day, asyncio.get_running_loop().create_future())
            lease.waiters.append(waiter)
            if grant := await self._wait(waiter.future, timeout_s):
                return grant
        if self._sender.trouble or self._last_step_failed:
            self.refusal = Reason.LEDGER_UNAVAILABLE
        elif self._monotonic() < self._stale_at_s and self._is_beyond(lease, hold_nanos, day):
            self.refusal = self._book.refusal(hold_nanos, day)
        else:
            self.refusal = Reason.GRANT_PENDING
        return 0

    @property
    def fresh(self) -> bool:
        """Whether the figures are recent enough to price a bid on. Asking keeps them so."""
        now_s = self._monotonic()
        if now_s < self._refresh_at_s:
            return True
        self._sender.call(self)
        return now_s < self._stale_at_s

    async def refresh(self, timeout_s: float) -> None:
        """Wait for new figures, unless the store is unavailable."""
        if not self._sender.trouble and len(self._readers) < _MAX_WAITERS:
            self._readers.append(asyncio.get_running_loop().create_future())
            await self._wait(self._readers[-1], timeout_s)

    def day_spent_nanos(self, day: int) -> int:
        return self._book.spent_by_recent_day.get(day, 0)

    @property
    def trusts_win_prices(self) -> bool:
        return self._book.trusts_win_prices

    def pending_nanos(self) -> int:
        """The expected cost of all workers' bids whose notice or bill could still be on its way."""
        decay = exp((self._in_flight_at_s - self._monotonic()) / self._delay_s)
        return int(self._in_flight_nanos * decay) + self.won_nanos

    def terms_changed(self) -> None:
        """Give up the grants that were made under the campaign's old limits, or before a pause."""
        for lease in self._leases.values():
            self._retired += lease.empty()
        self._outdated = True
        self._refresh_at_s = self._refused_until_s = -inf
        if self._retired:
            self._sender.call(self)

    # What follows is for the sender.

    def observe_win(self, notice: Notice, delay_s: float) -> None:
        """Count a bid's first win or billing notice."""
        cost_nanos = min(
            notice.hold_nanos if notice.cost_nanos is None else notice.cost_nanos, notice.hold_nanos
        )
        self.open_bids.note_win(delay_s, cost_nanos, late=delay_s > notice.window_s)
        if self.open_bids.notices_are_late and self._monotonic() >= self._warned_s + _WARN_EVERY_S:
            self._warned_s = self._monotonic()
            log.warning(
                "wins come after their notice_window, so the budget can be passed; lengthen it, and set "
                "full_hold if that holds too much",
                extra={"campaign": self.campaign_id},
            )
        delay_s = min(delay_s, notice.window_s)  # A stray late notice must not drag the mean.
        self._delays_seen = min(self._delays_seen + 1, _DELAYS_REMEMBERED)
        self._delay_s += (max(delay_s, _SHORTEST_DELAY_S) - self._delay_s) / self._delays_seen
        self._delay_observed = True

    def observe_open_loss(self, notice: Notice) -> None:
        """Count a loss that is not final. It frees nothing, but makes a reserve smaller."""
        if self._longest_reserve_s or self._book.reserved_nanos:
            self.open_bids.note_loss(notice.bid_id, notice.hold_nanos)

    def is_idle(self, now_s: float) -> bool:
        """Whether it needs no attention until it is next used. Calls the sender if a grant is due."""
        in_hand = [lease for lease in self._leases.values() if lease.grant]
        has_news = (self._retired and not in_hand) or (
            now_s >= self._stale_at_s and self.open_bids.has_unsent
        )
        if has_news or any(lease.is_due(now_s) for lease in in_hand):
            self._sender.call(self)
        return not (in_hand or self._retired) and now_s >= self._stale_at_s

    def prepare(self) -> Step:
        now_s = self._monotonic()
        self._asked, self._outdated = [], False
        for lease in self._leases.values():
            lease.waiters = [waiter for waiter in lease.waiters if not waiter.future.done()]
            due = lease.is_due(now_s) or lease.is_nearly_due(now_s)
            ahead = due and not lease.waiters and lease.is_worth_renewing(now_s)
            if ahead or lease.waiters:
                self._asked.append((lease, lease.ask(now_s, self._sender.period_s, self._reserve_nanos)))
            if lease.waiters or (due and not ahead):
                self._retired += lease.empty()
        self._returned = len(self._retired)
        returns = [
            Return(old.grant, old.unused_nanos, max(old.window_ends_at_s - now_s, -1.0))
            for old in self._retired
        ]
        self._decay_to(now_s)
        asks = [ask for _, ask in self._asked]
        period_s = self._sender.period_s
        if period_s >= LONG_PERIOD_S and not (returns or asks) and now_s < self._reported_at_s + period_s:
            return Step(self.campaign_id)  # It only carries notices, and the store has work enough.
        self._reported_at_s = now_s
        step = Step(
            self.campaign_id, returns, [], asks, self._unreported_nanos, self._delay_s, self._delay_observed
        )
        step.sums = self.open_bids.take_unsent()
        self._unreported_nanos, self._delay_observed = 0.0, False
        return step

    def receive(self, answer: Answer) -> None:
        now_s = self._monotonic()
        self._last_step_failed = False
        del self._retired[: self._returned]
        self._adopt(answer, now_s)
        for (lease, ask), (grant, nanos) in zip(self._asked, answer.grants, strict=True):
            if grant:
                self._retired += lease.empty()
                lease.fill(ask, grant, nanos, now_s)
            if self._outdated:
                self._retired += lease.empty()
            else:
                self._serve(lease, ask, refused=not grant, now_s=now_s)
            if self._retired and (nanos < ask.wanted_nanos or self._outdated):
                self._sender.call(self)
        self._wake(self._readers)
        if any(lease.waiters for lease in self._leases.values()):
            self._sender.call(self, urgent=True)

    def fail(self) -> None:
        """The store is unavailable: nobody need wait. Grants still to be returned are tried again later."""
        self._last_step_failed = True
        self._wake(self._readers)
        for lease in self._leases.values():
            self._wake([waiter.future for waiter in lease.waiters])
            lease.waiters.clear()

    def _adopt(self, answer: Answer, now_s: float) -> None:
        if self.trusts_win_prices and answer.book.bills_above_win:
            log.warning(
                "a bill was above its win's price, so won bids are now held in full; those won before are "
                "held at their wins' prices, and their bills can pass the budget by the difference",
                extra={"campaign": self.campaign_id},
            )
        self._book = book = answer.book
        self.spent_nanos, self.conversions = book.spent_nanos, book.conversions
        self.impressions = book.impression_micros // MICROS
        self._refresh_at_s = now_s + renewal_s(self._sender.period_s)
        self._stale_at_s = now_s + 2 * self._sender.period_s
        self._decay_to(now_s)
        if book.delay_s is None and not self._delays_seen:
            window_s = max((lease.window_s for lease in self._leases.values()), default=inf)
            self._delay_s = min(_UNOBSERVED_DELAY_S, window_s / 2)
        elif book.delay_s is not None and not self._delay_observed:
            self._delay_s, self._delays_seen = book.delay_s, min(book.wins, _DELAYS_REMEMBERED)
        self.open_bids.see(book.sums, now_s)
        self.books_lag = self.open_bids.late_share > _LAGGING_SHARE
        if now_s >= self._estimate_at_s and not self._estimate_slow_notices(book, now_s):
            unwon_nanos = book.held_nanos + book.reserved_nanos - book.awaiting_bill_nanos - book.rise_nanos
            reported_nanos = min(in_flight_nanos(book, answer.now_s, self._delay_s), unwon_nanos)
            self._in_flight_nanos = reported_nanos + self._unreported_nanos
        self.won_nanos = self.won_impressions = 0
        if book.awaiting_bill_nanos:
            self._expect_bills(book)

    def _estimate_slow_notices(self, book: Book, now_s: float) -> bool:
        """Work out the reserve. True if the cost in flight comes from the ages of the open bids too."""
        # Other workers' bids may be in reserve though none of this one's are.
        window_s = self._longest_reserve_s or (inf if book.reserved_nanos else 0.0)
        if not (window_s or self.open_bids.notices_are_late):
            return False
        pending_nanos = self.open_bids.pending_nanos(now_s)
        if window_s:
            at_least_nanos = pending_nanos or 0.0
            self._reserve_nanos = self.open_bids.reserve_nanos(
                now_s, window_s, book.reserved_nanos, at_least_nanos
            )
        if pending_nanos is None:
            return False
        self._in_flight_nanos = pending_nanos + self._unreported_nanos
        # Steps may come milliseconds apart. Meanwhile new bids are held in full, and few notices fall due.
        self._estimate_at_s = (
            now_s + min(self._delay_s, *(lease.window_s for lease in self._leases.values()), 8) / 4
        )
        return True

    def _expect_bills(self, book: Book) -> None:
        """A won bid counts at the share of earlier ones that were billed."""
        win_nanos = max(self.open_bids.mean_win_nanos or book.awaiting_bill_nanos, 1)
        prior_nanos, decided_nanos = (
            _BILLED_PRIOR_WINS * win_nanos,
            book.announced_nanos - book.awaiting_bill_nanos,
        )
        billed_share = (book.announced_billed_nanos + prior_nanos) / (max(decided_nanos, 0) + prior_nanos)
        self.won_nanos = int(book.awaiting_bill_nanos * min(billed_share, 1.0))
        each_nanos = (
            book.spent_nanos / book.impressions if book.impressions and book.spent_nanos > 0 else win_nanos
        )
        self.won_impressions = round(self.won_nanos / each_nanos)

    def _serve(self, lease: BudgetLease, ask: Ask, *, refused: bool, now_s: float) -> None:
        """Hold the waiting bids in their order, and refuse those that there is no money for."""
        waiters, lease.waiters = lease.waiters, []
        turned_away = False
        for waiter in waiters:
            if waiter.future.done():
                continue
            hold_nanos, day = waiter.hold_nanos, waiter.day
            grant = self._hold_on(lease, hold_nanos, waiter.expected_nanos, day)
            hopeless = refused and ask.needed_nanos > 0 and day == ask.day and hold_nanos >= ask.least_nanos
            if grant or hopeless or self._is_beyond(lease, hold_nanos, day):
                waiter.future.set_result(grant)
                turned_away |= not grant
            else:
                lease.waiters.append(waiter)
        if turned_away:
            self._refused_until_s = now_s + self._refusal_s
            self._refusal_s = min(2 * self._refusal_s, self._sender.period_s / 8)
        elif not refused:
            self._refusal_s = _FIRST_REFUSAL_S

    def _is_beyond(self, lease: BudgetLease, hold_nanos: int, day: int) -> bool:
        """Whether, by the latest figures, the store could not grant this even with our unused money back."""
        unused_nanos = lease.left_nanos + sum([old.unused_nanos for old in self._retired])
        free_nanos = self._book.free_nanos(day, self.day_spent_nanos(day), self._reserve_nanos)
        return max(hold_nanos, 1) > free_nanos + unused_nanos

    def _decay_to(self, now_s: float) -> None:
        decay = exp((self._in_flight_at_s - now_s) / self._delay_s)
        self._in_flight_nanos *= decay
        self._unreported_nanos *= decay
        self._in_flight_at_s = now_s

    async def _wait(self, future: asyncio.Future[int], timeout_s: float) -> int:
        self._sender.call(self, urgent=True)
        timer = future.get_loop().call_later(timeout_s, self._wake, [future])
        try:
            return await future
        finally:
            timer.cancel()

    @staticmethod
    def _wake(futures: list[asyncio.Future[int]]) -> None:
        for future in futures:
            if not future.done():
                future.set_result(0)
        futures.clear()
