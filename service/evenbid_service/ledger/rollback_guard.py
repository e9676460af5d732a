"""What a state folder has seen of its ledger, by which a ledger that is lost, older or another is noticed."""

import hashlib
import logging
import threading
import time
from collections.abc import Iterable
from math import inf
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote

import msgspec

from evenbid_service.ledger.database import DamagedDatabase, Database
from evenbid_service.ledger.records import Balance, CampaignRecord, to_json
from evenbid_solver.errors import EvenbidError

log = logging.getLogger("evenbid.ledger")
T = TypeVar("T")

SEEN_FILE = "ledger-seen.sqlite3"
FORMAT_1_SEEN_FILES = "ledger-seen-*.json"
REGISTRY_SIGHTING = ""
"""In place of a campaign's id, for the changes to campaigns' records."""

_SAVE_INTERVAL_S = 1.0
_RETRY_INTERVAL_S = 30.0
_DAMAGED = "{} is damaged; run `evenbid ledger verify` with another --state, then delete it"
_SCHEMA = """
CREATE TABLE IF NOT EXISTS served (one INTEGER PRIMARY KEY, ledger TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS sightings (
    campaign TEXT PRIMARY KEY, number INTEGER, run TEXT, spent_nanos INTEGER, charges INTEGER) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS records (id TEXT PRIMARY KEY, revision INTEGER NOT NULL, record TEXT NOT NULL)
"""
_SAVE_SIGHTING = """
INSERT INTO sightings VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT (campaign) DO UPDATE
SET number = ?2, run = ?3, spent_nanos = ?4, charges = ?5 WHERE ?2 >= number
"""
_SAVE_RECORD = """
INSERT INTO records VALUES (?1, ?2, ?3) ON CONFLICT (id) DO UPDATE
SET revision = ?2, record = ?3 WHERE ?2 > revision
"""


class Sighting(NamedTuple):
    """A campaign's books at one point. `number` only grows; on Redis, `run` is the server's run."""

    number: int
    run: str
    spent_nanos: int = 0
    charges: int = 0


class ServedLedger(msgspec.Struct):
    """The ledger that a state folder serves."""

    id: str = ""
    """Unlike the name, it outlasts a change of address."""
    name: str = ""
    resumed: int = 0
    """When an operator last resumed it. That is a decision to forget the sightings before."""
    moved: dict[str, str] = {}
    """For the id of each ledger that the books have left, the name of the one they went to."""


class _Format1Seen(msgspec.Struct):
    resumed: int
    sightings: dict[str, Sighting]


