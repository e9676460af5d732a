"""What a store keeps of a campaign."""

from dataclasses import dataclass

from msgspec import Struct, field, json

from evenbid_service.ledger.notices import MAX_NANOS, MICROS
from evenbid_service.ledger.rows import Measures
from evenbid_service.reasons import Reason
from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.money import MAX_AMOUNT

BILLS_TO_TRUST = 50


@dataclass(frozen=True, slots=True)
class CampaignRecord:
    """A campaign's settings, opaque to the ledger, and the limits that the ledger enforces."""

    id: str
    revision: int
    document: str
    limit_nanos: int
    daily_limit_nanos: int | None = None
    active: bool = True

    def __post_init__(self) -> None:
        for limit_nanos in (self.limit_nanos, self.daily_limit_nanos or 0):
            if not 0 <= limit_nanos <= MAX_NANOS:
                raise EvenbidError(
                    f"campaign {self.id!r}: the ledger keeps budgets from 0 to {MAX_AMOUNT:,} currency "
                    "units, max_overspend included; lower the budget or split the campaign"
                )


class Balance(Struct, kw_only=True):
    """A campaign's totals."""

    spent_nanos: int = 0
    held_nanos: int = 0
    reserved_nanos: int = 0
    """The prices of the open bids that are past their `full_hold`. Only a reserve is kept for them."""
    wins: int = 0
    impression_micros: int = 0
    conversions: int = 0
    late_conversions: int = 0
    """They came after the campaign's `conversion_window`, and are not among `conversions`."""
    clicks: int = 0
    late: int = 0
    reversed: int = 0
    estimated: int = 0
    """Wins that stand charged at their bid, as no price could be read."""
    estimated_nanos: int = 0
    expired: int = 0
    """Win and billing notices that came past retention, and were not charged."""
    disputed_nanos: int = 0
    uncovered_nanos: int = 0
    """Charges with no hold (late, reversed, above the offer, or adjustments): the only way past the limit."""
    adjusted_nanos: int = 0
    raises: int = 0
    """How often spend rose without a win: by a higher bill, or an adjustment."""
    announced_nanos: int = 0
    """All wins that have waited for a bill, at the prices of their win notices."""
    announced_billed_nanos: int = 0
    """Those of them that were billed."""
    awaiting_bill_nanos: int = 0
    """Those of them that are still held."""
    rise_nanos: int = 0
    """The rest of those bids, where that is held too, in case their bills are higher."""
    spent_by_recent_day: dict[int, int] = field(default_factory=dict)

    @property
    def impressions(self) -> float:
        return self.impression_micros / MICROS

    @property
    def charges(self) -> int:
        """It grows whenever spend does, and unlike spend it never falls."""
        return self.wins + self.raises


class Book(Balance, kw_only=True):
    """A campaign's totals, with all else that a grant depends on."""

    revision: int = 0
    active: bool = False
    limit_nanos: int = 0
    daily_limit_nanos: int | None = None
    highest_limit_nanos: int = 0
    held_by_day: dict[int, int] = field(default_factory=dict)
    last_grant: int = 0
    in_flight_nanos: float = 0.0
    """The expected cost of bids whose notices were still to come at `in_flight_at_s`."""
    in_flight_at_s: float = 0.0
    delay_s: float | None = None
    """The mean time from a bid to the first notice of its win."""
    sums: dict[str, float] = field(default_factory=dict)
    """The workers' running totals of bids, wins and delays: see `OpenBids`."""
    fed: dict[str, int] = field(default_factory=dict)
    """The number of each feed's latest entry."""
    fed_at_ms: int = 0
    user_keep_s: int = 0
    bills_within_win: int = 0
    """Of the bills that a priced win had announced, those that cost no more than it said."""
    bills_above_win: int = 0

    @property
    def trusts_win_prices(self) -> bool:
        """Until bills have kept to their wins' prices, and once one has not, won bids are held in full."""
        return self.bills_within_win >= BILLS_TO_TRUST and not self.bills_above_win

    def adopt(self, record: CampaignRecord) -> None:
        self.revision, self.active = record.revision, record.active
        self.limit_nanos, self.daily_limit_nanos = record.limit_nanos, record.daily_limit_nanos
        self.highest_limit_nanos = max(self.highest_limit_nanos, record.limit_nanos)

    def free_nanos(self, day: int, day_spent_nanos: int, reserve_nanos: int = MAX_NANOS) -> int:
        """What can be granted for a day, if `reserved_nanos` is taken to cost at most `reserve_nanos`."""
        if not self.active:
            return 0
        free_nanos = self.limit_nanos - self.spent_nanos - self.held_nanos
        if self.daily_limit_nanos is not None:
            day_free_nanos = self.daily_limit_nanos - day_spent_nanos - self.held_by_day.get(day, 0)
            free_nanos = min(free_nanos, day_free_nanos)
        return max(free_nanos - min(self.reserved_nanos, reserve_nanos), 0)

    def refusal(self, hold_nanos: int, day: int) -> Reason:
        """Why a hold larger than the free money can't be had."""
        if not self.active:
            return Reason.PAUSED
        if self.spent_nanos + hold_nanos > self.limit_nanos:
            return Reason.BUDGET_SPENT
        day_spent_nanos = self.spent_by_recent_day.get(day, 0)
        if self.daily_limit_nanos is not None and day_spent_nanos + hold_nanos > self.daily_limit_nanos:
            return Reason.DAILY_CAP
        return Reason.BUDGET_HELD


class Grant(Struct, array_like=True, gc=False):
    """A slice of budget. Its id is the store's time of issue in microseconds, made unique.

    One with a negative id holds the prices of won bids until their bills.
    """

    id: int
    day: int
    open_nanos: int
    lapses_at_s: float
    returned: bool = False
    reserved_for_s: float = 0.0
    """If above 0, it does not lapse when due, but is reserved for this much longer."""
    is_reserved: bool = False
    """Its open bids count in `reserved_nanos`, and not in `held_nanos`."""
    is_rise: bool = False
    """It holds what won bids' bills could add to their prices."""

    @property
    def is_won(self) -> bool:
        return self.id < 0


class DaySpend(Struct, array_like=True, gc=False):
    """What the bids of one local day (a date's ordinal) bought from one source."""

    day: int
    source: str
    spent_nanos: int = 0
    wins: int = 0
    conversions: int = 0
    itemized: Measures | None = None
    """The sum of its rows in reports. The rest was bid before format 2."""

    def has_unitemized(self) -> bool:
        known = self.itemized or Measures()
        return (self.spent_nanos, self.wins, self.conversions) != (
            known.spent_nanos,
            known.wins,
            known.conversions,
        )

    def unitemized(self) -> Measures:
        """Format 1 kept no impressions by day, so each of its wins counts as one."""
        known = self.itemized or Measures()
        wins, conversions = self.wins - known.wins, self.conversions - known.conversions
        return Measures(self.spent_nanos - known.spent_nanos, wins, conversions, 0, wins * MICROS)


class Statement(Struct, tag="statement"):
    """A campaign's books at one instant."""

    campaign: str
    book: Book
    grants: list[Grant]
    days: list[DaySpend]
    horizon_minute: int = 0
    """Records of bids whose window ended before this minute may have been deleted."""


class BidRecords(Struct, tag="bids"):
    """Some of the states, by bid id, of a campaign's bids whose window ends in one minute."""

    campaign: str
    minute: int
    states: dict[int, str]


def to_json(value: object) -> str:
    return json.encode(value).decode()
