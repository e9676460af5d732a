"""A creative compiled for bidding: its facts as sets, and its part of a bid ready to send."""

import math
import re
from typing import Any

from evenbid_service.config.creative import Creative
from evenbid_service.openrtb import markup, names

Slot = tuple[int, int] | str
"""Where an ad can go: a banner's size, or the name of another format."""

_MARKUP_TYPES = {"banner": 1, "video": 2, "audio": 3, "native": 4}
_URL = re.compile(r"""https?://[^\s"'<>\\]+""", re.I)


class Ad:
    """What restrictions are held against. Each set holds every spelling that would name the ad."""

    __slots__ = (
        "apis",
        "attributes",
        "banner_types",
        "bid_fields",
        "bitrates_kbps",
        "bundle",
        "categories",
        "category_lines",
        "cattax",
        "domain_lines",
        "domains",
        "duration_s",
        "format",
        "has_placeholders",
        "id",
        "languages",
        "linear",
        "loads_notice_url",
        "markup",
        "mimes",
        "native",
        "protocol",
        "secure",
        "slot",
        "wants_conversion_url",
    )

    def __init__(self, creative: Creative, campaign_id: str) -> None:
        self.id, self.format, self.native = creative.id, creative.format, creative.native
        self.markup = creative.markup or ""
        self.slot: Slot = self.format
        if self.format == "banner":
            self.slot = (creative.width or 0, creative.height or 0)

        content = self.markup + (self.native.model_dump_json() if self.native else "")
        placeholders = set(markup.PLACEHOLDER.findall(content))
        self.has_placeholders = bool(placeholders)
        self.wants_conversion_url = bool(placeholders & {"CONVERSION_URL", "CONVERSION_URL_ENC"})
        self.loads_notice_url = bool(placeholders & {"CONVERSION_URL", "BILLING_URL"})
        self.secure = not markup.uses_plain_http(content) if creative.secure is None else creative.secure

        # A line is a declared name with its ancestors: blocking any blocks it, allowing any allows it.
        self.domain_lines = tuple(map(_with_parents, creative.adomain))
        hosts = creative.adomain or names.hosts(_URL.findall(content))
        self.domains = frozenset().union(*map(_with_parents, hosts))
        self.category_lines = tuple(_with_prefixes(category) for category in creative.cat)
        self.categories = frozenset().union(*self.category_lines)
        self.cattax = creative.cattax
        self.languages = _with_prefixes(creative.language or "")
        self.bundle = names.bundle_id(creative.bundle or "")

        vast = markup.read_vast(self.markup) if self.markup and self.format != "banner" else None
        self.attributes = frozenset([*creative.attr, *(vast.attributes if vast else ())])
        self.apis = frozenset(creative.apis)
        self.banner_types = frozenset(markup.banner_types(self.markup))
        self.mimes = names.mimes(creative.mimes or (vast.mimes if vast else markup.image_mimes(self.markup)))
        self.duration_s = (creative.duration_s or vast.duration_s or 0.0) if vast else 0.0
        self.protocol = (creative.protocol or vast.protocol) if vast else None
        self.bitrates_kbps = vast.bitrates_kbps if vast else ()
        self.linear = vast.linear if vast else True
        self.bid_fields = self._bid_fields(creative, campaign_id)

    def _bid_fields(self, creative: Creative, campaign_id: str) -> dict[str, Any]:
        language, _, region = (creative.language or "").partition("-")
        plays = self.format in ("video", "audio")
        fields = {
            "mtype": _MARKUP_TYPES[self.format],
            "cid": campaign_id,
            "crid": creative.id,
            "adid": creative.adid,
            "adomain": creative.adomain,
            "bundle": creative.bundle,
            "cat": creative.cat,
            "cattax": creative.cattax if creative.cattax != 1 else None,
            "attr": sorted(self.attributes),
            "apis": creative.apis,
            "language": language.lower(),
            "langb": creative.language if region else None,
            "w": creative.width,
            "h": creative.height,
            "dur": math.ceil(self.duration_s) if plays else None,
            "protocol": self.protocol if plays else None,
        }
        return {key: value for key, value in fields.items() if value}


def _with_parents(host: str) -> frozenset[str]:
    return frozenset().union(*map(names.host_spellings, names.with_parents(host)))


def _with_prefixes(code: str) -> frozenset[str]:
    """`iab7-3` and `iab7`; `en-us` and `en`."""
    parts = code.lower().split("-") if code else []
    return frozenset("-".join(parts[: count + 1]) for count in range(len(parts)))
