"""Native ads 1.0 to 1.2: read the assets that a slot asks for, and fill them from a creative."""

from functools import lru_cache
from typing import Any, get_args

import orjson
from msgspec import Struct

from evenbid_service.config.creative import NativeAssets, NativeData, NativeImage
from evenbid_service.matching.ad import Ad, Rendition
from evenbid_service.matching.players import broken_in_player, has_shape
from evenbid_service.openrtb import names
from evenbid_service.openrtb.coerce import Unreadable, converter_for, read_number
from evenbid_service.openrtb.markup import image_mimes
from evenbid_service.openrtb.parse import BadRequest, load_json
from evenbid_service.openrtb.request import Droppable, Extension, Flag, Int, Native, Player

MAX_ASSETS = 100
_SHORT_LENGTH = 4096
_DATA_NAMES: dict[int, NativeData] = dict(enumerate(get_args(NativeData), start=1))
_IMAGE_TYPES = {"icon": 1, "logo": 2, "main": 3}
_IMPRESSION_EVENT = _IMAGE_METHOD = 1


class _Text(Struct):
    type: Int = 0
    len: Int = 0


class _ImageExt(Struct):
    aspectratios: tuple[str, ...] = ()
    """Prebid's, such as "16:9"."""


class _Image(Struct):
    type: Int = 0
    w: Int = 0
    h: Int = 0
    wmin: Int = 0
    hmin: Int = 0
    mimes: tuple[str, ...] = ()
    ext: Extension[_ImageExt | None] = None


class _Asset(Struct):
    id: Int | None = None
    required: Flag = 0
    title: _Text | None = None
    img: _Image | None = None
    video: Player | None = None
    data: _Text | None = None


class _Tracker(Struct):
    event: Int = 0
    methods: tuple[Int, ...] = ()


class NativeRequest(Struct, eq=False):
    """A native request."""

    assets: tuple[_Asset, ...]
    ver: Droppable[str] = ""
    eventtrackers: tuple[Droppable[_Tracker], ...] = ()
    wrapped: Droppable[Flag] = 0
    """Whether it came inside `{"native": …}`, as in 1.0; the reply then goes the same way."""


_convert = converter_for(NativeRequest)


def read_layout(text: str) -> NativeRequest | None:
    """None if the meaning is not plain. A placement sends the same text each time, so it is remembered."""
    return _read_short(text) if len(text) <= _SHORT_LENGTH else _read_long(text)


def _read(text: str) -> NativeRequest | None:
    try:
        value = load_json(text.encode())
        if type(value) is str:
            value = load_json(value.encode())
        if type(value) is not dict:
            return None
        wrapped = "assets" not in value
        layout: NativeRequest | None = _convert(value.get("native") if wrapped else value)
    except (BadRequest, Unreadable):
        return None
    if layout is None or not 0 < len(layout.assets) <= MAX_ASSETS:
        return None
    layout.wrapped = wrapped
    if all(asset.id is None for asset in layout.assets):
        for position, asset in enumerate(layout.assets):
            asset.id = position
    ids = {asset.id for asset in layout.assets} - {None}
    return layout if len(ids) == len(layout.assets) else None


_read_short = lru_cache(maxsize=512)(_read)
_read_long = lru_cache(maxsize=1)(_read)


def fill(layout: NativeRequest, slot_version: str, rendition: Rendition) -> str | None:
    """The native response as markup, or None if a required asset can't be filled, or none can."""
    parts, exchange = rendition.native, rendition.exchange
    assert parts is not None
    assets = []
    for asset in layout.assets:
        if content := _content(asset, parts, rendition.ad):
            assets.append({"id": asset.id, **content})
        elif asset.required:
            return None
    if not assets:
        return None
    link: dict[str, Any] = {"url": parts.link}
    if parts.click_trackers:
        link["clicktrackers"] = parts.click_trackers
    version = exchange.native_version or layout.ver or slot_version or ("1.0" if layout.wrapped else "1.2")
    response: dict[str, Any] = {"ver": version, "assets": assets, "link": link}
    if parts.impression_trackers and not layout.eventtrackers:
        response["imptrackers"] = parts.impression_trackers
    elif parts.impression_trackers:
        methods = [tracker.methods for tracker in layout.eventtrackers if tracker.event == _IMPRESSION_EVENT]
        if not any(_IMAGE_METHOD in offered for offered in methods):
            return None
        response["eventtrackers"] = [
            {"event": _IMPRESSION_EVENT, "method": _IMAGE_METHOD, "url": url}
            for url in parts.impression_trackers
        ]
    is_wrapped = layout.wrapped if exchange.native_wrapper is None else exchange.native_wrapper
    return orjson.dumps({"native": response} if is_wrapped else response).decode()


_fill_remembered = lru_cache(maxsize=4096)(fill)


def fill_request(slot: Native, layout: NativeRequest, rendition: Rendition) -> str | None:
    """`layout` is the slot's. A short one is the same object each time, so its markup is remembered."""
    return (_fill_remembered if len(slot.request) <= _SHORT_LENGTH else fill)(layout, slot.ver[:8], rendition)


def _content(asset: _Asset, parts: NativeAssets, ad: Ad) -> dict[str, Any] | None:
    if asset.title is not None:
        text = _longest(parts.title, asset.title.len)
        return {"title": {"text": text}} if text else None
    if asset.data is not None and asset.data.type in _DATA_NAMES:
        text = _longest(parts.data.get(_DATA_NAMES[asset.data.type], ()), asset.data.len)
        return {"data": {"value": text}} if text else None
    if asset.img is not None:
        image = next((image for image in parts.images if _image_fits(image, asset.img)), None)
        return {"img": {"url": image.url, "w": image.width, "h": image.height}} if image else None
    if (player := asset.video) is None or not ad.markup:
        return None
    is_unplayable = broken_in_player(ad, player, frozenset(names.mimes(player.mimes)))
    return None if is_unplayable or ad.attributes & {*player.battr} else {"video": {"vasttag": ad.markup}}


def _longest(texts: tuple[str, ...], limit: int) -> str:
    """Some libraries send a limit of -1 for none."""
    return max((text for text in texts if limit <= 0 or len(text) <= limit), key=len, default="")


def _image_fits(image: NativeImage, wanted: _Image) -> bool:
    if wanted.type > 0 and wanted.type != _IMAGE_TYPES[image.type]:
        return False
    # Beside a minimum, `w` or `h` is only the preferred length.
    for length, exact, least in ((image.width, wanted.w, wanted.wmin), (image.height, wanted.h, wanted.hmin)):
        if length < least or (least <= 0 < exact and exact != length):
            return False
    ratios = [ratio for ratio in map(_ratio, wanted.ext.aspectratios) if ratio] if wanted.ext else []
    if ratios and not any(has_shape(image.width, image.height, ratio) for ratio in ratios):
        return False
    if not (allowed := frozenset(names.mimes(wanted.mimes))):
        return True
    if mimes := names.mimes([image.mime]) if image.mime else image_mimes(image.url):
        return any(names.mime_is_allowed(mime, allowed) for mime in mimes)
    return names.allows_images(allowed)


def _ratio(text: str) -> float:
    width, _, height = text.partition(":")
    return (read_number(width) or 0.0) / (read_number(height) or 1.0)
