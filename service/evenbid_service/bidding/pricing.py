"""The price stage: what each candidate's policy would bid."""

from collections.abc import Callable

from evenbid_service.bidding.auction import Auction, Quote
from evenbid_service.campaigns.live import LiveCampaign
from evenbid_service.matching.candidate import Candidate
from evenbid_service.openrtb.floors import round_down
from evenbid_service.openrtb.request import Imp
from evenbid_service.reasons import Reason

_BY_CHOICE = frozenset({Reason.BELOW_FLOOR, Reason.NO_VALUE, Reason.COST_CAP, Reason.GOAL_REACHED})
"""The policy's reasons, which a guaranteed deal overrules. It still needs the money, and `max_bid`."""


def price(
    auction: Auction,
    imp: Imp,
    candidates: list[Candidate[LiveCampaign]],
    draw: Callable[[], float],
) -> list[Quote]:
    quotes, now_s, is_contested = [], auction.now_s, auction.contest is not None
    for candidate in candidates:
        live, floor_cpm = candidate.campaign, candidate.floor_cpm
        source, rate = candidate.source, candidate.conversion_rate
        if (price_cpm := candidate.fixed_price_cpm) is None:
            bid, offer = live.quote(
                now_s, source, rate, floor_cpm, candidate.first_price, draw(), is_contested
            )
        else:
            # A fixed price is worth taking when a second-price auction with that floor would be.
            bid, offer = live.quote(now_s, source, rate, floor_cpm, False, 1.0, is_contested)
            is_bound = (
                candidate.is_guaranteed and bid.reason in _BY_CHOICE and price_cpm <= live.definition.max_bid
            )
            if bid.price_cpm or is_bound:
                bid = bid._replace(price_cpm=price_cpm, expected_cost_cpm=price_cpm, reason="")
        sent = reply_price(candidate, bid.price_cpm) if bid.price_cpm else 0.0
        quote = Quote(imp, candidate, bid, sent, "" if sent else bid.reason or Reason.BELOW_FLOOR)
        if offer is not None:
            quote.offer, quote.surplus_cpm = offer, live.contender.surplus_cpm(offer)
        quotes.append(quote)
    return quotes


def reply_price(candidate: Candidate[LiveCampaign], price_cpm: float) -> float:
    """The price to send, in the reply's currency: never under the floor, nor worth more than `price_cpm`.

    0 if there is no such price.
    """
    if price_cpm < candidate.floor_cpm:
        return 0.0
    if candidate.fixed_price_cpm is not None:
        return candidate.reply_floor
    price = round_down(price_cpm / candidate.rate)
    return price if price > candidate.reply_floor else candidate.reply_floor
