"""Counts of requests, bids and no-bids over every run of every service on one ledger.

Workers' counters start from zero with each run. Each state folder has one document in the ledger, which only
its keeper writes: the counts of the runs still there, and the sum of those that are gone. Any keeper adds up
all the documents. Storing a run's counts twice changes nothing, so a keeper may die at any point.
"""

import math
import secrets
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from evenbid_service.dashboard.documents import pack, unpack
from evenbid_service.files import write_atomically
from evenbid_service.ledger import DocumentStore
from evenbid_service.telemetry import layout
from evenbid_service.telemetry.losses import loss_totals
from evenbid_service.telemetry.rivals import rival_totals

Counts = dict[str, dict[str, float]]
"""By campaign, then by name. Zeros are left out."""

SERVICE = "/"
"""Stands for the whole service among the campaigns, none of which can have this id."""
BIDS_BY = "bids/"
NO_BIDS_FOR = "no_bids/"
REJECTED = "rejected/"
"""Followed by the exchange, the creative and the reason."""
LOST_TO = "lost_to/"

_NAMES = {
    **{column: BIDS_BY + policy for policy, column in layout.BID_COLUMN.items()},
    **{column: NO_BIDS_FOR + reason for reason, column in layout.NO_BID_COLUMN.items()},
    layout.BID_CPM_SUM_COLUMN: "bid_cpm_sum",
}
_FOLDERS_KEY = "history/folders"
_QUIET_AFTER_S = 3600.0
_CENSUS_EVERY_S = 60.0


def _key(folder_id: str) -> str:
    return f"history/counts/{folder_id}"


def _summed(parts: Iterable[Counts]) -> Counts:
    total: Counts = {}
    for part in parts:
        for campaign_id, counts in part.items():
            row = total.setdefault(campaign_id, {})
            for name, count in counts.items():
                row[name] = row.get(name, 0) + count
    return total


def _identity(folder: Path) -> str:
    path = folder / "history-id"
    if not path.exists():
        write_atomically(path, secrets.token_hex(8).encode(), keep_existing=True)
    return path.read_text()


def _read_run(run_dir: Path) -> Counts:
    counts: Counts = {}
    for campaign_id, row in layout.campaign_totals(run_dir).items():
        if len(columns := np.flatnonzero(row)):
            values = zip(columns.tolist(), row[columns].tolist(), strict=True)
            counts[campaign_id] = {_NAMES[column]: value for column, value in values if column in _NAMES}
    for (campaign_id, rival_id), auctions in rival_totals(run_dir).items():
        counts.setdefault(campaign_id, {})[LOST_TO + rival_id] = auctions
    for campaign_id, exchange_id, creative_id, reason, bids in loss_totals(run_dir):
        if reason.is_rejection:
            counts.setdefault(campaign_id, {})[f"{REJECTED}{exchange_id}/{creative_id}/{reason}"] = bids
    routes = layout.service_totals(run_dir)
    # A request that is refused, as for a wrong key, reaches no campaign's targeting.
    accepted = [layout.STATUS_COLUMN[200], layout.STATUS_COLUMN[204]]
    requests = sum(routes[route][accepted].sum() for route in layout.BID_ROUTES if route in routes)
    counts[SERVICE] = {"requests": float(requests)}
    return counts


class PooledCounts:
    """One keeper's part in the pool. Calls block, and raise `StoreUnavailable`."""

    def __init__(self, store: DocumentStore, state_dir: Path) -> None:
        self._store, self._runs_dir = store, state_dir / "run"
        self.folder_id = _identity(state_dir)
        own = unpack(store.documents([_key(self.folder_id)]).get(_key(self.folder_id)))
        self._gone: Counts = own.get("gone", {})
        self._runs: dict[str, Counts] = own.get("runs", {})
        self._census_s = -math.inf
        self._quiet_ids: set[str] = set()
        self._quiet: Counts = {}

    def totals(self, now_s: float) -> Counts:
        """Store what this folder's workers have counted, and add everyone else's."""
        self._store_own(now_s)
        return _summed([self._gone, *self._runs.values(), *self._others(now_s)])

    def _store_own(self, now_s: float) -> None:
        runs = {}
        for run_dir in self._runs_dir.glob("*/"):
            # A run's folder is being removed; what was read of it before stands.
            with suppress(FileNotFoundError):
                if (run_dir / "service").is_dir():
                    run_id = _identity(run_dir)
                    earlier, counts = self._runs.get(run_id, {}), _read_run(run_dir)
                    is_whole = counts.keys() >= earlier.keys() and (run_dir / "history-id").exists()
                    runs[run_id] = counts if is_whole else earlier
        if runs == self._runs:
            return
        gone = _summed([self._gone, *(counts for id_, counts in self._runs.items() if id_ not in runs)])
        self._store.put_documents(
            {_key(self.folder_id): pack({"changed_s": now_s, "gone": gone, "runs": runs})}
        )
        self._gone, self._runs = gone, runs

    def _others(self, now_s: float) -> list[Counts]:
        """Folders of services long gone pile up, so those are read only at a census."""
        folder_ids = unpack(self._store.documents([_FOLDERS_KEY]).get(_FOLDERS_KEY)).get("ids", [])
        if self.folder_id not in folder_ids:
            # Two keepers may overwrite each other here. The one left out adds itself in its next round.
            self._store.put_documents({_FOLDERS_KEY: pack({"ids": [*folder_ids, self.folder_id]})})
        is_census = not 0 <= now_s - self._census_s < _CENSUS_EVERY_S
        skipped = {self.folder_id} if is_census else {self.folder_id, *self._quiet_ids}
        wanted = {_key(folder_id): folder_id for folder_id in folder_ids if folder_id not in skipped}
        busy: list[Counts] = []
        quiet: dict[str, Counts] = {}
        for key, document in self._store.documents(wanted).items():
            if content := unpack(document):
                counts = _summed([content["gone"], *content["runs"].values()])
                if is_census and now_s - content["changed_s"] > _QUIET_AFTER_S:
                    quiet[wanted[key]] = counts
                else:
                    busy.append(counts)
        if is_census:
            self._census_s, self._quiet_ids, self._quiet = now_s, set(quiet), _summed(quiet.values())
        return [self._quiet, *busy]
