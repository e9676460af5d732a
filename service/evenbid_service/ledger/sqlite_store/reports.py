"""Reading what steps have written for reports and feeds."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import msgspec

from evenbid_service.ledger.database import Database
from evenbid_service.ledger.feeds import Cursor, Feed, FeedPage, page_of
from evenbid_service.ledger.records import DaySpend, to_json
from evenbid_service.ledger.rows import DayRows, Level, Measures
from evenbid_service.ledger.store import T

_DAYS = """
SELECT value, (SELECT group_concat(row) FROM days WHERE campaign = value AND day BETWEEN ?2 AND ?3)
FROM json_each(?1)
"""
_ROWS = """
SELECT group_concat(json_quote(name) || ':' || row) FROM report_rows
WHERE campaign = ? AND day = ? AND level = ?
"""
_FEED = """
SELECT key, (
    SELECT group_concat(json_array(at_ms, number, entry)) FROM (
        SELECT * FROM feeds WHERE campaign = key AND feed = ?2
        AND (at_ms, number) > (json_extract(value, '$[0]'), json_extract(value, '$[1]'))
        ORDER BY at_ms, number LIMIT ?3))
FROM json_each(?1)
"""
_days = msgspec.json.Decoder(list[DaySpend]).decode
_rows = msgspec.json.Decoder(dict[str, Measures]).decode
_entries = msgspec.json.Decoder(list[tuple[int, int, str]]).decode


class SqliteReports:
    _books: Database

    def campaign_ids(self) -> list[str]:
        return [name for (name,) in self._books.read("SELECT campaign FROM books ORDER BY campaign")]

    def read_available(
        self, read: Callable[[list[str]], dict[str, T]], campaign_ids: Iterable[str]
    ) -> tuple[dict[str, T], list[str]]:
        return read(list(campaign_ids)), []

    def spend_between(
        self, campaign_ids: Iterable[str], first_day: int, last_day: int
    ) -> dict[str, list[DaySpend]]:
        found = self._books.read(_DAYS, to_json(list(campaign_ids)), first_day, last_day)
        return {campaign_id: _days(f"[{rows or ''}]") for campaign_id, rows in found}

    def report_rows(self, level: Level, days: Iterable[tuple[str, int]]) -> Iterator[DayRows]:
        for campaign_id, day in days:
            ((rows,),) = self._books.read(_ROWS, campaign_id, day, level)
            yield DayRows(campaign_id, day, level, _rows(f"{{{rows or ''}}}"))

    def read_feed(
        self, feed: Feed, cursors: Mapping[str, Cursor | None], limit: int
    ) -> dict[str, FeedPage[Any]]:
        after = to_json({campaign_id: cursor or (0, 0) for campaign_id, cursor in cursors.items()})
        return {
            campaign_id: page_of(feed, cursors[campaign_id], sorted(_entries(f"[{found}]")))
            for campaign_id, found in self._books.read(_FEED, after, feed, limit)
            if found
        }
