"""`POST /v1/bid`, for a caller that has done its own matching."""

from typing import Annotated

import msgspec
import orjson

from evenbid_service.bidding.auction import Auction
from evenbid_service.bidding.channel import Channel
from evenbid_service.campaigns.cache import CampaignCache
from evenbid_service.config.creative import Creative
from evenbid_service.http.messages import JSON, HTTPError, Reply
from evenbid_service.matching.ad import Ad
from evenbid_service.matching.candidate import Candidate
from evenbid_service.openrtb.floors import round_up
from evenbid_service.openrtb.parse import BadRequest, check_nesting
from evenbid_service.openrtb.request import BidRequest, Imp, User
from evenbid_service.reasons import Reason
from evenbid_solver.model.campaign import Auction as AuctionKind


class DirectRequest(msgspec.Struct, gc=False):
    """One auction. Whatever is left out is the source's own setting, and the source is the first."""

    campaign: str
    source: str | None = None
    floor: Annotated[float, msgspec.Meta(ge=0, le=1e15, description="CPM")] | None = None
    auction: AuctionKind | None = None
    conversion_rate: Annotated[float, msgspec.Meta(ge=0, le=1)] | None = None
    user_id: (
        Annotated[str, msgspec.Meta(description="For a frequency cap. Send it only where you may.")] | None
    ) = None


class DirectBid(msgspec.Struct):
    """A bid, in CPM. Call one of the URLs, with `${AUCTION_PRICE}` filled in, when the result is known."""

    id: str
    price: float
    policy: str
    win_url: str
    loss_url: str
    conversion_url: str


_decode = msgspec.json.Decoder(DirectRequest, strict=False).decode
_URL_END = "&price=${AUCTION_PRICE}"
# The caller has its own impression and creative.
_NO_IMP = Imp(id="")
_NO_AD = Ad(Creative.model_construct(id=""), "")


class DirectChannel(Channel):
    """The request names its campaign and source, so parsing it leaves nothing to match."""

    def __init__(self, campaigns: CampaignCache, public_url: str | None) -> None:
        super().__init__(None, public_url)
        self._campaigns = campaigns

    def parse(self, auction: Auction) -> None:
        try:
            check_nesting(auction.http.body)
            asked = _decode(auction.http.body.removeprefix(b"\xef\xbb\xbf"))
        except (BadRequest, msgspec.DecodeError, UnicodeError) as error:
            raise HTTPError(400, str(error)[:200]) from None
        if asked.user_id:
            auction.request = BidRequest(id="", imp=(), user=User(buyeruid=asked.user_id))
        auction.url_starts = self.url_starts(auction.http)
        if (live := self._campaigns.by_id.get(asked.campaign)) is None:
            auction.reason = Reason.UNKNOWN_CAMPAIGN
        elif (index := 0 if asked.source is None else live.source_index.get(asked.source)) is None:
            auction.reason = Reason.UNKNOWN_SOURCE
        else:
            source = live.definition.sources[index]
            floor_cpm = round_up(max(asked.floor or 0.0, source.floor))
            first_price = (asked.auction or source.auction) == "first_price"
            terms = first_price, floor_cpm, None, "", 1.0, floor_cpm, 1.0, asked.conversion_rate
            auction.matched = [
                (_NO_IMP, [Candidate(live, index, _NO_AD, "", None, None, *terms)], Reason.NO_MATCH)
            ]

    def match(self, auction: Auction) -> None:
        pass

    def render(self, auction: Auction) -> Reply:
        quote, starts = auction.bids[0], auction.url_starts
        reply = {
            "id": str(quote.bid_id),
            "price": quote.price,
            "policy": quote.bid.policy,
            "win_url": starts[0] + quote.tokens[0] + _URL_END,
            "loss_url": starts[2] + quote.tokens[2] + _URL_END,
            "conversion_url": starts[3] + quote.tokens[3],
        }
        return Reply(200, JSON, orjson.dumps(reply))
