"""The terms on which one request's impressions are sold, and the offer that a line can make on them."""

import zlib
from dataclasses import dataclass, field
from typing import Generic, NamedTuple

from evenbid_service.exchanges import google
from evenbid_service.exchanges.requirements import seat_lack
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.matching import native
from evenbid_service.matching.ad import Ad, Slot
from evenbid_service.matching.candidate import CampaignT, Candidate
from evenbid_service.matching.players import broken_in_player
from evenbid_service.matching.restrictions import Fit, Restrictions, Verdicts
from evenbid_service.openrtb import dsa, names
from evenbid_service.openrtb.floors import Currencies, applicable_floor, deal_floor
from evenbid_service.openrtb.quantity import multiplier_of
from evenbid_service.openrtb.request import BidRequest, Deal, Imp, Medium, Player
from evenbid_service.reasons import Reason

_FIRST_PRICE, _SECOND_PRICE, _FIXED_PRICE = 1, 2, 3
_FORMATS = ("banner", "video", "native", "audio")
"""In the order in which an exchange that ignores `mtype` looks for an impression's format."""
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


Terms = tuple[str | None, bool, float, float | None, str, float, float, float, float | None, str]
"""The fields of a Candidate from `deal_id` on: all that does not depend on the campaign."""


class AuctionTerms(Restrictions):
    """One request from one exchange, to be answered in one currency."""

    __slots__ = (
        "_currencies",
        "_currency",
        "_dsa",
        "_exchange",
        "_excluded",
        "_has_rules",
        "_open_terms",
        "_open_terms_imp",
        "_seat",
    )

    def __init__(
        self,
        request: BidRequest,
        exchange: Exchange,
        https_notices: bool,
        currencies: Currencies,
        verdicts: Verdicts,
    ) -> None:
        Restrictions.__init__(self, request, https_notices, verdicts)
        self._currencies = currencies
        self._currency = currencies.for_reply(request.cur)
        self._exchange = exchange
        self._seat = exchange.seat
        self._has_rules = exchange.has_request_rules
        if self._has_rules:
            self._excluded: dict[str, set[str]] = {}
        self._dsa = dsa.required_terms(request) if request.regs else None
        self._open_terms_imp: Imp | None = None

    def known_fits(self, imp: Imp, slots: list[Slot]) -> tuple[dict[int, Fit], Terms] | None:
        """The banners that `candidate` has passed for this placement before, and the terms that they share.

        None unless it is an open auction of a banner alone, with no rule that changes between requests.
        """
        if (banner := imp.banner) is None or imp.video or imp.audio or imp.native or imp.pmp is not None:
            return None
        if self._has_rules or self._dsa is not None or (imp.ext and imp.ext.conversion_rates):
            return None
        self._open_terms = terms = self._terms(imp, None, 0.0, None)
        self._open_terms_imp = imp
        if isinstance(terms, Rejection):
            return None
        request, placement = self._request, self._placement(imp, banner)
        seats = request.wseat, request.bseat, self._exchange.id
        key = placement, seats, banner.mimes, banner.btype, banner.expdir, *slots
        if (fits := self._verdicts.fits.get(key)) is None:
            if placement not in self._verdicts.fields:
                return None  # It may never come again.
            self._verdicts.make_room(len(repr(key)))
            fits = self._verdicts.fits[key] = {}
        return fits, terms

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
        cheapest = [candidate for candidate in candidates if candidate.floor_cpm == lowest_cpm]
        chosen = cheapest[zlib.crc32(f"{request.id}/{imp.id}".encode()) % len(cheapest)]
        if imp.video or imp.audio:
            others = [candidate for candidate in candidates if candidate is not chosen]
            chosen.alternatives = tuple(sorted(others, key=lambda candidate: candidate.floor_cpm))
        return chosen

    def _candidate_ad(
        self, line: Line[CampaignT], ad: Ad, imp: Imp, deal: Deal | None, seat: str | None
    ) -> Candidate[CampaignT] | Rejection:
        rendition = ad.latest
        if rendition is None or rendition.exchange is not self._exchange:
            rendition = ad.rendition(self._exchange)
        markup: str | None = rendition.markup
        player = None
        medium: Medium
        if ad.format == "banner" and (banner := imp.banner) is not None:
            is_restricted = banner.btype or banner.mimes or banner.expdir
            medium, misfit = banner, self.broken_in_banner(ad, banner) if is_restricted else None
        elif ad.format == "native" and imp.native is not None:
            if (layout := native.read_layout(imp.native.request)) is None:
                return Rejection(Reason.INVALID_IMPRESSION, "native.request is unreadable")
            markup = native.fill_request(imp.native, layout, rendition)
            medium, misfit = imp.native, None if markup else "request"
        else:
            player = imp.video if ad.format == "video" else imp.audio
            assert player is not None
            if line.sizes and (player.w, player.h) not in line.sizes:
                return Rejection(Reason.NO_MATCH, "match.sizes")
            medium, misfit = player, broken_in_player(ad, player, self.spelt(player.mimes, names.mimes))
        if misfit or not markup:
            return Rejection(Reason.NO_CREATIVE, f"{ad.format}.{misfit}", ad.id)
        if rule := self.broken_by_ad(rendition, imp, medium, deal):
            return Rejection(_reason_for(rule), rule, ad.id)
        if rendition.lack:
            return Rejection(Reason.EXCHANGE_RULE, rendition.lack, ad.id)
        if self._dsa is not None and (rule := dsa.conflict(self._dsa, ad.dsa)):
            return Rejection(Reason.NO_DSA, rule, ad.id)

        if player is not None or deal is not None:
            terms = self._terms(imp, player, ad.duration_s if player else 0.0, deal)
        elif self._open_terms_imp is imp:
            terms = self._open_terms
        else:
            self._open_terms = self._terms(imp, None, 0.0, None)
            self._open_terms_imp, terms = imp, self._open_terms
        if isinstance(terms, Rejection):
            return terms
        candidate = Candidate(line.campaign, line.source, ad, markup, seat, *terms)
        if imp.ext and (rates := imp.ext.conversion_rates):
            candidate.conversion_rate = rates.get(line.campaign_id, candidate.conversion_rate)
        if deal is not None and deal.id in line.deals and candidate.floor_cpm and _is_guaranteed(deal):
            # Nobody competes for it, so its floor is its price.
            candidate.is_guaranteed, candidate.fixed_price_cpm = True, candidate.floor_cpm
        return self._under_exchange_rules(candidate, imp, deal) if self._has_rules else candidate

    def _under_exchange_rules(
        self, candidate: Candidate[CampaignT], imp: Imp, deal: Deal | None
    ) -> Candidate[CampaignT] | Rejection:
        exchange, ad = self._exchange, candidate.creative
        if rule := seat_lack(exchange, candidate.seat):
            return Rejection(Reason.EXCHANGE_RULE, rule)
        if exchange.first_format_only and ad.format != next(name for name in _FORMATS if getattr(imp, name)):
            return Rejection(Reason.EXCHANGE_RULE, "first_format_only", ad.id)
        if exchange.has_google_extensions:
            if (excluded := self._excluded.get(imp.id)) is None:
                excluded = self._excluded[imp.id] = google.excluded_creatives(imp)
            if ad.id in excluded:
                return Rejection(Reason.CREATIVE_EXCLUDED, "ext.excluded_creatives", ad.id)
            if (billing_id := google.billing_id(exchange.billing_ids, imp, deal)) is None:
                return Rejection(Reason.NO_BILLING_ID, "ext.billing_id lists none of billing_ids")
            candidate.billing_id = billing_id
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
        if (quantity := multiplier_of(request, imp)) is None:
            return Rejection(Reason.INVALID_IMPRESSION, "dooh.impmultiply is not a positive number")
        multiplier, macro = quantity
        if macro and self._exchange.multiplier_macro is not None:
            macro = self._exchange.multiplier_macro
        return (
            deal.id if deal else None,
            # Under an unknown auction type the bid may be what is paid, so it is priced that way.
            auction_type != _SECOND_PRICE,
            floor_cpm,
            fixed_price_cpm,
            currency,
            rate,
            reply_floor,
            multiplier,
            imp.ext.conversion_rate if imp.ext else None,
            macro,
        )


def _is_guaranteed(deal: Deal) -> bool:
    return bool(deal.guar or (deal.ext and deal.ext.guaranteed))


def _reason_for(rule: str) -> Reason:
    return Reason.NO_DEAL if rule.startswith("deal.") else Reason.BLOCKED
