"""From offers and prices to the bytes of a bid response."""

from collections.abc import Iterable
from typing import Any
from urllib.parse import quote

import orjson

from evenbid_service.matching.candidate import Candidate
from evenbid_service.openrtb.request import BidRequest, Imp

RenderedBid = dict[str, Any]


def render_bid(
    candidate: Candidate[Any],
    imp: Imp,
    bid_id: str,
    price: float,
    win_url: str,
    billing_url: str,
    loss_url: str,
    conversion_url: str,
    exp_s: int,
) -> RenderedBid:
    ad, markup = candidate.creative, candidate.markup
    if ad.has_placeholders:
        markup = markup.replace("${EVENBID_BILLING_URL}", billing_url)
        markup = markup.replace("${EVENBID_CONVERSION_URL}", conversion_url)
        markup = markup.replace("${EVENBID_CONVERSION_URL_ENC}", quote(conversion_url, safe=""))
    bid = ad.bid_fields.copy()
    bid["id"] = bid_id
    bid["impid"] = imp.id
    bid["price"] = price
    bid["exp"] = exp_s
    bid["nurl"] = win_url
    bid["burl"] = billing_url
    bid["lurl"] = loss_url
    bid["adm"] = markup
    if candidate.deal_id is not None:
        bid["dealid"] = candidate.deal_id
    return bid


def render_response(request: BidRequest, bids: Iterable[tuple[Candidate[Any], RenderedBid]]) -> bytes:
    """Bids are grouped by seat. All offers on one request share a currency."""
    by_seat: dict[str | None, dict[str, Any]] = {}
    currency = "USD"
    for candidate, bid in bids:
        seat, currency = candidate.seat, candidate.currency
        if seat in by_seat:
            by_seat[seat]["bid"].append(bid)
        else:
            by_seat[seat] = {"bid": [bid]} if seat is None else {"seat": seat, "bid": [bid]}
    return orjson.dumps({"id": request.id, "cur": currency, "seatbid": [*by_seat.values()]})
