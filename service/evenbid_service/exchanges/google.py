"""Google Authorized Buyers' extensions, which a preset's data cannot describe.

Other exchanges use the same names for other things, so the parser leaves these fields as they were sent.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from evenbid_service.openrtb.coerce import read_number
from evenbid_service.openrtb.request import BidRequest, Deal, Imp
from evenbid_service.reasons import LossReason

MAX_FEEDBACK_TOKEN_BYTES = 64
_MAX_FEEDBACK_ENTRIES = 200
_WON = 1
_LOSSES = {
    **dict.fromkeys((2, 3, 4, 83, 122), LossReason.EXCHANGE_ERROR),
    **dict.fromkeys((23, 24, 81, 84, 88, 102, 114, 116, 117, 118, 121, 138), LossReason.BID_REJECTED),
    **dict.fromkeys((7, 11, 77, 85, 131), LossReason.CREATIVE_PENDING),
    79: LossReason.OUTBID,
    80: LossReason.UNDER_FLOOR,
}
"""By `creative_status_code`. Nearly all the other codes say why a creative was filtered."""


class Feedback(NamedTuple):
    """The result of an earlier bid. `loss` is None if it won, and the minimum is in the bid's currency."""

    token: str
    loss: LossReason | None
    min_to_win: float | None


def billing_id(own_ids: tuple[str, ...], imp: Imp, deal: Deal | None) -> str | None:
    """Who pays: the first of our ids that the request admits. Empty if it names none; None if we can't bid.

    With no ids of our own, a request that admits just one leaves no doubt.
    """
    listed = (deal and deal.ext and deal.ext.billing_id) or (imp.ext and imp.ext.billing_id)
    admitted = [str(entry).strip() for entry in _entries(listed)]
    if not admitted:
        return own_ids[0] if own_ids else ""
    if own_ids:
        return next((own for own in own_ids if own in admitted), None)
    return admitted[0] if len(set(admitted)) == 1 and admitted[0].isdecimal() else None


def excluded_creatives(imp: Imp) -> set[str]:
    entries = _entries(imp.ext and imp.ext.excluded_creatives)
    return {str(entry.get("buyer_creative_id") if type(entry) is dict else entry) for entry in entries}


def read_feedback(request: BidRequest) -> Iterator[Feedback]:
    """The entries that carry a token and a status. A faulty one is passed over: it restricts nothing."""
    for entry in _entries(request.ext and request.ext.bid_feedback)[:_MAX_FEEDBACK_ENTRIES]:
        if type(entry) is not dict:
            continue
        token, code = entry.get("event_notification_token"), read_number(entry.get("creative_status_code"))
        token = token.get("payload") if type(token) is dict else token
        if type(token) is str and len(token) <= MAX_FEEDBACK_TOKEN_BYTES and code:
            least = read_number(entry.get("minimum_bid_to_win"))
            # A filtered bid comes with no minimum, so an unlisted code that has one lost on price.
            unlisted = LossReason.UNKNOWN if least else LossReason.CREATIVE_REJECTED
            loss = None if code == _WON else _LOSSES.get(int(code), unlisted)
            yield Feedback(token, loss, least if least is not None and least >= 0 else None)


def _entries(sent: Any) -> list[Any]:
    return sent if type(sent) is list else [sent] if sent else []
