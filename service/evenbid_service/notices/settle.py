"""`/v1/notice/{kind}`: check the token, read the price, and answer once the ledger has it."""

from collections.abc import Callable, Mapping
from decimal import Decimal

from evenbid_service.campaigns.cache import CampaignCache
from evenbid_service.exchanges.prices import Unpriced, read_min_to_win, read_price
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.http.messages import HTTPError, Reply, Request
from evenbid_service.ledger import Ledger, Notice, Outcome, Result, StoreUnavailable
from evenbid_service.ledger.costs import cost_nanos
from evenbid_service.telemetry.auction_log import AuctionLogWriter
from evenbid_service.telemetry.layout import OUTCOME_COLUMN
from evenbid_service.tokens import CHARGE_ON_WIN, LOGGED, LOSS_IS_FINAL, TEST, BidToken, Kind, Signer
from evenbid_solver.model.money import NANOS_PER_CPM

_SETTLED = {
    outcome: Reply(204, ((b"x-notice-outcome", outcome.encode()), (b"cache-control", b"no-store")))
    for outcome in OUTCOME_COLUMN
}


class NoticeHandler:
    """The handler of one kind of notice."""

    def __init__(
        self,
        kind: Kind,
        signer: Signer,
        ledger: Ledger,
        campaigns: CampaignCache,
        exchanges: Mapping[str, Exchange],
        auction_log: AuctionLogWriter,
        counts: memoryview,
        clock: Callable[[], float],
    ) -> None:
        self._kind, self._signer, self._ledger, self._campaigns = kind, signer, ledger, campaigns
        self._exchanges, self._log, self._counts, self._clock = exchanges, auction_log, counts, clock

    async def answer(self, request: Request) -> Reply:
        parameters = request.parameters()
        ticket = self._signer.check(parameters.get(b"t", b""), self._kind)
        if ticket is None:
            raise self._refusal("forged", 403, "the token was not signed for this notice by this service")
        exchange = self._exchanges.get(ticket.exchange)
        price_text = parameters.get(b"price", b"").decode("latin-1")
        price = read_price(price_text, exchange)
        if ticket.exchange and exchange is None and price is not Unpriced.AUDIT:
            price = (
                Unpriced.UNKNOWN
            )  # The exchange has left the configuration, and its unit and keys with it.
        if price is Unpriced.INVALID:
            raise self._refusal("bad_price", 400, "the price is negative, not a number, or wrongly encrypted")
        if ticket.flags & TEST or price is Unpriced.AUDIT:
            return self._count("test" if ticket.flags & TEST else "audit")

        cost = (
            cost_nanos(price, ticket.multiplier, ticket.currency_rate) if isinstance(price, Decimal) else None
        )
        try:
            outcome = await self._ledger.settle(self._notice(ticket, cost))
        except StoreUnavailable:
            raise self._refusal("unsettled", 503, "the notice could not be stored; send it again") from None
        if outcome.result is not Result.REPEAT and (ticket.cell or ticket.flags & LOGGED):
            min_text = parameters.get(b"min", b"").decode("latin-1")
            if self._kind == "loss" and not ticket.exchange:
                min_text = min_text or price_text
            self._learn(ticket, outcome, cost, read_min_to_win(min_text, exchange) if min_text else None)
        return self._count(outcome.result)

    def _notice(self, ticket: BidToken, cost: int | None) -> Notice:
        return Notice(
            kind=self._kind,
            campaign=ticket.campaign,
            source=ticket.source,
            bid_id=ticket.bid_id,
            grant=ticket.grant,
            hold_nanos=ticket.hold_nanos,
            bid_at_s=ticket.bid_at_s,
            window_s=ticket.window_s,
            day=ticket.day,
            impressions=ticket.multiplier,
            cost_nanos=cost,
            charge_on_win=bool(ticket.flags & CHARGE_ON_WIN),
            loss_is_final=bool(ticket.flags & LOSS_IS_FINAL),
            billing_may_follow=bool(ticket.exchange),
        )

    def _learn(self, ticket: BidToken, outcome: Outcome, cost: int | None, min_to_win: float | None) -> None:
        """Tell the learner and the auction log, in the account's currency."""
        price_cpm = None if cost is None else min(cost, ticket.hold_nanos) / NANOS_PER_CPM / ticket.multiplier
        min_to_win_cpm = None if min_to_win is None else min_to_win * ticket.currency_rate
        live = self._campaigns.by_id.get(ticket.campaign)
        if live and live.tally and (source := live.source_index.get(ticket.source)) is not None:
            if outcome.first_win and not outcome.reversed:
                live.tally.win(ticket.cell, source, ticket.bid_at_s, price_cpm, min_to_win_cpm)
            elif outcome.result is Result.RELEASED:
                live.tally.loss(ticket.cell, source, ticket.bid_at_s, min_to_win_cpm)
        if ticket.flags & LOGGED:
            event = "win" if self._kind == "billing" else self._kind
            told_cpm = {"win": price_cpm, "loss": min_to_win_cpm}.get(event)
            self._log.notice(self._clock(), ticket.campaign, ticket.source, ticket.bid_id, event, told_cpm)

    def _count(self, outcome: str) -> Reply:
        self._counts[OUTCOME_COLUMN[outcome]] += 1
        return _SETTLED[outcome]

    def _refusal(self, outcome: str, status: int, detail: str) -> HTTPError:
        self._count(outcome)
        return HTTPError(status, detail)
