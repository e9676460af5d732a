"""One way for one campaign to bid on one impression."""

from typing import Generic, TypeVar

from msgspec import Struct

from evenbid_service.matching.ad import Ad

CampaignT = TypeVar("CampaignT")


class Candidate(Struct, Generic[CampaignT], gc=False):
    """It breaks no rule at any price from `floor_cpm` up. `_cpm` amounts are in the account's currency."""

    campaign: CampaignT
    """Whatever the campaign was put into the Matcher with."""
    source: int
    creative: Ad
    markup: str
    seat: str | None
    deal_id: str | None
    first_price: bool
    floor_cpm: float
    fixed_price_cpm: float | None
    currency: str
    """The reply's."""
    rate: float
    """The account's units for one of the reply's."""
    reply_floor: float
    multiplier: float
    conversion_rate: float | None
    multiplier_macro: str = ""
    """By which the exchange confirms the multiplier, if the request has one."""
    billing_id: str = ""
    is_guaranteed: bool = False
    """Whether it is on a guaranteed deal that its source names, so that the campaign is bound to bid."""
    alternatives: "tuple[Candidate[CampaignT], ...]" = ()
    """The same with each other creative that fits, cheapest first, where a pod may not repeat one."""

    def is_preferred_to(self, other: "Candidate[CampaignT]") -> bool:
        """Of one source's ways into an auction: a guaranteed deal, and else the lower floor."""
        return (not self.is_guaranteed, self.floor_cpm) < (not other.is_guaranteed, other.floor_cpm)
