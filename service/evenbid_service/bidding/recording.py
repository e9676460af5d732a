"""The record stage: each quote goes to the counters, the learner's tally and the sampled auction log."""

import itertools
from collections.abc import Callable

from evenbid_service.bidding.auction import Auction, Quote
from evenbid_service.bidding.pricing import standing_terms
from evenbid_service.campaigns.live import NO_UNSENT_QUOTE
from evenbid_service.http.messages import NO_BID, Reply
from evenbid_service.reasons import Reason
from evenbid_service.telemetry.auction_log import AuctionLogWriter
from evenbid_service.telemetry.layout import BID_COLUMN, NO_BID_COLUMN

_STANDING_SAMPLE = 8
_CLOSED = frozenset({Reason.PAUSED, Reason.ARCHIVED, Reason.NOT_STARTED, Reason.ENDED, Reason.OUTSIDE_HOURS})


class Recorder:
    """`draw` gives uniform numbers on [0, 1). Bids are numbered from `first_bid_id`."""

    def __init__(
        self, log: AuctionLogWriter, no_bid_counts: memoryview, draw: Callable[[], float], first_bid_id: int
    ) -> None:
        self._log, self._no_bid_counts, self._draw = log, no_bid_counts, draw
        self._bid_ids = itertools.count(first_bid_id)

    def bid(self, auction: Auction, quote: Quote) -> None:
        live, price_cpm = quote.candidate.campaign, quote.price * quote.candidate.rate
        live.unsent_quote = NO_UNSENT_QUOTE
        live.counts[BID_COLUMN[quote.bid.policy]] += 1
        live.bid_cpm_sum[0] += price_cpm
        quote.bid_id = next(self._bid_ids)
        if not auction.request.test:
            quote.cell = _tally(auction, quote, price_cpm, quote.window_s, 1)
            if self._log.sample:
                self._sample(auction, quote, quote.bid_id, price_cpm)

    def no_bid(self, auction: Auction, quote: Quote) -> None:
        candidate, lost_cpm, weight = quote.candidate, 0.0, 1
        live = candidate.campaign
        live.counts[NO_BID_COLUMN[quote.reason]] += 1
        if auction.request.test or quote.reason in _CLOSED:
            return
        if quote.outbid_by is not None:
            lost_cpm = quote.bid.price_cpm
            if quote.bid is live.unsent_quote[1]:
                # It meets auctions within milliseconds of each other, so a sample is plenty to learn from.
                weight = _STANDING_SAMPLE if self._draw() * _STANDING_SAMPLE < 1 else 0
            elif lost_cpm > candidate.floor_cpm:
                live.unsent_quote = standing_terms(candidate, auction.now_s), quote.bid
        if weight:
            _tally(auction, quote, lost_cpm, 0.0, weight)
        if self._log.sample:
            self._sample(auction, quote, None, None)

    def no_bid_reply(self, auction: Auction) -> Reply:
        """Of several reasons, the reply gives the one that came nearest to a bid."""
        if not (reason := auction.reason):
            reasons: list[str] = [why for _, candidates, why in auction.matched if not candidates]
            reasons += [quote.reason for quote in auction.quotes]
            reason = max(reasons, key=NO_BID_COLUMN.__getitem__)
        return self.refuse(reason)

    def refuse(self, reason: str) -> Reply:
        self._no_bid_counts[NO_BID_COLUMN[reason]] += 1
        return NO_BID[reason]

    def _sample(self, auction: Auction, quote: Quote, bid_id: int | None, price_cpm: float | None) -> None:
        quote.is_logged = self._draw() < self._log.sample
        if quote.is_logged:
            candidate = quote.candidate
            campaign = candidate.campaign.definition
            source = campaign.sources[candidate.source]
            terms = candidate.first_price, max(candidate.floor_cpm, source.floor), candidate.conversion_rate
            self._log.auction(auction.now_s, campaign.id, source.id, *terms, bid_id, price_cpm)


def _tally(auction: Auction, quote: Quote, price_cpm: float, window_s: float, weight: int) -> int:
    candidate = quote.candidate
    if (tally := candidate.campaign.tally) is None:
        return 0
    return tally.auction(
        auction.now_s,
        candidate.source,
        candidate.conversion_rate,
        candidate.floor_cpm,
        candidate.first_price,
        price_cpm if candidate.fixed_price_cpm is None else 0.0,  # A fixed price says nothing of other bids.
        window_s,
        candidate.multiplier,
        weight,
    )
