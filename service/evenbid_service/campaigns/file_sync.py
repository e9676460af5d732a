"""Bringing the configuration file's campaigns into the ledger.

Key by key, the latest change wins: a key edited in the file replaces the stored one, and every other key
keeps what the admin API set. A file that only lags behind the ledger has made no edit, and changes nothing.
"""

import logging
import socket
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import inf
from pathlib import Path

import msgspec

from evenbid_service.campaigns.catalog import CampaignConflict, Catalog, redefined
from evenbid_service.campaigns.checks import check_time_zone
from evenbid_service.campaigns.digests import Digests, digest, key_digests
from evenbid_service.campaigns.stored import Renaming, StoredCampaign
from evenbid_service.config.checks import campaign_problems, check_campaign
from evenbid_service.config.service import ServedCampaign, ServiceConfig
from evenbid_service.files import read_cache, write_atomically
from evenbid_service.ledger import Store

log = logging.getLogger(__name__)

_FLIGHT_KEYS = {"start", "end", "duration"}
_VERSIONS_KEPT = 200
_CAMPAIGNS_NAMED = 10
_LAST_LOAD = "file-loaded.json"
_WARNINGS = "file-warnings.json"
_FORMAT_1_LAST_LOAD = "file-campaigns.json"


class _Load(msgspec.Struct):
    """A file as a service loaded it: when it was written, and the digests of each campaign."""

    written_s: float
    campaigns: dict[str, dict[str, str]]
    removed: list[str] | None = None
    """The campaigns that had left the file by then. Format 1 did not say."""


class _Warnings(msgspec.Struct):
    """What a load ignored: the campaigns that lag, with their digests in the file, or else all of it."""

    where: str = ""
    lagging: dict[str, dict[str, str]] = {}
    gone_back: str | None = None

    def standing(self, known: Mapping[str, StoredCampaign]) -> list[str]:
        lags = (
            _lag(known[id_], digests, self.where) for id_, digests in self.lagging.items() if id_ in known
        )
        return list(filter(None, [self.gone_back, *lags]))


def sync_file(
    config: ServiceConfig,
    where: str,
    store: Store,
    state_dir: Path,
    clock: Callable[[], float],
    *,
    reloading: bool,
) -> None:
    """Store the campaigns of the file at `where`. If any of them is refused, none is changed."""
    catalog, last, load = Catalog(store, clock), _last_load(state_dir), _this_load(config, where)
    merge = _Merge(config, where, store, clock(), load, last)
    known = catalog.all()
    merged = merge.preview(known)
    if not reloading and (revived := merge.revived(known, merged)):
        names = ", ".join(map(repr, revived[:_CAMPAIGNS_NAMED]))
        warning = (
            f"{where} has gone back to an earlier version, which would let {names} spend more, so its "
            "campaigns were not loaded; if you mean to go back, send SIGHUP or use the admin API"
        )
        _warn(_Warnings(where, gone_back=warning), known, state_dir)
        return

    now, created = dict(known), [campaign for campaign in config.campaigns if campaign.id not in known]
    # Only this service's own earlier file counts: other services may load other files into one ledger.
    gone = sorted((last.campaigns.keys() - load.campaigns.keys()) & known.keys()) if last else []
    for campaign in created:
        renaming = _renaming(campaign, [known[id_].definition for id_ in gone], store)
        with suppress(CampaignConflict):  # Another service is loading the same file.
            now[campaign.id] = catalog.create(merged[campaign.id].changed(renamed_from=renaming), "file")
    for campaign in config.campaigns:
        if campaign.id not in now or (campaign.id in known and merged[campaign.id] != known[campaign.id]):
            now[campaign.id] = catalog.update(campaign.id, partial(merge.merged, campaign), "file")

    for campaign_id in gone:
        now[campaign_id] = catalog.update(campaign_id, _left_file, "file")
    load.removed = [id_ for id_, stored in now.items() if stored.left_file and id_ not in load.campaigns]
    write_atomically(state_dir / _LAST_LOAD, msgspec.json.encode(load))

    lagging = {id_: digests for id_, digests in load.campaigns.items() if _lag(now[id_], digests, where)}
    _warn(_Warnings(where, lagging), now, state_dir)
    for campaign_id, stored in now.items():
        if campaign_id not in load.campaigns and stored.status != "archived":
            for _, problem in campaign_problems(stored.definition, config):
                log.warning("campaign %r, which is not in the file: %s", campaign_id, problem)


