"""A SQLite file shared by processes and threads."""

import os
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from evenbid_service.ledger.store import FORMAT_VERSION, TIMEOUT_S, StoreUnavailable, refuse_newer
from evenbid_solver.errors import EvenbidError

_OPENING_TIMEOUT_S = 30.0
_OLDEST_SQLITE = (3, 32)


class DamagedDatabase(StoreUnavailable):
    """The file is corrupt, or is not SQLite's."""


class Database:
    """One connection that writes and one that reads, so that no read waits for a disk flush.

    With `durable`, a commit survives a power cut. Without, the latest commits may be lost to one, though
    never to the death of a process.
    """

    def __init__(self, path: Path, schema: str, *, durable: bool, on_connect: str = "") -> None:
        require_sqlite()
        self.path = path
        self._write_lock, self._read_lock = threading.Lock(), threading.Lock()
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            # Only where it is missing: closing any descriptor of a file drops this process's locks on it.
            os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
        with self._reporting():
            # SQLite's own wait backs off to 100 ms, which starves a worker; `_retry_busy` polls instead.
            self._writer, self._reader = self._connect(timeout_s=0.001), self._connect()
        try:
            with self._reporting():
                self._prepare(schema, durable, on_connect)
        except BaseException:
            self.close()
            raise

    def _connect(self, timeout_s: float = TIMEOUT_S) -> sqlite3.Connection:
        return sqlite3.connect(self.path, timeout_s, isolation_level=None, check_same_thread=False)

    def _prepare(self, schema: str, durable: bool, on_connect: str) -> None:
        (version,) = self._retry_busy("PRAGMA user_version", _OPENING_TIMEOUT_S).fetchone()
        refuse_newer(version, str(self.path))
        self._retry_busy("PRAGMA journal_mode = WAL", _OPENING_TIMEOUT_S).fetchall()
        self._retry_busy(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}", _OPENING_TIMEOUT_S)
        self._writer.execute(f"PRAGMA fullfsync = {int(durable)}")
        self._writer.execute(f"PRAGMA journal_size_limit = {16 * 2**20}")
        self._writer.execute("PRAGMA temp_store = MEMORY")
        self._version = version or FORMAT_VERSION
        if version < FORMAT_VERSION:  # Each format has only added tables, which an earlier release ignores.
            self._retry_busy("BEGIN IMMEDIATE", _OPENING_TIMEOUT_S)
            for statement in schema.split(";"):
                self._writer.execute(statement)
            if version == 0:
                self._writer.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            self._writer.execute("COMMIT")
        self._writer.executescript(on_connect)

    def _retry_busy(self, sql: str, timeout_s: float) -> sqlite3.Cursor:
        deadline = time.monotonic() + timeout_s
        while True:
            try:
                return self._writer.execute(sql)
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                    raise

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            problem = f"{self.path} is unavailable: {error}"
            if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise DamagedDatabase(f"{problem}; move it aside and restore it from a backup") from error
            if code == sqlite3.SQLITE_BUSY:
                raise StoreUnavailable(f"{problem}; another process is holding its lock") from error
            cure = "check the disk's free space and the file's permissions"
            raise StoreUnavailable(f"{problem}; {cure}") from error

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        with self._write_lock, self._reporting():
            self._retry_busy("BEGIN IMMEDIATE", TIMEOUT_S)
            try:
                # An older file takes the new format with its first change, so that merely reading it is safe.
                if self._version < FORMAT_VERSION:
                    self._writer.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                yield self._writer
                self._writer.execute("COMMIT")
                self._version = FORMAT_VERSION
            finally:
                if self._writer.in_transaction:
                    self._writer.execute("ROLLBACK")

    def read(self, sql: str, *parameters: object) -> list[Any]:
        with self._read_lock, self._reporting():
            return self._reader.execute(sql, parameters).fetchall()

    def scan(self, sql: str) -> Iterator[Any]:
        """The rows of a long query, on a connection of their own."""
        with self._reporting(), closing(self._connect()) as connection:
            yield from connection.execute(sql)

    def close(self) -> None:
        with self._write_lock, self._read_lock:
            self._reader.close()
            self._writer.close()


def require_sqlite() -> None:
    """An older SQLite opens the files, and fails only at some later query."""
    cure = "use a Python with a newer one, such as the Docker image's, or one from python.org or uv"
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        needed, found = (".".join(map(str, each)) for each in (_OLDEST_SQLITE, sqlite3.sqlite_version_info))
        raise EvenbidError(f"evenbid needs SQLite {needed} or later, and this Python has {found}; {cure}")
    try:
        with closing(sqlite3.connect(":memory:")) as connection:
            connection.execute("SELECT json('1')")
    except sqlite3.OperationalError:
        raise EvenbidError(f"this Python's SQLite was built without its JSON functions; {cure}") from None
