"""Notices that were acknowledged while the store was unavailable, kept on this machine until it is back."""

from collections.abc import Sequence
from pathlib import Path

import msgspec

from evenbid_service.ledger.database import Database
from evenbid_service.ledger.notices import Notice

SPOOL_FILE = "spool.sqlite3"

_SCHEMA = "CREATE TABLE IF NOT EXISTS batches (id INTEGER PRIMARY KEY AUTOINCREMENT, notices BLOB NOT NULL)"
_INSERT = "INSERT INTO batches (notices) VALUES (?)"
_MAX_PAGES = 2**20  # 4 GB, or some 13 million notices
_BATCHES_AT_ONCE = 200
_NOTICES_AT_ONCE = 500


class Spool:
    """A durable queue that a machine's workers share, so any of them can replay a dead one's notices."""

    def __init__(self, state_dir: Path) -> None:
        on_connect = f"PRAGMA max_page_count = {_MAX_PAGES}"
        self._database = Database(state_dir / SPOOL_FILE, _SCHEMA, durable=True, on_connect=on_connect)
        self.is_blocked = False
        """Whether the last replay found only notices whose books are out of reach."""

    def append(self, notices: Sequence[Notice], now_s: float) -> None:
        stamped = [msgspec.structs.replace(notice, spooled_at_s=now_s) for notice in notices]
        with self._database.writing() as connection:
            connection.execute(_INSERT, (msgspec.json.encode(stamped),))

    def has_notices(self) -> bool:
        return bool(self._database.read("SELECT 1 FROM batches LIMIT 1"))

    def oldest(self) -> tuple[int, list[Notice]]:
        """Some of the oldest notices, and the mark by which to drop them."""
        mark, notices = 0, []
        sql = "SELECT id, notices FROM batches ORDER BY id LIMIT ?"
        for mark, batch in self._database.read(sql, _BATCHES_AT_ONCE):  # noqa: B007
            notices += msgspec.json.decode(batch, type=list[Notice])
            if len(notices) >= _NOTICES_AT_ONCE:
                break
        return mark, notices

    def drop(self, mark: int, keeping: Sequence[Notice] = ()) -> None:
        """Those kept go to the back, unless another worker has just dropped the same."""
        with self._database.writing() as connection:
            if connection.execute("DELETE FROM batches WHERE id <= ?", (mark,)).rowcount and keeping:
                connection.execute(_INSERT, (msgspec.json.encode(keeping),))

    def count(self) -> int:
        sql = "SELECT total(json_array_length(CAST(notices AS TEXT))) FROM batches"
        return int(self._database.read(sql)[0][0])

    def close(self) -> None:
        self._database.close()
