"""The store on Redis: steps, imports, and resuming after a rollback."""

from collections.abc import Callable, Iterable, Sequence
from math import inf
from pathlib import Path
from typing import Any

from evenbid_service.ledger.records import Balance, BidRecords, CampaignRecord, Statement
from evenbid_service.ledger.recovery import lost_win
from evenbid_service.ledger.redis_store import wire
from evenbid_service.ledger.redis_store.connection import REGISTRY, Script, campaign_prefix
from evenbid_service.ledger.redis_store.registry import AT_ONCE, META
from evenbid_service.ledger.redis_store.watch import IMPORTING, RedisWatch
from evenbid_service.ledger.rows import DayRows
from evenbid_service.ledger.steps import Answer, Step
from evenbid_service.ledger.store import (
    EXPIRY_INTERVAL_S,
    RECOVERY_S,
    PartlyUnavailable,
    StoreUnavailable,
    batched,
    expiry_minute,
    refuse_used,
    spool_wait_s,
)
from evenbid_solver.errors import EvenbidError

_STEP_SCRIPT = Script("step")


class RedisStore(RedisWatch):
    """A `Store` on a Redis server or cluster. Time is the server's, unless a clock is given."""

    def __init__(
        self,
        url: str,
        state_dir: Path,
        clock: Callable[[], float] | None,
        retention_s: float,
        accept_unsafe: bool,
    ) -> None:
        super().__init__(url, state_dir, clock, accept_unsafe)
        self._retention_s = retention_s

    def transact(self, steps: Sequence[Step]) -> list[Answer]:
        self._require_trust()
        if not self._redis.is_cluster:
            return self._transact(steps)
        answers: dict[str, Answer] = {}
        failure = None
        for group in self._redis.by_primary(steps, lambda step: step.campaign):
            try:
                answers.update(zip([step.campaign for step in group], self._transact(group), strict=True))
            except StoreUnavailable as error:
                failure = error
        if failure:
            raise PartlyUnavailable(str(failure), [answers.get(step.campaign) for step in steps])
        return [answers[step.campaign] for step in steps]

    def balances(self, campaign_ids: Iterable[str]) -> dict[str, Balance]:
        replies = self._step({campaign_id: {"peek": True, "seen": None} for campaign_id in campaign_ids})
        return {campaign_id: reply.book for campaign_id, reply in replies.items()}

    def expire(self) -> None:
        wait_s = spool_wait_s(self._retention_s)
        if turn := self._ask_registry("take_turn_to_expire", interval_s=EXPIRY_INTERVAL_S, wait_s=wait_s)[0]:
            now_s, recovering, *marks = map(float, turn)
            before_minute = expiry_minute(now_s, self._retention_s, marks, recovering=bool(recovering))
            by_primary = self._redis.by_primary(self.campaign_ids(), str)
            groups = [ids for ids in by_primary if ids and self._is_reachable(ids[0])]
            for ids in groups:
                self._delete_old(ids, before_minute)
            for ids in [] if recovering else groups:
                self._step({campaign_id: {"recovering": False} for campaign_id in ids})

    def load(self, rows: Iterable[CampaignRecord | Statement | BidRecords | DayRows]) -> None:
        if not self._redis.command("HEXISTS", META, "importing"):
            lost = self._lost_books()
            refuse_used([*self.statements(), *lost], self.name)
            self._restore_books(lost)  # Only now, as a missing book is what keeps the ledger halted.
        self._redis.command("HSET", META, "importing", IMPORTING)
        self._redis.commands([("UNLINK", REGISTRY + name) for name in ("records", "changes", "opened")])
        self._clear_books()
        for row in rows:
            if isinstance(row, CampaignRecord):
                self._put(row, replaces=0)
            else:
                self._load_books(row)
        self._redis.command("HDEL", META, "importing")

    def lost_spend(self) -> dict[str, int]:
        stored = self._redis.command("HGETALL", f"{REGISTRY}seen_spent")
        seen = {name.decode(): int(spent_nanos) for name, spent_nanos in stored.items()}
        lost = {name: seen[name] - balance.spent_nanos for name, balance in self.balances(seen).items()}
        return {name: nanos for name, nanos in sorted(lost.items()) if nanos > 0}

    def resume(self, *, forget_spend: bool = False) -> None:
        if self._redis.command("HEXISTS", META, "importing"):
            raise EvenbidError(f"the ledger at {self.name} {IMPORTING}")
        self.guard.sightings = {}
        self._recovering_until_s = inf
        self._redis.command("UNLINK", f"{REGISTRY}opened")
        self._restore_books(self._lost_books())
        self.changed_campaigns()  # Opens the books of which nothing at all is left.
        for campaign_id, nanos in ({} if forget_spend else self.lost_spend()).items():
            now_s = self._transact([Step(campaign_id)])[0].now_s
            self._transact([Step(campaign_id, notices=[lost_win(self, campaign_id, nanos, now_s)])])
        self._ask_registry("resume", recovery_s=RECOVERY_S, forget_spend=forget_spend or None)
        self.halted()

    def _transact(self, steps: Sequence[Step]) -> list[Answer]:
        pending = [wire.PendingStep(step, self._retention_s) for step in steps]
        while unfinished := [step for step in pending if not step.finished]:
            replies = self._step({step.campaign: step.request() for step in unfinished})
            for step in unfinished:
                step.receive(replies[step.campaign])
        return [step.answer for step in pending]

    def _step(self, requests: dict[str, dict[str, Any]]) -> dict[str, wire.StepReply]:
        recovering = self._monotonic() < self._recovering_until_s
        replies = {}
        for batch in batched(requests, AT_ONCE):
            calls = [
                self._call(
                    campaign_prefix(name),
                    {"recovering": recovering or None, **requests[name], "keys": None},
                    (*wire.STEP_KEYS, *requests[name].get("keys", ())),
                )
                for name in batch
            ]
            writes = any("peek" not in requests[name] for name in batch)
            texts = self._redis.run(_STEP_SCRIPT, calls, replicated=writes)
            for name, text in zip(batch, texts, strict=True):
                if text is None:
                    self._stop_for_rollback()
                replies[name] = reply = wire.read_reply(text)
                if "peek" not in requests[name]:
                    self.guard.note(name, *reply.position, reply.book)
        return replies
