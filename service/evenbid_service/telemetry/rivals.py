"""How many auctions each campaign has lost to each other one."""

from pathlib import Path

from evenbid_service.telemetry.counters import NAME_BYTES, CounterRows, totals

OTHER = "(other)"
MOST_RIVALS = 16
"""A worker names a campaign's first rivals, which are mostly its commonest, and counts the rest together."""


class RivalCounts:
    """One worker's counts."""

    def __init__(self, run_dir: Path, worker: int) -> None:
        self._row = CounterRows(run_dir / "rivals", worker, 1).row
        self._rows: dict[str, dict[str, memoryview]] = {}

    def add(self, campaign_id: str, rival_id: str, auctions: int) -> None:
        rows = self._rows.get(campaign_id) or self._rows.setdefault(campaign_id, {})
        if rival_id not in rows:
            if len(rows) >= MOST_RIVALS or len(f"{campaign_id}/{rival_id}".encode()) > NAME_BYTES:
                rival_id = OTHER
            if rival_id not in rows:
                if len((name := f"{campaign_id}/{rival_id}").encode()) > NAME_BYTES:
                    return
                rows[rival_id] = self._row(name)
        rows[rival_id][0] += auctions


def rival_totals(run_dir: Path) -> dict[tuple[str, str], float]:
    """By campaign and rival, over all workers. No id holds a slash."""
    rows = totals(run_dir / "rivals", 1).items()
    return {(name.partition("/")[0], name.partition("/")[2]): float(row[0]) for name, row in rows}
