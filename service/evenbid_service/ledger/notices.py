"""News of a bid, and what came of it. postings.py has the table that leads from one to the other."""

from enum import StrEnum, auto
from typing import Literal

from msgspec import Struct

from evenbid_service.ledger.rows import Labels
from evenbid_solver.model.money import MAX_AMOUNT, NANOS_PER_UNIT

MAX_NANOS = MAX_AMOUNT * NANOS_PER_UNIT
MICROS = 10**6
_MOST_OF_OFFER = 10
_DAY_MINUTES = 1440
_NEVER_S = 6e12
_WON_GRANTS_A_WINDOW = 120

NoticeKind = Literal["win", "billing", "loss", "conversion", "click", "adjustment"]


class Notice(Struct, gc=False):
    """News of one bid. Its notices differ only in their kind, price, quantity and times of arrival."""

    kind: NoticeKind
    campaign: str
    source: str
    bid_id: int
    grant: int
    hold_nanos: int
    bid_at_s: float
    window_s: float
    day: int
    impressions: float = 1.0
    cost_nanos: int | None = None
    """None where the price is unknown. Anything above the bid is recorded as disputed."""
    charge_on_win: bool = True
    loss_is_final: bool = True
    billing_may_follow: bool = False
    """The bid has a billing URL, whose price could be above the win's."""
    spooled_at_s: float | None = None
    confirmed_impressions: float | None = None
    """What the exchange bills in place of `impressions`. `cost_nanos` is then for this many."""
    billing_window_s: float = 0.0
    """How long a win that is not charged stays held for its bill. With 0, until the window ends."""
    conversion_window_s: float = 0.0
    """With 0, a conversion counts for as long as the bid's record is kept."""
    received_at_s: float = 0.0
    labels: Labels | None = None
    """None for a token of format 1, whose wins have no rows in reports."""
    user: int = 0
    user_keep_s: int = 0
    tells_price: bool = False
    """A win or bill that shows the price to beat."""
    feeds_event: bool = False
    trusts_win_price: bool = False
    """A win that waits for its bill need hold only its own price. See `Book.trusts_win_prices`."""

    @property
    def record(self) -> tuple[int, int]:
        """The minute under which its state is kept, and its id there.

        A conversion has a record of its own, so that no other bid need be remembered for so long.
        """
        minute = int(self._closes_at_s // 60)
        if self.kind == "conversion" and self.conversion_window_s:
            return minute - minute % _DAY_MINUTES + _DAY_MINUTES - 1, ~self.bid_id
        return minute, self.bid_id

    @property
    def most_impressions(self) -> float:
        """The most that a notice can confirm. Its quantity is not signed, and a browser may see its URL."""
        return self.impressions if self.impressions == 1 else self.impressions * _MOST_OF_OFFER

    @property
    def won_grant(self) -> int:
        """The grant that holds the bid from its win to its bill. Bids of about one time and day share it."""
        span_s = max(int(self.billing_window_s) // _WON_GRANTS_A_WINDOW, 1)
        return -(self.grant // MICROS // span_s * span_s * 8 + self.day % 8)

    @property
    def rise_grant(self) -> int:
        """Holds the rest of those bids, for bills above their wins. No grant of a worker has so low an id."""
        return -self.won_grant

    @property
    def won_hold_s(self) -> float:
        return max(self.billing_window_s, self.window_s)

    @property
    def expired_count(self) -> str | None:
        """The `Book`'s count of such notices that came past retention."""
        return {"win": "expired", "billing": "expired", "conversion": "late_conversions"}.get(self.kind)

    def expires_at_s(self, retention_s: float) -> float:
        """One that was acknowledged in time stays valid for as long as its record is kept."""
        if self.spooled_at_s is not None:
            in_time_s = self._closes_at_s + max(self.bid_at_s - self.grant / MICROS, 0) + retention_s
            if self.spooled_at_s < in_time_s:
                return _NEVER_S
        return self._closes_at_s + retention_s

    @property
    def _closes_at_s(self) -> float:
        """When its window ends. A grant's id is its time in microseconds, by the store's clock."""
        if self.kind == "adjustment":
            return _NEVER_S
        if self.kind == "conversion" and self.conversion_window_s:
            return self.bid_at_s + self.conversion_window_s
        return self.grant / MICROS + self.window_s + self.billing_window_s


class Result(StrEnum):
    """What a notice did."""

    CHARGED = auto()
    REPRICED = auto()
    RELEASED = auto()
    CONVERTED = auto()
    CLICKED = auto()
    NOTED = auto()
    REPEAT = auto()
    EXPIRED = auto()
    SPOOLED = auto()


class Outcome(Struct, gc=False):
    """A notice's result, and what it was the first to tell."""

    result: Result
    first_win: bool = False
    """True once a bid: for its first win or billing notice, whether or not that is charged."""
    first_told: bool = False
    """True once a bid: for its first notice with `tells_price`."""
    first_loss: bool = False
    """True once a bid: for its first loss notice, final or not, unless a win came first."""
    lost_before: bool = False
    """A first win that follows a loss notice."""
    late: bool = False
    spent_nanos: int = 0
    """The change in spend, which a lower price makes negative."""
