"""A dry run of one bid request, with the service's own matcher and pricing. Nothing is held or charged."""

from collections import Counter
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

from rich.text import Text

from evenbid_service.bidding.response import reply_price
from evenbid_service.campaigns.file_sync import merged
from evenbid_service.campaigns.live import BiddingPlan, LiveCampaign
from evenbid_service.campaigns.model_cache import ModelCache
from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.config.service import ServiceConfig
from evenbid_service.console import stderr
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.ledger import Account, open_store
from evenbid_service.ledger.opening import embedded_path
from evenbid_service.matching.candidate import Candidate
from evenbid_service.matching.explaining import stops_of
from evenbid_service.matching.matcher import Matcher
from evenbid_service.openrtb.request import BidRequest
from evenbid_service.reasons import Reason
from evenbid_solver.policy import open_policy
from evenbid_solver.tables import publish


@dataclass(frozen=True, slots=True)
class WouldBid:
    """`price` is in `currency`; the floor and the willingness are in the account's."""

    price: float
    currency: str
    auction: str
    deal: str | None
    floor: float
    willingness: float
    policy: str


@dataclass(slots=True)
class Verdict:
    """What one source of one campaign does about one impression: a bid, or a reason and its rule."""

    campaign: str
    source: str
    creative: str | None = None
    bid: WouldBid | None = None
    reason: str | None = None
    rule: str | None = None


@dataclass(slots=True)
class SettledCampaign:
    """A campaign with its settled spend. It answers for an `Account` with no bids in flight."""

    stored: StoredCampaign
    spent_nanos: int = 0
    impressions: int = 0
    conversions: int = 0
    spent_by_day_nanos: Counter[int] = field(default_factory=Counter)

    def day_spent_nanos(self, day: int) -> int:
        return self.spent_by_day_nanos[day]

    def pending_nanos(self) -> int:
        return 0


def read_standings(
    config: ServiceConfig, where: str, state_dir: Path, ledger_url: str | None
) -> list[SettledCampaign]:
    """The campaigns as a service that loaded this file would have them. With no ledger, none has spent."""
    stored = {campaign.id: StoredCampaign(definition=campaign) for campaign in config.campaigns}
    if not ledger_url and not cast(Path, embedded_path(None, state_dir)).exists():
        return [SettledCampaign(campaign) for campaign in stored.values()]
    with closing(open_store(ledger_url, state_dir, accept_unsafe=True)) as store:
        for record in store.changed_campaigns(None)[1]:
            kept = StoredCampaign.read(record)
            if record.id in stored:
                stored[record.id] = merged(stored[record.id].definition, where, kept)
            elif kept.status != "archived":
                stored[record.id] = kept
        standings = {campaign_id: SettledCampaign(campaign) for campaign_id, campaign in stored.items()}
        for campaign_id, balance in store.balances(stored).items():
            standing = standings[campaign_id]
            standing.spent_nanos, standing.conversions = balance.spent_nanos, balance.conversions
            standing.impressions = int(balance.impressions)
            for spend in store.spend_by_day(campaign_id):
                standing.spent_by_day_nanos[spend.day] += spend.spent_nanos
    return list(standings.values())


