"""What one response may hold: no duplicate in a pod, and no more than the exchange takes.

Both are checked before money is held, so that none is held for a bid that would be dropped.
"""

from evenbid_service.bidding.auction import Auction, Quote
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.matching.pods import dedupe_codes, marks, player_for


def fit_into_pod(auction: Auction, quote: Quote, sent: list[Quote]) -> bool:
    """Whether the quote can join its pod. If its creative is there already, it takes another that is not.

    `sent` are the bids on its own slot. Only one of them can play, unless the slot is a stretch of time.
    """
    candidate = quote.candidate
    player = player_for(quote.imp, candidate.creative)
    if player is None or not (codes := dedupe_codes(auction.request, player.podid)):
        return True
    taken: set[tuple[int, str]] = set()
    for other in auction.bids + sent if player.poddur else auction.bids:
        ad = other.candidate.creative
        if (slot := player_for(other.imp, ad)) is not None and slot.podid == player.podid:
            taken.update(marks(ad, codes))
    for each in (candidate, *candidate.alternatives):
        is_priced = each.reply_floor <= quote.price and each.fixed_price_cpm == candidate.fixed_price_cpm
        if is_priced and taken.isdisjoint(marks(each.creative, codes)):
            quote.candidate = each
            return True
    return False


def has_room(exchange: Exchange, seat: str | None, bids: list[Quote]) -> bool:
    """Whether a response with these bids can take one more from the seat."""
    seats = [bid.candidate.seat for bid in bids]
    return not (
        0 < exchange.max_bids <= len(seats)
        or 0 < exchange.max_bids_per_seat <= seats.count(seat)
        or 0 < exchange.max_seats < len({seat, *seats})
    )
