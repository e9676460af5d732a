"""A creative compiled for bidding: its facts as sets, and for each exchange its part of a bid."""

import re
from typing import Any

from evenbid_service.config.creative import Creative
from evenbid_service.exchanges import requirements, tracking
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.openrtb import context, markup, names
from evenbid_service.openrtb.vast import MediaFile, Vast, read_vast, with_click_tracker

Slot = tuple[int, int] | str
"""Where an ad can go: a banner's size, or the name of another format."""

_URL = re.compile(r"""https?://[^\s"'<>\\]+""", re.I)


class Ad:
    """What restrictions are held against. Each set holds every spelling that would name the ad."""

    def __init__(self, creative: Creative, campaign_id: str) -> None:
        self.creative, self.id, self.format = creative, creative.id, creative.format
        self.campaign_id = campaign_id
        self.markup = creative.markup or ""
        self.slot: Slot = self.format
        if self.format == "banner":
            self.slot = (creative.width or 0, creative.height or 0)
        self.bid_fields = creative.bid_fields(campaign_id)
        self.dsa: dict[str, Any] | None = None
        if dsa := creative.dsa:
            self.dsa = dsa.model_dump(mode="json", exclude_defaults=True) | {"adrender": int(dsa.adrender)}
        self.renditions: dict[str, Rendition] = {}
        self.latest: Rendition | None = None
        """The rendition that was last asked for, which saves most bids a call."""

        content = creative.content
        self.secure = not markup.uses_plain_http(content) if creative.secure is None else creative.secure
        # A line is a declared name with its ancestors: blocking any blocks it, allowing any allows it.
        self.domain_lines = tuple(map(_with_parents, creative.adomain))
        hosts = creative.adomain or names.hosts(_URL.findall(f"{content} {creative.landing_url}"))
        self.domains = frozenset().union(*map(_with_parents, hosts))
        self.category_lines = tuple(_with_broader(category) for category in creative.cat)
        self.categories = frozenset().union(*self.category_lines)
        self.cattax = creative.cattax
        self.languages = _with_broader(creative.language or "")
        self.bundle = names.bundle_id(creative.bundle or "")
        self.attributes = frozenset[int](self.bid_fields.get("attr", ()))
        self.apis = frozenset(creative.apis)
        self.mimes = names.mimes(creative.mimes)
        """Those that are declared, which override what the markup says."""

        self.html = markup.read_html(self.markup if self.format == "banner" else "")
        self.needs_mraid = self.html.uses_mraid and self.apis.isdisjoint(markup.MRAID_APIS)
        """Whether it loads MRAID and declares no version, so that any will do."""
        self.expansions = frozenset(creative.expdir)

        self.vast = vast = read_vast(self.markup) if self.markup and self.format != "banner" else None
        self.files = _files(vast, self.mimes) if vast else ()
        self.duration_s = (creative.duration_s or vast.duration_s or 0.0) if vast else 0.0
        self.protocol = (creative.protocol or vast.protocol) if vast else None

    def rendition(self, exchange: Exchange) -> "Rendition":
        """Made at the exchange's first request, and again if its settings are reloaded."""
        found = self.renditions.get(exchange.id)
        if found is None or found.exchange is not exchange:
            found = self.renditions[exchange.id] = Rendition(self, exchange)
        self.latest = found
        return found


class Rendition:
    """An ad as one exchange wants it."""

    def __init__(self, ad: Ad, exchange: Exchange) -> None:
        creative = ad.creative
        self.ad, self.exchange = ad, exchange
        self.lack = next(requirements.lacks(exchange, ad.format, ad.bid_fields, ad.markup), None)
        """Why the exchange would refuse it, if it would."""
        self.bid_fields: dict[str, Any] = requirements.fitted(exchange, ad.bid_fields)

        self.markup, self.native, self.click_script = ad.markup, creative.native, ""
        adds_billing = exchange.billing_in_markup and markup.BILLING_URL not in creative.content
        if self.native is not None:
            if adds_billing:
                trackers = (*self.native.impression_trackers, markup.BILLING_URL)
                self.native = self.native.model_copy(update={"impression_trackers": trackers})
        elif adds_billing:
            self.markup = tracking.with_billing_url(self.markup, ad.format)
        if ad.format == "banner":
            self.markup, self.click_script = tracking.with_click_macro(self.markup, exchange)
        elif tracker := tracking.click_tracker(creative.content, exchange):
            if self.native is None:
                self.markup = with_click_tracker(self.markup, tracker)
            else:
                trackers = (*self.native.click_trackers, tracker)
                self.native = self.native.model_copy(update={"click_trackers": trackers})

        self.has_placeholders = adds_billing or bool(markup.PLACEHOLDER.search(creative.content))
        self.has_placeholders_in_ext = "${EVENBID_" in str(self.bid_fields.get("ext"))
        self.loads_notice_url = adds_billing or markup.has_notice_url(creative.content)
        self.varies = any(
            (
                ad.apis or ad.needs_mraid or any(file.apis for file in ad.files),
                ad.dsa or ad.languages or self.click_script,
                exchange.native_object_field or exchange.vast_url_field,
            )
        )
        """Whether a bid needs more than its price, ids and URLs filled in."""


def _files(vast: Vast, declared_mimes: set[str]) -> tuple[MediaFile, ...]:
    """A declared type that the document doesn't show, as a wrapper's, is a file of which no more is known."""
    if not declared_mimes:
        return vast.files
    shown = [file for file in vast.files if file.mime in declared_mimes]
    return (*shown, *map(MediaFile, sorted(declared_mimes.difference(vast.mimes))))


def _with_parents(host: str) -> frozenset[str]:
    return frozenset().union(*map(names.host_spellings, names.with_parents(host)))


def _with_broader(code: str) -> frozenset[str]:
    return frozenset(context.with_broader(code.lower()) if code else ())
