"""The grant that a worker has in hand for one campaign and window, and the size of the next."""

from asyncio import Future
from dataclasses import dataclass
from math import inf

from evenbid_service.ledger.notices import MAX_NANOS
from evenbid_service.ledger.steps import Ask

SHORTEST_PERIOD_S = 0.02
LONG_PERIOD_S = 1.0
"""From this period on, a worker has so many campaigns that it spares the store what work it can."""
TRAVEL_S = 1.0
"""How long a grant may take to reach its worker and still be of full use."""
_HEADROOM = 4
_FEW_BIDS = 16


def renewal_s(period_s: float) -> float:
    """A grant or a figure lasts two periods. A long period leaves time to wait for a step to share."""
    return 1.5 * period_s if period_s >= LONG_PERIOD_S else period_s


@dataclass(slots=True)
class Waiter:
    """A bid that waits for a grant. Its future gets the grant's id, or 0."""

    hold_nanos: int
    expected_nanos: int
    day: int
    future: Future[int]


@dataclass(slots=True)
class RetiredGrant:
    """A grant that takes no more bids, until the store has been told."""

    grant: int
    unused_nanos: int
    window_ends_at_s: float


class BudgetLease:
    """A grant is replaced after one period, or when half of it is used, and takes no bid after two.

    Times are on the worker's monotonic clock. The store's clock starts on a grant later than the worker's
    does, so the store never lapses a grant whose bids are still in their window.
    """

    __slots__ = (
        *("day", "grant", "last_bid_at_s", "last_hold_nanos", "left_nanos", "low_nanos", "renew_at_s"),
        *("reserved_for_s", "usable_until_s", "waiters", "window_s"),
        *("_asked_at_s", "_demand_nanos", "_period_s", "_received_at_s", "_renews", "_size_nanos"),
    )

    def __init__(self, window_s: float, full_hold_s: float = 0.0) -> None:
        self.window_s = full_hold_s or window_s
        """How long its bids are held in full."""
        self.reserved_for_s = window_s - self.window_s
        self.waiters: list[Waiter] = []
        self.grant = self.day = self.left_nanos = self.low_nanos = self.last_hold_nanos = 0
        self.last_bid_at_s = self.usable_until_s = self._asked_at_s = self._received_at_s = -inf
        self.renew_at_s = inf
        self._size_nanos = self._demand_nanos = 0
        self._period_s = SHORTEST_PERIOD_S
        self._renews = False

    def is_due(self, now_s: float) -> bool:
        return now_s >= self.renew_at_s or self.left_nanos < self.low_nanos

    def is_nearly_due(self, now_s: float) -> bool:
        """Whether a step that goes anyway should renew it, and so spare the store a step of its own."""
        is_old = self._period_s >= LONG_PERIOD_S and 2 * now_s >= self._received_at_s + self.renew_at_s
        return is_old and self.is_worth_renewing(now_s)

    def is_worth_renewing(self, now_s: float) -> bool:
        return self._renews and self.left_nanos < self._size_nanos and now_s < self.usable_until_s

    def ask(self, now_s: float, period_s: float, reserve_nanos: int) -> Ask:
        """Ask for what the waiting bids need, and for several periods of recent demand."""
        period_s = max(min(period_s, self.window_s / 4), SHORTEST_PERIOD_S)
        used_nanos = self._size_nanos - self.left_nanos
        demand_nanos = int(used_nanos * period_s / max(now_s - self._received_at_s, period_s / 8))
        if now_s - self._asked_at_s < 4 * period_s:
            demand_nanos = max(demand_nanos, self._demand_nanos // 2)
        self._demand_nanos, self._asked_at_s, self._period_s = demand_nanos, now_s, period_s
        self.low_nanos, self._renews = 0, False
        day = self.waiters[0].day if self.waiters else self.day
        holds = [waiter.hold_nanos for waiter in self.waiters if waiter.day == day]
        wanted_nanos = sum(holds) + _HEADROOM * (demand_nanos + max(holds, default=self.last_hold_nanos))
        return Ask(
            day,
            least_nanos=min(holds, default=self.last_hold_nanos),
            needed_nanos=min(sum(holds), MAX_NANOS),
            wanted_nanos=min(max(wanted_nanos, 1), MAX_NANOS),
            lapses_in_s=2 * period_s + TRAVEL_S + self.window_s,
            reserved_for_s=self.reserved_for_s,
            reserve_nanos=reserve_nanos,
        )

    def fill(self, ask: Ask, grant: int, nanos: int, now_s: float) -> None:
        self.grant, self.day = grant, ask.day
        self.left_nanos = self._size_nanos = nanos
        self._received_at_s, self.last_bid_at_s = now_s, -inf
        self.renew_at_s = now_s + renewal_s(self._period_s)
        self.usable_until_s = min(now_s, self._asked_at_s + TRAVEL_S) + 2 * self._period_s
        # With only a few bids' worth to go round, money taken ahead of need is denied to another worker.
        self._renews = nanos == ask.wanted_nanos or nanos >= _FEW_BIDS * ask.least_nanos
        self.low_nanos = nanos // 2 if self._renews else 0

    def empty(self) -> list[RetiredGrant]:
        """Take no more bids from the grant in hand, if there is one."""
        window_ends_at_s = self.last_bid_at_s + self.window_s
        retired = [RetiredGrant(self.grant, self.left_nanos, window_ends_at_s)] if self.grant else []
        self.grant = self.left_nanos = self.low_nanos = self._size_nanos = 0
        self.usable_until_s, self.renew_at_s = -inf, inf
        return retired