class DryRun:
    """One exchange's view of the campaigns at one instant."""

    def __init__(
        self,
        config: ServiceConfig,
        exchange: Exchange,
        standings: list[SettledCampaign],
        state_dir: Path,
        now_s: float,
    ) -> None:
        self._config, self._exchange, self._standings = config, exchange, standings
        self._state_dir, self._now_s = state_dir, now_s
        self._https_notices = (config.service.public_url or "").startswith("https:")
        self._matcher: Matcher[SettledCampaign] = Matcher(config.currency, config.currency_rates)
        for standing in standings:
            self._matcher.put(standing.stored.definition, standing)

    def verdicts(self, request: BidRequest) -> list[tuple[str, list[Verdict]]]:
        """Each impression's id, with a verdict for each source of each campaign."""
        results = []
        too_late = 0 < request.tmax / 1000 <= (self._exchange.round_trip_s or 0.0)
        for imp, candidates, _ in self._matcher.candidates(request, self._exchange, self._https_notices):
            priced = self._contest(candidates)
            verdicts = []
            for campaign in (standing.stored.definition for standing in self._standings):
                stops = stops_of(self._config, campaign, request, imp, self._exchange, self._https_notices)
                for source, stop in zip(campaign.sources, stops, strict=True):
                    verdict = Verdict(campaign.id, source.id)
                    if too_late:
                        verdict.reason, verdict.rule = Reason.TOO_LATE, "tmax is within the round_trip"
                    elif (campaign.id, source.id) in priced:
                        verdict = priced[campaign.id, source.id]
                    elif stop is not None:
                        verdict.reason, verdict.rule, verdict.creative = stop
                    else:
                        verdict.reason, verdict.rule = Reason.NO_MATCH, "another source takes it first"
                    verdicts.append(verdict)
            results.append((imp.id, verdicts))
        return results

    def _contest(self, candidates: list[Candidate[SettledCampaign]]) -> dict[tuple[str, str], Verdict]:
        """The open auction and each deal go to the highest price."""
        verdicts = [self._price(candidate) for candidate in candidates]
        winners: dict[str | None, str] = {}
        for verdict in sorted(verdicts, key=lambda verdict: -verdict.bid.price if verdict.bid else 0.0):
            if (bid := verdict.bid) is None:
                continue
            if bid.deal in winners:
                verdict.bid, verdict.reason = None, Reason.OUTBID_INTERNALLY
                verdict.rule = f"would bid {bid.price:g} {bid.currency}, but {winners[bid.deal]} bids no less"
            winners.setdefault(bid.deal, verdict.campaign)
        return {(verdict.campaign, verdict.source): verdict for verdict in verdicts}

    def _price(self, candidate: Candidate[SettledCampaign]) -> Verdict:
        standing, now_s = candidate.campaign, self._now_s
        campaign = standing.stored.definition
        source = campaign.sources[candidate.source]
        model, _ = ModelCache(self._state_dir).model(campaign)
        with stderr.status(Text(f"Solving {campaign.id}")):
            publish(model, self._state_dir)
        plan = BiddingPlan(open_policy(model, self._state_dir), [])
        live = LiveCampaign(standing.stored, plan, cast(Account, standing), memoryview(b""), now_s)
        is_fixed = candidate.fixed_price_cpm is not None
        first_price = candidate.first_price and not is_fixed
        bid = live.quote(
            now_s, candidate.source, candidate.conversion_rate, candidate.floor_cpm, first_price, draw=1.0
        )
        floor_cpm = max(candidate.floor_cpm, source.floor)
        verdict = Verdict(campaign.id, source.id, candidate.creative.id)
        if price := reply_price(candidate, bid.price_cpm):
            auction = "fixed_price" if is_fixed else "first_price" if first_price else "second_price"
            verdict.bid = WouldBid(
                price,
                candidate.currency,
                auction,
                candidate.deal_id,
                floor_cpm,
                bid.willingness_cpm,
                bid.policy,
            )
            return verdict
        verdict.reason = bid.reason or Reason.BELOW_FLOOR
        verdict.rule = _CAMPAIGN_KEYS.get(verdict.reason)
        if verdict.reason == Reason.BELOW_FLOOR:
            verdict.rule = f"floor {floor_cpm:g}, willingness {bid.willingness_cpm:g} {self._config.currency}"
        return verdict


_CAMPAIGN_KEYS: dict[str, str] = {
    Reason.PAUSED: "status",
    Reason.ARCHIVED: "status",
    Reason.NOT_STARTED: "start (try --at)",
    Reason.ENDED: "end or duration",
    Reason.OUTSIDE_HOURS: "hours (try --at)",
    Reason.NO_VALUE: "impression_value and conversion_value",
    Reason.COST_CAP: "max_cpm or max_cpa",
    Reason.GOAL_REACHED: "objective.goal",
    Reason.BUDGET_SPENT: "budget",
    Reason.DAILY_CAP: "daily_cap",
}
