"""The watch over a Redis ledger for outages, unsafe servers and rollbacks."""

import threading
import time
from collections.abc import Callable
from math import inf
from pathlib import Path
from typing import Any, NoReturn

from evenbid_service.ledger.redis_store.books import RedisBooks
from evenbid_service.ledger.redis_store.connection import REGISTRY
from evenbid_service.ledger.redis_store.registry import META
from evenbid_service.ledger.redis_store.url import Address
from evenbid_service.ledger.rollback_guard import REGISTRY_SIGHTING
from evenbid_service.ledger.store import RECOVERY_S, StoreUnavailable, refuse_newer

IMPORTING = "is being imported into; if the import has stopped, run it again"
_ROLLED_BACK = (
    "has lost changes that a service saw: it came back empty or from an older copy. Bidding waits for a "
    "decision, and notices are spooled. Restore it, or run `evenbid ledger resume`"
)
_OUTAGE_S = 1.5
_RESTORE_INTERVAL_S = 2.0


class RedisWatch(RedisBooks):
    """In each new epoch of the connection, the ledger is checked against all that the state folder saw."""

    halts_in_place = True

    def __init__(
        self, url: str, state_dir: Path, clock: Callable[[], float] | None, accept_unsafe: bool
    ) -> None:
        super().__init__(url, state_dir, clock)
        self._accept_unsafe = accept_unsafe
        self._monotonic = clock or time.monotonic
        self._pulse_lock = threading.Lock()
        self._trusted_until_s = self._recovering_until_s = self._restored_at_s = -inf
        self._audited: tuple[dict[Address, str], int] | None = None
        self._accepted_runs: dict[Address, str] = {}
        self._checked_epoch = 0
        self._was_well = self._has_reported = False

    def close(self) -> None:
        self.guard.close()
        self._redis.close()

    def pulse(self, *, recovering: bool = False) -> None:
        self.guard.save_if_due()
        with self._pulse_lock:
            epoch = self._redis.epoch
            self._trusted_until_s = -inf if recovering else self._trusted_until_s
            halted = self._inspect(
                "pulse",
                recovering=recovering or epoch != self._checked_epoch,
                recovery_s=RECOVERY_S,
                gap_s=None if self._clock else _OUTAGE_S,
            )
            if halted:
                self._trusted_until_s = -inf
                raise StoreUnavailable(halted)
            self._trusted_until_s, self._checked_epoch = time.monotonic() + _OUTAGE_S, epoch

    def halted(self) -> str | None:
        with self._pulse_lock:
            return self._inspect("status")

    def _require_trust(self) -> None:
        if time.monotonic() > self._trusted_until_s or self._checked_epoch != self._redis.epoch:
            self.pulse()

    def _inspect(self, action: str, **request: Any) -> str | None:
        """Why the ledger is halted, if it is."""
        runs = self._redis.run_ids()
        try:
            self._accept(runs)
            halted, is_behind = self._read_status(action, request)
        except StoreUnavailable:
            # Books on a cluster's other primaries are still guarded by their own sequences, and no campaign
            # can change meanwhile.
            if not (
                self._was_well
                and self._redis.is_down(REGISTRY)
                and runs.items() <= self._accepted_runs.items()
            ):
                raise
            halted, is_behind = None, False
            if request.get("recovering"):
                self._recovering_until_s = self._monotonic() + RECOVERY_S
        if self._waiting_terms:
            self._copy_terms({})
        audit = (runs, self._redis.epoch)
        if halted or is_behind or self._missing_books or self._audited != audit:
            self._audited = None
            if is_behind or self._missing_books or self._has_books_behind():
                self._halt(is_behind)
                return f"the ledger at {self.name} {_ROLLED_BACK}"
            if halted:
                self._was_well = False
                return f"the ledger at {self.name} {halted}"
            if not self._redis.is_down(REGISTRY):
                self._restore_records(is_behind=False)
            self._audited = audit
        self._was_well = True
        return None

    def _accept(self, runs: dict[Address, str]) -> None:
        if not (new := runs.items() - self._accepted_runs.items()):
            return
        for address, _ in () if self._accept_unsafe else new:
            self._redis.refuse_unsafe_settings(address)
        if not (self._was_well and self._redis.is_down(REGISTRY)):
            version, ledger_id = self._redis.command("HMGET", META, "format", "id")
            refuse_newer(int(version or 0), f"the ledger at {self.name}")
            self.guard.attach((ledger_id or b"").decode(), self.name)
        self._accepted_runs = self._accepted_runs | runs

    def _read_status(self, action: str, request: dict[str, Any]) -> tuple[str | None, bool]:
        (halted, resumed, recovering_s, forgot_spend), is_behind = self._ask_registry(action, **request)
        self._recovering_until_s = self._monotonic() + float(recovering_s)
        if int(resumed) > self.guard.resumed:
            # A service that was down at the time had no say in what the operator charged again.
            unheard = {} if forgot_spend or self._has_reported else self._unrestored_spend()
            if unheard:
                self._ask_registry("halt", reason=_ROLLED_BACK, resumed=resumed.decode(), seen_spent=unheard)
                halted = _ROLLED_BACK.encode()
            self.guard.forget_before(int(resumed))
            is_behind, self._audited, self._has_reported = False, None, False
        return halted and halted.decode(), is_behind

    def _has_books_behind(self) -> bool:
        """Those of a primary that is down are checked when it is back."""
        ids = {*self.guard.sightings} - {REGISTRY_SIGHTING}
        for group in self._redis.by_primary(sorted(ids), str):
            try:
                if any(self._ask_books("is_behind", {campaign_id: {} for campaign_id in group})):
                    return True
            except StoreUnavailable:
                if not self._redis.is_cluster:
                    raise
        return False

    def _unrestored_spend(self) -> dict[str, str]:
        seen = {id_: each.spent_nanos for id_, each in self.guard.sightings.items() if each.spent_nanos}
        behind = self._ask_books("is_behind", {campaign_id: {} for campaign_id in seen})
        return {
            campaign_id: str(nanos)
            for (campaign_id, nanos), is_behind in zip(seen.items(), behind, strict=True)
            if is_behind and self._statement(campaign_id).book.spent_nanos < nanos
        }

    def _restore_records(self, *, is_behind: bool) -> None:
        """Put back what the state folder knows and a rollback may have lost, such as a pause.

        An emptied ledger may have been filled from a file meanwhile, as far as the same revisions.
        """
        if self._identity and not self.identity():
            self._ask_registry("join", identity=self._identity)
        if known := self.guard.is_attached and self.guard.records():
            present = {record.id: record for record in self.changed_campaigns()[1]}
            for record in known:
                standing = present.get(record.id)
                if standing is None or record.revision > standing.revision:
                    self._put(record, replaces=None)
                elif is_behind and record.revision == standing.revision and record != standing:
                    self._put(record, replaces=standing.revision)

    def _stop_for_rollback(self) -> NoReturn:
        self._trusted_until_s, self._audited = -inf, None
        self._halt(is_behind=False)
        raise StoreUnavailable(f"the ledger at {self.name} {_ROLLED_BACK}")

    def _halt(self, is_behind: bool) -> None:
        """Records go back at once, so that no service bids on older ones when the operator resumes."""
        self._was_well, sightings = False, dict(self.guard.sightings)
        spent = {
            campaign_id: str(seen.spent_nanos) for campaign_id, seen in sightings.items() if seen.spent_nanos
        }
        request = {"reason": _ROLLED_BACK, "resumed": str(self.guard.resumed), "seen_spent": spent}
        is_importing, _ = self._ask_registry("halt", **request)
        self._has_reported = True
        if not is_importing and time.monotonic() > self._restored_at_s + _RESTORE_INTERVAL_S:
            self._restored_at_s = time.monotonic()
            self._restore_records(is_behind=is_behind)
