"""What a VAST or DAAST document says about itself."""

import re
from dataclasses import dataclass
from math import inf
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from evenbid_service.openrtb import names
from evenbid_service.openrtb.markup import FLASH_ATTRIBUTE, SKIPPABLE_ATTRIBUTE, has_notice_url

_NOT_MARKUP = re.compile(r"<!\[CDATA\[.*?\]\]>|<!--.*?-->", re.S)
_CLOCK_TIME = re.compile(r"(\d{1,2}):(\d\d):(\d\d(?:\.\d+)?)")
_AMOUNT = re.compile(r"[0-9]{1,9}(?:\.[0-9]{1,9})?")
_PLACES_FOR_A_TRACKER = (r"<(\w+:|)Impression\b", r"<(\w+:|)Creatives\b", r"</(\w+:|)(?:InLine|Wrapper)\b")
_FLASH = "application/x-shockwave-flash"

# AdCOM 1.0's Creative Subtypes (inline, wrapper), Delivery Methods, API Frameworks, Companion Types.
_PROTOCOLS = {
    ("VAST", "1.0"): (1, 4),
    ("VAST", "2.0"): (2, 5),
    ("VAST", "3.0"): (3, 6),
    ("VAST", "4.0"): (7, 8),
    ("DAAST", "1.0"): (9, 10),
    ("VAST", "4.1"): (11, 12),
    ("VAST", "4.2"): (13, 14),
    ("VAST", "4.3"): (15, 16),
}
DELIVERIES = frozenset({1, 2, 3})
_DELIVERIES_BY_NAME = {"streaming": frozenset({1}), "progressive": frozenset({2, 3})}
"""A progressive file can also be downloaded whole."""
_VPAID_1, _VPAID_2, _SIMID_1_0, _SIMID_1_1 = 1, 2, 8, 9
_COMPANION_TYPES = {"StaticResource": 1, "HTMLResource": 2, "IFrameResource": 3}


@dataclass(frozen=True, slots=True)
class MediaFile:
    """One form of an ad, of which a player picks one. The defaults, for what is not stated, bar no player."""

    mime: str
    url: str = ""
    least_kbps: float = 0.0
    most_kbps: float = inf
    width: float = 0.0
    height: float = 0.0
    deliveries: frozenset[int] = DELIVERIES
    apis: frozenset[int] = frozenset()
    """It needs any one of these."""


@dataclass(frozen=True, slots=True)
class Companion:
    """A banner that is shown beside a video or audio ad."""

    width: float
    height: float
    types: frozenset[int]


@dataclass(frozen=True, slots=True)
class Vast:
    """The facts in a document. A wrapper tells little beyond its protocol."""

    protocol: int | None
    duration_s: float | None
    files: tuple[MediaFile, ...]
    linear: bool
    attributes: tuple[int, ...]
    skip_offset_s: float | None
    required_companions: tuple[Companion, ...]
    """The player must be able to show one of these, or with `needs_all_companions` all of them."""
    needs_all_companions: bool

    @property
    def mimes(self) -> tuple[str, ...]:
        return tuple(file.mime for file in self.files)


def read_vast(text: str) -> Vast:
    """Raises ValueError, with the fix."""
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise ValueError(f"markup is not well-formed XML ({error}); give a VAST document") from None
    if has_notice_url(_NOT_MARKUP.sub("", text)):
        raise ValueError(
            "a notice URL holds &, which would break the XML; put its placeholder in <![CDATA[ ]]>"
        )
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    codes = _PROTOCOLS.get((root.tag, ".".join([*root.get("version", "").split("."), "0"][:2])))
    duration_s = _duration_s(root)
    files = tuple(_media_files(root))
    offsets = [linear.attrib["skipoffset"] for linear in root.iter("Linear") if "skipoffset" in linear.attrib]
    attributes = [SKIPPABLE_ATTRIBUTE] if offsets else []
    if files and all(file.mime == _FLASH for file in files):
        attributes.append(FLASH_ATTRIBUTE)
    required = [group for group in root.iter("CompanionAds") if group.get("required") in ("all", "any")]
    return Vast(
        protocol=codes[root.find(".//Wrapper") is not None] if codes else None,
        duration_s=duration_s,
        files=files,
        linear=root.find(".//Linear") is not None or root.find(".//NonLinearAds") is None,
        attributes=tuple(attributes),
        skip_offset_s=_offset_s(offsets[0], duration_s) if offsets else None,
        required_companions=tuple(_companion(each) for group in required for each in group.iter("Companion")),
        needs_all_companions=any(group.get("required") == "all" for group in required),
    )