def file_warnings(state_dir: Path, known: Mapping[str, StoredCampaign]) -> list[str]:
    """What the last load in this state folder ignored as out of date, and the ledger still differs from."""
    warnings = msgspec.convert(read_cache(state_dir / _WARNINGS), _Warnings).standing(known)
    return [f"On {socket.gethostname()}, {warning}" for warning in warnings[:_CAMPAIGNS_NAMED]]


def _warn(warnings: _Warnings, known: Mapping[str, StoredCampaign], state_dir: Path) -> None:
    for warning in warnings.standing(known):
        log.warning("%s", warning)
    write_atomically(state_dir / _WARNINGS, msgspec.json.encode(warnings))


def as_served(
    config: ServiceConfig, where: str, store: Store | None, state_dir: Path, now_s: float
) -> list[StoredCampaign]:
    """The file's campaigns as a reload would leave them, and the ledger's others. Nothing is stored."""
    if store is None:
        return [StoredCampaign(definition=campaign) for campaign in config.campaigns]
    known = Catalog(store, lambda: now_s).all()
    merge = _Merge(config, where, store, now_s, _this_load(config, where), _last_load(state_dir))
    merged = merge.preview(known)
    others = [stored for id_, stored in known.items() if id_ not in merged and stored.status != "archived"]
    return [*merged.values(), *others]


@dataclass(frozen=True)
class _Merge:
    """One load of the file, beside the same service's load before it."""

    config: ServiceConfig
    where: str
    store: Store
    now_s: float
    load: _Load
    last: _Load | None

    def preview(self, known: dict[str, StoredCampaign]) -> dict[str, StoredCampaign]:
        return {
            campaign.id: self.merged(campaign, known[campaign.id])
            if campaign.id in known
            else StoredCampaign(definition=campaign, file_digests=self.load.campaigns[campaign.id])
            for campaign in self.config.campaigns
        }

    def revived(self, known: dict[str, StoredCampaign], merged: dict[str, StoredCampaign]) -> list[str]:
        """The campaigns that could spend more, if the file has nothing that the ledger has not seen before.

        A deployment that is rolled back writes such a file anew, so its age does not give it away.
        """
        versions = self.load.campaigns.items()
        if any(id_ not in known or digest(digests) not in _versions(known[id_]) for id_, digests in versions):
            return []
        return [id_ for id_, stored in merged.items() if _can_spend_more(known[id_], stored, self.now_s)]

    def merged(self, campaign: ServedCampaign, stored: StoredCampaign) -> StoredCampaign:
        digests, in_force = self.load.campaigns[campaign.id], stored.file_digests or {}
        versions = _versions(stored)
        is_known = digest(digests) in versions
        if edited := self._edited(campaign.id, in_force, versions):
            where = f"{self.where}, with the admin API's changes"
            keys = campaign.model_dump(mode="json")
            if in_force:
                keys = {key: value for key, value in keys.items() if key in edited}
            definition = redefined(stored.definition, keys, where)
            check_campaign(definition, self.config, where, unless_in=stored.definition)
            check_time_zone(stored.definition, definition, self.store, self.now_s, self.where)
            kept = {key: value for key, value in in_force.items() if key not in edited}
            taken = {key: value for key, value in digests.items() if key in edited}
            stored = stored.changed(definition=definition, file_digests=kept | taken)
        if edited or not is_known:
            seen = tuple(dict.fromkeys((*versions, digest(digests))))
            stored = stored.changed(file_versions=seen[-_VERSIONS_KEPT:])
        if stored.left_file and self._was_put_back(campaign.id, is_known):
            return stored.changed(status="active", left_file=False)
        return stored

    def _edited(self, campaign_id: str, in_force: Digests, versions: tuple[str, ...]) -> set[str]:
        """The keys that differ from those in force because somebody changed them, and not by lagging."""
        digests = self.load.campaigns[campaign_id]
        keys = {key for key in {*digests, *in_force} if digests.get(key) != in_force.get(key)}
        earlier = self.last.campaigns.get(campaign_id) if self.last else None
        # This service's file had the value in force, and has since been written with another.
        rewritten = {
            key for key in keys if earlier and self._before and earlier.get(key) == in_force.get(key)
        }
        if digest(digests) in versions:
            keys = rewritten
        elif earlier and digest(earlier) in versions:
            keys = {key for key in keys if earlier.get(key) != digests.get(key)}
        return keys | _FLIGHT_KEYS if keys & _FLIGHT_KEYS else keys

    def _was_put_back(self, campaign_id: str, is_known: bool) -> bool:
        """Whether a campaign that left a file is in this one by choice, and not because this one is old."""
        if self.last and campaign_id in self.last.campaigns:
            return False
        before = self._before
        return not is_known or (
            before is not None and (before.removed is None or campaign_id in before.removed)
        )

    @property
    def _before(self) -> _Load | None:
        """The last load, unless this file is older than that one."""
        return self.last if self.last and self.last.written_s <= self.load.written_s else None


