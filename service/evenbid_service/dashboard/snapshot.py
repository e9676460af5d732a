"""The keeper's latest round, in files that a worker can pass on without parsing.

They are a cache, written anew every few seconds.
"""

import gzip
import time
from collections.abc import Mapping
from pathlib import Path

import orjson

from evenbid_service.dashboard.activity import Activity
from evenbid_service.dashboard.standing import CampaignHealth
from evenbid_service.files import write_atomically


class Snapshot:
    """All campaigns' standings as gzipped JSON, and their activities a line each."""

    def __init__(self, state_dir: Path) -> None:
        self._overview_path = state_dir / "dashboard" / "overview.json.gz"
        self._activities_path = state_dir / "dashboard" / "activities.tsv"

    def write(
        self, now_s: float, currency: str, standings: list[CampaignHealth], activities: Mapping[str, Activity]
    ) -> None:
        lines = (_label(id_) + orjson.dumps(activity) for id_, activity in activities.items())
        write_atomically(self._activities_path, b"".join(lines) + b"\n")
        overview = orjson.dumps({"now_s": now_s, "currency": currency, "campaigns": standings})
        write_atomically(self._overview_path, gzip.compress(overview, 1))

    def overview(self) -> bytes | None:
        try:
            return self._overview_path.read_bytes()
        except FileNotFoundError:
            return None

    def age_s(self) -> int:
        try:
            return max(int(time.time() - self._overview_path.stat().st_mtime), 0)
        except FileNotFoundError:
            return 0

    def activity(self, campaign_id: str) -> Activity | None:
        label = _label(campaign_id)
        try:
            content = self._activities_path.read_bytes()
            start = content.index(label) + len(label)
            return Activity(**orjson.loads(content[start : content.index(b"\n", start)]))
        except (FileNotFoundError, ValueError, TypeError):
            return None


def _label(campaign_id: str) -> bytes:
    return b"\n" + orjson.dumps(campaign_id) + b"\t"
