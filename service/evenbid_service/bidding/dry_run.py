"""`explain`: the pipeline run once on settled books, with scratch counters. Nothing is held or charged."""

import asyncio
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from evenbid_service.bidding.auction import Auction, Quote
from evenbid_service.bidding.capping import Capper
from evenbid_service.bidding.exchange import ExchangeChannel
from evenbid_service.bidding.pipeline import Pipeline
from evenbid_service.bidding.recording import Recorder
from evenbid_service.campaigns.conversions import UNKNOWN, OutlookCache
from evenbid_service.campaigns.live import BiddingPlan, LiveCampaign
from evenbid_service.campaigns.model_cache import ModelCache
from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.config.credentials import existing_secrets
from evenbid_service.config.service import ServiceConfig
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.frequency.caps import CampaignCap, CapViewer
from evenbid_service.http.messages import Request
from evenbid_service.ledger import Account, Balance, Store
from evenbid_service.ledger.records import Book
from evenbid_service.matching.explaining import stops_of
from evenbid_service.matching.matcher import Matcher
from evenbid_service.openrtb.request import Imp
from evenbid_service.privacy.gate import FREQUENCY_CAP, PrivacyGate
from evenbid_service.reasons import Reason
from evenbid_service.telemetry.adjustments import NO_ADJUSTMENT, read_adjustments
from evenbid_service.telemetry.auction_log import AuctionLogWriter
from evenbid_service.telemetry.layout import WIDTH
from evenbid_service.tokens import Signer
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.policy import feedback_policy, open_policy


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


class _SettledAccount(Account):
    """A campaign's settled spend, and this request's bids. It is its own sender, and never asks the store."""

    trouble: str | None = None
    period_s = 1.0
    fresh = True

    def __init__(self, stored: StoredCampaign, store: Store | None, balance: Balance | None) -> None:
        super().__init__(stored.definition.id, self, lambda: 0.0)
        self._book = book = Book()
        self._bid_nanos, self._is_down = 0, store is not None and balance is None
        book.adopt(stored.record(0))
        if store is not None and balance is not None:
            self.spent_nanos = book.spent_nanos = balance.spent_nanos
            self.impressions, self.conversions = int(balance.impressions), balance.conversions
            for spend in store.spend_by_day(self.campaign_id):
                book.spent_by_recent_day[spend.day] = self.day_spent_nanos(spend.day) + spend.spent_nanos

    def call(self, account: Account, *, urgent: bool = False) -> None:
        pass

    def hold(
        self, hold_nanos: int, expected_nanos: int, window_s: float, day: int, full_hold_s: float = 0.0
    ) -> int:
        if self._is_down:
            self.refusal = Reason.LEDGER_UNAVAILABLE
            return 0
        self.refusal = self._book.refusal(hold_nanos, day)
        fits = self._bid_nanos + hold_nanos <= self._book.free_nanos(day, self.day_spent_nanos(day))
        self._bid_nanos += hold_nanos * fits
        return int(fits)

    async def hold_soon(self, *_: object, **__: object) -> int:
        return 0