def _versions(stored: StoredCampaign) -> tuple[str, ...]:
    return *stored.file_versions, digest(stored.file_digests or {})


def _can_spend_more(old: StoredCampaign, new: StoredCampaign, now_s: float) -> bool:
    def limits(stored: StoredCampaign) -> tuple[float, ...]:
        campaign = stored.definition
        most = campaign.budget * (1 + campaign.max_overspend)
        return most, campaign.daily_cap or inf, stored.flight(now_s)[1], stored.status == "active"

    return any(after > before for before, after in zip(limits(old), limits(new), strict=True))


def _left_file(stored: StoredCampaign) -> StoredCampaign:
    return stored.changed(status="archived", left_file=True) if stored.status == "active" else stored


def _lag(stored: StoredCampaign, digests: Digests, where: str) -> str | None:
    in_force, campaign_id = stored.file_digests or {}, stored.definition.id
    if stored.left_file:
        return (
            f"{where} is out of date: campaign {campaign_id!r} was removed in a later file, and stays "
            "archived; give this service that file, or resume the campaign through the admin API"
        )
    if keys := sorted(key for key in {*digests, *in_force} if digests.get(key) != in_force.get(key)):
        return (
            f"{where} is out of date: campaign {campaign_id!r} keeps the {', '.join(keys)} of a later file; "
            "give this service that file, or make the change through the admin API"
        )
    return None


def _renaming(new: ServedCampaign, gone: list[ServedCampaign], store: Store) -> Renaming | None:
    for old in gone:
        if new.model_copy(update={"id": old.id}) == old:
            message = "campaign %r was renamed %r, so it starts with nothing spent: books go by id"
            log.warning(message, old.id, new.id)
            if spent_nanos := store.balances([old.id])[old.id].spent_nanos:
                return Renaming(id=old.id, spent_nanos=spent_nanos, budget=new.budget)
    return None


def _this_load(config: ServiceConfig, where: str) -> _Load:
    digests = {campaign.id: key_digests(campaign) for campaign in config.campaigns}
    return _Load(Path(where).stat().st_mtime, digests)


def _last_load(state_dir: Path) -> _Load | None:
    try:
        return msgspec.convert(read_cache(state_dir / _LAST_LOAD), _Load)
    except msgspec.ValidationError:
        path = state_dir / _FORMAT_1_LAST_LOAD
        return _Load(0.0, {campaign_id: {} for campaign_id in read_cache(path)}) if path.exists() else None
