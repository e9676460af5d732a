"""The terms on which one request's impressions are sold, and the offer that a line can make on them."""

import zlib
from dataclasses import dataclass
from typing import Generic, NamedTuple

from evenbid_service.openrtb import native
from evenbid_service.openrtb.ad import Ad, Slot
from evenbid_service.openrtb.floors import Currencies, applicable_floor, deal_floor
from evenbid_service.openrtb.offer import Handle, Offer
from evenbid_service.openrtb.request import BidRequest, Deal, Imp, Medium
from evenbid_service.openrtb.restrictions import Restrictions
from evenbid_service.openrtb.settings import Exchange
from evenbid_service.reasons import Reason

_FIRST_PRICE, _SECOND_PRICE, _FIXED_PRICE = 1, 2, 3


class Stop(NamedTuple):
    """Why a line makes no offer: the reason that is counted, and the field or rule behind it."""

    reason: Reason
    rule: str
    creative_id: str | None = None


@dataclass(slots=True)
class Line(Generic[Handle]):
    """One source of one campaign, with the creatives that its rules leave it."""

    bit: int
    handle: Handle
    source: int
    seat: str | None
    ads: dict[Slot, list[Ad]]
    sizes: frozenset[Slot]
    deals: frozenset[str]
    open_auction_only: bool


class Sale(Restrictions):
    """One request from one exchange, to be answered in one currency."""

    __slots__ = ("_auction_type", "_currencies", "_currency", "_seat")

    def __init__(
        self, request: BidRequest, exchange: Exchange, https_notices: bool, currencies: Currencies
    ) -> None:
        Restrictions.__init__(self, request, https_notices)
        self._currencies = currencies
        self._currency = currencies.for_reply(request.cur)
        self._seat = exchange.seat
        if (auction := exchange.auction) is None:
            self._auction_type = request.at or _SECOND_PRICE
        else:
            self._auction_type = _FIRST_PRICE if auction == "first_price" else _SECOND_PRICE

    def offer(
        self, line: Line[Handle], imp: Imp, slots: list[Slot], deal: Deal | None
    ) -> Offer[Handle] | Stop:
        """The line's offer with the lowest floor. Creatives that tie take turns, by the request's id."""
        request = self._request
        seat = line.seat or self._seat
        if (deal or request.wseat or request.bseat) and (field := self.broken_by_seat(seat, deal)):
            return Stop(Reason.NO_DEAL if field.startswith("deal") else Reason.BLOCKED, field)
        stop = None
        best: list[Offer[Handle]] = []
        for slot in slots:
            for ad in line.ads.get(slot, ()):
                found = self._offer_ad(line, ad, imp, deal, seat)
                if isinstance(found, Stop):
                    stop = found if stop is None or stop.reason is Reason.NO_CREATIVE else stop
                elif not best or found.floor_cpm < best[0].floor_cpm:
                    best = [found]
                elif found.floor_cpm == best[0].floor_cpm:
                    best.append(found)
        if len(best) == 1:
            return best[0]
        if best:
            return best[zlib.crc32(f"{request.id}/{imp.id}".encode()) % len(best)]
        return stop or Stop(Reason.NO_CREATIVE, "format or size")

    def _offer_ad(
        self, line: Line[Handle], ad: Ad, imp: Imp, deal: Deal | None, seat: str | None
    ) -> Offer[Handle] | Stop:
        markup: str | None = ad.markup
        player = None
        medium: Medium
        if ad.format == "banner" and imp.banner is not None:
            medium = banner = imp.banner
            misfit = (banner.btype or banner.mimes) and self.broken_in_banner(ad, banner)
        elif ad.format == "native" and imp.native is not None:
            medium = imp.native
            if (layout := native.read_layout(imp.native.request)) is None:
                return Stop(Reason.INVALID_IMPRESSION, "native.request is unreadable")
            markup = native.fill(layout, ad, self)
            misfit = None if markup else "request"
        else:
            player = imp.video if ad.format == "video" else imp.audio
            assert player is not None
            if line.sizes and (player.w, player.h) not in line.sizes:
                return Stop(Reason.NO_MATCH, "sizes")
            medium, misfit = player, self.broken_in_player(ad, player)
        if misfit or not markup:
            return Stop(Reason.NO_CREATIVE, f"{ad.format}.{misfit}", ad.id)
        if field := self.broken_by_ad(ad, imp, medium, deal):
            return Stop(Reason.NO_DEAL if field.startswith("deal") else Reason.BLOCKED, field, ad.id)

        if (currency := self._currency) is None:
            return Stop(Reason.NO_CURRENCY_RATE, "cur")
        duration_s = ad.duration_s if player else 0.0
        floor, floor_currency = applicable_floor(imp, player, duration_s, deal)
        reply_floor = self._currencies.least_price(floor, floor_currency, currency)
        if reply_floor is None:
            return Stop(Reason.NO_CURRENCY_RATE, "bidfloorcur")
        rate = self._currencies.rates[currency]
        auction_type, fixed = self._auction_type, False
        if deal is not None:
            auction_type = deal.at or auction_type
            fixed = auction_type == _FIXED_PRICE and deal_floor(deal, duration_s) > 0
            if deal.at == _FIXED_PRICE and not fixed:
                return Stop(Reason.NO_DEAL, "deal.at is 3, a fixed price, and the deal has no bidfloor")
        ext = imp.ext
        quantity = imp.qty or (ext and ext.qty)
        return Offer(
            line.handle,
            line.source,
            ad,
            markup,
            seat,
            deal.id if deal else None,
            # Under an unknown auction type the bid may be what is paid, so it is priced that way.
            auction_type != _SECOND_PRICE,
            reply_floor * rate,
            reply_floor * rate if fixed else None,
            currency,
            rate,
            reply_floor,
            quantity.multiplier if quantity else 1.0,
            ext.conversion_rate if ext else None,
        )
