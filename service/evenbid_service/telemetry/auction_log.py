"""A sample of auctions and their notices as CSV, which `fit` and `backtest` read. It names no user."""

import csv
import logging
import os
import socket
from datetime import UTC, datetime
from pathlib import Path

log = logging.getLogger(__name__)

HEADER = "time,campaign,source,auction,floor,conversion_rate,bid_id,event,bid,price,sample"
MAX_WAITING_ROWS = 100_000

Row = tuple[object, ...]


class AuctionLogWriter:
    """Requests only append to a list; `write` runs off the request path, to a file a process and day."""

    def __init__(self, state_dir: Path) -> None:
        self.sample = 0.0
        self._folder = state_dir / "auctions"
        self._rows: list[Row] = []

    def auction(
        self,
        now_s: float,
        campaign: str,
        source: str,
        first_price: bool,
        floor_cpm: float,
        conversion_rate: float | None,
        bid_id: int | None,
        bid_cpm: float | None,
    ) -> None:
        kind = "first_price" if first_price else "second_price"
        self._add(
            (now_s, campaign, source, kind, floor_cpm, conversion_rate, bid_id, "auction", bid_cpm, None)
        )

    def notice(
        self, now_s: float, campaign: str, source: str, bid_id: int, event: str, price_cpm: float | None
    ) -> None:
        self._add((now_s, campaign, source, None, None, None, bid_id, event, None, price_cpm))

    def take(self) -> list[Row]:
        rows, self._rows = self._rows, []
        return rows

    def write(self, rows: list[Row], now_s: float) -> None:
        if len(rows) >= MAX_WAITING_ROWS:
            log.warning("the auction log dropped rows; lower service.auction_log_sample")
        day = datetime.fromtimestamp(now_s, UTC).date()
        self._folder.mkdir(exist_ok=True)
        path = self._folder / f"{day}-{socket.gethostname()}-{os.getpid()}.csv"
        with path.open("a", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            if file.tell() == 0:
                writer.writerow(HEADER.split(","))
            writer.writerows([as_cell(value) for value in row] for row in rows)

    def _add(self, row: Row) -> None:
        if len(self._rows) < MAX_WAITING_ROWS:
            self._rows.append((*row, self.sample))


def as_cell(value: object) -> object:
    """A spreadsheet runs text that begins like a formula, unless an apostrophe comes first."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@")) else value
