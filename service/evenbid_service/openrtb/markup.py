"""What a creative's markup says about itself, and the placeholders that it may hold."""

import re
from dataclasses import dataclass
from xml.etree import ElementTree

PLACEHOLDER = re.compile(r"\$\{EVENBID_(\w*)\}")
PLACEHOLDER_NAMES = ("BILLING_URL", "CONVERSION_URL", "CONVERSION_URL_ENC")

_XML_NAME = re.compile(
    r"""(?:xmlns(?::[\w.-]+)?|schemaLocation)\s*=\s*(?:"[^"]*"|'[^']*')|<!DOCTYPE[^>]*>""", re.I
)
_PLAIN_HTTP = re.compile(r"http:\\?/\\?/", re.I)
_IMAGE_FILE = re.compile(r"\.(png|gif|jpe?g|webp|svg)(?=[\"'?#)\s>]|$)", re.I)
_IMAGE_SUBTYPES = {"jpg": "jpeg", "svg": "svg+xml"}
_CDATA = re.compile(r"<!\[CDATA\[.*?\]\]>", re.S)
_CLOCK_TIME = re.compile(r"(\d{1,2}):(\d\d):(\d\d(?:\.\d+)?)")

# Codes from AdCOM 1.0: Creative Subtypes (inline, wrapper) and Creative Attributes.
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
SKIPPABLE_ATTRIBUTE = 16
_XHTML_BANNER, _JAVASCRIPT, _IFRAME = 2, 3, 4


def check_placeholders(text: str) -> str:
    for name in PLACEHOLDER.findall(text):
        if name not in PLACEHOLDER_NAMES:
            known = ", ".join(f"${{EVENBID_{known}}}" for known in PLACEHOLDER_NAMES)
            raise ValueError(f"${{EVENBID_{name}}} is not a placeholder; use one of {known}")
    return text


def uses_plain_http(text: str) -> bool:
    """Whether any URL is `http://`. XML namespaces are names, and are never fetched."""
    return _PLAIN_HTTP.search(_XML_NAME.sub("", text)) is not None


def image_mimes(text: str) -> set[str]:
    """The types of the image files that the text names."""
    endings = {ending.lower() for ending in _IMAGE_FILE.findall(text)}
    return {f"image/{_IMAGE_SUBTYPES.get(ending, ending)}" for ending in endings}


def banner_types(html: str) -> set[int]:
    """The codes by which `banner.btype` would block this markup."""
    html = html.lower()
    found = {code for tag, code in (("<script", _JAVASCRIPT), ("<iframe", _IFRAME)) if tag in html}
    return found if found and "<img" not in html else found | {_XHTML_BANNER}


@dataclass(frozen=True, slots=True)
class Vast:
    """The facts in a VAST or DAAST document. A wrapper tells little beyond its protocol."""

    protocol: int | None
    duration_s: float | None
    mimes: tuple[str, ...]
    bitrates_kbps: tuple[int, ...]
    linear: bool
    attributes: tuple[int, ...]


def read_vast(text: str) -> Vast:
    try:
        root = ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise ValueError(f"markup is not well-formed XML ({error}); give a VAST document") from None
    if {"BILLING_URL", "CONVERSION_URL"} & set(PLACEHOLDER.findall(_CDATA.sub("", text))):
        raise ValueError(
            "a notice URL holds &, which would break the XML; put its placeholder in <![CDATA[ ]]>"
        )
    by_tag: dict[str, list[ElementTree.Element]] = {}
    for element in root.iter():
        by_tag.setdefault(element.tag.rpartition("}")[2], []).append(element)
    version = ".".join([*root.get("version", "").split("."), "0"][:2])
    codes = _PROTOCOLS.get((root.tag.rpartition("}")[2], version))
    times = [_CLOCK_TIME.fullmatch((element.text or "").strip()) for element in by_tag.get("Duration", ())]
    durations_s = [int(time[1]) * 3600 + int(time[2]) * 60 + float(time[3]) for time in times if time]
    files = by_tag.get("MediaFile", [])
    skippable = any("skipoffset" in element.attrib for element in by_tag.get("Linear", ()))
    return Vast(
        protocol=codes["Wrapper" in by_tag] if codes else None,
        duration_s=max(durations_s, default=None),
        mimes=tuple(file.attrib["type"] for file in files if file.get("type")),
        bitrates_kbps=tuple(
            int(file.attrib["bitrate"]) for file in files if file.get("bitrate", "").isdecimal()
        ),
        linear="Linear" in by_tag or "NonLinearAds" not in by_tag,
        attributes=(SKIPPABLE_ATTRIBUTE,) if skippable else (),
    )
