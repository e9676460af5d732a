"""Why each creative's bids have lost on each exchange, as far as the exchange says."""

from collections.abc import Iterator
from pathlib import Path

from evenbid_service.reasons import LossReason
from evenbid_service.telemetry.counters import NAME_BYTES, CounterRows, totals

_COLUMN = {reason: column for column, reason in enumerate(LossReason)}


class LossCounts:
    """One worker's counts. Its names come from signed tokens, so no caller can add one."""

    def __init__(self, run_dir: Path, worker: int) -> None:
        self._row = CounterRows(run_dir / "losses", worker, len(LossReason)).row

    def add(self, campaign_id: str, exchange_id: str, creative_id: str, reason: LossReason) -> None:
        name = f"{campaign_id}/{exchange_id}/{creative_id}".encode()[:NAME_BYTES].decode(errors="ignore")
        self._row(name)[_COLUMN[reason]] += 1


def loss_totals(run_dir: Path) -> Iterator[tuple[str, str, str, LossReason, float]]:
    """Each campaign, exchange, creative and reason with a count, over all workers. No id holds a slash."""
    for name, row in totals(run_dir / "losses", len(LossReason)).items():
        campaign_id, exchange_id, creative_id = [*name.split("/"), "", ""][:3]
        for reason, count in zip(LossReason, row.tolist(), strict=True):
            if count:
                yield campaign_id, exchange_id, creative_id, reason, count
