"""`/v1/notice/{kind}`: check the token, read the price, and answer once the ledger has it."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from math import inf

from evenbid_service.campaigns.cache import CampaignCache
from evenbid_service.exchanges.losses import is_failed_review, read_loss_reason
from evenbid_service.exchanges.prices import PriceFormat, PriceReader, Unpriced, read_multiplier
from evenbid_service.frequency.caps import CapChecker
from evenbid_service.http.messages import HTTPError, Reply, Request
from evenbid_service.ledger import Ledger, Notice, Outcome, Result, StoreUnavailable
from evenbid_service.notices.learning import learn
from evenbid_service.notices.losses import LossRecorder
from evenbid_service.notices.reading import notice_of
from evenbid_service.reasons import LossReason
from evenbid_service.telemetry.auction_log import AuctionLogWriter
from evenbid_service.telemetry.layout import OUTCOME_COLUMN
from evenbid_service.tokens import BOOK_BID, FEEDBACK, LOGGED, TEST, BidToken, Kind, Signer
from evenbid_solver.estimation.learning.tally import told_price
from evenbid_solver.model.money import NANOS_PER_CPM

log = logging.getLogger("evenbid.notices")

_CLICK_WAIT_S = 0.05
_LOG_EVERY_S = 60.0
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
        prices: PriceReader,
        losses: LossRecorder,
        auction_log: AuctionLogWriter,
        caps: CapChecker,
        counts: memoryview,
        clock: Callable[[], float],
    ) -> None:
        self._kind, self._signer, self._ledger, self._campaigns = kind, signer, ledger, campaigns
        self._prices, self._log, self._counts, self._clock = prices, auction_log, counts, clock
        self._losses, self._caps = losses, caps
        self._logged_at_s: dict[str | None, float] = {}
        self._clicks: set[asyncio.Task[None]] = set()

    async def answer(self, request: Request) -> Reply:
        parameters = request.parameters()
        token = self._signer.check(request.token(), self._kind)
        if token is None:
            self._note_unsigned(request.token())
            raise self._refusal("forged", 403, "the token was not signed for this notice by this service")
        if token.user and self._kind == "loss":
            self._caps.release(token.user, token.campaign, token.bid_at_s)
        form = (
            self._prices.present_format(token.exchange)
            if token.price_format is None
            else PriceFormat.from_code(token.price_format)
        )
        price_text = parameters.get(b"price", b"").decode("latin-1")
        price = self._prices.price(price_text, form or PriceFormat(), token.exchange)
        if token.flags & TEST or price is Unpriced.AUDIT:
            return self._count("test" if token.flags & TEST else "audit")
        if form is None:  # Its exchange has left the configuration, and the price's unit with it.
            price = Unpriced.INVALID
        is_bill = self._kind in ("win", "billing")
        if price is Unpriced.INVALID and is_bill and not token.flags & BOOK_BID:
            self._note_unreadable(token, price_text)
        confirmed = None
        if is_bill and b"qty" in parameters:
            confirmed = read_multiplier(parameters[b"qty"].decode("latin-1"))

        notice = notice_of(self._kind, token, price, confirmed, self._clock())
        min_to_win = self._min_to_win(token, form, parameters.get(b"min", b"").decode("latin-1"), price_text)
        if is_bill and (token.cell or token.witnesses):
            notice.tells_price = told_price(token.cell, notice.cost_nanos, min_to_win) is not None
        try:
            outcome = await self._ledger.settle(notice, teaches=bool(token.cell or token.witnesses))
        except StoreUnavailable:
            raise self._refusal("unsettled", 503, "the notice could not be stored; send it again") from None
        is_news = outcome.result is not Result.REPEAT
        if is_news and is_bill:
            self._losses.backoff.admitted(token)
        if is_news and self._kind == "loss":
            is_news = self._is_lost_on_price(token, parameters.get(b"reason", b""))
        if is_news and (token.cell or token.witnesses or token.flags & LOGGED):
            self._learn(token, notice, outcome, min_to_win)
        if live := self._campaigns.by_id.get(token.campaign):
            live.conversions.count(token, outcome, self._clock())
        return self._count(outcome.result)

    async def count_click(self, signed: bytes) -> None:
        """Never raises, and keeps a visitor waiting for a moment at most. For the handler of clicks."""
        token = self._signer.check(signed, "click")
        if token is None or token.flags & TEST:
            self._count("test" if token else "forged")
            return
        self._clicks.add(task := asyncio.create_task(self._settle_click(token)))
        task.add_done_callback(self._clicks.discard)
        await asyncio.wait([task], timeout=_CLICK_WAIT_S)

    async def _settle_click(self, token: BidToken) -> None:
        result = "unsettled"
        with suppress(StoreUnavailable):
            notice = notice_of("click", token, Unpriced.UNKNOWN, None, self._clock())
            result = (await self._ledger.settle(notice)).result
        self._count(result)

    def _min_to_win(
        self, token: BidToken, form: PriceFormat | None, text: str, price_text: str
    ) -> float | None:
        if self._kind == "loss" and not token.exchange:
            text = text or price_text
        if not text or form is None or token.flags & FEEDBACK:
            return None
        min_to_win = self._prices.min_to_win(text, form, token.exchange)
        # Exchanges write 0 for a minimum that they withhold from a loser.
        return min_to_win if min_to_win or self._kind != "loss" else None

    def _is_lost_on_price(self, token: BidToken, reason_text: bytes) -> bool:
        """Record the reason, and say whether the notice has a price to teach."""
        reason = read_loss_reason(code := reason_text.decode("latin-1"))
        if token.flags & LOGGED and not reason.is_about_price:
            self._log.notice(self._clock(), token.campaign, token.source, token.bid_id, "rejected", None)
        if token.flags & FEEDBACK:
            return False
        if reason is not LossReason.UNKNOWN:
            self._losses.notice(token, reason, failed_review=is_failed_review(code))
        return reason.is_about_price

    def _note_unsigned(self, signed: bytes) -> None:
        """A whole token of one of our campaigns is more likely a bill under an old secret than a forgery."""
        token = self._signer.peek(signed) if self._kind in ("win", "billing") else None
        if token and token.campaign in self._campaigns.by_id and self._is_time_to_log(None):
            log.warning(
                "a %s notice was refused, and not charged, as its signature is wrong; if the secret has "
                "changed, give the old one as EVENBID_PREVIOUS_SECRET",
                self._kind,
                extra={"campaign": token.campaign},
            )

    def _is_time_to_log(self, topic: str | None) -> bool:
        if is_time := self._clock() >= self._logged_at_s.get(topic, -inf) + _LOG_EVERY_S:
            self._logged_at_s[topic] = self._clock()
        return is_time

    def _note_unreadable(self, token: BidToken, price_text: str) -> None:
        """Such a notice is counted twice: here, and under what the ledger makes of it."""
        self._count("bad_price")
        if self._is_time_to_log(token.exchange):
            log.warning(
                "the price %r in a %s notice from %s can't be read, so its bid is charged as an estimate; "
                "check the exchange's price_macro and price keys",
                *(price_text[:60], self._kind, repr(token.exchange) if token.exchange else "/v1/bid"),
                extra={"campaign": token.campaign},
            )

    def _learn(self, token: BidToken, notice: Notice, outcome: Outcome, min_to_win: float | None) -> None:
        """Tell the learner and the auction log, in the account's currency."""
        price_cpm = None
        if notice.cost_nanos is not None:
            each_nanos = notice.cost_nanos / (notice.confirmed_impressions or token.multiplier)
            price_cpm = min(each_nanos, token.hold_nanos / token.multiplier) / NANOS_PER_CPM
        min_to_win_cpm = None if min_to_win is None else min_to_win * token.currency_rate
        learn(self._campaigns, token, outcome, price_cpm, min_to_win_cpm)
        if token.flags & LOGGED:
            event = "win" if self._kind == "billing" else self._kind
            told_cpm = {"win": price_cpm, "loss": min_to_win_cpm}.get(event)
            self._log.notice(self._clock(), token.campaign, token.source, token.bid_id, event, told_cpm)

    def _count(self, outcome: str) -> Reply:
        self._counts[OUTCOME_COLUMN[outcome]] += 1
        return _SETTLED[outcome]

    def _refusal(self, outcome: str, status: int, detail: str) -> HTTPError:
        self._count(outcome)
        return HTTPError(status, detail)
