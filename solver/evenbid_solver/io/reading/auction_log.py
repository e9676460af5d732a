"""A log in memory."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.io.reading.numbers import Floats
from evenbid_solver.io.reading.times import Clock


@dataclass(frozen=True)
class AuctionLog:
    """One entry an auction, in the file's order; the service's log is put in order of time.

    A column that the file lacks is None, and a number that a row lacks is NaN.
    """

    rows: int
    time_s: Floats | None = None
    clock: Clock = "dates"
    """What `time_s` counts from: 1970, a midnight, or some moment that the file does not give."""
    campaign: NDArray[np.uint16] | None = None
    """Indexes into `campaign_ids`."""
    campaign_ids: tuple[str, ...] = ()
    source: NDArray[np.uint16] | None = None
    """Indexes into `source_ids`."""
    source_ids: tuple[str, ...] = ()
    price_cpm: Floats | None = None
    """The price to beat, where it was seen. What a first-price winner paid is not that."""
    bid_cpm: Floats | None = None
    won: NDArray[np.bool_] | None = None
    floor_cpm: Floats | None = None
    """0 where a row gives none."""
    conversion_rate: Floats | None = None
    click: NDArray[np.bool_] | None = None
    first_price: NDArray[np.bool_] | None = None
    weight: NDArray[np.float32] | None = None
    """The auctions that each row of a sampled log stands for."""

    def __len__(self) -> int:
        return self.rows
