"""What a banner's HTML says about itself, and the placeholders that any markup may hold."""

import re
from dataclasses import dataclass

PLACEHOLDER = re.compile(r"\$\{EVENBID_(\w*)\}")
PLACEHOLDER_NAMES = ("BILLING_URL", "CLICK_URL", "CLICK_URL_ENC", "CONVERSION_URL", "CONVERSION_URL_ENC")
BILLING_URL, CLICK_URL = "${EVENBID_BILLING_URL}", "${EVENBID_CLICK_URL}"

_XML_NAME = re.compile(
    r"""(?:xmlns(?::[\w.-]+)?|schemaLocation)\s*=\s*(?:"[^"]*"|'[^']*')|<!DOCTYPE[^>]*>""", re.I
)
_PLAIN_HTTP = re.compile(r"http:\\?/\\?/", re.I)
_IMAGE_FILE = re.compile(
    r"\.(png|gif|jpe?g|webp|avif|svg)(?=[\"'?#)\s>]|$)|data:image/(png|gif|jpe?g|webp|avif|svg)", re.I
)
_IMAGE_SUBTYPES = {"jpg": "jpeg", "svg": "svg+xml"}
_TRACKING_PIXEL = re.compile(
    r"""<img\b[^<>]*\b(?:width\s*[=:]\s*["']?[01](?:px)?(?![\w.%])|display\s*:\s*none)[^<>]*>"""
)
_LINK = re.compile(r"<a\b[^<>]*>")
_PLAYER = re.compile(r"<(audio|video)\b([^<>]*)")
_MRAID = re.compile(r"""src\s*=\s*["']?[^\s"'<>]*\bmraid\.js""")
_FLASH = re.compile(r"\.swf\b|x-shockwave-flash")

# Codes from AdCOM 1.0: Creative Attributes and API Frameworks. Banner types are OpenRTB's own.
SKIPPABLE_ATTRIBUTE, FLASH_ATTRIBUTE = 16, 17
_PLAYER_ATTRIBUTES = {("audio", True): 1, ("audio", False): 2, ("video", True): 6, ("video", False): 7}
MRAID_APIS = frozenset({3, 5, 6})
XHTML_BANNER, JAVASCRIPT_BANNER, IFRAME_BANNER = 2, 3, 4


def check_placeholders(text: str) -> str:
    for name in PLACEHOLDER.findall(text):
        if name not in PLACEHOLDER_NAMES:
            known = ", ".join(f"${{EVENBID_{known}}}" for known in PLACEHOLDER_NAMES)
            raise ValueError(f"${{EVENBID_{name}}} is not a placeholder; use one of {known}")
    return text


def has_notice_url(text: str) -> bool:
    """Whether it holds the billing or the conversion URL unencoded, for the page to load."""
    return BILLING_URL in text or "${EVENBID_CONVERSION_URL}" in text


def uses_plain_http(text: str) -> bool:
    """Whether any URL is `http://`. XML namespaces are names, and are never fetched."""
    return _PLAIN_HTTP.search(_XML_NAME.sub("", text)) is not None


def image_mimes(text: str) -> set[str]:
    """The types of the images that the text names by their file endings, or holds as data URLs."""
    subtypes = {(ending or embedded).lower() for ending, embedded in _IMAGE_FILE.findall(text)}
    return {f"image/{_IMAGE_SUBTYPES.get(subtype, subtype)}" for subtype in subtypes}


@dataclass(frozen=True, slots=True)
class Html:
    """The facts in a banner's markup. Tracking pixels and links' targets are not shown, so don't count."""

    banner_types: frozenset[int]
    """The codes by which `banner.btype` would block it."""
    has_image: bool
    image_mimes: frozenset[str]
    attributes: frozenset[int]
    uses_mraid: bool

    @property
    def is_scripted(self) -> bool:
        return not self.banner_types.isdisjoint((JAVASCRIPT_BANNER, IFRAME_BANNER))


def read_html(text: str) -> Html:
    shown = _LINK.sub("", _TRACKING_PIXEL.sub("", text.lower()))
    tags = (("<script", JAVASCRIPT_BANNER), ("<iframe", IFRAME_BANNER), ("<img", XHTML_BANNER))
    attributes = {_PLAYER_ATTRIBUTES[tag, "autoplay" in rest] for tag, rest in _PLAYER.findall(shown)}
    if _FLASH.search(shown):
        attributes.add(FLASH_ATTRIBUTE)
    return Html(
        banner_types=frozenset({code for tag, code in tags if tag in shown} or {XHTML_BANNER}),
        has_image="<img" in shown,
        image_mimes=frozenset(image_mimes(shown)),
        attributes=frozenset(attributes),
        uses_mraid=_MRAID.search(shown) is not None,
    )
