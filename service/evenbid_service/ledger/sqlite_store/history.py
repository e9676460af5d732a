"""Reports and documents, in a file of their own so that a large write never delays money."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from evenbid_service.ledger.database import Database
from evenbid_service.ledger.records import to_json
from evenbid_service.ledger.store import reports_kept

_SCHEMA = """
CREATE TABLE IF NOT EXISTS reports (id INTEGER PRIMARY KEY AUTOINCREMENT, report BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS documents (name TEXT PRIMARY KEY, document BLOB NOT NULL)
"""


class SqliteHistory:
    """The part of the store that holds no money."""

    def __init__(self, path: Path) -> None:
        self._history = Database(path, _SCHEMA, durable=False)

    def append_report(self, report: bytes) -> None:
        with self._history.writing() as connection:
            latest = connection.execute("INSERT INTO reports (report) VALUES (?)", (report,)).lastrowid
            connection.execute("DELETE FROM reports WHERE id <= ? - ?", (latest, reports_kept(report)))

    def read_reports(self, cursor: str | None, limit: int) -> tuple[str, list[bytes]]:
        # A cursor from another store, which came here with an import, means the start of this stream.
        after = int(cursor) if cursor and cursor.isdecimal() else 0
        rows = self._history.read(
            "SELECT id, report FROM reports WHERE id > iif(?1 > (SELECT max(id) FROM reports), 0, ?1) "
            "ORDER BY id LIMIT ?2",
            after,
            limit,
        )
        return str(rows[-1][0] if rows else after), [report for _, report in rows]

    def put_documents(self, documents: Mapping[str, bytes]) -> None:
        with self._history.writing() as connection:
            connection.executemany("REPLACE INTO documents VALUES (?, ?)", documents.items())

    def documents(self, keys: Iterable[str]) -> dict[str, bytes]:
        sql = "SELECT name, document FROM json_each(?) CROSS JOIN documents ON name = value"
        return dict(self._history.read(sql, to_json(list(keys))))

    def document_keys(self) -> list[str]:
        return [name for (name,) in self._history.read("SELECT name FROM documents ORDER BY name")]
