"""The price stage: what each candidate's policy would bid."""

from collections.abc import Callable

from evenbid_service.bidding.auction import Auction, Quote
from evenbid_service.campaigns.live import LiveCampaign
from evenbid_service.matching.candidate import Candidate
from evenbid_service.openrtb.floors import round_down
from evenbid_service.openrtb.request import Imp
from evenbid_service.reasons import Reason

_UNSENT_QUOTE_STANDS_S = 1 / 128
_BY_CHOICE = frozenset({Reason.BELOW_FLOOR, Reason.NO_VALUE, Reason.COST_CAP, Reason.GOAL_REACHED})
"""The policy's reasons, which a guaranteed deal overrules. It still needs the money, and `max_bid`."""


def price(
    auction: Auction, imp: Imp, candidates: list[Candidate[LiveCampaign]], draw: Callable[[], float]
) -> list[Quote]:
    """A quote that was outbid spent nothing, so it stands for the next few milliseconds' auctions."""
    quotes, now_s = [], auction.now_s
    for candidate in candidates:
        live, floor_cpm = candidate.campaign, candidate.floor_cpm
        source, rate = candidate.source, candidate.conversion_rate
        terms, bid = live.unsent_quote
        if (price_cpm := candidate.fixed_price_cpm) is not None:
            # A fixed price is worth taking when a second-price auction with that floor would be.
            bid = live.quote(now_s, source, rate, floor_cpm, False, 1.0)
            is_bound = (
                candidate.is_guaranteed and bid.reason in _BY_CHOICE and price_cpm <= live.pacer.most_cpm
            )
            if bid.price_cpm or is_bound:
                bid = bid._replace(price_cpm=price_cpm, expected_cost_cpm=price_cpm, reason="")
        elif len(candidates) == 1 or bid.price_cpm < floor_cpm or terms != standing_terms(candidate, now_s):
            bid = live.quote(now_s, source, rate, floor_cpm, candidate.first_price, draw())
        sent = reply_price(candidate, bid.price_cpm) if bid.price_cpm else 0.0
        quotes.append(Quote(imp, candidate, bid, sent, "" if sent else bid.reason or Reason.BELOW_FLOOR))
    return quotes


def standing_terms(candidate: Candidate[LiveCampaign], now_s: float) -> tuple[object, ...]:
    return now_s // _UNSENT_QUOTE_STANDS_S, candidate.source, candidate.conversion_rate, candidate.first_price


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
