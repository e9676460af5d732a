"""Readers for plain files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Codes = NDArray[np.int32]


@dataclass(frozen=True)
class AuctionLog:
    """One row an auction, in the file's order. A column that the file lacks is None."""

    rows: int
    time_s: Floats | None = None
    campaign: Codes | None = None
    campaign_ids: tuple[str, ...] = ()
    source: Codes | None = None
    source_ids: tuple[str, ...] = ()
    price_cpm: Floats | None = None
    bid_cpm: Floats | None = None
    won: Flags | None = None
    floor_cpm: Floats | None = None
    conversion_rate: Floats | None = None
    click: Flags | None = None
    first_price: Flags | None = None

    def __len__(self) -> int:
        return self.rows


def read_histogram(path: Path | str) -> tuple[list[float], list[float]]:
    prices, counts = np.loadtxt(path, delimiter=",", skiprows=1, unpack=True, ndmin=2)
    return prices.tolist(), counts.tolist()


def read_traffic(path: Path | str) -> list[float]:
    return list(np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)[:, -1].tolist())


def read_log(path: Path | str, columns: Sequence[str] | None = None) -> AuctionLog:
    with open(path) as file:
        first = file.readline().strip()
    delimiter = "," if "," in first else None
    has_header = first[0].isalpha()
    fields = {"price": "price_cpm", "payprice": "price_cpm", "pctr": "conversion_rate", "click": "click"}
    used = {fields[name]: at for at, name in enumerate(columns or first.split(delimiter)) if name in fields}
    table = np.loadtxt(path, delimiter=delimiter, skiprows=int(has_header), usecols=list(used.values()), ndmin=2)
    found: dict[str, Any] = {name: table[:, at].copy() for at, name in enumerate(used)}
    if "click" in found:
        found["click"] = found["click"] > 0
    return AuctionLog(len(table), **found)
