"""The configuration of a source's matching rules."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, ValidationError, WrapValidator, model_validator

from evenbid_service.config.fields import Domain, Format, Name, Several, Word, checked_domain
from evenbid_service.openrtb import context, names
from evenbid_solver.io.reading.lists import MAX_ENTRIES, ListReader
from evenbid_solver.io.reading.streams import shown
from evenbid_solver.model.fields import Identifier, Model, Probability

LONG_LIST = 500
"""A list with more entries is checked and indexed once, however many sources have it."""

DeviceType = Literal[
    "mobile", "phone", "tablet", "desktop", "connected_tv", "connected_device", "set_top_box", "out_of_home"
]
OperatingSystem = Literal[
    "android", "ios", "windows", "macos", "linux", "chromeos", "harmonyos", "kaios",
    "fireos", "tvos", "roku", "tizen", "webos", "vidaa", "smartcast", "playstation", "xbox",
]  # fmt: skip
AdPosition = Literal["above_fold", "below_fold", "locked", "header", "footer", "sidebar", "fullscreen"]


def _country(code: str) -> str:
    if not (spellings := names.country_spellings(code)):
        raise ValueError(f'{code!r} is not a country; use an ISO 3166 code such as "USA" or "US"')
    return spellings[0]


def _size(text: str) -> str:
    if not (found := re.fullmatch(r"\s*(\d{1,5})\s*[xX×]\s*(\d{1,5})\s*", text)):
        raise ValueError(f'{text!r} is not a size; write width and height as in "300x250"')
    return f"{int(found[1])}x{int(found[2])}"


def _shaped(pattern: str, what: str) -> Callable[[str], str]:
    fits = re.compile(pattern).fullmatch

    def check(text: str) -> str:
        if len(text) > 256 or not fits(text := text.strip()) or not text.isprintable():
            raise ValueError(f"{shown(text)} is not {what}")
        return text

    return check


_region = _shaped(r"(?:[A-Za-z]{2,3}-)?[A-Za-z0-9]{1,3}", 'a region; use its ISO 3166-2 code, as in "US-CA"')
_city = _shaped(r"(?=.*[^\W\d_])[^,;]+", 'a city; give its name alone, as in "Portland", and add regions')
_metro = _shaped(r"[A-Za-z0-9-]{1,16}", 'a metro code; give the code alone, as in "501"')
_postcode = _shaped(r"[A-Za-z0-9][A-Za-z0-9 -]{0,11}\*?", 'a postcode; write as in "10001", "SW1A" or "100*"')
_language = _shaped(r"[A-Za-z]{2,3}(?:[_-][A-Za-z0-9]{2,8}){0,2}", 'a language; write as in "en" or "pt-BR"')
_category = _shaped(
    r"(?:\d{1,4}:)?[A-Za-z0-9_-]{1,32}", 'a category; give its code, as in "IAB17" or "7:483"'
)
_bundle = _shaped(r"[^\s,;]+", 'an app\'s id; write as in "com.example.app" or "1234567890"')
_name = _shaped(r".+", "an id")


def _listed_domain(text: str) -> str:
    """In a file, a lone word is likelier a heading than a top-level domain, which is written `.ru`."""
    if "." not in text:
        raise ValueError(f'{shown(text)} is not a domain; write one such as "example.com"')
    return checked_domain(text)


def _checked_in_parts(entries: Sequence[str], check: Callable[[Any], Any]) -> tuple[str, ...]:
    """It stops at the first part with a fault, as describing 100,000 faults would hold up a worker's bids."""
    checked: list[str] = []
    for start in range(0, len(entries), LONG_LIST):
        part = entries[start : start + LONG_LIST]
        try:
            checked += check(part)
        except ValidationError:
            check([*checked, *part])  # Fails too, and gives the faults' places in the whole list.
            raise
    return tuple(checked)


def _long_lists_once() -> WrapValidator:
    """Every change to a campaign has every process check it again, and campaigns share their lists."""

    @lru_cache(maxsize=32)
    def checked(_entries: tuple[str, ...]) -> list[Any]:
        return []

    def validate(value: Any, check: Callable[[Any], Any]) -> Any:
        if not isinstance(value, list | tuple) or len(value) <= LONG_LIST or set(map(type, value)) != {str}:
            return check(value)
        if len(value) > MAX_ENTRIES:
            raise ValueError(f"there are {len(value):,} entries; give at most {MAX_ENTRIES:,}")
        if not (known := checked(tuple(value))):
            known.append(_checked_in_parts(value, check))
        return known[0]

    return WrapValidator(validate)


