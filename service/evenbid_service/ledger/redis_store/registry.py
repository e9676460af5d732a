"""The part of a Redis ledger that belongs to no one campaign's books: identity, records and history."""

import re
import secrets
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec

from evenbid_service.ledger.records import CampaignRecord, to_json
from evenbid_service.ledger.redis_store import wire
from evenbid_service.ledger.redis_store.connection import (
    REGISTRY,
    RedisConnection,
    Script,
    ScriptCall,
    campaign_of,
    campaign_prefix,
)
from evenbid_service.ledger.rollback_guard import REGISTRY_SIGHTING, RollbackGuard
from evenbid_service.ledger.store import (
    FORMAT_VERSION,
    Conflict,
    StoreUnavailable,
    batched,
    check_identity,
    reports_kept,
)

META = f"{REGISTRY}meta"
AT_ONCE = 100

_REGISTRY_SCRIPT, _BOOK_SCRIPT = Script("registry"), Script("book")
_REGISTRY_KEYS = ("meta", "records", "changes", "seen_spent", "spools")
_BOOK_KEYS = ("book", "grants", "lapses", "days", "minutes", "exposures", "events")
_READING = {"changed", "status", "statement", "is_behind", "has_lost_book"}
"""Actions that need not wait for replicas. Nothing that they see is noted, as a failover could lose it."""
_read_record = msgspec.json.Decoder(CampaignRecord).decode


