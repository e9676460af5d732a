"""Which ads may not share an ad break, by the seller's `poddedupe`."""

from collections.abc import Iterator

from evenbid_service.matching.ad import Ad
from evenbid_service.openrtb.request import BidRequest, Imp, Player

# AdCOM 1.0's Pod Deduplication Settings.
_ADVERTISER, _CATEGORY, _CREATIVE, _MEDIA_FILE = 1, 2, 3, 4


def player_for(imp: Imp, ad: Ad) -> Player | None:
    return imp.video if ad.format == "video" else imp.audio if ad.format == "audio" else None


def dedupe_codes(request: BidRequest, podid: str) -> set[int]:
    """A setting on any slot holds for its whole pod. Slots with no `podid` count as one pod."""
    players = (player for imp in request.imp for player in (imp.video, imp.audio) if player)
    return {code for player in players if player.podid == podid for code in player.poddedupe}


def marks(ad: Ad, codes: set[int]) -> Iterator[tuple[int, str]]:
    """Two ads are duplicates if they share a mark."""
    if _ADVERTISER in codes:
        yield from ((_ADVERTISER, domain) for domain in ad.creative.adomain)
    if _CATEGORY in codes:
        yield from ((_CATEGORY, category.lower()) for category in ad.creative.cat)
    if _MEDIA_FILE in codes:
        yield from ((_MEDIA_FILE, file.url) for file in ad.files if file.url)
    # A creative shares everything with itself, even what it doesn't declare.
    if codes & {_ADVERTISER, _CATEGORY, _CREATIVE, _MEDIA_FILE}:
        yield _CREATIVE, ad.id if _CREATIVE in codes else f"{ad.campaign_id}/{ad.id}"
