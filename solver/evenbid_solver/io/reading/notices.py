"""The service's log has a row for each auction, and later one for each notice. Join them by bid id."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.io.reading import words
from evenbid_solver.io.reading.cells import Floats
from evenbid_solver.io.reading.columns import GrowingColumn, chunk_slices, select_rows, unload

_NO_BID = hash("")
_EVENTS = (words.LOSS, words.WIN, words.CONVERSION, words.REJECTED)
"""In the order in which they are applied."""


class LoggedNotices:
    """The wins, losses and conversions seen so far, in any file and any order."""

    def __init__(self) -> None:
        self._keys = {event: GrowingColumn(False) for event in _EVENTS}
        self._prices = {event: GrowingColumn(False) for event in self._keys}
        self._is_auction = GrowingColumn(False)
        self.notes: list[str] = []

    def take_from(self, columns: dict[str, NDArray[Any]]) -> None:
        """Keep a batch's notices, and leave it its auctions."""
        events = columns.pop("event")
        events[events == words.IMPRESSION] = words.WIN
        for event in self._keys:
            chosen = (events == event) & (columns["bid_id"] != _NO_BID)
            self._keys[event].add(columns["bid_id"][chosen])
            self._prices[event].add(columns["price"][chosen])
        self._is_auction.add(is_auction := events == words.AUCTION)
        columns |= {name: values[is_auction] for name, values in columns.items()}

    def auction_times(self, time_s: Floats, on_disk: bool) -> Floats:
        return select_rows(time_s, self._is_auction.finish(), on_disk)

    def apply(self, columns: dict[str, NDArray[Any]]) -> None:
        """Replace `bid_id` by the outcomes. A win overrides a loss, and a bid with no win lost.

        The rows are then put in order of time.
        """
        bid_ids, price = columns.pop("bid_id"), columns["price"]
        won, converted = np.zeros(len(price), bool), np.zeros(len(price), bool)
        for event in _EVENTS:
            keys, prices = self._sorted(event)
            for rows in chunk_slices(len(price) if len(keys) else 0):
                at = np.searchsorted(keys, bid_ids[rows], side="right") - 1
                found = keys[at] == bid_ids[rows]
                if event == words.CONVERSION:
                    converted[rows] = found
                    continue
                if event == words.REJECTED:
                    # It never entered the auction, so it counts as no bid.
                    columns["bid"][rows][found & ~won[rows]] = np.nan
                    continue
                told = prices[at]
                if event == words.LOSS:
                    # Told a price that it had beaten, the bid lost for some other reason, or was told 0.
                    found &= told > 0
                else:
                    won[rows] = found
                    if "first_price" in columns:
                        told[columns["first_price"][rows]] = np.nan
                np.copyto(price[rows], told, where=found)
            if event == words.WIN and len(keys) and not won.any():
                self.notes.append(
                    "no win has the id of a bid, so every bid counts as lost; "
                    "if each row is an auction of its own, give --columns bid_id="
                )
        columns["won"], columns["click"] = won, converted
        del bid_ids, keys, prices
        unload(price)
        if (columns["time_s"][1:] < columns["time_s"][:-1]).any():
            order = np.argsort(columns["time_s"], kind="stable")
            for values in columns.values():
                values[:] = values[order]
                unload(values)

    def _sorted(self, event: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """By key. Of a bid's repeated notices, the last is the latest that has a price."""
        keys, prices = self._keys.pop(event).finish(), self._prices.pop(event).finish()
        order = np.lexsort((~np.isnan(prices), keys))
        return keys[order], prices[order]
