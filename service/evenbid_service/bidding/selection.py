"""The select stage: which of our campaigns takes an impression that several want."""

from zlib import crc32

from evenbid_service.bidding.auction import Auction, Quote
from evenbid_service.reasons import Reason


class Selector:
    """Highest price first. Ties go by lot, drawn from the request's id so that `explain` agrees."""

    def __init__(self) -> None:
        self._last_lot, self._repeats = -1, 0

    def rank(self, auction: Auction, quotes: list[Quote]) -> list[Quote]:
        if len(quotes) > 1:
            if len({quote.bid.price_cpm for quote in quotes}) < len(quotes):
                lot = self._lot(auction, quotes[0])
                quotes.sort(key=lambda quote: _ticket(lot, quote))
            quotes.sort(key=lambda quote: -quote.bid.price_cpm)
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

    def _lot(self, auction: Auction, quote: Quote) -> int:
        """A sender that gives every request one id still has its ties shared."""
        lot = crc32(f"{auction.request.id}/{quote.imp.id}".encode())
        self._repeats = self._repeats + 1 if lot == self._last_lot else 0
        self._last_lot = lot
        return lot + self._repeats


def _ticket(lot: int, quote: Quote) -> int:
    """A power modulo a prime scrambles the sum, so each lot puts the campaigns in an order of its own."""
    return pow(lot + crc32(quote.candidate.campaign.definition.id.encode()), 5, 2**61 - 1)
