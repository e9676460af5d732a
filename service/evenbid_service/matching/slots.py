"""Which banner sizes and other formats an impression has room for."""

from collections.abc import Iterable

from msgspec.structs import replace

from evenbid_service.matching.ad import Slot
from evenbid_service.openrtb.request import Banner, Device, Imp, Size

Fill = tuple[float, float]
"""The least shares of a slot's width and height that a banner must cover."""
_WHOLE: Fill = (1.0, 1.0)


def slots_of(
    imp: Imp, device: Device | None, interstitial_fill: float, known: Iterable[object]
) -> list[Slot]:
    """Where the request gives a range or a ratio, the sizes are taken from those `known`."""
    slots: list[Slot] = []
    if (banner := imp.banner) is not None:
        fill = _WHOLE
        if imp.instl:
            banner, fill = _interstitial(banner, device, interstitial_fill)
        exact = fill == _WHOLE
        for size in banner.format:
            slots.append((size.w, size.h))
            if not (size.w and size.h):
                exact = False
        if not slots:
            slots.append((banner.w, banner.h))
            if not (banner.w and banner.h) or (banner.wmax and banner.hmax):
                exact = False
        if not exact:
            screen = device if imp.instl else None
            sizes = sorted(slot for slot in known if isinstance(slot, tuple))
            slots = [(width, height) for width, height in sizes if _fits(width, height, banner, fill, screen)]
    if imp.video is not None:
        slots.append("video")
    if imp.audio is not None:
        slots.append("audio")
    if imp.native is not None:
        slots.append("native")
    return slots


def _interstitial(banner: Banner, device: Device | None, usual_fill: float) -> tuple[Banner, Fill]:
    """Prebid's requests may state the fill. A size of 1x1, or none, then stands for the screen."""
    if not (device and device.ext and device.ext.prebid and (least := device.ext.prebid.interstitial)):
        return banner, (usual_fill, usual_fill)
    first = banner.format[0] if banner.format else banner
    if first.w <= 1 and first.h <= 1 and device.w and device.h:
        banner = replace(banner, format=(Size(device.w, device.h), *banner.format[1:]))
    return banner, (least.minwidthperc / 100, least.minheightperc / 100)


def _fits(width: int, height: int, banner: Banner, fill: Fill, screen: Device | None) -> bool:
    if banner.format:
        return any(_fits_entry(width, height, size, fill) for size in banner.format)
    if banner.w and banner.h and not (banner.wmax and banner.hmax):
        return _fills(width, height, banner.w, banner.h, fill)
    if screen is not None and (0 < screen.w < width or 0 < screen.h < height):
        return False
    return _in_range(width, banner.w, banner.wmin, banner.wmax) and _in_range(
        height, banner.h, banner.hmin, banner.hmax
    )


def _fits_entry(width: int, height: int, size: Size, fill: Fill) -> bool:
    if size.w and size.h:
        return _fills(width, height, size.w, size.h, fill)
    return fits_ratio(width, height, size)


def fits_ratio(width: int, height: int, size: Size) -> bool:
    has_ratio = size.wratio > 0 and width * size.hratio == height * size.wratio
    return has_ratio and width >= size.wmin and size.w in (0, width) and size.h in (0, height)


def _fills(width: int, height: int, slot_width: int, slot_height: int, fill: Fill) -> bool:
    return slot_width * fill[0] <= width <= slot_width and slot_height * fill[1] <= height <= slot_height


def _in_range(length: int, exact: int, least: int, most: int) -> bool:
    """Beside a maximum, `w` or `h` is only the preferred length."""
    if most:
        return (least or exact) <= length <= most
    return length == exact if exact else length >= least
