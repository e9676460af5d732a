"""How the keeper tells the workers that a campaign has a new table or a newly learned model.

These files are a cache: without them a worker bids from the configured model.
"""

from hashlib import blake2b
from pathlib import Path

import orjson
from pydantic import TypeAdapter, ValidationError

from evenbid_service.config.service import ServedCampaign, ServedSource
from evenbid_service.files import read_cache, write_atomically
from evenbid_solver.estimation.learning.exploration import Exploration
from evenbid_solver.estimation.learning.tally import learns
from evenbid_solver.model.campaign import Campaign

_SOURCES = TypeAdapter(tuple[ServedSource, ...])
_EXPLORATION = TypeAdapter(list[Exploration])


def _digest(content: bytes) -> str:
    return blake2b(content, digest_size=12).hexdigest()


def _basis(campaign: ServedCampaign) -> str:
    return _digest(_SOURCES.dump_json(campaign.sources, exclude={"__all__": {"match"}}))


class ModelCache:
    """One file of learned sources for each campaign, and an index with a stamp for each."""

    def __init__(self, state_dir: Path) -> None:
        self._folder = state_dir / "models"
        self._index_path = self._folder / "index.json"
        self._index_version: tuple[int, int] | None = None
        self._stamps: dict[str, object] = {}

    def post_model(
        self, configured: ServedCampaign, learned: Campaign, exploration: list[Exploration]
    ) -> None:
        # Matching rules are not learned, and their lists may take megabytes.
        sources = [source.model_dump(mode="json", exclude={"match"}) for source in learned.sources]
        posted = {"basis": _basis(configured), "sources": sources, "exploration": [*map(list, exploration)]}
        write_atomically(self._path(configured.id), orjson.dumps(posted))

    def announce(self, stamps: dict[str, str]) -> None:
        """Have every worker open these campaigns' policies again, where the stamp is new."""
        write_atomically(self._index_path, orjson.dumps({**read_cache(self._index_path), **stamps}))

    def model(self, configured: ServedCampaign) -> tuple[ServedCampaign, list[Exploration]]:
        """The campaign with its learned sources, if they grew from its own; and their exploration."""
        posted = read_cache(self._path(configured.id)) if learns(configured) else {}
        if not posted or posted.get("basis") != _basis(configured):
            return configured, []
        try:
            sources = _SOURCES.validate_python(posted.get("sources"))
            exploration = _EXPLORATION.validate_python(posted.get("exploration"))
        except ValidationError:
            return configured, []
        pairs = zip(sources, configured.sources, strict=False)
        sources = tuple(learned.model_copy(update={"match": given.match}) for learned, given in pairs)
        return configured.model_copy(update={"sources": sources}), exploration

    def news(self) -> set[str]:
        """The campaigns announced since the last call."""
        try:
            status = self._index_path.stat()
        except OSError:
            return set()
        if self._index_version == (version := (status.st_ino, status.st_mtime_ns)):
            return set()
        earlier, self._stamps, self._index_version = self._stamps, read_cache(self._index_path), version
        return {
            campaign_id for campaign_id, stamp in self._stamps.items() if earlier.get(campaign_id) != stamp
        }

    def _path(self, campaign_id: str) -> Path:
        return self._folder / f"{_digest(campaign_id.encode())}.json"
