"""Whether a video or audio player can play an ad. Each check gives the field that the ad breaks, or None."""

from collections.abc import Iterable
from math import ceil

from evenbid_service.matching.ad import Ad
from evenbid_service.openrtb import names
from evenbid_service.openrtb.markup import SKIPPABLE_ATTRIBUTE
from evenbid_service.openrtb.request import Player
from evenbid_service.openrtb.vast import DELIVERIES, Companion, MediaFile, Vast

_LINEAR, _NON_LINEAR = 1, 2
_UNLIMITED = -1
_FILE_TERMS = ("mimes", "api", "delivery", "minbitrate or maxbitrate", "boxingallowed", "w or h")
"""In the order in which `_broken_by_file` tries them."""


def broken_in_player(ad: Ad, player: Player, mimes: frozenset[str]) -> str | None:
    """`mimes` are the player's, in one spelling."""
    vast = ad.vast
    assert vast is not None
    # The player picks one of the ad's files, so one that meets all its terms is enough.
    nearest = 0
    for file in ad.files:
        if (field := _broken_by_file(file, player, mimes, vast.linear)) is None:
            break
        nearest = max(nearest, _FILE_TERMS.index(field))
    else:
        return _FILE_TERMS[nearest]
    if field := _broken_by_duration(ad.duration_s, player):
        return field
    if (protocols := player.protocols or player.protocol) and ad.protocol not in protocols:
        return "protocols"
    if player.linearity == (_NON_LINEAR if vast.linear else _LINEAR):
        return "linearity"
    if SKIPPABLE_ATTRIBUTE in ad.attributes and (field := _broken_by_skipping(ad, vast, player)):
        return field
    return _broken_by_companions(vast, player) if vast.required_companions else None


def has_shape(width: float, height: float, ratio: float) -> bool:
    """Whether width / height is the ratio, but for rounding, as 854x480 is 16:9."""
    return abs(width - height * ratio) <= 0.02 * width


def _broken_by_file(file: MediaFile, player: Player, mimes: frozenset[str], is_linear: bool) -> str | None:
    if mimes and not names.mime_is_allowed(file.mime, mimes):
        return "mimes"
    if file.apis and file.apis.isdisjoint(player.api):
        return "api"
    if (offered := player.delivery) and file.deliveries.isdisjoint(offered) and DELIVERIES & {*offered}:
        return "delivery"
    if file.most_kbps < player.minbitrate or 0 < player.maxbitrate < file.least_kbps:
        return "minbitrate or maxbitrate"
    if not is_linear:
        return "w or h" if 0 < player.w < file.width or 0 < player.h < file.height else None
    if player.boxingallowed == 0 and min(file.width, file.height, player.w, player.h) > 0:
        return None if has_shape(file.width, file.height, player.w / player.h) else "boxingallowed"
    return None


def _broken_by_duration(duration_s: float, player: Player) -> str | None:
    if duration_s < player.minduration:
        return "minduration"
    extension_s = player.maxextended
    if 0 < player.maxduration < ceil(duration_s) - max(extension_s, 0) and extension_s != _UNLIMITED:
        return "maxduration"
    if 0 < player.poddur < ceil(duration_s):
        return "poddur"
    return "rqddurs" if player.rqddurs and duration_s not in player.rqddurs else None


def _broken_by_skipping(ad: Ad, vast: Vast, player: Player) -> str | None:
    if player.skip == 0:
        return "skip"
    if ad.duration_s <= player.skipmin:
        return "skipmin"
    return "skipafter" if vast.skip_offset_s is not None and vast.skip_offset_s < player.skipafter else None


def _broken_by_companions(vast: Vast, player: Player) -> str | None:
    sizes = {(size.w, size.h) for slot in player.companionad for size in slot.format or (slot,)}

    def are_enough(shown: Iterable[bool]) -> bool:
        return all(shown) if vast.needs_all_companions else any(shown)

    def has_room(companion: Companion) -> bool:
        return (companion.width, companion.height) in sizes or (0, 0) in sizes

    def has_type(companion: Companion) -> bool:
        return not player.companiontype or not companion.types.isdisjoint(player.companiontype)

    if not are_enough(map(has_room, vast.required_companions)):
        return "companionad"
    return (
        None if are_enough(has_room(c) and has_type(c) for c in vast.required_companions) else "companiontype"
    )