def with_impression_tracker(text: str, url: str) -> str:
    """The document with one more `Impression`, where the schema wants it. Unchanged if it holds no ad."""
    tags = _NOT_MARKUP.sub(lambda found: " " * len(found[0]), text)
    for place in _PLACES_FOR_A_TRACKER:
        if found := re.search(place, tags):
            tag = f"{found[1]}Impression"
            return f"{text[: found.start()]}<{tag}><![CDATA[{url}]]></{tag}>{text[found.start() :]}"
    return text


def with_click_tracker(text: str, url: str) -> str:
    """The document with a `ClickTracking` after each `ClickThrough`."""
    tags = _NOT_MARKUP.sub(lambda found: " " * len(found[0]), text)
    for found in reversed(list(re.finditer(r"</(\w+:|)ClickThrough\s*>", tags))):
        tag = f"{found[1]}ClickTracking"
        text = f"{text[: found.end()]}<{tag}><![CDATA[{url}]]></{tag}>{text[found.end() :]}"
    return text


def _amount(text: str | None) -> float:
    return float(text) if text and _AMOUNT.fullmatch(text.strip()) else 0.0


def _clock_s(text: str | None) -> float | None:
    time = _CLOCK_TIME.fullmatch((text or "").strip())
    return int(time[1]) * 3600 + int(time[2]) * 60 + float(time[3]) if time else None


def _offset_s(text: str, duration_s: float | None) -> float | None:
    if text.endswith("%"):
        return duration_s and duration_s * _amount(text[:-1]) / 100
    return _clock_s(text)


def _duration_s(root: Element) -> float | None:
    """Ads in a sequence all play. Of others, the player picks one."""

    def longest_s(within: Element) -> float:
        return max((_clock_s(each.text) or 0.0 for each in within.iter("Duration")), default=0.0)

    in_sequence_s = sum(longest_s(ad) for ad in root.iter("Ad") if ad.get("sequence"))
    return max(in_sequence_s, longest_s(root)) or None


def _media_files(root: Element) -> list[MediaFile]:
    """A non-linear ad's images count as its files."""
    files = [_media_file(file, file.get("type"), file.text) for file in root.iter("MediaFile")]
    if root.find(".//Linear") is None:
        for overlay in root.iter("NonLinear"):
            resources = overlay.iter("StaticResource")
            files += [_media_file(overlay, each.get("creativeType"), each.text) for each in resources]
    return [file for file in files if file.mime]


def _media_file(element: Element, stated_type: str | None, url: str | None) -> MediaFile:
    mime = min(names.mimes([(stated_type or "").partition(";")[0]]), default="")
    kbps, apis = _amount(element.get("bitrate")), set[int]()
    framework = element.get("apiFramework", "").strip().upper()
    if framework == "VPAID":
        # VPAID 1 has no JavaScript form.
        apis = {_VPAID_1, _VPAID_2} if mime == _FLASH else {_VPAID_2}
    elif framework == "SIMID":
        apis = {_SIMID_1_0, _SIMID_1_1}
    return MediaFile(
        mime=mime,
        url=(url or "").strip(),
        least_kbps=_amount(element.get("minBitrate")) or kbps,
        most_kbps=_amount(element.get("maxBitrate")) or kbps or inf,
        width=_amount(element.get("width")),
        height=_amount(element.get("height")),
        deliveries=_DELIVERIES_BY_NAME.get(element.get("delivery", "").strip().lower(), DELIVERIES),
        apis=frozenset(apis),
    )


def _companion(element: Element) -> Companion:
    types = frozenset(_COMPANION_TYPES[part.tag] for part in element if part.tag in _COMPANION_TYPES)
    return Companion(_amount(element.get("width")), _amount(element.get("height")), types)