def _absent_if_unused(default: Any = ()) -> Any:
    """So that a campaign that does not use the key is stored as it was before there was one."""
    return Field(default, exclude_if=lambda value: value == default)


Countries = Several[Annotated[str, AfterValidator(_country)]]
Regions = Several[Annotated[Name, AfterValidator(_region)]]
Metros = Several[Annotated[Name, AfterValidator(_metro)]]
Languages = Several[Annotated[Name, AfterValidator(_language)]]
Categories = Several[Annotated[Name, AfterValidator(_category)]]
Cities = Annotated[Several[Annotated[Name, AfterValidator(_city)]], _long_lists_once()]
Postcodes = Annotated[Several[Annotated[Name, AfterValidator(_postcode)]], _long_lists_once()]
Domains = Annotated[Several[Domain], _long_lists_once()]
Bundles = Annotated[Several[Word], _long_lists_once()]
Segments = Annotated[Several[Name], _long_lists_once()]


def _reader(check: Callable[[str], str], headers: str) -> ListReader:
    plurals = (name[:-1] + "ies" if name.endswith("y") else name + "s" for name in headers.split())
    return ListReader(check, (*headers.split(), *plurals))


_READERS = {
    "domains": _reader(_listed_domain, "domain domainname sitedomain hostname host url siteurl website site"),
    "bundles": _reader(_bundle, "bundle bundleid appbundle appid storeid packagename package storeurl app"),
    "countries": _reader(_country, "countrycode country"),
    "regions": _reader(_region, "regioncode statecode region state"),
    "cities": _reader(_city, "city cityname town"),
    "metros": _reader(_metro, "metrocode dmacode metro dma"),
    "postcodes": _reader(_postcode, "postcode postalcode zip zipcode plz"),
    "languages": _reader(_language, "languagecode language"),
    "categories": _reader(_category, "categorycode categoryid category"),
    "segments": _reader(_name, "segmentid id segment"),
}


class Match(Model):
    """Which requests belong to a source. Every rule given must hold, by any one of its entries."""

    list_readers: ClassVar[Mapping[str, ListReader]] = {
        **_READERS,
        **{f"blocked_{key}": reader for key, reader in _READERS.items()},
        "deals": _reader(_name, "dealid id deal"),
    }
    """The keys whose entries the configuration file may take from other files."""

    exchanges: Several[Identifier] = ()
    formats: Several[Format] = ()
    sizes: Several[Annotated[str, AfterValidator(_size)]] = ()
    countries: Countries = ()
    device_types: Several[DeviceType] = ()
    domains: Domains = ()
    bundles: Bundles = ()
    blocked_domains: Domains = ()
    blocked_bundles: Bundles = ()
    segments: Segments = ()
    deals: Several[Name] = ()
    open_auction_only: bool = False

    regions: Regions = _absent_if_unused()
    cities: Cities = _absent_if_unused()
    metros: Metros = _absent_if_unused()
    postcodes: Postcodes = _absent_if_unused()
    operating_systems: Several[OperatingSystem] = _absent_if_unused()
    languages: Languages = _absent_if_unused()
    categories: Categories = _absent_if_unused()
    positions: Several[AdPosition] = _absent_if_unused()
    blocked_countries: Countries = _absent_if_unused()
    blocked_regions: Regions = _absent_if_unused()
    blocked_cities: Cities = _absent_if_unused()
    blocked_metros: Metros = _absent_if_unused()
    blocked_postcodes: Postcodes = _absent_if_unused()
    blocked_device_types: Several[DeviceType] = _absent_if_unused()
    blocked_operating_systems: Several[OperatingSystem] = _absent_if_unused()
    blocked_languages: Languages = _absent_if_unused()
    blocked_categories: Categories = _absent_if_unused()
    blocked_positions: Several[AdPosition] = _absent_if_unused()
    blocked_segments: Segments = _absent_if_unused()
    min_viewability: Probability | None = _absent_if_unused(None)
    without_viewability: Literal["skip", "bid"] = _absent_if_unused("skip")

    @model_validator(mode="after")
    def _can_match(self) -> Self:
        if self.deals and self.open_auction_only:
            raise ValueError("deals and open_auction_only exclude each other; remove one")
        for region in (*self.regions, *self.blocked_regions):
            if "-" in region and "-" not in context.region_code(region):
                raise ValueError(f'the region {region!r} does not start with a country, as "US-CA" does')
        return self
