"""The store on SQLite."""

import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from msgspec.json import decode

from evenbid_service.ledger.arithmetic import Sheet
from evenbid_service.ledger.database import Database
from evenbid_service.ledger.feeds import EVENTS_KEPT_S, LONGEST
from evenbid_service.ledger.records import (
    Balance,
    BidRecords,
    Book,
    CampaignRecord,
    DaySpend,
    Grant,
    Statement,
    to_json,
)
from evenbid_service.ledger.rows import DayRows
from evenbid_service.ledger.sqlite_store import batch
from evenbid_service.ledger.sqlite_store.history import SqliteHistory
from evenbid_service.ledger.sqlite_store.reports import SqliteReports
from evenbid_service.ledger.steps import Answer, Step
from evenbid_service.ledger.store import (
    EXPIRY_INTERVAL_S,
    RECOVERY_S,
    Conflict,
    batched,
    check_identity,
    expiry_minute,
    refuse_used,
    spool_wait_s,
)

_ROWS_AT_ONCE = 2000
_IDENTITY = "SELECT key, value FROM meta WHERE key IN ('secret', 'currency')"
_RAISE_HORIZON = (
    "INSERT INTO meta VALUES ('horizon_minute', ?1) ON CONFLICT (key) DO UPDATE SET value = max(value, ?1)"
)
_SPOOL = "spool:"
_FEEDS = """
SELECT campaign, key, value, json_extract(book, '$.user_keep_s') FROM books, json_each(book, '$.fed')
"""
_OLDEST_ENTRIES = "SELECT at_ms, number FROM feeds WHERE campaign = ? AND feed = ? ORDER BY 1, 2 LIMIT ?"
_STATEMENTS = """
SELECT campaign, book,
    (SELECT group_concat(row) FROM grants WHERE campaign = books.campaign),
    (SELECT group_concat(row) FROM days WHERE campaign = books.campaign),
    (SELECT value FROM meta WHERE key = 'horizon_minute')
FROM books ORDER BY campaign
"""


