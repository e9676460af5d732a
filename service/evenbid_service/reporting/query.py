"""What a report is asked for, as the routes and the command read it."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

from evenbid_solver.errors import EvenbidError

DIMENSIONS = ("campaign", "day", "source", "exchange", "creative", "deal", "site", "country")


@dataclass(frozen=True)
class ReportQuery:
    """No campaigns means all. Days are those of the bids, in each campaign's time zone; both are included."""

    by: tuple[str, ...]
    campaign_ids: tuple[str, ...] = ()
    first_day: date | None = None
    last_day: date | None = None

    @classmethod
    def read(cls, by: Iterable[str], campaign_ids: Iterable[str], first: str, last: str) -> "ReportQuery":
        """From what a user wrote. A value that is empty is left out."""
        dimensions = tuple(dict.fromkeys(",".join(by).lower().replace(",", " ").split()))
        for name in dimensions:
            if name not in DIMENSIONS:
                raise EvenbidError(f"by: {name[:40]!r} is not a dimension; use {', '.join(DIMENSIONS)}")
        first_day, last_day = _day("from", first), _day("to", last)
        if first_day and last_day and first_day > last_day:
            raise EvenbidError(f"from, {first_day}, is after to, {last_day}; swap them")
        return cls(dimensions, tuple(dict.fromkeys(filter(None, campaign_ids))), first_day, last_day)


def _day(name: str, text: str) -> date | None:
    if not (text := text.strip()):
        return None
    with suppress(ValueError):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            return date.fromisoformat(text)
    raise EvenbidError(f"{name}: {text[:40]!r} is not a day; write it as YYYY-MM-DD")
