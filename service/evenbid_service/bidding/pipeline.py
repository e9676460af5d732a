"""The stages of a bid, in order. OpenRTB, `/v1/bid` and `explain` all run them.

Two stages may use personal data: matching, for segments, and capping, for an id. Each gets it from the
privacy gate, and asks only when a campaign needs it.
"""

from collections.abc import Callable
from time import monotonic

from evenbid_service.bidding.auction import MAX_WAIT_S, Auction, Quote
from evenbid_service.bidding.capping import Capper
from evenbid_service.bidding.channel import Channel
from evenbid_service.bidding.holding import hold, hold_soon, refresh_books
from evenbid_service.bidding.pricing import price
from evenbid_service.bidding.recording import Recorder
from evenbid_service.bidding.selection import Selector
from evenbid_service.bidding.signing import sign
from evenbid_service.http.messages import Reply, Request
from evenbid_service.openrtb.request import BidRequest
from evenbid_service.tokens import Signer

_UNPARSED = BidRequest(id="", imp=())


class Pipeline:
    """`draw` gives uniform numbers on [0, 1), for exploration."""

    def __init__(
        self,
        signer: Signer,
        capper: Capper,
        recorder: Recorder,
        clock: Callable[[], float],
        draw: Callable[[], float],
    ) -> None:
        self._signer, self._recorder, self._clock, self._draw = signer, recorder, clock, draw
        self._capper, self._selector = capper, Selector(draw)

    def begin(self, request: Request) -> Auction:
        return Auction(request, self._clock(), monotonic() + MAX_WAIT_S, _UNPARSED)

    async def run(self, channel: Channel, auction: Auction) -> Reply:
        """It waits only where a campaign has no recent figures, or no grant in hand."""
        channel.parse(auction)
        if not auction.reason:
            channel.match(auction)
        for imp, candidates, _ in auction.matched:
            if self._capper.caps:
                candidates = self._capper.admit(auction, channel.exchange_id, imp, candidates)
            candidates = self._selector.shortlist(auction, candidates)
            if stale := [each.campaign.account for each in candidates if not each.campaign.account.fresh]:
                await refresh_books(auction, stale)
                auction.now_s = self._clock()
            quotes = price(auction, imp, candidates, self._draw)
            sent: list[Quote] = []
            for quote in self._selector.rank(auction, quotes):
                if (
                    self._selector.admits(quote, sent)
                    and channel.admits(auction, quote, sent)
                    and (not auction.users or self._capper.hold(auction, quote))
                    and (hold(auction, channel, quote) or await hold_soon(auction, quote))
                ):
                    self._recorder.bid(auction, quote, quotes)
                    sign(auction, channel, quote, self._signer)
                    sent.append(quote)
                else:
                    if quote.user:
                        self._capper.release(auction, quote)
                    self._recorder.no_bid(auction, quote)
            if auction.contest:
                self._selector.settle(auction, auction.contest, quotes)
                self._recorder.outranked(auction, auction.contest)
            auction.quotes += quotes
            auction.bids += sent
        return channel.render(auction) if auction.bids else self._recorder.no_bid_reply(auction)
