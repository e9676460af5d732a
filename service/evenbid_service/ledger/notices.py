"""The table of notices: what each one does to a bid, and so to the books.

All that is known of a bid is its state. A notice can only add to that knowledge, and what the bid
holds and costs is a function of it, so repeats change nothing and the order of arrival does not
change the charge. Both stores apply the `Posting` that `post` works out.
"""

from enum import StrEnum, auto
from typing import Literal

from msgspec import Struct

from evenbid_service.ledger.labels import Labels
from evenbid_solver.model.money import MAX_AMOUNT, NANOS_PER_UNIT

MAX_NANOS = MAX_AMOUNT * NANOS_PER_UNIT
MICROS = 10**6

NoticeKind = Literal["win", "billing", "loss", "conversion", "click"]


class Notice(Struct, gc=False):
    """News of one bid. Only `kind` and `cost_nanos` may differ between the notices of a bid."""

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
    """None where the price is unknown. Anything above the hold is recorded as disputed."""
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

    @property
    def minute(self) -> int:
        """When the window ends, by the store's clock: a grant's id is its time in microseconds."""
        return int((self.grant / MICROS + self.window_s) // 60)

    def expires_at_s(self, retention_s: float) -> float:
        return self.grant / MICROS + self.window_s + retention_s

    def spooled_in_time(self, retention_s: float) -> bool:
        """Whether it was acknowledged while it was valid, and so must be booked however old it is."""
        return (
            self.spooled_at_s is not None and self.spooled_at_s < self.bid_at_s + self.window_s + retention_s
        )


class Result(StrEnum):
    """What a notice did."""

    CHARGED = auto()
    REPRICED = auto()
    RELEASED = auto()
    CONVERTED = auto()
    NOTED = auto()
    REPEAT = auto()
    EXPIRED = auto()
    SPOOLED = auto()


class Outcome(Struct, gc=False):
    """A notice's result, and the odd cases that it fell under."""

    result: Result
    first_win: bool = False
    """True once a bid: for its first win or billing notice, whether or not that is charged."""
    first_loss: bool = False
    """True once a bid: for its first loss notice, final or not, unless a win came first."""
    lost_before: bool = False
    """A first win that follows a loss notice."""
    late: bool = False
    reversed: bool = False
    estimated: bool = False
    disputed: bool = False
    spent_nanos: int = 0
    """The change in spend, which a lower price makes negative."""


class Posting(Struct, gc=False):
    """A bid's next state, and the changes to the books that go with it."""

    state: str
    outcome: Outcome
    released_nanos: int
    wins: int
    impression_micros: int
    conversions: int
    estimated: int
    disputed_nanos: int

    @property
    def needs_hold(self) -> bool:
        """Whether it is late if the bid's grant has lapsed."""
        return self.wins > 0 or self.outcome.spent_nanos > 0


UNHEARD = ""
"""The state of a bid with no notice. Any other is stored as "FACTS:PRICE_NANOS"."""

_WON, _CHARGED, _RELEASED, _CONVERTED, _WIN_PRICE, _BILLING_PRICE = 1, 2, 4, 8, 16, 32
_CLICKED = 64
_PRICED = _WIN_PRICE | _BILLING_PRICE


def post(state: str, notice: Notice) -> Posting | None:
    """What the notice changes, or None if it tells nothing new."""
    old_facts, old_price = map(int, state.split(":")) if state else (0, 0)
    facts, price = _learn(old_facts, old_price, notice)
    if facts == old_facts:
        return None
    old_held, old_spent, old_estimated, old_disputed = _standing(old_facts, old_price, notice)
    held, spent, estimated, disputed = _standing(facts, price, notice)
    news = facts & ~old_facts
    wins = 1 if news & _CHARGED else 0
    outcome = Outcome(
        _result(news, repriced=spent != old_spent or estimated != old_estimated),
        first_win=bool(news & _WON),
        reversed=bool(wins and facts & _RELEASED),
        estimated=estimated > old_estimated,
        disputed=disputed > old_disputed,
        spent_nanos=spent - old_spent,
    )
    return Posting(
        f"{facts}:{price}",
        outcome,
        released_nanos=old_held - held,
        wins=wins,
        impression_micros=wins * round(notice.impressions * MICROS),
        conversions=1 if news & _CONVERTED else 0,
        estimated=estimated - old_estimated,
        disputed_nanos=disputed - old_disputed,
    )


def _learn(facts: int, price_nanos: int, notice: Notice) -> tuple[int, int]:
    if notice.kind == "conversion":
        return facts | _CONVERTED, price_nanos
    if notice.kind == "click":
        return facts | _CLICKED, price_nanos
    if notice.kind == "loss":
        releases = notice.loss_is_final and not facts & _WON
        return facts | _RELEASED if releases else facts, price_nanos
    billing = notice.kind == "billing"
    facts |= _WON | _CHARGED if billing or notice.charge_on_win else _WON
    if notice.cost_nanos is None or facts & (_BILLING_PRICE if billing else _PRICED):
        return facts, price_nanos
    return facts | (_BILLING_PRICE if billing else _WIN_PRICE), min(notice.cost_nanos, MAX_NANOS)


def _standing(facts: int, price_nanos: int, notice: Notice) -> tuple[int, int, int, int]:
    """What a bid holds, what it has cost, whether that is an estimate, and what is disputed."""
    hold_nanos = notice.hold_nanos
    if not facts & _CHARGED:
        return 0 if facts & _RELEASED else hold_nanos, 0, 0, 0
    if not facts & _PRICED:
        return 0, hold_nanos, 1, 0
    spent_nanos = min(price_nanos, hold_nanos)
    # A bill can still raise the charge as far as the bid, and the budget must have room for it.
    may_rise = notice.billing_may_follow and not facts & (_BILLING_PRICE | _RELEASED)
    return hold_nanos - spent_nanos if may_rise else 0, spent_nanos, 0, price_nanos - spent_nanos


def _result(news: int, *, repriced: bool) -> Result:
    if news & _CHARGED:
        return Result.CHARGED
    if news & _CONVERTED:
        return Result.CONVERTED
    if news & _RELEASED:
        return Result.RELEASED
    return Result.REPRICED if repriced else Result.NOTED
