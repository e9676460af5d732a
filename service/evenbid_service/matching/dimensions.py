"""What a source can target: for each pair of lists, how its entries and a request's fields are spelt."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

from evenbid_service.config.match import AdPosition, DeviceType
from evenbid_service.openrtb import context, names
from evenbid_service.openrtb.request import BidRequest, Data, Geo, Imp

Spelling = Callable[[Any], Iterable[Hashable]]

_LONGEST_FIELD = 300
_MOST_CATEGORIES = 200
_DEVICE_CODES: dict[DeviceType, tuple[int, ...]] = {
    "mobile": (1, 4, 5),
    "desktop": (2,),
    "connected_tv": (3,),
    "phone": (4,),
    "tablet": (5,),
    "connected_device": (6,),
    "set_top_box": (7,),
    "out_of_home": (8,),
}
_POSITION_CODES: dict[AdPosition, int] = {
    "above_fold": 1,
    "locked": 2,
    "below_fold": 3,
    "header": 4,
    "footer": 5,
    "sidebar": 6,
    "fullscreen": 7,
}
_NOWHERE = Geo()


class Dimension(NamedTuple):
    """An allow list under each of `entries`' keys, and a block list under `blocked_` and that key."""

    entries: Mapping[str, Spelling]
    """By key of `match`, the values that one entry stands for."""
    fields: Callable[[Any], Hashable]
    """The few fields that decide it, as sent. Answers are remembered by them, so this must be cheap."""
    values: Spelling
    """The values that those fields stand for."""


def _itself(value: Hashable) -> tuple[Hashable]:
    return (value,)


def _plain(text: str) -> tuple[str]:
    return (context.plain(text[:_LONGEST_FIELD]),)


def country_of(request: BidRequest) -> str:
    if (device := request.device) and device.geo and device.geo.country:
        return device.geo.country
    return request.user.geo.country if request.user and request.user.geo else ""


def _geo_field(name: str) -> Callable[[BidRequest], str]:
    def read(request: BidRequest) -> str:
        """Where the device is; failing that the user's home, unless the device is abroad."""
        here = (request.device and request.device.geo) or _NOWHERE
        value: str = getattr(here, name)
        if value or not (request.user and (home := request.user.geo)):
            return value
        abroad = here.country and home.country and here.country != home.country
        if abroad and names.country_spellings(here.country) != names.country_spellings(home.country):
            return ""
        return str(getattr(home, name))

    return read


_region = _geo_field("region")


def _device_type(request: BidRequest) -> int:
    code = request.device.devicetype if request.device else 0
    return code or (_DEVICE_CODES["out_of_home"][0] if request.dooh else 0)


def _system_fields(request: BidRequest) -> tuple[str, ...]:
    return (request.device.os, request.device.ua) if request.device else ()


def _systems(fields: tuple[str, ...]) -> tuple[str]:
    return (next(filter(None, (context.operating_system(text[:_LONGEST_FIELD]) for text in fields)), ""),)


def _language(request: BidRequest) -> str:
    if (device := request.device) and (tag := device.langb or device.language):
        return tag
    place = request.site or request.app or request.dooh
    return (place.content.langb or place.content.language) if place and place.content else ""


def _category_lists(request: BidRequest) -> tuple[tuple[int, tuple[str, ...]], ...]:
    """Each list of categories, after its taxonomy."""
    lists: tuple[tuple[int, tuple[str, ...]], ...] = ()
    for place in (request.site, request.app, request.dooh):
        if place is not None:
            lists += ((place.cattax, place.cat + place.sectioncat + place.pagecat),)
            if place.content and place.content.cat:
                lists += ((place.content.cattax, place.content.cat),)
    return lists


def _categories(lists: tuple[tuple[int, tuple[str, ...]], ...]) -> Iterable[str]:
    for taxonomy, codes in lists:
        for word in names.words(codes[:_MOST_CATEGORIES]):
            for code in context.with_broader(word):
                yield from (code, f"{taxonomy or 1}:{code}")


def _app(bundle: str) -> tuple[str]:
    """Bundles share a rule with domains, and `com.example` could be either."""
    return (f"app/{names.bundle_id(('/' in bundle and context.store_id(bundle)) or bundle)}",)


def _place_fields(request: BidRequest) -> tuple[str, ...]:
    fields: tuple[str, ...] = ()
    for place in (request.site, request.app, request.dooh):
        if place is not None:
            # The host alone, so that a site's pages share one remembered answer.
            host = place.page and place.page[:_LONGEST_FIELD].split("//", 1)[-1].partition("/")[0]
            fields += (place.domain, host, place.bundle, place.storeurl)
    return fields


def _places(fields: tuple[str, ...]) -> Iterable[str]:
    for address in filter(None, fields[0::4] + fields[1::4]):
        for host in names.hosts([address[:_LONGEST_FIELD].replace(" ", "")])[:1]:
            yield from names.with_parents(host)
    for app in filter(None, fields[2::4] + fields[3::4]):
        yield from _app(app[:_LONGEST_FIELD])


def _positions(imp: Imp) -> tuple[int, int]:
    in_banner, in_player = imp.banner.pos if imp.banner else 0, imp.video.pos if imp.video else 0
    return in_banner or in_player or (_POSITION_CODES["fullscreen"] if imp.instl else 0), in_player


def segment_values(providers: tuple[Data, ...]) -> list[str]:
    """Each segment's id, alone and after each name of its provider."""
    values = []
    for data in providers:
        ids = [segment.id for segment in data.segment]
        values += ids
        for provider in {data.id, data.name, data.id.lower(), data.name.lower()} - {""}:
            values += [f"{provider[:_LONGEST_FIELD]}:{id_}" for id_ in ids]
    return values


def viewability(imp: Imp) -> float | None:
    """The lowest of the sellers' forecasts. Some send a percentage, and some -1 for unknown."""
    lowest = None
    for metric in imp.metric:
        if (value := metric.value) is not None and 0 <= value <= 100 and metric.type.lower() == "viewability":
            value = value / 100 if value > 1 else value
            lowest = value if lowest is None else min(lowest, value)
    return lowest


OF_REQUEST = (
    Dimension({"countries": names.country_spellings}, country_of, lambda code: (code.strip().upper(),)),
    Dimension(
        {"regions": lambda entry: (context.region_code(entry),)},
        lambda request: (country_of(request), _region(request)),
        lambda fields: context.region_spellings(fields[0], fields[1][:_LONGEST_FIELD]),
    ),
    Dimension({"cities": _plain}, _geo_field("city"), _plain),
    Dimension({"metros": _plain}, _geo_field("metro"), _plain),
    Dimension(
        {"postcodes": lambda entry: (context.postcode(entry),)},
        _geo_field("zip"),
        lambda code: context.postcode_spellings(code[:_LONGEST_FIELD]),
    ),
    Dimension({"device_types": _DEVICE_CODES.__getitem__}, _device_type, _itself),
    Dimension({"operating_systems": _itself}, _system_fields, _systems),
    Dimension(
        {"languages": lambda entry: (context.language_tag(entry),)},
        _language,
        lambda tag: context.with_broader(context.language_tag(tag[:_LONGEST_FIELD])),
    ),
    Dimension({"categories": lambda entry: (entry.lower(),)}, _category_lists, _categories),
    Dimension({"domains": names.host_spellings, "bundles": _app}, _place_fields, _places),
)
POSITIONS = Dimension({"positions": lambda entry: (_POSITION_CODES[entry],)}, _positions, tuple)
SEGMENTS = Dimension({"segments": _itself}, lambda providers: providers, segment_values)