class RollbackGuard:
    """The latest sighting and record of each campaign, saved in a file that the folder's processes share.

    It holds and saves nothing until `attach` finds that a store is the folder's own ledger.
    """

    def __init__(self, state_dir: Path) -> None:
        self.state_dir = state_dir
        self.sightings: dict[str, Sighting] = {}
        self.resumed = 0
        self.is_attached = False
        self._id = self._name = ""
        self._database: Database | None = None
        self._lock, self._saving = threading.Lock(), threading.RLock()
        self._unsaved_sightings: dict[str, Sighting] = {}
        self._unsaved_records: dict[str, CampaignRecord] = {}
        self._revisions: dict[str, int] = {}
        self._next_save_s = -inf

    def close(self) -> None:
        self.save()
        if self._database:
            self._database.close()

    def attach(self, ledger_id: str, name: str) -> None:
        """Take up the saved sightings, unless they are of another ledger."""
        with self._saving:
            served = self.served()
            if served.name and name != served.name and not (ledger_id and ledger_id == served.id):
                return
            self._id, self._name = ledger_id or served.id, name
            if not self.is_attached:
                self.resumed, self.sightings = served.resumed, self.saved_sightings()
                if not served.name:
                    self._read_format_1()
                self.is_attached = True

    def adopt(self, ledger_id: str, name: str) -> None:
        """Record that the folder serves this ledger. What it saw of another is forgotten."""
        with self._saving:
            served = self.served()
            if not (stays := self.is_attached):
                self._forget_all()
                self.resumed = 0
                served.moved[served.id] = name
            self._id, self._name, self.is_attached = ledger_id, name, True
            served.moved.pop(ledger_id, None)
            with self._open().writing() as connection:
                served = ServedLedger(ledger_id, name, self.served().resumed if stays else 0, served.moved)
                connection.execute("REPLACE INTO served VALUES (1, ?)", (to_json(served),))
            self.save()

    def start_afresh(self, ledger_id: str, name: str) -> None:
        with self._saving:
            self._forget_all()
            self.adopt(ledger_id, name)

    def seen(self, campaign_id: str) -> tuple[int, str] | None:
        sighting = self.sightings.get(campaign_id)
        return sighting[:2] if sighting else None

    def note(self, campaign_id: str, number: int, run: str = "", books: Balance | None = None) -> None:
        sighting = Sighting(number, run, books.spent_nanos, books.charges) if books else Sighting(number, run)
        with self._lock:
            known = self.sightings.get(campaign_id)
            if self.is_attached and sighting != known and number >= (known.number if known else 1):
                self.sightings[campaign_id] = self._unsaved_sightings[campaign_id] = sighting

    def remember(self, records: Iterable[CampaignRecord]) -> None:
        with self._lock:
            for record in records:
                if self.is_attached and record.revision > self._revisions.get(record.id, 0):
                    self._revisions[record.id], self._unsaved_records[record.id] = record.revision, record

    def forget_before(self, resumed: int) -> None:
        with self._lock:
            if resumed > self.resumed:
                self.resumed, self.sightings, self._unsaved_sightings = resumed, {}, {}

    def served(self) -> ServedLedger:
        rows = self._read("SELECT ledger FROM served")
        return msgspec.json.decode(rows[0][0], type=ServedLedger) if rows else ServedLedger()

    def saved_sightings(self) -> dict[str, Sighting]:
        return {campaign_id: Sighting(*rest) for campaign_id, *rest in self._read("SELECT * FROM sightings")}

    def records(self) -> list[CampaignRecord]:
        """The latest of each campaign that any of the folder's processes has seen."""
        with self._saving:
            rows, unsaved = self._read("SELECT record FROM records"), list(self._unsaved_records.values())
        records = [*(msgspec.json.decode(row[0], type=CampaignRecord) for row in rows), *unsaved]
        return list({record.id: record for record in sorted(records, key=lambda r: r.revision)}.values())

    def save_if_due(self) -> None:
        """A change to a campaign, which may be a pause, is due at once."""
        early_s = _SAVE_INTERVAL_S if self._unsaved_records else 0.0
        if time.monotonic() >= self._next_save_s - early_s:
            self.save()

    def save(self) -> None:
        with self._saving:
            self._next_save_s = time.monotonic() + _SAVE_INTERVAL_S
            with self._lock:
                resumed = self.resumed
                sightings, records = dict(self._unsaved_sightings), dict(self._unsaved_records)
            try:
                if not ((sightings or records) and self._write(resumed, sightings, records.values())):
                    return
            except (OSError, EvenbidError) as error:
                self._next_save_s += _RETRY_INTERVAL_S
                log.warning("a rollback of the ledger could go unnoticed across a restart: %s", error)
                return
            with self._lock:
                self._unsaved_sightings = _without(self._unsaved_sightings, sightings)
                self._unsaved_records = _without(self._unsaved_records, records)

    def _write(self, resumed: int, sightings: dict[str, Sighting], records: Iterable[CampaignRecord]) -> bool:
        # A command that only reads a ledger must not make it the folder's own.
        has_moved_money = bool(sightings.keys() - {REGISTRY_SIGHTING})
        if not (self.state_dir.is_dir() and (has_moved_money or self.served().name)):
            return False
        with self._open().writing() as connection:
            served = self.served()
            if served.name not in ("", self._name) and served.id != self._id:
                return True
            if resumed > served.resumed:
                connection.execute("DELETE FROM sightings")
            if resumed >= served.resumed:
                # Late wins can take spend past any budget, and past SQLite's 64 bits.
                rows = [
                    (id_, *seen._replace(spent_nanos=min(seen.spent_nanos, 2**63 - 1)))
                    for id_, seen in sightings.items()
                ]
                connection.executemany(_SAVE_SIGHTING, rows)
                served = ServedLedger(self._id, self._name, resumed, served.moved)
                connection.execute("REPLACE INTO served VALUES (1, ?)", (to_json(served),))
            connection.executemany(
                _SAVE_RECORD, [(each.id, each.revision, to_json(each)) for each in records]
            )
        return True

    def _forget_all(self) -> None:
        with self._lock:
            self.sightings, self._unsaved_sightings, self._unsaved_records, self._revisions = {}, {}, {}, {}
        with self._open().writing() as connection:
            connection.execute("DELETE FROM sightings")
            connection.execute("DELETE FROM records")

    def _read(self, sql: str) -> list[Any]:
        return self._open().read(sql) if self._database or (self.state_dir / SEEN_FILE).exists() else []

    def _open(self) -> Database:
        with self._saving:
            if self._database is None:
                path = self.state_dir / SEEN_FILE
                try:
                    self._database = Database(path, _SCHEMA, durable=True)
                except DamagedDatabase:
                    raise EvenbidError(_DAMAGED.format(path)) from None
            return self._database

    def _read_format_1(self) -> None:
        """Format 1 kept a file for each address of a Redis, by the prefix of each campaign's keys."""
        path = self.state_dir / f"ledger-seen-{hashlib.sha256(self._name.encode()).hexdigest()[:16]}.json"
        try:
            saved = msgspec.json.decode(path.read_bytes(), type=_Format1Seen)
        except FileNotFoundError:
            return
        except msgspec.DecodeError:
            raise EvenbidError(_DAMAGED.format(path)) from None
        self.resumed = saved.resumed
        for prefix, sighting in saved.sightings.items():
            self.sightings[unquote(prefix.partition("{c:")[2].removesuffix("}:"))] = sighting
        self._unsaved_sightings = dict(self.sightings)


def _without(unsaved: dict[str, T], saved: dict[str, T]) -> dict[str, T]:
    return {key: value for key, value in unsaved.items() if saved.get(key) is not value}
