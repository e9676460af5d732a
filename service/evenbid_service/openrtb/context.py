"""One spelling for each place, system, language and category that a request or a rule may name."""

import re
import unicodedata

from evenbid_service.openrtb import names

_REGION = re.compile(r"([A-Za-z]{2,3})-(.+)", re.DOTALL)
_ZIP_PLUS_4 = re.compile(r"([0-9]{5})[0-9]{4}")
_TWO_PART_POSTCODE = re.compile(r"([A-Z]{1,2}[0-9][A-Z0-9]?)[0-9][A-Z][A-Z0-9]")
"""Britain's and Canada's, written with no space."""
_ID_IN_STORE_URL = re.compile(
    r"(?:/id(?=[0-9])|[?&](?:id|asin|p)=|/(?:dp|product)/|roku\.com/(?:[\w-]+/)?details/)([\w.-]+)",
    re.IGNORECASE,
)
# In this order, as one system's name often holds another's: Android is a Linux, and iOS is "like Mac OS X".
_SYSTEMS = {
    "xbox": r"xbox",
    "playstation": r"playstation|^ps[345]",
    "roku": r"roku",
    "fireos": r"fire ?(?:os|tv)|(?-i:; AFT[A-Z])",
    "tvos": r"tvos|apple ?tv",
    "tizen": r"tizen",
    "webos": r"web[o0]s|netcast",
    "vidaa": r"vidaa",
    "smartcast": r"smartcast|vizio",
    "kaios": r"kaios",
    "harmonyos": r"harmony",
    "windows": r"windows|^win(?:\b|[0-9])",
    "android": r"android",
    "ios": r"\bios(?![a-z])|iphone|ipad|ipod",
    "chromeos": r"chrom(?:e|ium) ?os|\bcros\b",
    "macos": r"mac ?os|^mac\b|macintosh|\bos ?x\b",
    "linux": r"linux|ubuntu|fedora|debian",
}
_SYSTEM_PATTERNS = [(name, re.compile(pattern, re.IGNORECASE)) for name, pattern in _SYSTEMS.items()]


def plain(text: str) -> str:
    """Letters and digits alone, with no case or accents: "São Paulo" is "saopaulo"."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", text.casefold())))


def region_code(text: str) -> str:
    """`us-ca` where the text names its country, else `ca`."""
    if (found := _REGION.fullmatch(text.strip())) and (codes := names.country_spellings(found[1])):
        return f"{codes[1].lower()}-{plain(found[2])}"
    return plain(text)


def region_spellings(country: str, region: str) -> tuple[str, ...]:
    """With its country and without."""
    code = region_code(region)
    if "-" not in code and (codes := names.country_spellings(country)):
        code = f"{codes[1].lower()}-{code}"
    return code, code.rpartition("-")[2]


def postcode(text: str) -> str:
    """Leading zeros are dropped, as spreadsheets and JSON numbers have often dropped them already."""
    code = plain(text).upper()
    if text.rstrip().endswith("*"):
        return f"{code}*"
    return (code.lstrip("0") or "0") if code.isdigit() else code


def postcode_spellings(text: str) -> tuple[str, ...]:
    """The whole code, its first part, and each of its beginnings with a `*`."""
    whole = plain(text).upper()[:12]
    joined = _ZIP_PLUS_4.fullmatch(whole) or _TWO_PART_POSTCODE.fullmatch(whole)
    first_part = joined[1] if joined else re.split("[ -]", text.strip())[0]
    return postcode(whole), postcode(first_part), *(f"{whole[:end]}*" for end in range(1, len(whole) + 1))


def operating_system(text: str) -> str:
    """From `device.os` or a user agent; "" if it names none that is known."""
    return next((name for name, pattern in _SYSTEM_PATTERNS if pattern.search(text)), "")


def language_tag(text: str) -> str:
    """In lower case. Of a browser's whole Accept-Language, the first."""
    return re.split("[,;]", text)[0].strip().lower().replace("_", "-")


def with_broader(code: str) -> tuple[str, ...]:
    """`en-gb` and `en`; `iab7-39` and `iab7`."""
    parts = code.split("-", 3)
    return tuple("-".join(parts[:end]) for end in range(len(parts), 0, -1))


def store_id(url: str) -> str:
    """The app that a link to Apple's, Google's, Amazon's or Roku's store names, or ""."""
    found = _ID_IN_STORE_URL.search(url)
    return found[1] if found else ""
