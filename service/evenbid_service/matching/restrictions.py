"""The seller's restrictions, held against one ad. Each check gives the field that it breaks, or None.

What a creative does not declare passes a block list and fails an allow list.
"""

from collections.abc import Hashable
from functools import lru_cache
from typing import Any

from evenbid_service.matching.ad import Ad, Rendition
from evenbid_service.openrtb import names
from evenbid_service.openrtb.markup import MRAID_APIS
from evenbid_service.openrtb.request import Banner, BidRequest, Deal, Imp, Medium

_SCRIPT = "application/javascript"
_REMEMBERED_CHARS = 500
_MOST_PLACEMENTS, _MOST_PLACEMENT_CHARS = 4096, 2_000_000
FIT_CHARS = 40
"""What a fit counts as, towards that limit."""


def _spell(entries: tuple[str, ...], spell: names.Speller) -> frozenset[str]:
    return frozenset(spell(entries))


# A publisher sends the same lists with every request.
_remembered = lru_cache(maxsize=1024)(_spell)


Fit = tuple[Rendition, Any, int, str | None]
"""A banner that breaks no restriction, with its campaign, source and seat."""


class Verdicts:
    """What earlier requests showed of each placement. Placements come many times."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self.fields: dict[Hashable, dict[Rendition, str]] = {}
        """The field that each ad breaks, or ""."""
        self.fits: dict[Hashable, dict[int, Fit]] = {}
        """By a line's bit, its only banner for the open auction."""
        self._chars = 0

    def make_room(self, chars: int) -> None:
        """For a new key whose `repr` is this long, or for a fit."""
        if len(self.fields) + len(self.fits) >= _MOST_PLACEMENTS or self._chars > _MOST_PLACEMENT_CHARS:
            self.forget()
        self._chars += chars


class Restrictions:
    """A request's lists. Each is put in one spelling at most once, and only if an ad needs it."""

    __slots__ = ("_https_notices", "_known", "_medium", "_read", "_request", "_verdicts")

    def __init__(self, request: BidRequest, https_notices: bool, verdicts: Verdicts) -> None:
        self._request, self._verdicts = request, verdicts
        self._medium: Medium | None = None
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

    def _placement(self, imp: Imp, medium: Medium) -> Hashable:
        """Every field that `_broken_in_placement` reads must be here."""
        request = self._request
        texts = request.badv, request.bcat, request.acat, request.bapp, request.wlang, request.wlangb
        own = imp.badv, imp.bcat, imp.battr, imp.secure, medium.battr, medium.api
        return texts, own, request.cattax, self._https_notices

    def broken_by_ad(self, rendition: Rendition, imp: Imp, medium: Medium, deal: Deal | None) -> str | None:
        if medium is not self._medium:
            self._medium, placement = medium, self._placement(imp, medium)
            if (known := self._verdicts.fields.get(placement)) is None:
                self._verdicts.make_room(len(repr(placement)))
                known = self._verdicts.fields[placement] = {}
            self._known = known
        if (field := self._known.get(rendition)) is None:
            field = self._known[rendition] = self._broken_in_placement(rendition, imp, medium) or ""
        if not field and deal is not None and deal.wadomain and self.spelt(deal.wadomain):
            allowed, lines = self.spelt(deal.wadomain, names.hosts), rendition.ad.domain_lines
            if not lines or any(map(allowed.isdisjoint, lines)):
                return "deal.wadomain"
        return field or None

    def _broken_in_placement(self, rendition: Rendition, imp: Imp, medium: Medium) -> str | None:
        request, ad = self._request, rendition.ad
        if imp.secure and (not ad.secure or (rendition.loads_notice_url and not self._https_notices)):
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
        if ad.needs_mraid and MRAID_APIS.isdisjoint(medium.api):
            return "api"
        if ad.bundle and ad.bundle in self.spelt(request.bapp, names.bundle_ids):
            return "bapp"
        if request.wlang and not self._allows_one_of(request.wlang, ad.languages):
            return "wlang"
        if request.wlangb and not self._allows_one_of(request.wlangb, ad.languages):
            return "wlangb"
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
        if banner.btype and not ad.html.banner_types.isdisjoint(banner.btype):
            return "btype"
        if banner.expdir and not ad.expansions.issubset(banner.expdir):
            return "expdir"
        if banner.mimes and (allowed := self.spelt(banner.mimes, names.mimes)) and not _shows(ad, allowed):
            return "mimes"
        return None


def _shows(ad: Ad, allowed: frozenset[str]) -> bool:
    """A slot that takes HTML takes the images and scripts in it. Any other must list them."""
    if names.mime_is_allowed("text/html", allowed):
        return all(
            m.startswith("image/") or m == _SCRIPT or names.mime_is_allowed(m, allowed) for m in ad.mimes
        )
    if ad.mimes:
        return all(names.mime_is_allowed(mime, allowed) for mime in ad.mimes)
    if ad.html.is_scripted and not names.mime_is_allowed(_SCRIPT, allowed):
        return False
    if not names.allows_images(allowed):
        return not ad.html.has_image or names.mime_is_allowed(_SCRIPT, allowed)
    return all(names.mime_is_allowed(mime, allowed) for mime in ad.html.image_mimes)
