"""The seller's restrictions, held against one ad. Each check gives the field that it breaks, or None.

What a creative does not declare passes a block list and fails an allow list.
"""

import math
from functools import lru_cache

from evenbid_service.matching.ad import Ad
from evenbid_service.openrtb import names
from evenbid_service.openrtb.markup import SKIPPABLE_ATTRIBUTE
from evenbid_service.openrtb.request import Banner, BidRequest, Deal, Imp, Medium, Player

_LINEAR, _NON_LINEAR = 1, 2
_REMEMBERED_CHARS = 500


def _spell(entries: tuple[str, ...], spell: names.Speller) -> frozenset[str]:
    return frozenset(spell(entries))


# A publisher sends the same lists with every request.
_remembered = lru_cache(maxsize=1024)(_spell)


class Restrictions:
    """A request's lists. Each is put in one spelling at most once, and only if an ad needs it."""

    __slots__ = ("_https_notices", "_read", "_request")

    def __init__(self, request: BidRequest, https_notices: bool) -> None:
        self._request = request
        self._https_notices = https_notices
        self._read: dict[tuple[int, names.Speller], tuple[tuple[str, ...], frozenset[str]]] = {}

    def spelt(self, entries: tuple[str, ...], spell: names.Speller = names.words) -> frozenset[str]:
        # An id costs nothing to hash, and stays the tuple's own while the entry keeps the tuple alive.
        found = self._read.get(key := (id(entries), spell))
        if found is None:
            is_short = len(",".join(entries)) <= _REMEMBERED_CHARS
            found = self._read[key] = entries, (_remembered if is_short else _spell)(entries, spell)
        return found[1]

    def _allows_one_of(self, entries: tuple[str, ...], spellings: frozenset[str]) -> bool:
        allowed = self.spelt(entries)
        return not allowed or not allowed.isdisjoint(spellings)

    def broken_by_seat(self, seat: str | None, deal: Deal | None) -> str | None:
        seat = seat.lower() if seat else None
        if deal is not None:
            for entries in (deal.wseat, deal.wseats):
                if entries and (allowed := self.spelt(entries, names.seats)) and seat not in allowed:
                    return "deal.wseat"
        request = self._request
        if request.wseat and (allowed := self.spelt(request.wseat, names.seats)) and seat not in allowed:
            return "wseat"
        if request.bseat and seat in self.spelt(request.bseat, names.seats):
            return "bseat"
        return None

    def broken_by_ad(self, ad: Ad, imp: Imp, medium: Medium, deal: Deal | None) -> str | None:
        request = self._request
        if imp.secure and (not ad.secure or (ad.loads_notice_url and not self._https_notices)):
            return "secure"
        if request.badv and not ad.domains.isdisjoint(self.spelt(request.badv, names.hosts)):
            return "badv"
        if imp.badv and not ad.domains.isdisjoint(self.spelt(imp.badv, names.hosts)):
            return "badv"
        if (ad.categories or request.acat) and (field := self._broken_by_categories(ad, imp)):
            return field
        if ad.attributes and not (
            ad.attributes.isdisjoint(medium.battr) and ad.attributes.isdisjoint(imp.battr)
        ):
            return "battr"
        if ad.apis and not ad.apis.issubset(medium.api):
            return "api"
        if ad.bundle and ad.bundle in self.spelt(request.bapp, names.bundle_ids):
            return "bapp"
        if request.wlang and not self._allows_one_of(request.wlang, ad.languages):
            return "wlang"
        if request.wlangb and not self._allows_one_of(request.wlangb, ad.languages):
            return "wlangb"
        if deal is not None and deal.wadomain and self.spelt(deal.wadomain):
            allowed = self.spelt(deal.wadomain, names.hosts)
            if not ad.domain_lines or any(map(allowed.isdisjoint, ad.domain_lines)):
                return "deal.wadomain"
        return None

    def _broken_by_categories(self, ad: Ad, imp: Imp) -> str | None:
        request = self._request
        # Codes of one taxonomy say nothing of another's, so a list in another can't be shown to be kept.
        comparable = (request.cattax or 1) == ad.cattax
        for entries in (request.bcat, imp.bcat):
            if entries and ad.categories and (blocked := self.spelt(entries)):
                if not comparable:
                    return "cattax"
                if not blocked.isdisjoint(ad.categories):
                    return "bcat"
        if request.acat and (allowed := self.spelt(request.acat)):
            if ad.categories and not comparable:
                return "cattax"
            if not ad.categories or any(map(allowed.isdisjoint, ad.category_lines)):
                return "acat"
        return None

    def broken_in_banner(self, ad: Ad, banner: Banner) -> str | None:
        if banner.btype and not ad.banner_types.isdisjoint(banner.btype):
            return "btype"
        if banner.mimes and ad.mimes:
            allowed = self.spelt(banner.mimes, names.mimes)
            if allowed and not all(names.mime_is_allowed(mime, allowed) for mime in ad.mimes):
                return "mimes"
        return None

    def broken_in_player(self, ad: Ad, player: Player) -> str | None:
        # The player chooses among the ad's files, so one that it can play is enough.
        allowed = self.spelt(player.mimes, names.mimes)
        if allowed and not any(names.mime_is_allowed(mime, allowed) for mime in ad.mimes):
            return "mimes"
        if ad.duration_s < player.minduration:
            return "minduration"
        if 0 < player.maxduration < math.ceil(ad.duration_s):
            return "maxduration"
        if 0 < player.poddur < math.ceil(ad.duration_s):
            return "poddur"
        if player.rqddurs and ad.duration_s not in player.rqddurs:
            return "rqddurs"
        if (protocols := player.protocols or player.protocol) and ad.protocol not in protocols:
            return "protocols"
        if player.linearity == (_NON_LINEAR if ad.linear else _LINEAR):
            return "linearity"
        if player.skip == 0 and SKIPPABLE_ATTRIBUTE in ad.attributes:
            return "skip"
        most_kbps = player.maxbitrate if player.maxbitrate > 0 else math.inf
        if ad.bitrates_kbps and not any(player.minbitrate <= kbps <= most_kbps for kbps in ad.bitrates_kbps):
            return "minbitrate or maxbitrate"
        return None
