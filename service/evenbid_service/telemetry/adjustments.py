"""The factors by which workers multiply their policies' willingness to pay, for `explain` and the metrics."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evenbid_service.telemetry.counters import CounterRows, totals

_FOLDER = "adjustments"
# A row holds three floats: 1, so that rows can be averaged, and an `Adjustment`.
_WIDTH = 3


class Adjustment(NamedTuple):
    """Both are 1 for a campaign that bids just as its model says."""

    lift: float = 1.0
    """For the auctions that it loses to other campaigns."""
    correction: float = 1.0
    """For spending more or less than its model planned."""


NO_ADJUSTMENT = Adjustment()


class AdjustmentRows:
    """One worker's latest factors. A campaign gets a row when it first needs one."""

    def __init__(self, run_dir: Path, worker: int) -> None:
        self._row = CounterRows(run_dir / _FOLDER, worker, _WIDTH).row
        self._rows: dict[str, memoryview[float]] = {}

    def write(self, campaign_id: str, lift: float, correction: float) -> None:
        if campaign_id not in self._rows:
            if lift == correction == 1:
                return
            self._rows[campaign_id] = self._row(campaign_id).cast("B").cast("d")
        row = self._rows[campaign_id]
        row[1], row[2], row[0] = lift, correction, 1.0


def read_adjustments(run_dirs: Iterable[Path]) -> dict[str, Adjustment]:
    """Means over the workers."""
    sums: dict[str, np.ndarray] = {}
    for run_dir in run_dirs:
        with suppress(OSError):  # A service that stops removes its folder.
            for campaign_id, row in totals(run_dir / _FOLDER, _WIDTH, range(_WIDTH)).items():
                sums[campaign_id] = sums.get(campaign_id, 0) + row
    return {id_: Adjustment(*(row[1:] / row[0]).tolist()) for id_, row in sums.items() if row[0]}
