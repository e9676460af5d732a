"""Changes to campaigns. Each is a compare-and-set in the ledger, and none touches spend."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from evenbid_service.campaigns.changes import Action, Author, describe, with_change
from evenbid_service.campaigns.stored import Status, StoredCampaign
from evenbid_service.config.service import ServedCampaign
from evenbid_service.ledger import CampaignStore, Conflict
from evenbid_solver.errors import EvenbidError, InvalidKeys
from evenbid_solver.io.config import own_keys, validate
from evenbid_solver.model.money import format_nanos, to_amount, to_nanos

_ATTEMPTS = 100
_TOP_UP_KEYS_KEPT = 100
_ACTION_OF: dict[Status, Action] = {"active": "resumed", "paused": "paused", "archived": "archived"}

Versions = Collection[str] | None
"""The versions of a campaign to which a change may be made; None for any."""
Check = Callable[[ServedCampaign, ServedCampaign], None]
"""Given a definition and the one that is to replace it, raises if it may not."""


class NoSuchCampaign(EvenbidError):
    """The ledger has no campaign with this id."""


class CampaignConflict(EvenbidError):
    """The id or the idempotency key is taken, or others keep changing the campaign."""


class StaleEdit(EvenbidError):
    """The campaign has changed since the version that the edit was made from."""


def redefined(campaign: ServedCampaign, keys: Mapping[str, Any], where: str) -> ServedCampaign:
    """The campaign with these top-level keys replaced. None returns a key to its default."""
    merged = campaign.model_dump(mode="json") | dict(keys)
    return validate(ServedCampaign, {key: value for key, value in merged.items() if value is not None}, where)


def edited(stored: StoredCampaign, keys: Mapping[str, Any], check: Check, now_s: float) -> StoredCampaign:
    """What a `PATCH` makes of a campaign. A new end keeps the start, and so does a new duration."""
    keys = own_keys(ServedCampaign, keys, "the change")
    flight: dict[str, Any] = {}
    start_s, end_s = stored.flight(now_s)
    if keys.get("start") or keys.get("end"):
        flight = {"start": _iso(start_s), "end": _iso(end_s), "duration": None}
    elif keys.get("duration"):
        flight = {"start": None, "end": None}
        stored = stored.changed(first_served_s=start_s)
    definition = redefined(stored.definition, flight | keys, "the change")
    if definition.id != stored.definition.id:
        problem = "a campaign's id cannot change; create a new campaign"
        raise InvalidKeys(problem, [(("id",), problem)])
    check(stored.definition, definition)
    return stored.changed(definition=definition)


class Catalog:
    """The campaigns in a store. Its calls block."""

    def __init__(self, store: CampaignStore, clock: Callable[[], float]) -> None:
        self._store = store
        self._clock = clock

    def get(self, campaign_id: str) -> StoredCampaign:
        return self._read(campaign_id)[0]

    def all(self) -> dict[str, StoredCampaign]:
        return {record.id: StoredCampaign.read(record) for record in self._store.changed_campaigns(None)[1]}

    def create(self, stored: StoredCampaign, by: Author = "api") -> StoredCampaign:
        given = stored.definition.model_dump(mode="json", exclude_defaults=True)
        stored = stored.changed(history=(describe({"id": given["id"]}, given, by, "created", self._clock()),))
        try:
            self._store.put_campaign(stored.record(0))
        except Conflict:
            raise CampaignConflict(f"campaign {stored.definition.id!r} exists; choose another id") from None
        return stored

    def update(
        self,
        campaign_id: str,
        change: Callable[[StoredCampaign], StoredCampaign],
        by: Author = "api",
        action: Action = "edited",
    ) -> StoredCampaign:
        """Store the change and its line of history, in one write."""
        for _ in range(_ATTEMPTS):
            stored, revision = self._read(campaign_id)
            if (changed := change(stored)) == stored:
                return stored
            before, after = stored.settings(), changed.settings()
            if before != after:
                done = action if stored.status == changed.status else _ACTION_OF[changed.status]
                entry = describe(before, after, by, done, self._clock())
                changed = changed.changed(history=with_change(stored.history, entry))
            with suppress(Conflict):
                self._store.put_campaign(changed.record(revision))
                return changed
        raise CampaignConflict(f"campaign {campaign_id!r} keeps changing; try again")

    def set_status(self, campaign_id: str, status: Status, versions: Versions = None) -> StoredCampaign:
        return self.update(
            campaign_id, lambda stored: _current(stored, versions).changed(status=status, left_file=False)
        )

    def mark_served(self, campaign_id: str) -> StoredCampaign:
        """Start the clock of a `duration`, unless another worker has."""
        return self.update(
            campaign_id,
            lambda old: old.changed(first_served_s=self._clock()) if old.first_served_s is None else old,
        )

    def redefine(
        self, campaign_id: str, keys: Mapping[str, Any], check: Check, versions: Versions = None
    ) -> StoredCampaign:
        return self.update(
            campaign_id, lambda old: edited(_current(old, versions), keys, check, self._clock())
        )

    def top_up(
        self, campaign_id: str, amount: float, key: str, check: Check, versions: Versions = None
    ) -> StoredCampaign:
        """Add to the budget. A repeat with the same `key`, unless that is empty, adds nothing."""
        nanos = to_nanos(amount)

        def change(stored: StoredCampaign) -> StoredCampaign:
            if key in stored.top_up_keys:
                if (earlier_nanos := stored.top_up_nanos.get(key, nanos)) != nanos:
                    earlier = format_nanos(earlier_nanos).rstrip("0").rstrip(".")
                    raise CampaignConflict(
                        f"this Idempotency-Key was used for a top-up of {earlier}; give this one a new key"
                    )
                return stored
            budget = to_amount(to_nanos(_current(stored, versions).definition.budget) + nanos)
            definition = redefined(stored.definition, {"budget": budget}, "the top-up")
            check(stored.definition, definition)
            keys = (*stored.top_up_keys, key)[-_TOP_UP_KEYS_KEPT:] if key else stored.top_up_keys
            amounts = {
                kept: each for kept, each in (stored.top_up_nanos | {key: nanos}).items() if kept in keys
            }
            return stored.changed(definition=definition, top_up_keys=keys, top_up_nanos=amounts)

        return self.update(campaign_id, change, action="topped_up")

    def _read(self, campaign_id: str) -> tuple[StoredCampaign, int]:
        record = self._store.campaign(campaign_id)
        if record is None:
            raise NoSuchCampaign(f"there is no campaign {campaign_id!r}")
        return StoredCampaign.read(record), record.revision


def _current(stored: StoredCampaign, versions: Versions) -> StoredCampaign:
    if versions is not None and stored.version not in versions:
        raise StaleEdit(
            f"campaign {stored.definition.id!r} has changed since you read it; read it again, and repeat "
            "your change if it still applies"
        )
    return stored


def _iso(epoch_s: float) -> str:
    return datetime.fromtimestamp(epoch_s, UTC).isoformat()
