"""From candidates and prices to the bytes of one exchange's bid response."""

from collections.abc import Iterable, Mapping
from typing import Any
from urllib.parse import quote

import orjson

from evenbid_service.exchanges.click_urls import click_parameter
from evenbid_service.exchanges.macros import url_ends
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.matching.ad import Ad, Rendition
from evenbid_service.matching.candidate import Candidate
from evenbid_service.matching.slots import fits_ratio
from evenbid_service.openrtb import dsa
from evenbid_service.openrtb.markup import JAVASCRIPT_BANNER, MRAID_APIS, PLACEHOLDER
from evenbid_service.openrtb.request import Banner, BidRequest, Imp, Medium
from evenbid_service.tokens import Signer

RenderedBid = dict[str, Any]
_OMID = 7


class Renderer:
    """What doesn't depend on the request is in each ad's `Rendition` already."""

    def __init__(self, exchange: Exchange, signer: Signer) -> None:
        self._exchange, self._signer = exchange, signer
        self._ends = url_ends(exchange)
        self._response_ext = exchange.response_ext

    def bid(
        self,
        request: BidRequest,
        headers: Mapping[bytes, bytes],
        imp: Imp,
        candidate: Candidate[Any],
        bid_id: int,
        price: float,
        exp_s: int,
        starts: tuple[str, ...],
        tokens: tuple[str, ...],
    ) -> RenderedBid:
        """`starts` are the notice URLs up to their `tokens`, and then the click URL's."""
        rendition = candidate.creative.latest
        if rendition is None or rendition.exchange is not self._exchange:
            rendition = candidate.creative.rendition(self._exchange)
        win_end, billing_end, loss_end, markup_end = self._ends
        if candidate.multiplier_macro:
            quantity = f"&qty={candidate.multiplier_macro}"
            win_end, billing_end, markup_end = (
                quantity + win_end,
                quantity + billing_end,
                quantity + markup_end,
            )
        bid = rendition.bid_fields.copy()
        bid["id"] = str(bid_id)
        bid["impid"] = imp.id
        bid["price"] = price
        bid["exp"] = exp_s
        bid["nurl"] = f"{starts[0]}{tokens[0]}{win_end}"
        bid["burl"] = f"{starts[1]}{tokens[1]}{billing_end}"
        bid["lurl"] = f"{starts[2]}{tokens[2]}{loss_end}"
        bid["adm"] = candidate.markup
        if candidate.deal_id is not None:
            bid["dealid"] = candidate.deal_id
        if rendition.has_placeholders:
            self._fill(bid, rendition, starts, tokens, markup_end)
        if rendition.varies:
            _adapt(bid, rendition, request, imp, headers.get(b"x-openrtb-version", b""))
        if candidate.billing_id:
            add_ext(bid, "billing_id", candidate.billing_id)
        if (banner := imp.banner) is not None:
            for size in banner.format:
                if size.wratio:
                    _add_ratio(bid, banner, candidate.creative)
                    break
        return bid

    def response(self, request: BidRequest, bids: Iterable[tuple[Candidate[Any], RenderedBid]]) -> bytes:
        """Bids are grouped by seat. All candidates on one request share a currency."""
        by_seat: dict[str | None, dict[str, Any]] = {}
        currency = "USD"
        for candidate, bid in bids:
            seat, currency = candidate.seat, candidate.currency
            if seat in by_seat:
                by_seat[seat]["bid"].append(bid)
            else:
                by_seat[seat] = {"bid": [bid]} if seat is None else {"seat": seat, "bid": [bid]}
        response: dict[str, Any] = {"id": request.id, "cur": currency, "seatbid": [*by_seat.values()]}
        if self._response_ext:
            response["ext"] = self._response_ext
        return orjson.dumps(response)

    def _fill(
        self,
        bid: RenderedBid,
        rendition: Rendition,
        starts: tuple[str, ...],
        tokens: tuple[str, ...],
        end: str,
    ) -> None:
        """No URL holds a character that JSON would escape, so they can go into native markup as they are."""
        urls = {"BILLING_URL": f"{starts[1]}{tokens[1]}{end}", "CONVERSION_URL": starts[3] + tokens[3]}
        if landing_url := rendition.ad.creative.landing_url:
            urls["CLICK_URL"] = starts[4] + click_parameter(self._signer, landing_url, tokens[0])

        def filled(text: str) -> str:
            return PLACEHOLDER.sub(lambda name: urls.get(name[1]) or quote(urls[name[1][:-4]], safe=""), text)

        bid["adm"] = filled(bid["adm"])
        if rendition.has_placeholders_in_ext:
            bid["ext"] = orjson.loads(filled(orjson.dumps(bid["ext"]).decode()))


def add_ext(bid: RenderedBid, name: str, value: object) -> None:
    """The creative's own table is shared by its bids, so it is copied."""
    bid["ext"] = {**bid.get("ext", {}), name: value}


def _adapt(bid: RenderedBid, rendition: Rendition, request: BidRequest, imp: Imp, version: bytes) -> None:
    ad, exchange = rendition.ad, rendition.exchange
    if apis := _apis(ad, getattr(imp, ad.format)):
        bid["apis"] = apis
        if not version.startswith(b"2.6"):
            # Before 2.6 a bid names one. The ad can be shown without measurement, so another comes first.
            bid["api"] = min(apis, key=lambda api: api == _OMID)
    if request.wlangb and not request.wlang and bid.pop("language", None):
        bid["langb"] = ad.creative.language
    if ad.dsa and not ((terms := dsa.terms_of(request)) and dsa.conflict(terms, ad.dsa)):
        add_ext(bid, "dsa", ad.dsa)
    if rendition.click_script and imp.banner and JAVASCRIPT_BANNER not in imp.banner.btype:
        bid["adm"] += rendition.click_script
    if ad.format == "native" and exchange.native_object_field:
        assets = orjson.loads(bid["adm"])
        bid[exchange.native_object_field] = assets.get("native", assets)
    if not exchange.takes_markup(ad.format):
        del bid["adm"]


def _apis(ad: Ad, medium: Medium) -> list[int]:
    """Those that the ad declares, and the slot's version of one that its markup can't do without."""
    needed: frozenset[int] = MRAID_APIS if ad.needs_mraid else frozenset()
    if ad.files and all(file.apis for file in ad.files):
        needed = needed.union(*(file.apis for file in ad.files))
    offered = sorted(needed.intersection(medium.api))[:1] if needed.isdisjoint(ad.apis) else []
    return [*ad.creative.apis, *offered]


def _add_ratio(bid: RenderedBid, banner: Banner, ad: Ad) -> None:
    """A bid on a flexible size names its ratio, unless the slot lists the ad's own size too."""
    if isinstance(ad.slot, tuple) and all((size.w, size.h) != ad.slot for size in banner.format):
        for size in banner.format:
            if fits_ratio(*ad.slot, size):
                bid["wratio"], bid["hratio"] = size.wratio, size.hratio
                return