class SqliteStore(SqliteHistory, SqliteReports):
    """A `Store` in two SQLite files: the books, flushed at each commit, and the history beside them."""

    def __init__(
        self, path: Path, clock: Callable[[], float], retention_s: float, durable: bool = True
    ) -> None:
        self.name = str(path)
        self._clock = clock
        self._retention_s = retention_s
        self._books = Database(path, batch.SCHEMA, durable=durable, on_connect=batch.WRITE_TRIGGER)
        super().__init__(path.with_stem(f"{path.stem}-history"))

    def close(self) -> None:
        self._books.close()
        self._history.close()

    def join(self, secret_fingerprint: str, currency: str, previous: str = "", handover: str = "") -> None:
        with self._books.writing() as connection:
            sql = "INSERT OR IGNORE INTO meta VALUES ('secret', ?), ('currency', ?)"
            connection.execute(sql, (secret_fingerprint, currency))
            sql = "UPDATE meta SET value = ? WHERE key = 'secret' AND value = ?"
            connection.execute(sql, (secret_fingerprint, previous or secret_fingerprint))
            connection.execute("REPLACE INTO meta VALUES ('handover', ?)", (handover,))
            check_identity(dict(connection.execute(_IDENTITY)), secret_fingerprint, currency, self.name)

    def handover(self) -> str:
        return "".join(
            value for (value,) in self._books.read("SELECT value FROM meta WHERE key = 'handover'")
        )

    def identity(self) -> dict[str, str]:
        return dict(self._books.read(_IDENTITY))

    def forget_secret(self) -> None:
        with self._books.writing() as connection:
            connection.execute("DELETE FROM meta WHERE key = 'secret'")

    def put_campaign(self, record: CampaignRecord) -> CampaignRecord:
        stored = replace(record, revision=record.revision + 1)
        with self._books.writing() as connection:
            row = connection.execute("SELECT book FROM books WHERE campaign = ?", (record.id,)).fetchone()
            book = decode(row[0], type=Book) if row else Book()
            if book.revision != record.revision:
                raise Conflict(record.id)
            book.adopt(stored)
            connection.execute("REPLACE INTO books VALUES (?, ?)", (record.id, to_json(book)))
            _write_record(connection, stored)
        return stored

    def campaign(self, campaign_id: str) -> CampaignRecord | None:
        rows = self._books.read("SELECT record FROM campaigns WHERE id = ?", campaign_id)
        return decode(rows[0][0], type=CampaignRecord) if rows else None

    def changed_campaigns(self, cursor: str | None = None) -> tuple[str, list[CampaignRecord]]:
        sql = "SELECT max(change), group_concat(record) FROM campaigns WHERE change > ?"
        ((latest, records),) = self._books.read(sql, int(cursor or 0))
        return str(latest or cursor or 0), decode(f"[{records or ''}]", type=list[CampaignRecord])

    def transact(self, steps: Sequence[Step]) -> list[Answer]:
        with self._books.writing() as connection:
            now_s = self._clock()
            (found,) = connection.execute(batch.READ, batch.wanted(steps, now_s)).fetchall()
            answers, sheets = batch.apply(steps, found, now_s, self._retention_s)
            pairs = zip(steps, sheets, strict=True)
            if changed := [(step.campaign, sheet) for step, sheet in pairs if sheet.changed]:
                connection.execute(batch.WRITE, batch.changes(changed))
        return answers

    def balances(self, campaign_ids: Iterable[str]) -> dict[str, Balance]:
        steps = [Step(campaign_id) for campaign_id in campaign_ids]
        now_s = self._clock()
        (found,) = self._books.read(batch.READ, *batch.wanted(steps, now_s))
        answers, _ = batch.apply(steps, found, now_s, self._retention_s)
        return {step.campaign: answer.book for step, answer in zip(steps, answers, strict=True)}

    def spend_by_day(self, campaign_id: str) -> list[DaySpend]:
        rows = self._books.read("SELECT row FROM days WHERE campaign = ? ORDER BY day, source", campaign_id)
        return [decode(row, type=DaySpend) for (row,) in rows]

    def pulse(self, *, recovering: bool = False) -> None:
        # A file has no connection to lose, so there is nothing to do while all is well.
        if recovering:
            with self._books.writing() as connection:
                sql = "REPLACE INTO meta VALUES ('recovering_until_s', ?)"
                connection.execute(sql, (self._clock() + RECOVERY_S,))

    def expire(self) -> None:
        now_s = self._clock()
        meta = dict(self._books.read("SELECT key, value FROM meta"))
        if abs(now_s - meta.get("expired_at_s", -EXPIRY_INTERVAL_S)) < EXPIRY_INTERVAL_S:
            return
        recovering = now_s < meta.get("recovering_until_s", 0.0)
        with self._books.writing() as connection:
            connection.execute("REPLACE INTO meta VALUES ('expired_at_s', ?)", (now_s,))
            if not recovering:
                sql = f"DELETE FROM meta WHERE key GLOB '{_SPOOL}*' AND value <= ?"
                connection.execute(sql, (now_s - spool_wait_s(self._retention_s),))
            marks_s = [
                at_s for (at_s,) in connection.execute(f"SELECT value FROM meta WHERE key GLOB '{_SPOOL}*'")
            ]
            before_minute = expiry_minute(now_s, self._retention_s, marks_s, recovering=recovering)
            sql = "SELECT max(minute) FROM bids WHERE minute < ?"
            (last_minute,) = connection.execute(sql, (before_minute,)).fetchone()
            if last_minute is not None:
                connection.execute(_RAISE_HORIZON, (last_minute + 1,))
        while last_minute is not None and self._delete_bids(last_minute) == _ROWS_AT_ONCE:
            time.sleep(0.005)  # Lets a waiting worker take the lock.
        for campaign_id, feed, latest, user_keep_s in self._books.read(_FEEDS):
            kept_s = EVENTS_KEPT_S if feed == "events" else user_keep_s
            self._trim_feed(campaign_id, feed, int((now_s - kept_s) * 1000), latest - LONGEST[feed])
        sql = (
            "SELECT campaign FROM books "
            "WHERE (SELECT min(lapses_at_s) FROM grants WHERE campaign = books.campaign) <= ?"
        )
        idle = [Step(campaign) for (campaign,) in self._books.read(sql, now_s - EXPIRY_INTERVAL_S)]
        for steps in batched(idle, 20):
            self.transact(steps)

    def note_spool(self, name: str, *, in_use: bool = True) -> None:
        with self._books.writing() as connection:
            if in_use:
                connection.execute("REPLACE INTO meta VALUES (?, ?)", (_SPOOL + name, self._clock()))
            else:
                connection.execute("DELETE FROM meta WHERE key = ?", (_SPOOL + name,))

    def _trim_feed(self, campaign_id: str, feed: str, before_ms: int, last_number: int) -> None:
        limit = 1
        while old := [
            (at_ms, number)
            for at_ms, number in self._books.read(_OLDEST_ENTRIES, campaign_id, feed, limit)
            if at_ms < before_ms or number <= last_number
        ]:
            if limit > 1:
                with self._books.writing() as connection:
                    sql = "DELETE FROM feeds WHERE campaign = ? AND feed = ? AND (at_ms, number) <= (?, ?)"
                    connection.execute(sql, (campaign_id, feed, *old[-1]))
            limit = _ROWS_AT_ONCE

    def _delete_bids(self, last_minute: int) -> int:
        with self._books.writing() as connection:
            sql = "SELECT minute, campaign, id FROM bids WHERE minute <= ? ORDER BY 1, 2, 3 LIMIT 1 OFFSET ?"
            first_kept = connection.execute(sql, (last_minute, _ROWS_AT_ONCE)).fetchone()
            sql = "DELETE FROM bids WHERE (minute, campaign, id) < (?, ?, ?)"
            return connection.execute(sql, first_kept or (last_minute + 1, "", 0)).rowcount

    def statements(self) -> Iterator[Statement]:
        return map(_statement, self._books.scan(_STATEMENTS))

    def bid_records(self) -> Iterator[BidRecords]:
        rows = self._books.scan("SELECT campaign, minute, id, state FROM bids ORDER BY minute, campaign")
        for (campaign, minute), group in groupby(rows, lambda row: row[:2]):
            for states in batched((row[2:] for row in group), _ROWS_AT_ONCE):
                yield BidRecords(campaign, minute, dict(states))

    def load(self, rows: Iterable[CampaignRecord | Statement | BidRecords | DayRows]) -> None:
        with self._books.writing() as connection:
            refuse_used(map(_statement, connection.execute(_STATEMENTS).fetchall()), self.name)
            for table in ("campaigns", "books", "grants", "bids", "feeds"):
                connection.execute(f"DELETE FROM {table}")
            for row in rows:
                if isinstance(row, CampaignRecord):
                    _write_record(connection, row)
                elif isinstance(row, Statement):
                    _write_statement(connection, row)
                elif isinstance(row, DayRows):
                    _write_rows(connection, row)
                else:
                    bids = [(row.minute, row.campaign, *bid) for bid in row.states.items()]
                    connection.executemany("REPLACE INTO bids VALUES (?, ?, ?, ?)", bids)


