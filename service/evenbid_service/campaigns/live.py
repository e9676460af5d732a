"""A campaign as one worker bids for it."""

from dataclasses import dataclass
from hashlib import blake2b
from math import inf

from evenbid_service.campaigns.conversions import LiveConversions
from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.config.service import ServedCampaign
from evenbid_service.ledger import Account
from evenbid_service.reasons import Reason
from evenbid_service.telemetry.layout import bid_cpm_sum
from evenbid_solver.estimation.learning.exploration import Exploration, Explorer
from evenbid_solver.estimation.learning.tally import Tally, learns
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM, NANOS_PER_UNIT, to_nanos
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import Bid, Policy
from evenbid_solver.policy.competition import Contender, Offer
from evenbid_solver.policy.pacer import Pacer

REFUSED = {reason: Bid(0.0, 0.0, 0.0, "", reason) for reason in Reason}
WITNESS_BYTES = 6
_PRICE_STANDS_S, _REUSES = 1 / 128, 15
_NEGLIGIBLE = 0.002
"""The most that the time or the money left may change by, as a share, while a price is used again."""
_LIFT_JITTER = 0.03
"""The same for the lift, which every contested auction moves a little."""
_STOPPED = {"active": None, "paused": Reason.PAUSED, "archived": Reason.ARCHIVED}


@dataclass(frozen=True, slots=True)
class BiddingPlan:
    """How to bid: the policy of the latest model, and how far to explore each source."""

    policy: Policy
    exploration: list[Exploration]


def closed_reason(stored: StoredCampaign, schedule: Schedule, now_s: float) -> Reason | None:
    """Why the campaign takes no auctions at this time, whatever its money."""
    if stopped := _STOPPED[stored.status]:
        return stopped
    if now_s < schedule.start_s:
        return Reason.NOT_STARTED
    if now_s >= schedule.end_s:
        return Reason.ENDED
    return None if schedule.is_open(now_s) else Reason.OUTSIDE_HOURS


def _witness_name(campaign_id: str, source_id: str) -> bytes:
    """Stands for a campaign's source in the token of another campaign's bid."""
    return blake2b(f"{campaign_id}/{source_id}".encode(), digest_size=WITNESS_BYTES).digest()


