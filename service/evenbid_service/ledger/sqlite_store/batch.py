"""The tables, and a batch of steps as one read and one write.

Python gives up the GIL around every SQLite call, and a busy event loop may take milliseconds to give
it back, all while the write lock is held. So a batch's rows travel as JSON, in two statements.
Amounts are stored inside JSON or as text, where SQLite can't round them.
"""

from collections.abc import Sequence
from typing import Any

import msgspec

from evenbid_service.ledger.arithmetic import Sheet
from evenbid_service.ledger.records import Book, DaySpend, Grant, to_json
from evenbid_service.ledger.rows import Level, Measures, row_keys
from evenbid_service.ledger.steps import Answer, Step

SCHEMA = """
CREATE TABLE IF NOT EXISTS meta (key TEXT PRIMARY KEY, value) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS campaigns (
    change INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT UNIQUE NOT NULL, record TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS books (campaign TEXT PRIMARY KEY, book TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS grants (
    campaign TEXT, id INTEGER, lapses_at_s REAL NOT NULL, row TEXT NOT NULL,
    PRIMARY KEY (campaign, id)) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS grants_by_lapse ON grants (campaign, lapses_at_s);
CREATE TABLE IF NOT EXISTS days (
    campaign TEXT, day INTEGER, source TEXT, row TEXT NOT NULL,
    PRIMARY KEY (campaign, day, source)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS bids (
    minute INTEGER, campaign TEXT, id INTEGER, state TEXT NOT NULL,
    PRIMARY KEY (minute, campaign, id)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS report_rows (
    campaign TEXT, day INTEGER, level TEXT, name TEXT, row TEXT NOT NULL,
    PRIMARY KEY (campaign, day, level, name)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS row_counts (
    campaign TEXT, day INTEGER, level TEXT, count INTEGER NOT NULL,
    PRIMARY KEY (campaign, day, level)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS feeds (
    campaign TEXT, feed TEXT, at_ms INTEGER, number INTEGER, entry TEXT NOT NULL,
    PRIMARY KEY (campaign, feed, at_ms, number)) WITHOUT ROWID
"""

_0, _1, _2, _3, _4 = (f"json_extract(value, '$[{index}]')" for index in range(5))

# Without the casts, SQLite looks through all of a campaign's grants for each one to delete.
WRITE_TRIGGER = f"""
CREATE TEMP VIEW changes (books, lapsed, grants, days, bids, report_rows, row_counts, feeds)
    AS SELECT 0, 0, 0, 0, 0, 0, 0, 0;
CREATE TEMP TRIGGER write_changes INSTEAD OF INSERT ON changes BEGIN
    REPLACE INTO books SELECT {_0}, {_1} FROM json_each(new.books);
    DELETE FROM grants WHERE (campaign, id) IN (
        SELECT CAST({_0} AS TEXT), CAST({_1} AS INTEGER) FROM json_each(new.lapsed));
    REPLACE INTO grants SELECT {_0}, {_1}, {_2}, {_3} FROM json_each(new.grants);
    REPLACE INTO days SELECT {_0}, {_1}, {_2}, {_3} FROM json_each(new.days);
    REPLACE INTO bids SELECT {_0}, {_1}, {_2}, {_3} FROM json_each(new.bids);
    REPLACE INTO report_rows SELECT {_0}, {_1}, {_2}, {_3}, {_4} FROM json_each(new.report_rows);
    REPLACE INTO row_counts SELECT {_0}, {_1}, {_2}, {_3} FROM json_each(new.row_counts);
    REPLACE INTO feeds SELECT {_0}, {_1}, {_2}, {_3}, {_4} FROM json_each(new.feeds);
END
"""
WRITE = "INSERT INTO changes VALUES (?, ?, ?, ?, ?, ?, ?, ?)"

# Each list of keys starts with the step's place in the batch, which comes back with what was found.
READ = f"""
SELECT
    (SELECT value FROM meta WHERE key = 'recovering_until_s'),
    (SELECT value FROM meta WHERE key = 'horizon_minute'),
    (SELECT group_concat('[' || key || ',' || book || ']')
        FROM json_each(?1) CROSS JOIN books ON campaign = value),
    (SELECT group_concat('[' || key || ',' || row || ']')
        FROM json_each(?1) CROSS JOIN grants INDEXED BY grants_by_lapse
        ON campaign = value AND lapses_at_s <= ?2),
    (SELECT group_concat('[' || {_0} || ',' || row || ']')
        FROM json_each(?3) CROSS JOIN grants ON campaign = {_1} AND grants.id = {_2}),
    (SELECT group_concat('[' || {_0} || ',' || row || ']')
        FROM json_each(?4) CROSS JOIN days ON campaign = {_1} AND day = {_2}),
    (SELECT group_concat(json_array({_0}, minute, bids.id, state))
        FROM json_each(?5) CROSS JOIN bids ON campaign = {_1} AND minute = {_2} AND bids.id = {_3}),
    (SELECT group_concat(json_array({_0}, day, level, name, json(row)))
        FROM json_each(?6) CROSS JOIN report_rows
        ON campaign = {_1} AND day = {_2} AND level = {_3} AND name = {_4}),
    (SELECT group_concat(json_array({_0}, day, level, count))
        FROM json_each(?4) CROSS JOIN row_counts ON campaign = {_1} AND day = {_2})
"""

