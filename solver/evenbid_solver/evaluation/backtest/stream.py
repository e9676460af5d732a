"""A log's rows as auctions, made a slice at a time so that the whole is never in memory."""

from collections.abc import Callable

import numpy as np

from evenbid_solver.evaluation.simulation.auctions import Auctions
from evenbid_solver.io.reading import AuctionLog
from evenbid_solver.model.campaign import Source
from evenbid_solver.model.laws import Floats


class AuctionStream:
    """`make(start, stop)` gives those rows. The last slice is kept, as every policy asks for it in turn."""

    def __init__(self, rows: int, make: Callable[[int, int], Auctions]) -> None:
        self._rows, self._make = rows, make
        self._kept: tuple[int, Auctions] | None = None

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, rows: slice) -> Auctions:
        start, stop, _ = rows.indices(self._rows)
        if not self._kept or not self._kept[0] <= start <= stop <= self._kept[0] + len(self._kept[1]):
            self._kept = start, self._make(start, stop)
        first, auctions = self._kept
        return auctions[start - first : stop - first]


def as_auctions(
    log: AuctionLog, sources: tuple[Source, ...], by_label: np.ndarray | None, auction: str | None
) -> Auctions:
    """Where the log hides the price, only the logged bid's outcome is sure, and the worst is assumed.

    `by_label` gives the place in `sources` of each of the log's sources. With None, there is one source.
    """
    codes = np.zeros(len(log), np.intp) if by_label is None else by_label[log.source]

    def column(values: np.ndarray | None, absent: float) -> Floats:
        return np.full(len(log), absent) if values is None else np.asarray(values, dtype=float)

    def by_source(key: str) -> Floats:
        return np.array([getattr(source, key) for source in sources]).take(codes)

    sure_cpm = np.where(column(log.won, 0) > 0, column(log.bid_cpm, np.nan), np.nan)
    price_cpm = column(log.price_cpm, np.nan)
    price_cpm = np.nan_to_num(np.where(np.isnan(price_cpm), sure_cpm, price_cpm), nan=np.inf, posinf=np.inf)
    floor_cpm = np.maximum(column(log.floor_cpm, 0.0), by_source("floor"))
    first_price = (
        by_source("auction") == "first_price" if auction or log.first_price is None else log.first_price
    )
    to_beat_cpm = np.maximum(price_cpm, floor_cpm)
    stated_rate = column(log.conversion_rate, np.nan)
    rate = np.where(np.isnan(stated_rate), by_source("mean_conversion_rate"), stated_rate)
    return Auctions(
        time_s=column(log.time_s, 0.0),
        time_left_s=np.zeros(len(log)),
        source=codes,
        conversion_rate=stated_rate,
        floor_cpm=floor_cpm,
        first_price=first_price,
        to_beat_cpm=to_beat_cpm,
        most_paid_cpm=np.where(first_price, np.inf, np.maximum(to_beat_cpm, by_source("soft_floor"))),
        converts=column(log.click, 0.0) > 0,
        value=by_source("impression_value") + by_source("conversion_value") * rate,
        convert_chance=rate,
    )
