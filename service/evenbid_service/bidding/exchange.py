"""`POST /openrtb2/{exchange}`."""

from collections.abc import Callable
from math import ceil
from typing import Protocol

from msgspec.structs import replace

from evenbid_service.bidding.auction import MAX_WAIT_S, Auction, Quote
from evenbid_service.bidding.channel import Channel
from evenbid_service.bidding.limits import fit_into_pod, has_room
from evenbid_service.bidding.recording import MOST_WITNESSES
from evenbid_service.bidding.response import Renderer, add_ext
from evenbid_service.bidding.signing import sign
from evenbid_service.campaigns.live import WITNESS_BYTES, LiveCampaign
from evenbid_service.exchanges.feedback_tokens import WITNESS_ROOM_BYTES, FeedbackToken, creative_digest
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.http.messages import JSON, HTTPError, Reply
from evenbid_service.matching.matcher import Matcher
from evenbid_service.openrtb.parse import BadRequest, parse_request
from evenbid_service.openrtb.request import BidRequest
from evenbid_service.reasons import Reason
from evenbid_service.telemetry.layout import POLICIES
from evenbid_service.tokens import FEEDBACK, Signer

_WAITING_SHARE = 0.8
"""The part of `tmax` that may go in waiting for the ledger."""
_HEADERS = {
    policy: (*JSON, (b"x-openrtb-version", b"2.6"), (b"x-bid-policy", policy.encode())) for policy in POLICIES
}
_FEEDBACK_GAP_S = 600.0
"""After so long with no feedback, an exchange is taken to have stopped sending it."""
_EACH_WITNESS_BYTES = WITNESS_BYTES + 1
_LARGEST = dict.fromkeys(("bid_id", "grant", "hold_nanos", "cell", "window_s"), 2**63) | {"day": 2**31}
"""Stand-ins for the fields that a quote gets once it is held. They make its tokens as long as can be."""


class MatchedCampaigns(Protocol):
    matcher: Matcher[LiveCampaign]


class ExchangeChannel(Channel):
    """One exchange's route. `hear_feedback` takes the results that ride on a request, if there are any."""

    def __init__(
        self,
        campaigns: MatchedCampaigns,
        exchange: Exchange,
        public_url: str | None,
        signer: Signer,
        hear_feedback: Callable[[str, BidRequest], bool] = lambda *_: False,
    ) -> None:
        super().__init__(exchange, public_url)
        self.exchange, self._campaigns = exchange, campaigns
        self._round_trip_s = exchange.round_trip_s or 0.0
        self._default_tmax_ms = (exchange.default_tmax_s or 0.0) * 1000
        self._signer, self._renderer = signer, Renderer(exchange, signer)
        self._limits_bids = bool(exchange.max_bids or exchange.max_bids_per_seat or exchange.max_seats)
        self._hear_feedback, self._feedback_until_s = hear_feedback, 0.0
        self._takes_feedback = exchange.has_google_extensions
        self._max_bytes = exchange.max_response_bytes

    def parse(self, auction: Auction) -> None:
        try:
            auction.request = request = parse_request(auction.http.body)
        except BadRequest as error:
            raise HTTPError(400, str(error)) from None
        if self._takes_feedback:
            self._follow_feedback(auction)
        if tmax_ms := request.tmax if request.tmax > 0 else self._default_tmax_ms:
            wait_s = (tmax_ms / 1000 - self._round_trip_s) * _WAITING_SHARE
            if wait_s <= 0:
                auction.reason = Reason.TOO_LATE
            elif wait_s < MAX_WAIT_S:
                auction.deadline_s += wait_s - MAX_WAIT_S

    def match(self, auction: Auction) -> None:
        auction.matched = self._campaigns.matcher.candidates(auction.request, self.exchange, self.is_https)
        for _, candidates, _ in auction.matched:
            if candidates:
                auction.url_starts = self.url_starts(auction.http)
                break

    def admits(self, auction: Auction, quote: Quote, sent: list[Quote]) -> bool:
        if auction.bids or sent:
            if not fit_into_pod(auction, quote, sent):
                quote.reason = Reason.POD_DUPLICATE
            elif self._limits_bids and not has_room(self.exchange, quote.candidate.seat, auction.bids + sent):
                quote.reason = Reason.RESPONSE_FULL
        if self._max_bytes and not quote.reason and not self._fits_in_bytes(auction, quote, sent):
            quote.reason = Reason.RESPONSE_FULL
        return not quote.reason

    def render(self, auction: Auction) -> Reply:
        return Reply(200, _HEADERS[auction.bids[0].bid.policy], self._response(auction, auction.bids))

    def _follow_feedback(self, auction: Auction) -> None:
        """While feedback comes, bids are marked so that their notices don't teach the same thing again."""
        if self._hear_feedback(self.exchange_id, auction.request):
            self._feedback_until_s = auction.now_s + _FEEDBACK_GAP_S
        self.flags = (
            self.flags | FEEDBACK if auction.now_s < self._feedback_until_s else self.flags & ~FEEDBACK
        )

    def _feedback_token(self, auction: Auction, quote: Quote) -> str:
        candidate = quote.candidate
        return FeedbackToken(
            candidate.campaign.witness_names[candidate.source],
            creative_digest(candidate.creative.id),
            quote.cell,
            int(auction.now_s),
            candidate.rate,
            quote.bid_id & 0xFFFF,
            quote.witnesses[: WITNESS_ROOM_BYTES // _EACH_WITNESS_BYTES * _EACH_WITNESS_BYTES],
        ).signed(self._signer)

    def _fits_in_bytes(self, auction: Auction, quote: Quote, sent: list[Quote]) -> bool:
        rivals = next(len(candidates) - 1 for imp, candidates, _ in auction.matched if imp is quote.imp)
        trial = replace(quote, witnesses=bytes(min(rivals, MOST_WITNESSES) * _EACH_WITNESS_BYTES), **_LARGEST)
        if auction.users:
            trial.user, trial.user_keep_s = 2**63, 2**31
        sign(auction, self, trial, self._signer)
        return len(self._response(auction, [*auction.bids, *sent, trial])) <= self._max_bytes

    def _response(self, auction: Auction, quotes: list[Quote]) -> bytes:
        request, renderer, bids = auction.request, self._renderer, []
        for quote in quotes:
            bid = renderer.bid(
                request,
                auction.http.headers,
                quote.imp,
                quote.candidate,
                quote.bid_id,
                quote.price,
                ceil(quote.window_s),
                auction.url_starts,
                quote.tokens,
            )
            if self._takes_feedback:
                add_ext(bid, "event_notification_token", {"payload": self._feedback_token(auction, quote)})
            bids.append((quote.candidate, bid))
        return renderer.response(request, bids)
