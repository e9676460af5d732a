"""Changes to campaigns. Each is a compare-and-set in the ledger, and none touches spend."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from evenbid_service.campaigns.stored import Status, StoredCampaign
from evenbid_service.config.service import ServedCampaign, require_servable
from evenbid_service.ledger import CampaignStore, Conflict
from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.config import validate
from evenbid_solver.model.money import to_amount, to_nanos

_ATTEMPTS = 100
_TOP_UP_KEYS_KEPT = 100


class NoSuchCampaign(EvenbidError):
    """The ledger has no campaign with this id."""


class CampaignConflict(EvenbidError):
    """The id is taken, or others keep changing the campaign."""


def redefined(campaign: ServedCampaign, keys: Mapping[str, Any], where: str) -> ServedCampaign:
    """The campaign with these top-level keys replaced. None returns a key to its default."""
    merged = campaign.model_dump(mode="json") | dict(keys)
    changed = validate(
        ServedCampaign, {key: value for key, value in merged.items() if value is not None}, where
    )
    require_servable(changed, where)
    return changed


class Catalog:
    """The campaigns in a store. Its calls block."""

    def __init__(self, store: CampaignStore, clock: Callable[[], float]) -> None:
        self._store = store
        self._clock = clock

    def get(self, campaign_id: str) -> StoredCampaign:
        return self._read(campaign_id)[0]

    def all(self) -> dict[str, StoredCampaign]:
        return {record.id: StoredCampaign.read(record) for record in self._store.changed_campaigns(None)[1]}

    def create(self, stored: StoredCampaign) -> StoredCampaign:
        try:
            self._store.put_campaign(stored.record(0))
        except Conflict:
            raise CampaignConflict(f"campaign {stored.definition.id!r} exists; choose another id") from None
        return stored

    def update(self, campaign_id: str, change: Callable[[StoredCampaign], StoredCampaign]) -> StoredCampaign:
        for _ in range(_ATTEMPTS):
            stored, revision = self._read(campaign_id)
            changed = change(stored)
            with suppress(Conflict):
                if changed != stored:
                    self._store.put_campaign(changed.record(revision))
                return changed
        raise CampaignConflict(f"campaign {campaign_id!r} keeps changing; try again")

    def set_status(self, campaign_id: str, status: Status) -> StoredCampaign:
        return self.update(campaign_id, lambda stored: stored.changed(status=status, left_file=False))

    def mark_served(self, campaign_id: str) -> StoredCampaign:
        """Start the clock of a `duration`, unless another worker has."""
        return self.update(
            campaign_id,
            lambda old: old.changed(first_served_s=self._clock()) if old.first_served_s is None else old,
        )

    def redefine(self, campaign_id: str, keys: Mapping[str, Any]) -> StoredCampaign:
        if keys.get("id", campaign_id) != campaign_id:
            raise EvenbidError("a campaign's id cannot change; create a new campaign")

        def change(stored: StoredCampaign) -> StoredCampaign:
            flight: dict[str, Any] = {}
            start_s, end_s = stored.flight(self._clock())
            if keys.get("start") or keys.get("end"):
                flight = {"start": _iso(start_s), "end": _iso(end_s), "duration": None}
            elif keys.get("duration"):
                flight = {"start": None, "end": None}
                stored = stored.changed(first_served_s=start_s)
            return stored.changed(definition=redefined(stored.definition, flight | dict(keys), "the change"))

        return self.update(campaign_id, change)

    def top_up(self, campaign_id: str, amount: float, key: str | None = None) -> StoredCampaign:
        """Add to the budget. A repeat with the same `key` adds nothing."""

        def change(stored: StoredCampaign) -> StoredCampaign:
            if key in stored.top_up_keys:
                return stored
            budget = to_amount(to_nanos(stored.definition.budget) + to_nanos(amount))
            return stored.changed(
                definition=redefined(stored.definition, {"budget": budget}, "the top-up"),
                top_up_keys=(*stored.top_up_keys, key)[-_TOP_UP_KEYS_KEPT:] if key else stored.top_up_keys,
            )

        return self.update(campaign_id, change)

    def _read(self, campaign_id: str) -> tuple[StoredCampaign, int]:
        record = self._store.campaign(campaign_id)
        if record is None:
            raise NoSuchCampaign(f"there is no campaign {campaign_id!r}")
        return StoredCampaign.read(record), record.revision


def _iso(epoch_s: float) -> str:
    return datetime.fromtimestamp(epoch_s, UTC).isoformat()