_books = msgspec.json.Decoder(list[tuple[int, Book]]).decode
_grants = msgspec.json.Decoder(list[tuple[int, Grant]]).decode
_days = msgspec.json.Decoder(list[tuple[int, DaySpend]]).decode
_bids = msgspec.json.Decoder(list[tuple[int, int, int, str]]).decode
_rows = msgspec.json.Decoder(list[tuple[int, int, Level, str, Measures]]).decode
_counts = msgspec.json.Decoder(list[tuple[int, int, Level, int]]).decode


def wanted(steps: Sequence[Step], now_s: float) -> list[str | float]:
    """The parameters of `READ`."""
    grants, days, bids, rows = set(), set(), set(), set()
    for place, step in enumerate(steps):
        campaign = step.campaign
        for returned in step.returns:
            grants.add((place, campaign, returned.grant))
        for ask in step.asks:
            days.add((place, campaign, ask.day))
        for notice in step.notices:
            grants.add((place, campaign, notice.grant))
            days.add((place, campaign, notice.day))
            bids.add((place, campaign, *notice.record))
            if notice.billing_window_s:
                grants |= {(place, campaign, notice.won_grant), (place, campaign, notice.rise_grant)}
            for level, keys in row_keys(notice.labels, notice.source).items() if notice.labels else ():
                for key in keys:
                    rows.add((place, campaign, notice.day, level, key))
    return [to_json([step.campaign for step in steps]), now_s, *map(to_json, (grants, days, bids, rows))]


def apply(
    steps: Sequence[Step], found: Sequence[Any], now_s: float, retention_s: float
) -> tuple[list[Answer], list[Sheet]]:
    recovering_until_s, horizon_minute, books, due_grants, named_grants, days, bids, rows, counts = found
    known = dict(_books(f"[{books or ''}]"))
    sheets = [
        Sheet(known.get(place) or Book(), now_s, horizon_minute or 0, retention_s)
        for place in range(len(steps))
    ]
    for grants in filter(None, (due_grants, named_grants)):
        for place, grant in _grants(f"[{grants}]"):
            sheets[place].grants[grant.id] = grant
    for place, row in _days(f"[{days or ''}]"):
        sheets[place].days[row.day, row.source] = row
    for place, minute, bid_id, state in _bids(f"[{bids or ''}]"):
        sheets[place].bids[minute, bid_id] = state
    for place, day, level, key, measures in _rows(f"[{rows or ''}]"):
        sheets[place].rows[day, level, key] = measures
    for place, day, level, count in _counts(f"[{counts or ''}]"):
        sheets[place].row_counts[day, level] = count
    recovering = now_s < (recovering_until_s or 0.0)
    answers = [sheet.apply(step, recovering=recovering) for sheet, step in zip(sheets, steps, strict=True)]
    return answers, sheets


def changes(sheets: Sequence[tuple[str, Sheet]]) -> list[str]:
    """The parameters of `WRITE`."""
    tables = (
        [(campaign, sheet.book) for campaign, sheet in sheets],
        [(campaign, grant_id) for campaign, sheet in sheets for grant_id in sheet.lapsed],
        [
            (campaign, grant.id, grant.lapses_at_s, grant)
            for campaign, sheet in sheets
            for grant in sheet.grants.values()
        ],
        [(campaign, *key, row) for campaign, sheet in sheets for key, row in sheet.days.items()],
        [
            (minute, campaign, bid_id, state)
            for campaign, sheet in sheets
            for (minute, bid_id), state in sheet.bids.items()
        ],
        [(campaign, *key, row) for campaign, sheet in sheets for key, row in sheet.rows.items()],
        [(campaign, *key, count) for campaign, sheet in sheets for key, count in sheet.row_counts.items()],
        [(campaign, *entry) for campaign, sheet in sheets for entry in sheet.entries],
    )
    return [to_json(rows) for rows in tables]
