"""A Redis ledger's books, apart from steps: reading them, loading them, and deleting what is old."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

from evenbid_service.ledger.arithmetic import rebuilt
from evenbid_service.ledger.feeds import EVENTS_KEPT_S, FEEDS, LONGEST, Cursor, Feed, FeedPage, page_of
from evenbid_service.ledger.records import BidRecords, DaySpend, Statement
from evenbid_service.ledger.redis_store import wire
from evenbid_service.ledger.redis_store.connection import (
    BOOKS_PATTERN,
    REGISTRY,
    campaign_of,
    campaign_prefix,
)
from evenbid_service.ledger.redis_store.registry import RedisRegistry
from evenbid_service.ledger.rows import LEVELS, DayRows, Level
from evenbid_service.ledger.store import StoreUnavailable, T, batched
from evenbid_solver.model.campaign import MAX_CAP_PERIOD_S

_DAYS_BY_NAME = 100
"""A longer range is cut from all of a campaign's days."""
_READS_AT_ONCE = 1000


class RedisBooks(RedisRegistry):
    def campaign_ids(self) -> list[str]:
        return sorted(name.decode() for name in self._redis.command("HKEYS", f"{REGISTRY}records"))

    def read_available(
        self, read: Callable[[list[str]], dict[str, T]], campaign_ids: Iterable[str]
    ) -> tuple[dict[str, T], list[str]]:
        ids, found, missing = list(campaign_ids), dict[str, T](), list[str]()
        for group in self._redis.by_primary(ids, str):
            try:
                found |= read(group)
            except StoreUnavailable:
                missing += group
                if len(missing) == len(ids):
                    raise
        return found, sorted(missing)

    def spend_by_day(self, campaign_id: str) -> list[DaySpend]:
        return wire.read_days(self._redis.command("HGETALL", f"{campaign_prefix(campaign_id)}days").items())

    def spend_between(
        self, campaign_ids: Iterable[str], first_day: int, last_day: int
    ) -> dict[str, list[DaySpend]]:
        ids, days = list(campaign_ids), range(first_day, last_day + 1)
        keys = [f"{campaign_prefix(campaign_id)}days" for campaign_id in ids]
        if 0 < len(days) <= _DAYS_BY_NAME:
            names = [b"%d" % day for day in days]
            replies = self._read(("HMGET", key, *names) for key in keys)
            found = ([pair for pair in zip(days, reply, strict=True) if pair[1]] for reply in replies)
        else:
            replies = self._read(("HGETALL", key) for key in keys)
            found = ([pair for pair in reply.items() if int(pair[0]) in days] for reply in replies)
        return dict(zip(ids, map(wire.read_days, found), strict=True))

    def report_rows(self, level: Level, days: Iterable[tuple[str, int]]) -> Iterator[DayRows]:
        days = list(days)
        reads = (("HGETALL", f"{campaign_prefix(campaign_id)}{level}:{day}") for campaign_id, day in days)
        at_once = _READS_AT_ONCE // (50 if level == "site_rows" else 5)
        for (campaign_id, day), rows in zip(days, self._read(reads, at_once), strict=True):
            yield DayRows(campaign_id, day, level, wire.read_rows(rows))

    def read_feed(
        self, feed: Feed, cursors: Mapping[str, Cursor | None], limit: int
    ) -> dict[str, FeedPage[Any]]:
        """A campaign whose primary is down has no news until it is back, and must not hold up the others."""
        cursors = {name: at for name, at in cursors.items() if self._is_reachable(name)}
        reads = (
            ("XRANGE", campaign_prefix(name) + feed, "({}-{}".format(*cursor or (0, 0)), "+", "COUNT", limit)
            for name, cursor in cursors.items()
        )
        return {
            campaign_id: page_of(feed, cursor, [(*_cursor(at), entry[b"e"].decode()) for at, entry in found])
            for (campaign_id, cursor), found in zip(cursors.items(), self._read(reads), strict=True)
            if found
        }

    def note_spool(self, name: str, *, in_use: bool = True) -> None:
        if not self._redis.is_down(REGISTRY):
            self._ask_registry("note_spool", name=name, in_use=in_use)

    def statements(self) -> Iterator[Statement]:
        return map(self._statement, self._ids_with_books())

    def bid_records(self) -> Iterator[BidRecords]:
        for campaign_id in self._ids_with_books():
            prefix = campaign_prefix(campaign_id)
            for minute in map(int, self._redis.command("ZRANGE", f"{prefix}minutes", 0, -1)):
                cursor = None
                while cursor != 0:
                    key = f"{prefix}bids:{minute}"
                    cursor, found = self._redis.command("HSCAN", key, cursor or 0, "COUNT", 2000)
                    yield BidRecords(campaign_id, minute, {int(bid): found[bid].decode() for bid in found})

    def _is_reachable(self, campaign_id: str) -> bool:
        return not self._redis.is_down(campaign_prefix(campaign_id))

    def _statement(self, campaign_id: str) -> Statement:
        return wire.read_statement(campaign_id, *self._ask_books("statement", {campaign_id: {}})[0])

    def _delete_old(self, campaign_ids: Sequence[str], before_minute: int | None) -> None:
        """Records of bids whose minute is earlier, if one is given, and what the feeds have outgrown."""
        reads = (
            ("ZRANGEBYSCORE", f"{campaign_prefix(name)}minutes", "-inf", f"({before_minute or 0}")
            for name in campaign_ids
        )
        trimming = {"longest": LONGEST, "events_kept_s": EVENTS_KEPT_S}
        requests = {}
        for campaign_id, found in zip(campaign_ids, self._read(reads), strict=True):
            minutes = list(map(int, found))
            requests[campaign_id] = {"minutes": minutes, "keys": map("bids:{}".format, minutes), **trimming}
        self._ask_books("expire", requests)

    def _clear_books(self) -> None:
        for campaign_id in self._ids_with_books():
            prefix = campaign_prefix(campaign_id)
            minutes, days = self._read([("ZRANGE", f"{prefix}minutes", 0, -1), ("HKEYS", f"{prefix}days")])
            keys = [f"bids:{int(minute)}" for minute in minutes]
            keys += [f"{level}:{int(day)}" for level in LEVELS for day in days]
            self._ask_books("clear", {campaign_id: {"keys": keys}})

    def _load_books(self, row: Statement | BidRecords | DayRows) -> None:
        if isinstance(row, Statement):
            self._ask_books("load_statement", {row.campaign: wire.write_statement(row)})
        elif isinstance(row, BidRecords):
            request = {"minute": str(row.minute), "states": row.states, "keys": [f"bids:{row.minute}"]}
            self._ask_books("load_bids", {row.campaign: request})
        elif row.rows:
            key = f"{campaign_prefix(row.campaign)}{row.level}:{row.day}"
            self._redis.command("HSET", key, *wire.write_rows(row.rows))

    def _lost_books(self) -> list[Statement]:
        """Work out each book that is missing from its days and grants. Its counts of odd cases are lost."""
        ids = self.campaign_ids()
        lost = self._ask_books("has_lost_book", {campaign_id: {} for campaign_id in ids})
        statements = [self._statement(campaign_id) for campaign_id in compress(ids, lost)]
        for statement in statements:
            statement.book = rebuilt(statement)
        return statements

    def _restore_books(self, lost: Sequence[Statement]) -> None:
        for statement in lost:
            campaign_id, book = statement.campaign, statement.book
            book.user_keep_s = MAX_CAP_PERIOD_S  # Until the next win tells how long exposures are needed.
            for feed in FEEDS:
                key = campaign_prefix(campaign_id) + feed
                for at, _ in self._redis.command("XREVRANGE", key, "+", "-", "COUNT", 1):
                    at_ms, book.fed[feed] = _cursor(at)
                    book.fed_at_ms = max(book.fed_at_ms, at_ms)
            self._ask_books("restore_book", {campaign_id: {"book": wire.write_statement(statement)["book"]}})
        if lost:
            self.changed_campaigns()  # Copies the limits into the new books.

    def _read(self, commands: Iterable[Sequence[Any]], at_once: int = _READS_AT_ONCE) -> Iterator[Any]:
        for batch in batched(commands, at_once):
            yield from self._redis.commands(batch)

    def _ids_with_books(self) -> list[str]:
        return sorted(map(campaign_of, self._redis.keys(BOOKS_PATTERN)))


def _cursor(stream_id: bytes) -> Cursor:
    at_ms, _, number = stream_id.partition(b"-")
    return int(at_ms), int(number)
