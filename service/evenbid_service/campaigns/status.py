"""Where a campaign stands, from its definition and its books."""

from datetime import UTC, datetime
from typing import Literal

from pydantic import BaseModel, Field

from evenbid_service.campaigns.live import closed_reason
from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.ledger import Balance
from evenbid_solver.model.money import to_amount, to_nanos
from evenbid_solver.model.schedule import Schedule

State = Literal["active", "paused", "archived", "not_started", "ended", "outside_hours", "budget_spent"]


class CampaignStatus(BaseModel):
    """Amounts are currency units. The `_nanos` fields are exact where a JSON number would round."""

    id: str
    state: State
    currency: str
    start: datetime
    end: datetime
    budget: float
    spent: float
    held: float = Field(description="Set aside for bids whose notices may still come.")
    reserved: float = Field(
        description="Open bids past their `full_hold`, at their prices. A reserve covers them."
    )
    awaiting_bill: float = Field(
        description="The part of `held` that is for won bids that are not yet billed."
    )
    target_spent: float = Field(description="What even spending over the traffic would have spent by now.")
    wins: int
    impressions: float = Field(description="Wins, each times its impression multiplier.")
    clicks: int
    conversions: int
    late_conversions: int = Field(
        description="Came after `conversion_window`, and are not among `conversions`."
    )
    late_wins: int = Field(description="Charged after their window.")
    reversed_wins: int = Field(description="Charged after a final loss.")
    estimated_wins: int = Field(description="Charged at the bid, as no price could be read.")
    expired_wins: int = Field(description="Came past retention, and were not charged.")
    adjusted: float = Field(description="The part of `spent` that was booked from exchanges' reports.")
    disputed: float = Field(description="Asked above the bid or far above the offer, and not charged.")
    spent_nanos: int
    held_nanos: int


class UnavailableCampaign(BaseModel):
    """A campaign whose books are on a cluster's primary that is down. It does not bid."""

    id: str
    state: Literal["unavailable"] = "unavailable"


def state_of(stored: StoredCampaign, schedule: Schedule, balance: Balance, now_s: float) -> str:
    is_spent = balance.spent_nanos >= to_nanos(stored.definition.budget)
    return closed_reason(stored, schedule, now_s) or ("budget_spent" if is_spent else "active")


def target_spent(stored: StoredCampaign, schedule: Schedule, now_s: float) -> float:
    if not schedule.flight_s:
        return 0.0
    return stored.definition.budget * (1 - schedule.time_left_s(now_s) / schedule.flight_s)


def status_of(stored: StoredCampaign, balance: Balance, currency: str, now_s: float) -> CampaignStatus:
    schedule = stored.schedule(now_s)
    return CampaignStatus(
        id=stored.definition.id,
        state=str(state_of(stored, schedule, balance, now_s)),
        currency=currency,
        start=datetime.fromtimestamp(schedule.start_s, UTC),
        end=datetime.fromtimestamp(schedule.end_s, UTC),
        budget=stored.definition.budget,
        spent=to_amount(balance.spent_nanos),
        held=to_amount(balance.held_nanos),
        reserved=to_amount(balance.reserved_nanos),
        awaiting_bill=to_amount(balance.awaiting_bill_nanos),
        target_spent=target_spent(stored, schedule, now_s),
        wins=balance.wins,
        impressions=balance.impressions,
        clicks=balance.clicks,
        conversions=balance.conversions,
        late_conversions=balance.late_conversions,
        late_wins=balance.late,
        reversed_wins=balance.reversed,
        estimated_wins=balance.estimated,
        expired_wins=balance.expired,
        adjusted=to_amount(balance.adjusted_nanos),
        disputed=to_amount(balance.disputed_nanos),
        spent_nanos=balance.spent_nanos,
        held_nanos=balance.held_nanos,
    )
