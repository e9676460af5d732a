"""The service's log has a row for each auction, and later one for each notice. Join them by bid id."""

from array import array
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.io.reading import words
from evenbid_solver.io.reading.numbers import NumberReader, refuse_first
from evenbid_solver.io.reading.table import Batch, Cells

_JOINED_ROWS = 1 << 18
_NO_BID = hash("")
_EVENTS = (words.LOSS, words.WIN, words.CONVERSION, words.REJECTED)
"""In the order in which they are applied."""


class LoggedNotices:
    """The wins, losses and conversions seen so far, in any file and any order."""

    def __init__(self) -> None:
        self._keys = {event: array("q") for event in _EVENTS}
        self._prices = {event: array("d") for event in self._keys}

    @staticmethod
    def keys(bid_ids: Cells) -> NDArray[np.int64]:
        """Ids as 64-bit hashes, which hold any form of id in eight bytes."""
        return np.fromiter(map(hash, map(str.strip, bid_ids.texts)), np.int64, len(bid_ids.texts))

    def take_from(self, batch: Batch, numbers: NumberReader) -> Batch:
        """Keep the batch's notices, and return its auctions."""
        events = words.EVENTS.read(batch["event"])
        keys, prices = self.keys(batch["bid_id"]), numbers.read(batch, ["price"])["price"]
        refuse_first(batch["price"], prices < 0, "is negative; correct it, or leave it empty if unknown")
        for event in self._keys:
            chosen = (events == event) & (keys != _NO_BID)
            self._keys[event].frombytes(keys[chosen].tobytes())
            self._prices[event].frombytes(prices[chosen].tobytes())
        is_auction = (events == words.AUCTION).tolist()
        lines = list(compress(batch["event"].lines, is_auction))
        return {
            name: replace(cells, texts=list(compress(cells.texts, is_auction)), lines=lines)
            for name, cells in batch.items()
        }

    def apply(self, columns: dict[str, NDArray[Any]]) -> None:
        """Replace `bid_id` by the outcomes. A win overrides a loss, and a bid with no win lost."""
        bid_ids, price = columns.pop("bid_id"), columns["price"]
        won, converted = np.zeros(len(price), bool), np.zeros(len(price), bool)
        for event in _EVENTS:
            keys, prices = self._sorted(event)
            for start in range(0, len(price) if len(keys) else 0, _JOINED_ROWS):
                rows = slice(start, start + _JOINED_ROWS)
                at = np.searchsorted(keys, bid_ids[rows], side="right") - 1
                found = keys[at] == bid_ids[rows]
                if event == words.CONVERSION:
                    converted[rows] = found
                    continue
                if event == words.REJECTED:
                    # It never entered the auction, so it counts as no bid.
                    if "bid" in columns:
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
        columns["won"], columns["click"] = won, converted

    def _sorted(self, event: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """By key. Of a bid's repeated notices, the last is the latest that has a price."""
        keys, prices = np.frombuffer(self._keys.pop(event), np.int64), np.frombuffer(self._prices.pop(event))
        order = np.lexsort((~np.isnan(prices), keys))
        return keys[order], prices[order]
