"""What a worker shows of all campaigns: the keeper's latest round, or the books alone if that is too old."""

import asyncio
import math
from collections.abc import Callable
from pathlib import Path

from evenbid_service.campaigns.cache import CampaignCache
from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.config.service import ServiceConfig
from evenbid_service.dashboard.activity import Activity
from evenbid_service.dashboard.drafts import warnings_of
from evenbid_service.dashboard.snapshot import Snapshot, pack_overview, round_s
from evenbid_service.dashboard.standing import standing_of
from evenbid_service.dashboard.today import read_today
from evenbid_service.ledger import Store

_GRACE_S = 12.0
_MISSED_ROUNDS = 3


class Figures:
    """The keeper has a low priority, so it is the first to stop on a busy machine, when most is at stake."""

    def __init__(
        self, state_dir: Path, store: Store, campaigns: CampaignCache, clock: Callable[[], float]
    ) -> None:
        self._snapshot = Snapshot(state_dir)
        self._store, self._campaigns, self._clock = store, campaigns, clock
        self._since_s = clock()
        self._reading = asyncio.Lock()
        self._from_books = (-math.inf, b"")
        self._cached: dict[str, tuple[StoredCampaign, ServiceConfig, tuple[str, list[str]]]] = {}

    def stale_for_s(self) -> int:
        """The age of the keeper's figures, or 0 while they are current."""
        age_s = self._clock() - (self._snapshot.taken_s() or self._since_s)
        return round(age_s) if age_s > _GRACE_S + _MISSED_ROUNDS * self._round_s else 0

    def activity(self, campaign_id: str) -> Activity | None:
        return self._snapshot.activity(campaign_id)

    def version_and_warnings(self, stored: StoredCampaign, config: ServiceConfig) -> tuple[str, list[str]]:
        """They read its whole definition, so they are cached."""
        kept = self._cached.get(stored.definition.id)
        if kept is None or kept[0] is not stored or kept[1] is not config:
            kept = stored, config, (stored.version, warnings_of(stored.definition, config))
            self._cached[stored.definition.id] = kept
        return kept[2]

    async def overview(self, currency: str) -> bytes:
        """Gzipped JSON."""
        packed = None if self.stale_for_s() else await asyncio.to_thread(self._snapshot.overview)
        if packed is not None:
            return packed
        async with self._reading:
            if not 0 <= self._clock() - self._from_books[0] < self._round_s:
                packed = await self._read_books(currency)
                self._from_books = (self._clock(), packed)
            return self._from_books[1]

    @property
    def _round_s(self) -> float:
        return round_s(len(self._campaigns.by_id))

    async def _read_books(self, currency: str) -> bytes:
        store, campaigns = self._store, dict(self._campaigns.by_id)
        balances, missing = await asyncio.to_thread(store.read_available, store.balances, campaigns)
        for id_ in missing:
            del campaigns[id_]
        now_s, standings = self._clock(), []
        for id_, live in campaigns.items():
            standings.append(standing_of(live.stored, live.schedule, balances[id_], None, now_s))
            await asyncio.sleep(0)
        today = await asyncio.to_thread(
            read_today, store, [live.stored for live in campaigns.values()], now_s
        )
        return await asyncio.to_thread(pack_overview, now_s, currency, standings, today, missing)
