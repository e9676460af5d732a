"""Each campaign's two feeds, which are written in the step that they tell of. Any machine may follow them."""

from collections.abc import Callable
from itertools import takewhile
from typing import Any, Generic, Literal, TypeVar

import msgspec
from msgspec import Struct

from evenbid_service.ledger.rows import Labels, Measures

Feed = Literal["exposures", "events"]
FEEDS: tuple[Feed, ...] = ("exposures", "events")
EventKind = Literal["win", "reprice", "click", "conversion", "adjustment"]
Cursor = tuple[int, int]
"""An entry's time in the store, in milliseconds, and its number. Both only rise, the number by one."""
LONGEST: dict[Feed, int] = {"exposures": 20_000_000, "events": 1_000_000}
EVENTS_KEPT_S = 6 * 3600
"""Exposures are kept for the `user_keep_s` of the latest."""


class Exposure(Struct, array_like=True, gc=False):
    """A win that counts against a user's frequency cap."""

    user: int
    bid_id: int
    bid_at_s: float


class Event(Struct, array_like=True, gc=False):
    """A change in the reports. A campaign's events add up to its books."""

    kind: EventKind
    at_s: float
    day: int
    bid_id: int
    source: str
    labels: Labels
    totals: Measures


Entry = TypeVar("Entry")


class FeedPage(Struct, Generic[Entry]):
    """Entries in their order. `cursor` is the last one's; the others' numbers count back from it."""

    entries: list[Entry]
    cursor: Cursor
    missed: int
    """How many were dropped for age or room between the cursor that was given and the first of these."""


_DECODERS: dict[Feed, Callable[[str], list[Any]]] = {
    "exposures": msgspec.json.Decoder(list[Exposure]).decode,
    "events": msgspec.json.Decoder(list[Event]).decode,
}


def page_of(feed: Feed, after: Cursor | None, found: list[tuple[int, int, str]]) -> FeedPage[Any]:
    """From stored entries, each after its cursor's two parts. The page ends where their numbers break."""
    first = found[0][1]
    if found[-1][1] - first != len(found) - 1:
        found = [entry for _, entry in takewhile(lambda pair: pair[1][1] == pair[0], enumerate(found, first))]
    entries = _DECODERS[feed](f"[{','.join([text for _, _, text in found])}]")
    return FeedPage(entries, found[-1][:2], max(first - after[1] - 1, 0) if after else 0)
