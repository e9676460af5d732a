"""The store on Redis: steps, the watch for outages and rollbacks, and backup."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from math import inf
from pathlib import Path
from typing import Any, NoReturn

from evenbid_service.ledger.notices import MAX_NANOS, MICROS, Notice
from evenbid_service.ledger.records import Balance, BidRecords, CampaignRecord, Statement
from evenbid_service.ledger.redis_store import wire
from evenbid_service.ledger.redis_store.books import RedisBooks
from evenbid_service.ledger.redis_store.connection import (
    REGISTRY,
    Script,
    campaign_of,
    campaign_prefix,
)
from evenbid_service.ledger.redis_store.registry import AT_ONCE, META
from evenbid_service.ledger.redis_store.rollback_guard import Sighting
from evenbid_service.ledger.redis_store.url import Address
from evenbid_service.ledger.rows import UNKNOWN, DayRows, Labels
from evenbid_service.ledger.steps import Answer, Step
from evenbid_service.ledger.store import (
    EXPIRY_INTERVAL_S,
    RECOVERY_S,
    StoreUnavailable,
    expiry_minute,
    refuse_newer,
    refuse_used,
    spool_wait_s,
)
from evenbid_solver.errors import EvenbidError

log = logging.getLogger("evenbid.ledger")

LOST_SOURCE = "(lost)"
_STEP_SCRIPT = Script("step")
_OUTAGE_S = 1.5
_SAVE_INTERVAL_S = 1.0
_EPOCH_ORDINAL = 719163
_ROLLED_BACK = (
    "has lost changes that a service saw: it came back empty or from an older copy. Bidding waits for a "
    "decision, and notices are spooled. Restore it, or run `evenbid ledger resume`"
)
_IMPORTING = "is being imported into; if the import has stopped, run it again"


class RedisStore(RedisBooks):
    """A `Store` on a Redis server or cluster. Time is the server's, unless a clock is given."""

    def __init__(
        self,
        url: str,
        state_dir: Path,
        clock: Callable[[], float] | None,
        retention_s: float,
        accept_unsafe: bool,
    ) -> None:
        super().__init__(url, state_dir, clock)
        self._retention_s, self._accept_unsafe = retention_s, accept_unsafe
        self._monotonic = clock or time.monotonic
        self._pulse_lock = threading.Lock()
        self._trusted_until_s = self._recovering_until_s = self._saved_at_s = -inf
        self._audited: tuple[dict[Address, str], int] | None = None
        self._accepted_runs: dict[Address, str] = {}
        self._failures_seen = 0

    def close(self) -> None:
        self._save_memory()
        self._redis.close()

    def transact(self, steps: Sequence[Step]) -> list[Answer]:
        if time.monotonic() > self._trusted_until_s or self._failures_seen != self._redis.upsets:
            self.pulse()
        return self._transact(steps)

    def balances(self, campaign_ids: Iterable[str]) -> dict[str, Balance]:
        ids = list(campaign_ids)
        replies = self._step({campaign_id: {"peek": True, "seen": None} for campaign_id in ids})
        return {campaign_id: reply.book for campaign_id, reply in replies.items()}

    def pulse(self, *, recovering: bool = False) -> None:
        with self._pulse_lock:
            failures = self._redis.upsets
            self._trusted_until_s = -inf if recovering else self._trusted_until_s
            halted = self._inspect(
                "pulse",
                recovering=recovering or failures != self._failures_seen,
                recovery_s=RECOVERY_S,
                gap_s=None if self._clock else _OUTAGE_S,
            )
            if halted:
                self._trusted_until_s = -inf
                raise StoreUnavailable(halted)
            self._trusted_until_s, self._failures_seen = time.monotonic() + _OUTAGE_S, failures
        if time.monotonic() > self._saved_at_s + _SAVE_INTERVAL_S:
            self._save_memory()

    def expire(self) -> None:
        wait_s = spool_wait_s(self._retention_s)
        if turn := self._ask_registry("take_turn_to_expire", interval_s=EXPIRY_INTERVAL_S, wait_s=wait_s)[0]:
            now_s, recovering, *marks = map(float, turn)
            ids = self.campaign_ids()
            self._delete_old(ids, expiry_minute(now_s, self._retention_s, marks, recovering=bool(recovering)))
            if not recovering:
                self._step({campaign_id: {"recovering": False} for campaign_id in ids})

    def load(self, rows: Iterable[CampaignRecord | Statement | BidRecords | DayRows]) -> None:
        if not self._redis.command("HEXISTS", META, "importing"):
            refuse_used(self.statements(), self.name)
        self._redis.command("HSET", META, "importing", _IMPORTING)
        self._redis.command("UNLINK", f"{REGISTRY}records")
        self._redis.command("UNLINK", f"{REGISTRY}changes")
        self._clear_books()
        self._known_records.clear()
        for row in rows:
            if isinstance(row, CampaignRecord):
                self._put(row, replaces=0)
            else:
                self._load_books(row)
        self._redis.command("HDEL", META, "importing")

    def halted(self) -> str | None:
        with self._pulse_lock:
            return self._inspect("status")

    def lost_spend(self) -> dict[str, int]:
        stored = self._redis.command("HGETALL", f"{REGISTRY}seen_spent")
        seen = {name.decode(): int(spent_nanos) for name, spent_nanos in stored.items()}
        lost = {name: seen[name] - balance.spent_nanos for name, balance in self.balances(seen).items()}
        return {name: nanos for name, nanos in sorted(lost.items()) if nanos > 0}

    def resume(self, *, forget_spend: bool = False) -> None:
        if self._redis.command("HEXISTS", META, "importing"):
            raise EvenbidError(f"the ledger at {self.name} {_IMPORTING}")
        self._guard.sightings = {}
        self._recovering_until_s = inf
        self._rebuild_lost_books(self.campaign_ids())
        for campaign_id, nanos in ({} if forget_spend else self.lost_spend()).items():
            now_s = self._transact([Step(campaign_id)])[0].now_s
            self._transact([Step(campaign_id, notices=[_lost_win(campaign_id, nanos, now_s)])])
        self._ask_registry("resume", recovery_s=RECOVERY_S)
        self.halted()

    def _transact(self, steps: Sequence[Step]) -> list[Answer]:
        passages = unfinished = [wire.Passage(step, self._retention_s) for step in steps]
        while unfinished:
            replies = self._step({passage.campaign: passage.request() for passage in unfinished})
            for passage in unfinished:
                passage.receive(replies[passage.campaign])
            unfinished = [passage for passage in unfinished if not passage.finished]
        return [passage.answer for passage in passages]

    def _step(self, requests: dict[str, dict[str, Any]]) -> dict[str, wire.StepReply]:
        recovering = self._monotonic() < self._recovering_until_s
        ids, replies = list(requests), {}
        for batch in (ids[start : start + AT_ONCE] for start in range(0, len(ids), AT_ONCE)):
            calls = [
                self._call(
                    campaign_prefix(name),
                    {"recovering": recovering or None, **requests[name], "keys": None},
                    (*wire.STEP_KEYS, *requests[name].get("keys", ())),
                )
                for name in batch
            ]
            for name, text in zip(batch, self._redis.run(_STEP_SCRIPT, calls), strict=True):
                if text is None:
                    self._stop_for_rollback()
                replies[name] = reply = wire.read_reply(text)
                if "peek" not in requests[name]:
                    self._guard.note(campaign_prefix(name), Sighting(*reply.position, reply.book.spent_nanos))
        return replies

    def _inspect(self, action: str, **request: Any) -> str | None:
        """Why the ledger is halted, if it is. After any upset, it is checked against all that was seen."""
        runs = self._redis.run_ids()
        if runs != self._accepted_runs:
            refuse_newer(int(self._redis.command("HGET", META, "format") or 0), f"the ledger at {self.name}")
            if not self._accept_unsafe:
                for address, _ in runs.items() - self._accepted_runs.items():
                    self._redis.refuse_unsafe_settings(address)
            self._accepted_runs = runs
        (halted, resumed, recovering_s), behind = self._ask_registry(action, **request)
        self._recovering_until_s = self._monotonic() + float(recovering_s)
        if int(resumed) > self._guard.resumed:
            self._guard.forget_before(int(resumed))
            behind, self._audited = False, None
        if halted or behind or self._audited != (runs, self._redis.upsets):
            self._audited, audit = None, (runs, self._redis.upsets)
            ids = [campaign_of(prefix) for prefix in list(self._guard.sightings) if prefix != REGISTRY]
            if behind or any(self._ask_books("is_behind", {campaign_id: {} for campaign_id in ids})):
                self._halt()
                return f"the ledger at {self.name} {_ROLLED_BACK}"
            if halted:
                return f"the ledger at {self.name} {halted.decode()}"
            self._restore_records()
            self._audited = audit
        return None

    def _restore_records(self) -> None:
        """Put back what this process knows and a rollback may have lost, such as a pause."""
        if self._identity and not self.identity():
            self._ask_registry("join", identity=self._identity)
        if known := list(self._known_records.values()):
            revisions = {record.id: record.revision for record in self.changed_campaigns()[1]}
            for record in known:
                if record.revision > revisions.get(record.id, 0):
                    self._put(record, replaces=None)

    def _stop_for_rollback(self) -> NoReturn:
        self._trusted_until_s, self._audited = -inf, None
        self._halt()
        raise StoreUnavailable(f"the ledger at {self.name} {_ROLLED_BACK}")

    def _halt(self) -> None:
        sightings = dict(self._guard.sightings)
        spent = {
            campaign_of(prefix): str(seen.spent_nanos)
            for prefix, seen in sightings.items()
            if seen.spent_nanos
        }
        self._ask_registry("halt", reason=_ROLLED_BACK, resumed=str(self._guard.resumed), seen_spent=spent)

    def _save_memory(self) -> None:
        self._saved_at_s = time.monotonic()
        try:
            self._guard.save()
        except (OSError, EvenbidError) as error:
            self._saved_at_s += EXPIRY_INTERVAL_S
            log.warning("a rollback of the ledger could go unnoticed across a restart: %s", error)


def _lost_win(campaign_id: str, nanos: int, now_s: float) -> Notice:
    """Spend that a rollback lost, as one late win of no impressions, dated today in UTC."""
    nanos, now_us, day = min(nanos, MAX_NANOS), int(now_s * MICROS), _EPOCH_ORDINAL + int(now_s // 86400)
    notice = Notice("billing", campaign_id, LOST_SOURCE, -now_us, now_us, nanos, now_s, 0.0, day, 0.0, nanos)
    notice.labels = Labels(*[UNKNOWN] * 5)
    return notice
