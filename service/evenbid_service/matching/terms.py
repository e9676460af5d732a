"""The terms on which one request's impressions are sold, and the offer that a line can make on them."""

import zlib
from dataclasses import dataclass, field
from typing import Generic, NamedTuple

from evenbid_service.exchanges.settings import Exchange
from evenbid_service.matching import native
from evenbid_service.matching.ad import Ad, Slot
from evenbid_service.matching.candidate import CampaignT, Candidate
from evenbid_service.matching.restrictions import Restrictions
from evenbid_service.openrtb.floors import Currencies, applicable_floor, deal_floor
from evenbid_service.openrtb.request import BidRequest, Deal, Imp, Medium, Player
from evenbid_service.reasons import Reason

_FIRST_PRICE, _SECOND_PRICE, _FIXED_PRICE = 1, 2, 3
_AUCTION_TYPES = {None: 0, "first_price": _FIRST_PRICE, "second_price": _SECOND_PRICE}


class Rejection(NamedTuple):
    """Why a line makes no offer: the reason that is counted, and the field or rule behind it."""

    reason: Reason
    rule: str
    creative_id: str | None = None


@dataclass(slots=True)
class Line(Generic[CampaignT]):
    """One source of one campaign, with the creatives that its rules leave it."""

    bit: int
    campaign: CampaignT
    campaign_id: str
    source: int
    seat: str | None
    ads: dict[Slot, list[Ad]]
    sizes: frozenset[Slot]
    deals: frozenset[str]
    open_auction_only: bool
    only_ad: Ad | None = field(init=False)

    def __post_init__(self) -> None:
        ads = [ad for ads in self.ads.values() for ad in ads]
        self.only_ad = ads[0] if len(ads) == 1 else None


Terms = tuple[str | None, bool, float, float | None, str, float, float, float, float | None]
"""The fields of an Offer from `deal_id` on: all that does not depend on the campaign."""


class AuctionTerms(Restrictions):
    """One request from one exchange, to be answered in one currency."""

    __slots__ = ("_currencies", "_currency", "_exchange", "_open_terms", "_open_terms_imp", "_seat")

    def __init__(
        self, request: BidRequest, exchange: Exchange, https_notices: bool, currencies: Currencies
    ) -> None:
        Restrictions.__init__(self, request, https_notices)
        self._currencies = currencies
        self._currency = currencies.for_reply(request.cur)
        self._exchange = exchange
        self._seat = exchange.seat
        self._open_terms_imp: Imp | None = None

    def candidate(
        self, line: Line[CampaignT], imp: Imp, slots: list[Slot], deal: Deal | None
    ) -> Candidate[CampaignT] | Rejection:
        """The offer with the lowest floor of a line that has a creative for one of the slots.

        Creatives that tie take turns, by the request's id.
        """
        request = self._request
        seat = line.seat or self._seat
        if (deal or request.wseat or request.bseat) and (rule := self.broken_by_seat(seat, deal)):
            return Rejection(_reason_for(rule), rule)
        if (only := line.only_ad) is not None:
            return self._candidate_ad(line, only, imp, deal, seat)
        ads = [ad for slot in slots for ad in line.ads.get(slot, ())]
        if len(ads) == 1:
            return self._candidate_ad(line, ads[0], imp, deal, seat)
        found = [self._candidate_ad(line, ad, imp, deal, seat) for ad in ads]
        candidates = [candidate for candidate in found if not isinstance(candidate, Rejection)]
        if not candidates:
            # A creative that fits and is refused tells more than one that doesn't fit.
            return min(
                found, key=lambda stop: isinstance(stop, Rejection) and stop.reason is Reason.NO_CREATIVE
            )
        lowest_cpm = min(candidate.floor_cpm for candidate in candidates)
        candidates = [candidate for candidate in candidates if candidate.floor_cpm == lowest_cpm]
        return candidates[zlib.crc32(f"{request.id}/{imp.id}".encode()) % len(candidates)]

    def _candidate_ad(
        self, line: Line[CampaignT], ad: Ad, imp: Imp, deal: Deal | None, seat: str | None
    ) -> Candidate[CampaignT] | Rejection:
        markup: str | None = ad.markup
        player = None
        medium: Medium
        if ad.format == "banner" and (banner := imp.banner) is not None:
            medium, misfit = banner, (banner.btype or banner.mimes) and self.broken_in_banner(ad, banner)
        elif ad.format == "native" and imp.native is not None:
            if (layout := native.read_layout(imp.native.request)) is None:
                return Rejection(Reason.INVALID_IMPRESSION, "native.request is unreadable")
            markup = native.fill(layout, ad, self)
            medium, misfit = imp.native, None if markup else "request"
        else:
            player = imp.video if ad.format == "video" else imp.audio
            assert player is not None
            if line.sizes and (player.w, player.h) not in line.sizes:
                return Rejection(Reason.NO_MATCH, "match.sizes")
            medium, misfit = player, self.broken_in_player(ad, player)
        if misfit or not markup:
            return Rejection(Reason.NO_CREATIVE, f"{ad.format}.{misfit}", ad.id)
        if rule := self.broken_by_ad(ad, imp, medium, deal):
            return Rejection(_reason_for(rule), rule, ad.id)

        if player is not None or deal is not None:
            terms = self._terms(imp, player, ad.duration_s if player else 0.0, deal)
        elif self._open_terms_imp is imp:
            terms = self._open_terms
        else:
            self._open_terms: Terms | Rejection = self._terms(imp, None, 0.0, None)
            self._open_terms_imp, terms = imp, self._open_terms
        if isinstance(terms, Rejection):
            return terms
        candidate = Candidate(line.campaign, line.source, ad, markup, seat, *terms)
        if imp.ext and (rates := imp.ext.conversion_rates):
            candidate.conversion_rate = rates.get(line.campaign_id, candidate.conversion_rate)
        return candidate

    def _terms(
        self, imp: Imp, player: Player | None, duration_s: float, deal: Deal | None
    ) -> Terms | Rejection:
        request, currencies = self._request, self._currencies
        if (currency := self._currency) is None:
            return Rejection(Reason.NO_CURRENCY_RATE, "cur")
        floor, floor_currency = applicable_floor(imp, player, duration_s, deal)
        if (reply_floor := currencies.least_price(floor, floor_currency, currency)) is None:
            return Rejection(Reason.NO_CURRENCY_RATE, "bidfloorcur")
        rate = currencies.rates[currency]
        floor_cpm, fixed_price_cpm = reply_floor * rate, None
        auction_type = _AUCTION_TYPES[self._exchange.auction] or request.at or _SECOND_PRICE
        if deal is not None:
            auction_type = deal.at or auction_type
            if auction_type == _FIXED_PRICE and deal_floor(deal, duration_s):
                fixed_price_cpm = floor_cpm
            elif deal.at == _FIXED_PRICE:
                return Rejection(Reason.NO_DEAL, "deal.at is 3, a fixed price, and the deal has no bidfloor")
        ext = imp.ext
        quantity = imp.qty or (ext and ext.qty)
        return (
            deal.id if deal else None,
            # Under an unknown auction type the bid may be what is paid, so it is priced that way.
            auction_type != _SECOND_PRICE,
            floor_cpm,
            fixed_price_cpm,
            currency,
            rate,
            reply_floor,
            quantity.multiplier if quantity else 1.0,
            ext.conversion_rate if ext else None,
        )


def _reason_for(rule: str) -> Reason:
    return Reason.NO_DEAL if rule.startswith("deal.") else Reason.BLOCKED
