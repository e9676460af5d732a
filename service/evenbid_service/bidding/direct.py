"""`POST /v1/bid`, for a caller that has done its own matching."""

from time import monotonic
from typing import Annotated

import msgspec
import orjson

from evenbid_service.bidding.bidder import MAX_WAIT_S, Bidder
from evenbid_service.bidding.channel import Channel
from evenbid_service.campaigns.cache import CampaignCache
from evenbid_service.campaigns.live import LiveCampaign
from evenbid_service.http.access import require_key
from evenbid_service.http.messages import JSON, HTTPError, Reply, Request
from evenbid_service.openrtb.floors import round_down, round_up
from evenbid_service.openrtb.parse import BadRequest, check_nesting
from evenbid_service.reasons import Reason
from evenbid_solver.model.campaign import Auction


class DirectRequest(msgspec.Struct, gc=False):
    """One auction. Whatever is left out is the source's own setting, and the source is the first."""

    campaign: str
    source: str | None = None
    floor: Annotated[float, msgspec.Meta(ge=0, le=1e15, description="CPM")] | None = None
    auction: Auction | None = None
    conversion_rate: Annotated[float, msgspec.Meta(ge=0, le=1)] | None = None


class DirectBid(msgspec.Struct):
    """A bid, in CPM. Call one of the URLs, with `${AUCTION_PRICE}` filled in, when the result is known."""

    id: str
    price: float
    policy: str
    win_url: str
    loss_url: str
    conversion_url: str


class _DirectLot(msgspec.Struct, gc=False):
    campaign: LiveCampaign
    source: int
    conversion_rate: float | None
    floor_cpm: float
    first_price: bool
    fixed_price_cpm: float | None = None
    multiplier: float = 1.0
    rate: float = 1.0


_decode = msgspec.json.Decoder(DirectRequest, strict=False).decode


def _parse(body: bytes) -> DirectRequest:
    try:
        check_nesting(body)
        return _decode(body.removeprefix(b"\xef\xbb\xbf"))
    except (BadRequest, msgspec.DecodeError, UnicodeError) as error:
        raise HTTPError(400, str(error)[:200]) from None


class DirectBids:
    """The handler of `/v1/bid`."""

    def __init__(self, bidder: Bidder, cache: CampaignCache, channel: Channel) -> None:
        self._bidder, self._cache, self._channel = bidder, cache, channel

    async def answer(self, request: Request) -> Reply:
        bidder, channel = self._bidder, self._channel
        if channel.key:
            require_key(request, channel.key)
        if bidder.backlog.is_too_long():
            return bidder.no_bid(Reason.OVERLOADED)
        asked = _parse(request.body)
        win_start, _, loss_start, conversion_start = channel.url_starts(request)
        live = self._cache.by_id.get(asked.campaign)
        if live is None:
            return bidder.no_bid(Reason.UNKNOWN_CAMPAIGN)
        index = 0 if asked.source is None else live.source_index.get(asked.source)
        if index is None:
            return bidder.no_bid(Reason.UNKNOWN_SOURCE)
        source = live.definition.sources[index]
        floor_cpm = round_up(max(asked.floor or 0.0, source.floor))
        first_price = (asked.auction or source.auction) == "first_price"
        lot = _DirectLot(live, index, asked.conversion_rate, floor_cpm, first_price)

        deadline_s = monotonic() + MAX_WAIT_S
        if not live.account.fresh:
            await live.account.refresh(MAX_WAIT_S / 2)
        now_s = bidder.clock()
        bid = bidder.quote(lot, now_s)
        reason = bid.reason or Reason.BELOW_FLOOR
        if (price := round_down(bid.price_cpm)) and price >= floor_cpm:
            signed = await bidder.place(lot, bid, price, channel, now_s, live.window_s, deadline_s, False)
            if not isinstance(signed, Reason):
                bid_id, (win, _, loss, conversion) = signed
                reply = {
                    "id": bid_id,
                    "price": price,
                    "policy": bid.policy,
                    "win_url": win_start + win + channel.url_end,
                    "loss_url": loss_start + loss + channel.url_end,
                    "conversion_url": conversion_start + conversion,
                }
                return Reply(200, JSON, orjson.dumps(reply))
            reason = signed
        bidder.decline(lot, reason, now_s, False)
        return bidder.no_bid(reason)