class DryRun(ExchangeChannel):
    """One exchange's view of the campaigns at one instant. It blocks, so a service calls it in a thread.

    With no store, nothing has been spent. `solve` is given each matched campaign's model before it is priced.
    `running_at_s` is the present time, if a service is running in the state folder.
    """

    def __init__(
        self,
        config: ServiceConfig,
        exchange: Exchange,
        campaigns: list[StoredCampaign],
        store: Store | None,
        state_dir: Path,
        now_s: float,
        solve: Callable[[Campaign], object] = lambda _: None,
        running_at_s: float | None = None,
    ) -> None:
        super().__init__(self, exchange, config.service.public_url, Signer(""))
        self.matcher: Matcher[LiveCampaign] = Matcher(config.currency, config.currency_rates)
        self.matcher.adopt(config.service)
        self._config, self._stored, self._state_dir, self._solve = config, campaigns, state_dir, solve
        counts = memoryview(bytearray(8 * WIDTH)).cast("q")
        caps, self._gate = {}, PrivacyGate.of(config.service)
        outlooks = OutlookCache(state_dir).read()
        ids = [each.definition.id for each in campaigns]
        balances = store.read_available(store.balances, ids)[0] if store else {}
        for stored in campaigns:
            plan = BiddingPlan(feedback_policy(stored.definition), [])
            account = _SettledAccount(stored, store, balances.get(stored.definition.id))
            live = LiveCampaign(stored, plan, account, counts, now_s)
            live.tally = None
            live.conversions.follow(outlooks.get(stored.definition.id, UNKNOWN))
            self.matcher.put(stored.definition, live)
            if stored.definition.frequency_caps:
                caps[stored.definition.id] = CampaignCap(stored.definition, live.schedule.end_s)
        capper = Capper(caps, CapViewer(existing_secrets(state_dir), state_dir, running_at_s), self._gate)
        recorder = Recorder(AuctionLogWriter(state_dir), counts, lambda: 1.0, 0)
        self._pipeline = Pipeline(Signer(""), capper, recorder, lambda: now_s, lambda: 1.0)

    def match(self, auction: Auction) -> None:
        super().match(auction)
        adjustments = read_adjustments(self._state_dir.glob("run/*/"))
        for live in {each.campaign for _, candidates, _ in auction.matched for each in candidates}:
            model, _ = ModelCache(self._state_dir).model(live.definition)
            self._solve(model)
            live.follow(BiddingPlan(open_policy(model, self._state_dir), []))
            lift, correction = adjustments.get(live.definition.id, NO_ADJUSTMENT)
            live.contender.resume(lift)
            if live.pacer.correction:
                live.pacer.correction.hold_at(correction)

    def explain(self, body: bytes) -> tuple[Auction, list[tuple[str, list[Verdict]]]]:
        """Each impression's id, with a verdict for each source of each campaign. Raises `HTTPError`."""
        auction = self._pipeline.begin(Request("POST", b"", {b"host": b"localhost"}, body))
        asyncio.run(self._pipeline.run(self, auction))
        return auction, [(imp.id, list(self._verdicts(auction, imp))) for imp in auction.request.imp]

    def _verdicts(self, auction: Auction, imp: Imp) -> Iterator[Verdict]:
        quotes = {
            (quote.candidate.campaign.definition.id, quote.candidate.source): quote
            for quote in auction.quotes
            if quote.imp is imp
        }
        for campaign in (stored.definition for stored in self._stored):
            stops = stops_of(self._config, campaign, auction.request, imp, self.exchange, self.is_https)
            for index, (source, stop) in enumerate(zip(campaign.sources, stops, strict=True)):
                verdict = Verdict(campaign.id, source.id)
                if auction.reason:
                    verdict.reason, verdict.rule = auction.reason, _RULES.get(auction.reason)
                elif quote := quotes.get((campaign.id, index)):
                    self._tell(verdict, quote, source.floor)
                    if quote.reason == Reason.NO_USER_ID:
                        verdict.rule = self._gate.refusal(auction.request, FREQUENCY_CAP) or verdict.rule
                elif stop is not None:
                    verdict.reason, verdict.rule, verdict.creative = stop
                else:
                    verdict.reason, verdict.rule = Reason.NO_MATCH, "another source takes it first"
                yield verdict

    def _tell(self, verdict: Verdict, quote: Quote, source_floor_cpm: float) -> None:
        candidate, bid = quote.candidate, quote.bid
        floor_cpm = max(candidate.floor_cpm, source_floor_cpm)
        verdict.creative, verdict.reason = candidate.creative.id, quote.reason or None
        verdict.rule = _RULES.get(quote.reason)
        if quote.outbid_by is not None:
            winner = quote.outbid_by.definition.id
            verdict.rule = f"would bid {quote.price:g} {candidate.currency}, but {winner} ranks no lower"
        elif quote.reason == Reason.BELOW_FLOOR:
            verdict.rule = f"floor {floor_cpm:g}, willingness {bid.willingness_cpm:g} {self._config.currency}"
        elif not quote.reason:
            kind = "first_price" if candidate.first_price else "second_price"
            kind = kind if candidate.fixed_price_cpm is None else "fixed_price"
            verdict.bid = WouldBid(
                quote.price,
                candidate.currency,
                kind,
                candidate.deal_id,
                floor_cpm,
                bid.willingness_cpm,
                bid.policy,
            )


_RULES: dict[str, str] = {
    Reason.TOO_LATE: "tmax is within the round_trip",
    Reason.PAUSED: "status",
    Reason.ARCHIVED: "status",
    Reason.NOT_STARTED: "start (try --at)",
    Reason.ENDED: "end or duration",
    Reason.OUTSIDE_HOURS: "hours (try --at)",
    Reason.NO_USER_ID: "frequency_cap needs device.ifa, user.buyeruid or user.id; see without_user_id",
    Reason.FREQUENCY_CAP: "frequency_cap, by the user's wins and open bids",
    Reason.FREQUENCY_UNKNOWN: "the counts are loading, out of date, or full (service.frequency_memory_mb)",
    Reason.NO_VALUE: "impression_value and conversion_value",
    Reason.COST_CAP: "max_cpm or max_cpa",
    Reason.GOAL_REACHED: "objective.goal",
    Reason.POD_DUPLICATE: "poddedupe",
    Reason.RESPONSE_FULL: "the exchange's max_bids, max_bids_per_seat, max_seats or max_response_bytes",
    Reason.BUDGET_SPENT: "budget",
    Reason.BUDGET_HELD: "budget or daily_cap, with this request's other bids",
    Reason.DAILY_CAP: "daily_cap",
}
