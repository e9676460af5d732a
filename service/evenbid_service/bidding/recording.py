"""The record stage: each quote goes to the counters, the learner's tally and the sampled auction log."""

import itertools
from collections.abc import Callable

from evenbid_service.bidding.auction import Auction, Contest, Quote
from evenbid_service.campaigns.live import LiveCampaign
from evenbid_service.http.messages import NO_BID, Reply
from evenbid_service.matching.candidate import Candidate
from evenbid_service.reasons import Reason
from evenbid_service.telemetry.auction_log import AuctionLogWriter
from evenbid_service.telemetry.layout import BID_COLUMN, NO_BID_COLUMN
from evenbid_service.telemetry.rivals import RivalCounts
from evenbid_solver.estimation.learning.tally import bid_cell

MOST_WITNESSES = 8
_OUTBID_COLUMN = NO_BID_COLUMN[Reason.OUTBID_INTERNALLY]
_CLOSED = frozenset({Reason.PAUSED, Reason.ARCHIVED, Reason.NOT_STARTED, Reason.ENDED, Reason.OUTSIDE_HOURS})


class Recorder:
    """`draw` gives uniform numbers on [0, 1). Bids are numbered from `first_bid_id`."""

    def __init__(
        self,
        log: AuctionLogWriter,
        no_bid_counts: memoryview,
        draw: Callable[[], float],
        first_bid_id: int,
        rivals: RivalCounts | None = None,
    ) -> None:
        self._log, self._no_bid_counts, self._draw, self._rivals = log, no_bid_counts, draw, rivals
        self._bid_ids = itertools.count(first_bid_id)

    def bid(self, auction: Auction, quote: Quote, quotes: list[Quote]) -> None:
        """`quotes` are all those for the impression."""
        candidate = quote.candidate
        live, price_cpm = candidate.campaign, quote.price * candidate.rate
        live.counts[BID_COLUMN[quote.bid.policy]] += 1
        live.bid_cpm_sum[0] += price_cpm
        quote.bid_id = next(self._bid_ids)
        if not auction.request.test:
            # A fixed price says nothing of other bids.
            told_cpm = price_cpm if candidate.fixed_price_cpm is None else 0.0
            quote.cell = _tally(auction, candidate, told_cpm, quote.window_s, 1)
            if (contest := auction.contest) and told_cpm and (contest.weight or len(quotes) > 1):
                self._witness(auction, quote, quotes, contest)
            if self._log.sample and self._draw() < self._log.sample:
                quote.is_logged = True
                self._write(auction, candidate, quote.bid_id, price_cpm)

    def _witness(self, auction: Auction, quote: Quote, quotes: list[Quote], contest: Contest) -> None:
        """Have the other campaigns in this auction learn from the bid, since they meet the same price."""
        sender, outranked = quote.candidate, contest.outranked if contest.weight else []
        others = [each.candidate for each in quotes if each is not quote and each.reason not in _CLOSED]
        others = [
            each for each in others + outranked if each.deal_id == sender.deal_id and each.campaign.tally
        ]
        if len(others) > MOST_WITNESSES:
            first = int(self._draw() * len(others))
            others = (others[first:] + others[:first])[:MOST_WITNESSES]
        if others and not quote.cell:
            source = sender.campaign.definition.sources[sender.source]
            quote.cell = bid_cell(source, sender.floor_cpm, sender.first_price, quote.price * sender.rate)
        for each in others:
            if tally := each.campaign.tally:
                band = tally.witness(
                    auction.now_s, each.source, each.conversion_rate, quote.cell, quote.window_s
                )
                quote.witnesses += each.campaign.witness_names[each.source] + bytes((band,))

    def no_bid(self, auction: Auction, quote: Quote) -> None:
        candidate = quote.candidate
        candidate.campaign.counts[NO_BID_COLUMN[quote.reason]] += 1
        if not (auction.request.test or quote.reason in _CLOSED):
            self._pass(auction, candidate, quote.outbid_by, 1)
            if self._log.sample and self._draw() < self._log.sample:
                self._write(auction, candidate, None, None)

    def outranked(self, auction: Auction, contest: Contest) -> None:
        """Count the candidates that lost on their standing offers."""
        candidates, weight = contest.outranked, contest.weight
        for each in candidates:
            each.campaign.counts[_OUTBID_COLUMN] += 1
        if (weight or self._log.sample) and not auction.request.test:
            for each in candidates:
                if weight:
                    self._pass(auction, each, contest.winner, weight)
                if self._log.sample and self._draw() < self._log.sample:
                    self._write(auction, each, None, None)

    def _pass(
        self, auction: Auction, candidate: Candidate[LiveCampaign], winner: LiveCampaign | None, weight: int
    ) -> None:
        """An auction with no bid is traffic, and says nothing of prices."""
        _tally(auction, candidate, 0.0, 0.0, weight)
        if winner is not None and self._rivals is not None:
            self._rivals.add(candidate.campaign.definition.id, winner.definition.id, weight)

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

    def _write(
        self,
        auction: Auction,
        candidate: Candidate[LiveCampaign],
        bid_id: int | None,
        price_cpm: float | None,
    ) -> None:
        campaign = candidate.campaign.definition
        source = campaign.sources[candidate.source]
        terms = candidate.first_price, max(candidate.floor_cpm, source.floor), candidate.conversion_rate
        self._log.auction(auction.now_s, campaign.id, source.id, *terms, bid_id, price_cpm)


def _tally(
    auction: Auction, candidate: Candidate[LiveCampaign], price_cpm: float, window_s: float, weight: int
) -> int:
    if (tally := candidate.campaign.tally) is None:
        return 0
    return tally.auction(
        auction.now_s,
        candidate.source,
        candidate.conversion_rate,
        candidate.floor_cpm,
        candidate.first_price,
        price_cpm,
        window_s,
        candidate.multiplier,
        weight,
    )
