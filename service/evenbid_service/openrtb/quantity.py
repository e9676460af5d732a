"""How many impressions one play on a public screen is billed as, in each spelling that sellers use."""

from evenbid_service.openrtb.coerce import read_number
from evenbid_service.openrtb.request import MULTIPLIERS, BidRequest, Imp

_STANDARD_MACRO, _TOTAL_AUDIENCE_MACRO = "${AUCTION_MULTIPLIER}", "${TOTAL_IMP}"
ONE_IMPRESSION = (1.0, "")


def multiplier_of(request: BidRequest, imp: Imp) -> tuple[float, str] | None:
    """The multiplier, and the macro by which a seller who spells it so confirms it. None if unreadable."""
    if (quantity := imp.qty) is not None and quantity.multiplier:
        return quantity.multiplier, _STANDARD_MACRO
    if (ext := imp.ext) is not None:
        if ext.qty is not None and ext.qty.multiplier:
            return ext.qty.multiplier, _STANDARD_MACRO
        if ext.totalaud:
            return ext.totalaud, _TOTAL_AUDIENCE_MACRO
    device = request.device
    screen = request.dooh
    sent = screen.impmultiply if screen is not None else None
    if sent is None and request.ext is not None and request.ext.dooh is not None:
        sent = request.ext.dooh.impmultiply
    if sent is None and device is not None and device.ext is not None and device.ext.dooh is not None:
        sent = device.ext.dooh.impmultiply
    if sent is None or sent == "":
        return ONE_IMPRESSION
    multiplier = read_number(sent)
    return (
        (multiplier, _STANDARD_MACRO)
        if multiplier and MULTIPLIERS[0] <= multiplier <= MULTIPLIERS[1]
        else None
    )
