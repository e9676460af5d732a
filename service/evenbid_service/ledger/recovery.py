"""Comparing a ledger with what a state folder has seen, and restoring what the ledger lacks."""

import json
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Protocol
from zoneinfo import ZoneInfo

from evenbid_service.ledger.notices import MAX_NANOS, MICROS, Notice
from evenbid_service.ledger.records import CampaignRecord
from evenbid_service.ledger.rollback_guard import REGISTRY_SIGHTING, RollbackGuard
from evenbid_service.ledger.rows import UNLABELLED
from evenbid_service.ledger.steps import Step
from evenbid_service.ledger.store import CampaignStore, Conflict, Store, batched
from evenbid_solver.errors import EvenbidError

LOST_SOURCE = "(lost)"
_CAMPAIGNS_NAMED = 3
_STEPS_AT_ONCE = 50


class GuardedStore(Store, Protocol):
    """A store, with what the state folder that it was opened with has seen."""

    guard: RollbackGuard
    halts_in_place: bool
    """Whether services start on it while it is halted, to spool notices, and go on when it is resumed."""

    def ledger_id(self) -> str:
        """Tells this ledger from others, wherever it is reached."""


@dataclass(frozen=True)
class Shortfall:
    """What a state folder has seen and a ledger lacks: spend by campaign, and campaigns' later records."""

    spent_nanos: dict[str, int]
    records: list[CampaignRecord]

    def __bool__(self) -> bool:
        return bool(self.spent_nanos or self.records)

    def __str__(self) -> str:
        ids = sorted({*self.spent_nanos, *(record.id for record in self.records)})
        more = f" and {len(ids) - _CAMPAIGNS_NAMED} more" if len(ids) > _CAMPAIGNS_NAMED else ""
        what = "spend of" if self.spent_nanos else "changes to"
        return f"{what} {', '.join(map(repr, ids[:_CAMPAIGNS_NAMED]))}{more}"


def shortfall(store: GuardedStore) -> Shortfall:
    """A bill can lower spend, so books count as behind by their number of charges."""
    seen, remembered = store.guard.saved_sightings(), store.guard.records()
    seen.pop(REGISTRY_SIGHTING, None)
    lost = {
        campaign_id: seen[campaign_id].spent_nanos - books.spent_nanos
        for campaign_id, books in store.balances(seen).items()
        if books.charges < seen[campaign_id].charges
    }
    revisions = {record.id: record.revision for record in store.changed_campaigns()[1]}
    return Shortfall(
        {campaign_id: nanos for campaign_id, nanos in sorted(lost.items()) if nanos > 0},
        [record for record in remembered if record.revision > revisions.get(record.id, 0)],
    )


def objection(store: GuardedStore) -> str | None:
    """Why the state folder must not serve this ledger in place of the one that it has served."""
    served, folder = store.guard.served(), store.guard.state_dir
    if served.moved and (successor := served.moved.get(store.ledger_id())):
        return (
            f"the books at {store.name} were moved to {successor}, so serving these would spend budgets "
            "twice; give that ledger as --ledger or EVENBID_LEDGER. To go back to this one, run "
            "`evenbid ledger adopt`"
        )
    if not store.guard.is_attached and (lacking := shortfall(store)):
        return (
            f"{folder} has served the ledger at {served.name}, and the one at {store.name} lacks "
            f"{lacking}; check --ledger and EVENBID_LEDGER, or move the books first with "
            "`evenbid ledger export` and `import`. If that ledger is lost, run `evenbid ledger adopt`"
        )
    return None


def require_safe(store: GuardedStore) -> None:
    """Refuse a ledger from which the state folder's service would spend again what it has spent."""
    if reason := objection(store) or (not store.halts_in_place and store.halted()):
        raise EvenbidError(reason)


def note_import(store: GuardedStore) -> None:
    """An import that has all that the state folder saw is a move, after which the old ledger is stale."""
    if not (store.guard.is_attached or store.halted() or shortfall(store)):
        store.guard.adopt(store.ledger_id(), store.name)
        observe_books(store)


def restore_shortfall(store: GuardedStore, *, forget_spend: bool = False) -> Shortfall:
    """Put back what the ledger lacks, and let the state folder serve it as it then is."""
    lacking = shortfall(store)
    for record in lacking.records:
        present = store.campaign(record.id)
        with suppress(Conflict):  # Someone has changed it just now, which is later still.
            store.put_campaign(replace(record, revision=present.revision if present else 0))
    for campaign_id, nanos in ({} if forget_spend else lacking.spent_nanos).items():
        now_s = store.transact([Step(campaign_id)])[0].now_s
        store.transact([Step(campaign_id, notices=[lost_win(store, campaign_id, nanos, now_s)])])
    store.guard.start_afresh(store.ledger_id(), store.name)
    observe_books(store)
    return lacking


def observe_books(store: GuardedStore) -> None:
    """Have the state folder see every campaign and its books."""
    for records in batched(store.changed_campaigns()[1], _STEPS_AT_ONCE):
        store.transact([Step(record.id) for record in records])
    store.guard.save()


def lost_win(store: CampaignStore, campaign_id: str, nanos: int, now_s: float) -> Notice:
    """Spend that a ledger lost, as one late win of no impressions, which counts against today's cap."""
    record = store.campaign(campaign_id)
    zone = json.loads(record.document if record else "{}").get("definition", {}).get("time_zone", "UTC")
    day = datetime.fromtimestamp(now_s, ZoneInfo(zone)).toordinal()
    nanos, now_us = min(nanos, MAX_NANOS), int(now_s * MICROS)
    notice = Notice("billing", campaign_id, LOST_SOURCE, -now_us, now_us, nanos, now_s, 0.0, day, 0.0, nanos)
    notice.labels = UNLABELLED
    return notice
