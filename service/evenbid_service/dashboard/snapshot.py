"""The keeper's latest round, in files that a worker can pass on without parsing.

They are a cache, written anew every few seconds.
"""

import gzip
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import msgspec
import orjson

from evenbid_service.dashboard.activity import Activity
from evenbid_service.dashboard.standing import CampaignHealth
from evenbid_service.dashboard.today import Today
from evenbid_service.files import write_atomically

_SHORTEST_ROUND_S = 1.0
_CAMPAIGNS_A_SECOND = 200


def round_s(campaigns: int) -> float:
    """The time between the keeper's rounds."""
    return max(campaigns / _CAMPAIGNS_A_SECOND, _SHORTEST_ROUND_S)


def pack_overview(
    now_s: float,
    currency: str,
    standings: list[CampaignHealth],
    today: Mapping[str, Today],
    missing: Sequence[str] = (),
    file_warnings: Sequence[str] = (),
) -> bytes:
    overview = {"now_s": now_s, "currency": currency, "campaigns": standings, "today": today}
    return gzip.compress(orjson.dumps(overview | {"unavailable": missing, "file_warnings": file_warnings}), 1)


class Snapshot:
    """All campaigns' standings as gzipped JSON, and their activities a line each."""

    def __init__(self, state_dir: Path) -> None:
        self._overview_path = state_dir / "dashboard" / "overview.json.gz"
        self._activities_path = state_dir / "dashboard" / "activities.tsv"

    def write(self, now_s: float, overview: bytes, activities: Mapping[str, Activity]) -> None:
        lines = (_label(id_) + orjson.dumps(activity) for id_, activity in activities.items())
        write_atomically(self._activities_path, b"".join(lines) + b"\n")
        write_atomically(self._overview_path, overview)
        # Figures are as old as their reading, however long a starved keeper took to write them.
        os.utime(self._overview_path, (now_s, now_s))

    def overview(self) -> bytes | None:
        try:
            return self._overview_path.read_bytes()
        except FileNotFoundError:
            return None

    def taken_s(self) -> float | None:
        """When the figures were read. None before the first round."""
        try:
            return self._overview_path.stat().st_mtime
        except FileNotFoundError:
            return None

    def activity(self, campaign_id: str) -> Activity | None:
        label = _label(campaign_id)
        try:
            content = self._activities_path.read_bytes()
            start = content.index(label) + len(label)
            return msgspec.json.decode(content[start : content.index(b"\n", start)], type=Activity)
        except (FileNotFoundError, ValueError, msgspec.DecodeError):
            return None


def _label(campaign_id: str) -> bytes:
    return b"\n" + orjson.dumps(campaign_id) + b"\t"
