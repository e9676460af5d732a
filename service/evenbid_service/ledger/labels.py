"""What reports tell wins apart by, beside their campaign, day and source."""

from typing import NamedTuple

NONE = "(none)"
"""The request had no such thing."""
DIRECT = "(direct)"
"""The exchange of a bid from `/v1/bid`."""
OTHER = "(other)"
"""Past the most rows that a campaign's day can have."""
UNKNOWN = "(unknown)"
"""Bid before the ledger kept reports."""
ADJUSTMENT = "(adjustment)"


class Labels(NamedTuple):
    """Each is printable text."""

    exchange: str
    creative: str
    deal: str
    country: str
    site: str