class LiveCampaign:
    """One definition of a campaign. A change makes a new one, so a request in progress stays consistent."""

    __slots__ = (
        "_budget_nanos", "_daily_cap_nanos", "_explorer", "_priced", "_priced_lift", "_priced_terms",
        "_reuses_left", "account", "bid_cpm_sum", "contender", "conversions", "counts", "definition",
        "full_hold_s", "pacer", "policy", "schedule", "source_index", "stored", "tally", "window_s",
        "witness_names",
    )  # fmt: skip

    def __init__(
        self, stored: StoredCampaign, plan: BiddingPlan, account: Account, counts: memoryview, now_s: float
    ) -> None:
        campaign = stored.definition
        self.stored = stored
        self.definition: ServedCampaign = campaign
        self.account = account
        self.counts = counts
        self.bid_cpm_sum = bid_cpm_sum(counts)
        self.schedule = stored.schedule(now_s)
        self.window_s, self.full_hold_s = campaign.notice_window_s, campaign.full_hold_s
        self.source_index = {source.id: index for index, source in enumerate(campaign.sources)}
        self.tally = Tally(campaign, self.schedule) if learns(campaign) else None
        self._explorer = Explorer(campaign)
        self.conversions = LiveConversions(campaign)
        self._budget_nanos = to_nanos(campaign.budget)
        self._daily_cap_nanos = to_nanos(campaign.daily_cap or 0)
        self.pacer = Pacer.of(campaign, self.schedule)
        self.contender = Contender(self.pacer)
        self.witness_names = [_witness_name(campaign.id, source.id) for source in campaign.sources]
        self.policy = plan.policy
        self.follow(plan)

    def follow(self, plan: BiddingPlan) -> None:
        self.pacer.change_model(self.policy, plan.policy, self.definition)
        self.policy = plan.policy
        self._explorer.sources = plan.exploration
        self._reuses_left, self._priced_lift = 0, 1.0
        self._priced_terms: tuple[object, ...] = ()

    def quote(
        self,
        now_s: float,
        source: int,
        conversion_rate: float | None,
        floor_cpm: float,
        first_price: bool,
        draw: float,
        is_contested: bool = False,
    ) -> tuple[Bid, Offer | None]:
        """The bid from the budget left, and its offer in a contest. A `draw` of 1 turns exploration off."""
        if closed := closed_reason(self.stored, self.schedule, now_s):
            return REFUSED[closed], None
        auction = source, conversion_rate, floor_cpm, first_price, is_contested
        terms, lift = (now_s // _PRICE_STANDS_S, self.account.spent_nanos, auction), self.contender.lift
        if (
            self._reuses_left
            and terms == self._priced_terms
            and (lift == self._priced_lift or abs(lift / self._priced_lift - 1) < _LIFT_JITTER)
        ):
            self._reuses_left -= 1
        else:
            self._priced, self._priced_terms, self._priced_lift = self._price(now_s, *auction), terms, lift
        bid, offer = self._priced
        if self._explorer.sources and not self.account.books_lag:
            price_cpm = self._explorer.price(bid, draw, source, floor_cpm, first_price, self.pacer.most_cpm)
            if price_cpm != bid.price_cpm:
                bid = bid._replace(price_cpm=price_cpm, reason="")
        return bid, offer

    def _price(
        self,
        now_s: float,
        source: int,
        conversion_rate: float | None,
        floor_cpm: float,
        first_price: bool,
        is_contested: bool,
    ) -> tuple[Bid, Offer | None]:
        """It also says how often the price may be used again: not where a few wins would move it."""
        account, pacer = self.account, self.pacer
        # Holds only gate. The policy is told the expected cost of the bids that may yet turn out won.
        pending_nanos, day_left = account.pending_nanos(), inf
        budget_left = (self._budget_nanos - account.spent_nanos - pending_nanos) / NANOS_PER_UNIT
        if self._daily_cap_nanos:
            day_spent_nanos = account.day_spent_nanos(self.schedule.day(now_s)[0])
            day_left = (self._daily_cap_nanos - day_spent_nanos - pending_nanos) / NANOS_PER_UNIT
        position = pacer.position
        position.spent = (account.spent_nanos + account.won_nanos) / NANOS_PER_UNIT
        position.impressions = account.impressions + account.won_impressions
        position.conversions = account.conversions
        if account.books_lag and pacer.correction:  # A correction would spend money unseen.
            pacer.correction.restart()
        pacer.update(now_s, self.schedule.time_left_s(now_s), budget_left, day_left)
        if (conversions := self.conversions).tally is not None:
            position.conversions_to_come = conversions.outlook.to_come
            conversion_rate = conversions.corrected(source, conversion_rate)
        if is_contested:
            offer = self.contender.offer(self.policy, source, conversion_rate, floor_cpm, first_price)
            bid = offer.bid
        else:
            bid, offer = pacer.bid(self.policy, source, conversion_rate, floor_cpm, first_price), None
        is_steady = (
            bid.policy in ("table", "fluid")
            and not (self.definition.max_cpm or self.definition.max_cpa)
            and _REUSES * bid.willingness_cpm < _NEGLIGIBLE * min(budget_left, day_left) * IMPRESSIONS_PER_CPM
            and _NEGLIGIBLE * position.time_left_s > _PRICE_STANDS_S
        )
        self._reuses_left = _REUSES if is_steady else 0
        if bid.reason == "budget_spent" and pending_nanos and account.spent_nanos < self._budget_nanos:
            return REFUSED[Reason.BUDGET_HELD], None
        return bid, offer
