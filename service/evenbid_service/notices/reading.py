"""From a bid's token and a notice's parameters to what the ledger is told."""

import re
from decimal import Decimal
from functools import lru_cache

from evenbid_service.exchanges.prices import Unpriced
from evenbid_service.ledger import Notice
from evenbid_service.ledger.costs import cost_nanos, prorated
from evenbid_service.ledger.notices import MAX_NANOS
from evenbid_service.ledger.rows import DIRECT, NONE, Labels
from evenbid_service.openrtb import names
from evenbid_service.tokens import BOOK_BID, CHARGE_ON_WIN, LOSS_IS_FINAL, BidToken, Kind

_ADDRESS = re.compile(r"(?:(?:https?:)?//)?[\w-]+(?:\.[\w-]+)+\.?(?::\d+)?(?:/[^\s,;]*)?", re.IGNORECASE)


def notice_of(
    kind: Kind, token: BidToken, price: Decimal | Unpriced, confirmed: float | None, now_s: float
) -> Notice:
    """`confirmed` is the impression multiplier, where the notice gives one."""
    if confirmed and token.hold_nanos:
        # An amount is cut off at the ledger's largest, which would lower the price of each impression.
        confirmed = min(confirmed, token.multiplier * (MAX_NANOS // token.hold_nanos))
    impressions, cost = confirmed or token.multiplier, None
    if token.flags & BOOK_BID and kind in ("win", "billing"):
        cost = prorated(token.hold_nanos, impressions, token.multiplier)
    elif isinstance(price, Decimal):
        cost = cost_nanos(price, impressions, token.currency_rate)
    return Notice(
        kind=kind,
        campaign=token.campaign,
        source=token.source,
        bid_id=token.bid_id,
        grant=token.grant,
        hold_nanos=token.hold_nanos,
        bid_at_s=token.bid_at_s,
        window_s=token.window_s,
        day=token.day,
        impressions=token.multiplier,
        cost_nanos=cost,
        charge_on_win=bool(token.flags & CHARGE_ON_WIN),
        loss_is_final=bool(token.flags & LOSS_IS_FINAL),
        billing_may_follow=bool(token.exchange),
        confirmed_impressions=confirmed,
        billing_window_s=token.billing_window_s,
        conversion_window_s=token.conversion_window_s,
        received_at_s=now_s,
        labels=None if token.price_format is None or kind == "loss" else _labels(token),
        user=token.user,
        user_keep_s=token.user_keep_s,
    )


def _labels(token: BidToken) -> Labels:
    return Labels(
        token.exchange or DIRECT,
        token.creative or NONE,
        _printable(token.deal) or NONE,
        _country(token.country),
        _site(token.site),
    )


@lru_cache(maxsize=4096)
def _site(text: str) -> str:
    """One spelling for a domain or an Apple id. Other text is kept as the seller wrote it."""
    text = _printable(text).strip()
    if _ADDRESS.fullmatch(text):
        return "".join(names.hosts([text])) or text
    return bundle if (bundle := names.bundle_id(text)).isdigit() else text or NONE


@lru_cache(maxsize=1024)
def _country(code: str) -> str:
    return next(iter(names.country_spellings(code)), None) or _printable(code).strip().upper() or NONE


def _printable(text: str) -> str:
    return text if text.isprintable() else "".join(each if each.isprintable() else "\ufffd" for each in text)
