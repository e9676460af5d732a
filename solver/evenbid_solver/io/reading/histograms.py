"""Read a histogram of prices."""

from collections import defaultdict
from pathlib import Path

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.headings import read_heading
from evenbid_solver.io.reading.log_columns import COLUMNS
from evenbid_solver.io.reading.numbers import NumberReader
from evenbid_solver.io.reading.options import NO_OPTIONS, ReadOptions
from evenbid_solver.io.reading.streams import shown
from evenbid_solver.io.reading.table import open_only_table

WEIGHT_NAMES = [
    "count",
    "counts",
    "weight",
    "share",
    "frequency",
    "freq",
    "auctions",
    "requests",
    "impressions",
]
DECIMAL_CURE = 'remove the thousands marks, or state decimal = "." or "," beside file'
_COLUMNS = {
    "price": [*COLUMNS["price"], "prices"],
    "count": [*WEIGHT_NAMES, "n", "probability", "percent"],
}


def read_histogram(path: Path | str, options: ReadOptions = NO_OPTIONS) -> tuple[list[float], list[float]]:
    """Rising prices, and the count of each. Rows with one price add up."""
    counts: defaultdict[float, float] = defaultdict(float)
    names = {name for names in _COLUMNS.values() for name in names}
    with open_only_table(Path(path), names, options.encoding, 2) as table:
        positions = table.find(_COLUMNS)
        if len(positions) < 2:
            if table.width - table.ends_in_separator != 2:
                raise EvenbidError(
                    f"{path}: a histogram has two columns, but {table.describe()}; name them price and count"
                )
            price_at = positions.get("price", 1 - positions.get("count", 1))
            positions = {"price": price_at, "count": 1 - price_at}
        price = read_heading(title := table.title(positions["price"]))
        if price.scale or price.basis == "impression":
            raise EvenbidError(
                f"{path}: a histogram's prices are CPM, but it has {shown(title)}; convert them"
            )
        numbers = NumberReader(table.separator, options.decimal, ["count"], DECIMAL_CURE)
        for batch in table.batches(positions):
            columns = numbers.read(batch, _COLUMNS)
            for name, values in columns.items():
                batch[name].refuse_first(~(values >= 0), f"is no {name}; write a number, 0 or more")
            for price, count in zip(columns["price"].tolist(), columns["count"].tolist(), strict=True):
                counts[price] += count
    if not any(counts.values()):
        raise EvenbidError(f"{path}: no price has a count above 0; add rows of price and count")
    prices = sorted(counts)
    return prices, [counts[price] for price in prices]