class RedisRegistry:
    """Keeps campaigns' records in one hash slot, where a change and its announcement are one step.

    A campaign's limits are also needed in its own slot. Whoever reads a change copies them there, so a
    writer that dies in between does no harm.
    """

    def __init__(self, url: str, state_dir: Path, clock: Callable[[], float] | None) -> None:
        self._redis = RedisConnection(url)
        self.name = self._redis.name
        self._clock = clock
        self.guard = RollbackGuard(state_dir)
        self.guard.attach("", self.name)
        self._identity: dict[str, str] = {}
        self._adopting = threading.Lock()
        self._waiting_terms: dict[str, dict[str, Any]] = {}
        """Limits yet to be copied into books that are out of reach, or missing."""
        self._missing_books: set[str] = set()

    def ledger_id(self) -> str:
        if not self._redis.command("HEXISTS", META, "id"):
            self._redis.command("HSETNX", META, "id", secrets.token_hex(8))
        return bytes(self._redis.command("HGET", META, "id")).decode()

    def join(self, secret_fingerprint: str, currency: str, previous: str = "", handover: str = "") -> None:
        identity = {"secret": secret_fingerprint, "currency": currency, "format": str(FORMAT_VERSION)}
        # Checked first as well, so that a service that is refused does not get to set the secret.
        found = identity | self.identity()
        check_identity(
            found, previous if found["secret"] == previous != "" else secret_fingerprint, currency, self.name
        )
        self._ask_registry("join", identity=identity, previous=previous or None, handover=handover)
        check_identity(self.identity(), secret_fingerprint, currency, self.name)
        self._identity = identity

    def handover(self) -> str:
        return bytes(self._redis.command("HGET", META, "handover") or b"").decode()

    def identity(self) -> dict[str, str]:
        fields = ("secret", "currency")
        values = self._redis.command("HMGET", META, *fields)
        return {field: value.decode() for field, value in zip(fields, values, strict=True) if value}

    def forget_secret(self) -> None:
        self._redis.command("HDEL", META, "secret")

    def put_campaign(self, record: CampaignRecord) -> CampaignRecord:
        stored = replace(record, revision=record.revision + 1)
        if not self._put(stored, replaces=record.revision):
            raise Conflict(record.id)
        return stored

    def campaign(self, campaign_id: str) -> CampaignRecord | None:
        stored = self._redis.command("HGET", f"{REGISTRY}records", campaign_id)
        return _read_record(stored) if stored else None

    def changed_campaigns(self, cursor: str | None = None) -> tuple[str, list[CampaignRecord]]:
        after = cursor or "0"
        records: dict[str, CampaignRecord] = {}
        while found := self._ask_registry("changed", after=after, limit=AT_ONCE)[0]:
            changes = [int(float(change)) for change in found[1::2]]
            batch = list(map(_read_record, found[::2]))
            self._adopt_terms(list(zip(batch, changes, strict=True)))
            records.update((record.id, record) for record in batch)
            after = str(changes[-1])
        return after, list(records.values())

    def append_report(self, report: bytes) -> None:
        self._redis.command("XADD", f"{REGISTRY}reports", "MAXLEN", reports_kept(report), "*", "r", report)

    def read_reports(self, cursor: str | None, limit: int) -> tuple[str, list[bytes]]:
        # A cursor from another store, which came here with an import, means the start of this stream.
        after = cursor if cursor and re.fullmatch(r"\d+-\d+", cursor) else "0-0"
        entries = self._redis.command("XRANGE", f"{REGISTRY}reports", f"({after}", "+", "COUNT", limit)
        return entries[-1][0].decode() if entries else after, [fields[b"r"] for _, fields in entries]

    def put_documents(self, documents: Mapping[str, bytes]) -> None:
        for items in batched(documents.items(), AT_ONCE):
            self._redis.command("HSET", f"{REGISTRY}documents", *chain(*items))

    def documents(self, keys: Iterable[str]) -> dict[str, bytes]:
        found: dict[str, bytes] = {}
        for batch in batched(keys, AT_ONCE):
            values = self._redis.command("HMGET", f"{REGISTRY}documents", *batch)
            found.update((key, value) for key, value in zip(batch, values, strict=True) if value is not None)
        return found

    def document_keys(self) -> list[str]:
        return sorted(key.decode() for key in self._redis.command("HKEYS", f"{REGISTRY}documents"))

    def _put(self, record: CampaignRecord, replaces: int | None) -> bool:
        (done, standing, change), _ = self._ask_registry(
            "put", id=record.id, record=to_json(record), revision=record.revision, replaces=replaces
        )
        if standing:
            self._adopt_terms([(_read_record(standing), int(float(change)))])
        return bool(done)

    def _adopt_terms(self, changes: Sequence[tuple[CampaignRecord, int]]) -> None:
        self.guard.remember(record for record, _ in changes)
        self._copy_terms({record.id: wire.terms(record, change) for record, change in changes})

    def _copy_terms(self, terms: dict[str, dict[str, Any]]) -> None:
        """The registry lists the books that were ever opened, so that a missing one is not opened afresh."""
        with self._adopting:
            waiting = self._waiting_terms
            for campaign_id, new in terms.items():
                waiting[campaign_id] = max(new, waiting.get(campaign_id, new), key=lambda t: int(t["change"]))
            for ids in self._redis.by_primary(list(waiting), str) if waiting else ():
                try:
                    self._copy_group(ids)
                except StoreUnavailable:
                    if not self._redis.is_cluster:
                        raise

    def _copy_group(self, ids: list[str]) -> None:
        opened, is_listed = f"{REGISTRY}opened", not self._redis.is_down(REGISTRY)
        expected = self._redis.command("SMISMEMBER", opened, *ids) if is_listed else [True] * len(ids)
        requests = {
            campaign_id: self._waiting_terms[campaign_id] | {"expected": bool(was_opened) or None}
            for campaign_id, was_opened in zip(ids, expected, strict=True)
        }
        results = self._ask_books("adopt_terms", requests)
        found = [campaign_id for campaign_id, result in zip(ids, results, strict=True) if result >= 0]
        self._missing_books = (self._missing_books | set(ids)) - set(found)
        if new := [campaign_id for campaign_id in found if not requests[campaign_id]["expected"]]:
            self._redis.command("SADD", opened, *new)
        for campaign_id in found:
            del self._waiting_terms[campaign_id]

    def _ask_registry(self, action: str, **request: Any) -> tuple[Any, bool]:
        """The action's result, and whether the registry is behind what this machine has seen."""
        call = self._call(REGISTRY, {"action": action, **request}, _REGISTRY_KEYS)
        ((result, position),) = self._redis.run(_REGISTRY_SCRIPT, [call], replicated=action not in _READING)
        if position and action not in _READING:
            self.guard.note(REGISTRY_SIGHTING, int(position[0]), position[1].decode())
        return result, not position

    def _ask_books(self, action: str, requests: Mapping[str, Mapping[str, Any]]) -> list[Any]:
        """A request's "keys" are those that the action needs beside the ones that every campaign has."""
        calls = [
            self._call(
                campaign_prefix(campaign_id),
                {"action": action, **request, "keys": None},
                (*_BOOK_KEYS, *request.get("keys", ())),
            )
            for campaign_id, request in requests.items()
        ]
        replies = []
        for batch in batched(calls, AT_ONCE):
            replies += self._redis.run(_BOOK_SCRIPT, batch, replicated=action not in _READING)
        return replies

    def _call(self, prefix: str, request: Mapping[str, Any], names: Iterable[str] = ()) -> ScriptCall:
        """`names` are the keys under the prefix that the script may touch, besides the sequence."""
        fields = {
            "seen": self.guard.seen(REGISTRY_SIGHTING if prefix == REGISTRY else campaign_of(prefix)),
            "now_s": self._clock() if self._clock else None,
            **request,
        }
        # Lua takes a JSON null for true.
        return [prefix + name for name in ("sequence", *names)], msgspec.json.encode(
            {name: value for name, value in fields.items() if value is not None}
        )
