"""`POST /openrtb2/{exchange}`: each impression goes to the campaign that bids the most for it."""

import asyncio
from math import ceil, log2
from time import monotonic

from msgspec import Struct, field

from evenbid_service.bidding.bidder import MAX_WAIT_S, Bidder
from evenbid_service.bidding.channel import Channel
from evenbid_service.bidding.response import RenderedBid, render_bid, render_response, reply_price
from evenbid_service.campaigns.cache import CampaignCache
from evenbid_service.campaigns.live import LiveCampaign
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.http.access import require_key
from evenbid_service.http.messages import JSON, HTTPError, Reply, Request
from evenbid_service.matching.candidate import Candidate
from evenbid_service.openrtb.parse import BadRequest, parse_request
from evenbid_service.openrtb.request import Imp
from evenbid_service.reasons import Reason
from evenbid_service.telemetry.layout import POLICIES

MAX_EXPIRY_S = 8192
_WAITING_SHARE = 0.8
"""The part of `tmax` that may go in waiting for the ledger."""
_HEADERS = {
    policy: (*JSON, (b"x-openrtb-version", b"2.6"), (b"x-bid-policy", policy.encode())) for policy in POLICIES
}
_PROGRESS: dict[str, int] = {reason: place for place, reason in enumerate(Reason)}
"""Of several reasons, the reply gives the one that came nearest to a bid."""


class _Answer(Struct, gc=False):
    """One request's reply in the making. `policy` is that of its first bid."""

    is_test: bool
    deadline_s: float
    bids: list[tuple[Candidate[LiveCampaign], RenderedBid]] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)
    policy: str = ""


def _window_for(expiry_s: float) -> float:
    """A window that covers the exchange's `exp`. Powers of two, as each window needs its own grants."""
    return float(2 ** ceil(log2(min(expiry_s, MAX_EXPIRY_S))))


class ExchangeBids:
    """The handler of one exchange's route."""

    def __init__(self, bidder: Bidder, cache: CampaignCache, exchange: Exchange, channel: Channel) -> None:
        self._bidder, self._cache, self._exchange, self._channel = bidder, cache, exchange, channel
        self._round_trip_s = exchange.round_trip_s or 0.0

    async def answer(self, request: Request) -> Reply:
        bidder, channel = self._bidder, self._channel
        if channel.key:
            require_key(request, channel.key)
        if bidder.backlog.is_too_long():
            return bidder.no_bid(Reason.OVERLOADED)
        try:
            asked = parse_request(request.body)
        except BadRequest as error:
            raise HTTPError(400, str(error)) from None
        wait_s = MAX_WAIT_S
        if asked.tmax > 0:
            wait_s = min(wait_s, (asked.tmax / 1000 - self._round_trip_s) * _WAITING_SHARE)
            if wait_s <= 0:
                return bidder.no_bid(Reason.TOO_LATE)

        answer = _Answer(bool(asked.test), monotonic() + wait_s)
        for imp, candidates, reason in self._cache.matcher.candidates(
            asked, self._exchange, channel.is_https
        ):
            if candidates:
                await self._sell(imp, candidates, answer, channel.url_starts(request))
            else:
                answer.reasons.append(reason)
        if answer.bids:
            return Reply(200, _HEADERS[answer.policy], render_response(asked, answer.bids))
        return bidder.no_bid(max(answer.reasons, key=_PROGRESS.__getitem__))

    async def _sell(
        self,
        imp: Imp,
        candidates: list[Candidate[LiveCampaign]],
        answer: _Answer,
        url_starts: tuple[str, ...],
    ) -> None:
        """The open auction and each deal take one bid, so a deal is never dropped for an open bid's price."""
        bidder, channel, is_test = self._bidder, self._channel, answer.is_test
        if stale := [
            candidate.campaign.account for candidate in candidates if not candidate.campaign.account.fresh
        ]:
            wait_s = (answer.deadline_s - monotonic()) / 2
            await asyncio.gather(*(account.refresh(wait_s) for account in stale))
        now_s = bidder.clock()
        taken: list[str | None] = []
        for _, _, bid, candidate in bidder.rank(candidates, now_s):
            if bid.price_cpm and candidate.deal_id in taken:
                bidder.outbid(candidate, bid, now_s, is_test)
                continue
            why = bid.reason or Reason.BELOW_FLOOR
            if bid.price_cpm and (price := reply_price(candidate, bid.price_cpm)):
                window_s = max(candidate.campaign.window_s, channel.window_s)
                if imp.exp > window_s:
                    window_s = max(window_s, _window_for(imp.exp))
                signed = await bidder.place(
                    candidate, bid, price, channel, now_s, window_s, answer.deadline_s, is_test
                )
                if not isinstance(signed, Reason):
                    bid_id, (win, billing, loss, conversion) = signed
                    win_start, billing_start, loss_start, conversion_start = url_starts
                    rendered = render_bid(
                        candidate,
                        imp,
                        bid_id,
                        price,
                        f"{win_start}{win}{channel.url_end}",
                        f"{billing_start}{billing}{channel.url_end}",
                        f"{loss_start}{loss}{channel.url_end}",
                        conversion_start + conversion,
                        ceil(window_s),
                    )
                    answer.bids.append((candidate, rendered))
                    answer.policy = answer.policy or bid.policy
                    taken.append(candidate.deal_id)
                    continue
                why = signed
            bidder.decline(candidate, why, now_s, is_test)
            answer.reasons.append(why)
