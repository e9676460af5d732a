"""The select stage: which of our campaigns takes an impression that several want.

The rule is `evenbid_solver.policy.competition`'s. This module applies it to quotes, and makes it cheap.
"""

from collections.abc import Callable
from math import frexp, inf
from zlib import crc32

from evenbid_service.bidding.auction import Auction, Candidates, Contest, Quote
from evenbid_service.campaigns.live import LiveCampaign
from evenbid_service.matching.candidate import Candidate
from evenbid_service.reasons import Reason
from evenbid_solver.policy.competition import Offer, settle

_Standing = dict[LiveCampaign, tuple[int, Offer]]
"""Each campaign's latest offer on one kind of auction, with its source."""

_OFFERS_STAND_S = 1 / 8
_MOST_AUCTIONS_STOOD = 8192
_BUSY_AUCTIONS = 64
"""Offers stand only where this many contested auctions come within their lifetime."""
_OUTRANKED_SAMPLE = 32
_KINDS_PER_OCTAVE = 4


class Selector:
    """A campaign that a guaranteed deal binds comes first, and then the largest expected surplus.

    Ties go by lot, drawn from the request's id so that `explain` agrees.

    A busy worker does not price every campaign for every auction. It remembers their offers for a moment,
    ranks by those, and prices only the leader afresh.
    """

    def __init__(self, draw: Callable[[], float]) -> None:
        self._draw = draw
        self._last_lot, self._repeats = -1, 0
        self._standing: dict[tuple[bool, int, int], _Standing] = {}
        self._until_s, self._auctions, self._is_busy = -inf, 0, False

    def shortlist(self, auction: Auction, candidates: Candidates) -> Candidates:
        """The candidates to price. It opens the auction's contest, if there is one."""
        if len(candidates) < 2:
            # A campaign that has lost auctions makes up for them where it is alone, too.
            auction.contest = (
                Contest([]) if candidates and candidates[0].campaign.contender.lift > 1 else None
            )
            return candidates
        contest = auction.contest = Contest([])
        now_s, outranked = auction.now_s, contest.outranked
        if (
            not self._until_s - _OFFERS_STAND_S <= now_s < self._until_s
            or self._auctions > _MOST_AUCTIONS_STOOD
        ):
            self._is_busy = self._auctions > _BUSY_AUCTIONS and now_s < self._until_s + _OFFERS_STAND_S
            self._standing, self._until_s, self._auctions = {}, now_s + _OFFERS_STAND_S, 0
        self._auctions += 1
        if not self._is_busy:
            self._is_busy = self._auctions > _BUSY_AUCTIONS
            return candidates
        to_price: Candidates = []
        best_cpm, leader, like = -inf, 0, candidates[0]
        standing = self._offers_on(like)
        for each in candidates:
            if (
                each.conversion_rate != like.conversion_rate
                or each.floor_cpm != like.floor_cpm
                or each.first_price != like.first_price
            ):
                like, standing = each, self._offers_on(each)
            stood = standing.get(live := each.campaign)
            if stood is None or stood[0] != each.source or each.deal_id is not None:
                to_price.append(each)
                continue
            offer = stood[1]
            # `Contender.surplus_cpm`, without the call.
            if (surplus_cpm := offer.worth_cpm * live.contender.lift - offer.cost_cpm) > best_cpm:
                best_cpm, leader = surplus_cpm, len(outranked)
            outranked.append(each)
        if outranked:
            to_price.append(outranked.pop(leader))
            contest.weight = _OUTRANKED_SAMPLE if self._draw() * _OUTRANKED_SAMPLE < 1 else 0
        return to_price

    def rank(self, auction: Auction, quotes: list[Quote]) -> list[Quote]:
        if len(quotes) > 1:
            if len({quote.surplus_cpm for quote in quotes}) < len(quotes):
                lot = self._lot(auction, quotes[0])
                quotes.sort(key=lambda quote: _ticket(lot, quote))
            quotes.sort(key=lambda quote: (not quote.candidate.is_guaranteed, -quote.surplus_cpm))
        return quotes

    @staticmethod
    def admits(quote: Quote, sent: list[Quote]) -> bool:
        """The open auction and each deal take one bid, so a deal is never dropped for an open bid's price."""
        if quote.reason:
            return False
        for earlier in sent:
            if earlier.candidate.deal_id == quote.candidate.deal_id:
                quote.reason, quote.outbid_by = Reason.OUTBID_INTERNALLY, earlier.candidate.campaign
                return False
        return True

    def settle(self, auction: Auction, contest: Contest, quotes: list[Quote]) -> None:
        """Move the lifts of the campaigns that were given the impression, and of those that lost it."""
        entries = []
        for quote in quotes:
            candidate = quote.candidate
            offer = quote.offer if not quote.reason or quote.outbid_by is not None else None
            if offer is not None:
                entries.append((candidate.campaign.contender, offer, not quote.reason, 1))
            if candidate.deal_id is not None:
                continue
            if not quote.reason:
                contest.winner = candidate.campaign
            if self._is_busy:
                if offer is None:
                    self._offers_on(candidate).pop(candidate.campaign, None)
                else:
                    self._offers_on(candidate)[candidate.campaign] = candidate.source, offer
        if contest.outranked and contest.winner is None:
            # The leader could not bid after all, so the impression goes round again among the rest.
            auction.matched.append((quotes[0].imp, contest.outranked, Reason.OUTBID_INTERNALLY))
            contest.outranked = []
        contenders = len(entries) + len(contest.outranked)
        if contest.weight:
            for each in contest.outranked:
                if stood := self._offers_on(each).get(each.campaign):
                    entries.append((each.campaign.contender, stood[1], False, contest.weight))
        if not auction.request.test:
            settle(entries, contenders, len(entries) == contenders)

    def _offers_on(self, candidate: Candidate[LiveCampaign]) -> _Standing:
        kind = candidate.first_price, _band(candidate.floor_cpm), _band(candidate.conversion_rate)
        return self._standing.get(kind) or self._standing.setdefault(kind, {})

    def _lot(self, auction: Auction, quote: Quote) -> int:
        """A sender that gives every request one id still has its ties shared."""
        lot = crc32(f"{auction.request.id}/{quote.imp.id}".encode())
        self._repeats = self._repeats + 1 if lot == self._last_lot else 0
        self._last_lot = lot
        return lot + self._repeats


def _band(amount: float | None) -> int:
    if not amount:
        return 0 if amount is None else 1
    mantissa, exponent = frexp(amount)
    return (2000 + exponent) * _KINDS_PER_OCTAVE + int(2 * mantissa * _KINDS_PER_OCTAVE)


def _ticket(lot: int, quote: Quote) -> int:
    """A power modulo a prime scrambles the sum, so each lot puts the campaigns in an order of its own."""
    return pow(lot + crc32(quote.candidate.campaign.definition.id.encode()), 5, 2**61 - 1)
