"""The rows of reports. Each charge goes into one row at each level, in the step that books it.

A campaign's day has a bounded number of rows, since sellers name the sites. A charge takes the first of its
`row_keys` that exists or has room. Rows are never removed, so a repricing finds the row of its win.
"""

from typing import Literal, NamedTuple

from msgspec import Struct

NONE = "(none)"
"""The request had no such thing."""
DIRECT = "(direct)"
"""The exchange of a bid from `/v1/bid`."""
OTHER = "(other)"
"""Past the most rows that a campaign's day can have."""
UNKNOWN = "(unknown)"
"""Bid before the ledger kept reports."""
ADJUSTMENT = "(adjustment)"

Level = Literal["rows", "site_rows"]
LEVELS: tuple[Level, ...] = ("rows", "site_rows")
"""Sites far outnumber all else, so a report that doesn't ask for them reads rows without them."""
ROOM = 1000
"""A charge's first key has room in a day with fewer rows than this, and its second with twice as many."""
KEY_FIELDS: dict[Level, tuple[str, ...]] = {
    "rows": ("exchange", "creative", "deal", "country", "source"),
    "site_rows": ("exchange", "creative", "deal", "country", "site", "source"),
}


class Labels(NamedTuple):
    """What tells wins apart, beside their campaign, day and source. Each is printable text."""

    exchange: str
    creative: str
    deal: str
    country: str
    site: str


UNLABELLED = Labels(*[UNKNOWN] * 5)


class Measures(Struct, array_like=True, gc=False):
    """What a row adds up, or a change in that."""

    spent_nanos: int = 0
    wins: int = 0
    conversions: int = 0
    clicks: int = 0
    impression_micros: int = 0

    def add(self, more: "Measures", sign: int = 1) -> None:
        self.spent_nanos += sign * more.spent_nanos
        self.wins += sign * more.wins
        self.conversions += sign * more.conversions
        self.clicks += sign * more.clicks
        self.impression_micros += sign * more.impression_micros


class DayRows(Struct, tag="rows"):
    """A campaign's rows of one day and level, by key."""

    campaign: str
    day: int
    level: Level
    rows: dict[str, Measures]


def row_keys(labels: Labels, source: str) -> dict[Level, list[str]]:
    """At each level, from the most exact to one that no seller can vary. Keys are `KEY_FIELDS` and tabs."""
    ad, others = f"{labels.exchange}\t{labels.creative}", f"{OTHER}\t{OTHER}"
    known = f"{ad}\t{labels.deal}\t{labels.country}"
    return {
        "rows": [f"{known}\t{source}", f"{ad}\t{others}\t{source}"],
        "site_rows": [
            f"{known}\t{labels.site}\t{source}",
            f"{known}\t{OTHER}\t{source}",
            f"{ad}\t{others}\t{OTHER}\t{source}",
        ],
    }


def split_key(key: str, level: Level) -> list[str]:
    return key.split("\t", len(KEY_FIELDS[level]) - 1)
