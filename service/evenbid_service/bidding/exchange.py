"""`POST /openrtb2/{exchange}`."""

from math import ceil
from typing import Protocol

from evenbid_service.bidding.auction import MAX_WAIT_S, Auction
from evenbid_service.bidding.channel import Channel
from evenbid_service.bidding.response import render_bid, render_response
from evenbid_service.campaigns.live import LiveCampaign
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.http.messages import JSON, HTTPError, Reply
from evenbid_service.matching.matcher import Matcher
from evenbid_service.openrtb.parse import BadRequest, parse_request
from evenbid_service.reasons import Reason
from evenbid_service.telemetry.layout import POLICIES

_WAITING_SHARE = 0.8
"""The part of `tmax` that may go in waiting for the ledger."""
_HEADERS = {
    policy: (*JSON, (b"x-openrtb-version", b"2.6"), (b"x-bid-policy", policy.encode())) for policy in POLICIES
}


class MatchedCampaigns(Protocol):
    matcher: Matcher[LiveCampaign]


class ExchangeChannel(Channel):
    """One exchange's route."""

    def __init__(self, campaigns: MatchedCampaigns, exchange: Exchange, public_url: str | None) -> None:
        super().__init__(exchange, public_url)
        self.exchange, self._campaigns = exchange, campaigns
        self._round_trip_s = exchange.round_trip_s or 0.0

    def parse(self, auction: Auction) -> None:
        try:
            auction.request = request = parse_request(auction.http.body)
        except BadRequest as error:
            raise HTTPError(400, str(error)) from None
        if request.tmax > 0:
            wait_s = (request.tmax / 1000 - self._round_trip_s) * _WAITING_SHARE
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

    def render(self, auction: Auction) -> Reply:
        starts, end, bids = auction.url_starts, self.url_end, []
        for quote in auction.bids:
            tokens = quote.tokens
            rendered = render_bid(
                quote.candidate,
                quote.imp,
                str(quote.bid_id),
                quote.price,
                f"{starts[0]}{tokens[0]}{end}",
                f"{starts[1]}{tokens[1]}{end}",
                f"{starts[2]}{tokens[2]}{end}",
                starts[3] + tokens[3],
                ceil(quote.window_s),
            )
            bids.append((quote.candidate, rendered))
        return Reply(200, _HEADERS[auction.bids[0].bid.policy], render_response(auction.request, bids))