def _write_record(connection: sqlite3.Connection, record: CampaignRecord) -> None:
    connection.execute("REPLACE INTO campaigns (id, record) VALUES (?, ?)", (record.id, to_json(record)))


def _write_rows(connection: sqlite3.Connection, day: DayRows) -> None:
    place = day.campaign, day.day, day.level
    rows = [(*place, key, to_json(row)) for key, row in day.rows.items()]
    connection.executemany("REPLACE INTO report_rows VALUES (?, ?, ?, ?, ?)", rows)
    connection.execute(
        "REPLACE INTO row_counts SELECT ?1, ?2, ?3, count(*) FROM report_rows "
        "WHERE campaign = ?1 AND day = ?2 AND level = ?3",
        place,
    )


def _write_statement(connection: sqlite3.Connection, statement: Statement) -> None:
    sheet = Sheet(statement.book, now_s=0.0, horizon_minute=0, retention_s=0.0)
    sheet.grants = {grant.id: grant for grant in statement.grants}
    sheet.days = {(row.day, row.source): row for row in statement.days}
    connection.execute(batch.WRITE, batch.changes([(statement.campaign, sheet)]))
    connection.execute(_RAISE_HORIZON, (statement.horizon_minute,))


def _statement(row: tuple[str, str, str | None, str | None, int | None]) -> Statement:
    campaign, book, grants, days, horizon_minute = row
    return Statement(
        campaign,
        decode(book, type=Book),
        decode(f"[{grants or ''}]", type=list[Grant]),
        decode(f"[{days or ''}]", type=list[DaySpend]),
        horizon_minute or 0,
    )
