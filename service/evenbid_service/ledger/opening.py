"""From a `--ledger` URL to a store."""

import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from evenbid_service.ledger.recovery import GuardedStore, observe_books
from evenbid_service.ledger.rollback_guard import FORMAT_1_SEEN_FILES, SEEN_FILE
from evenbid_service.ledger.sqlite_store.guarded import EMBEDDED_FILE, GuardedSqliteStore
from evenbid_service.ledger.store import DEFAULT_RETENTION_S, StoreUnavailable
from evenbid_solver.errors import EvenbidError

_REDIS_SCHEMES = ("redis://", "rediss://", "unix://", "redis+sentinel://", "rediss+sentinel://")
# Ages are counted from a bid's grant, which can be this much older than the bid.
_SHORTEST_RETENTION_S = 10.0


def embedded_path(url: str | None, state_dir: Path) -> Path | None:
    """The SQLite file that a URL names, or None if it names a Redis."""
    if not url:
        return state_dir / EMBEDDED_FILE
    if url.startswith(_REDIS_SCHEMES):
        return None
    scheme, _, path = url.partition("://")
    if scheme == "sqlite" and path.strip("/") and not path.endswith(":memory:"):
        return Path(path)
    # The URL is not repeated, as it may hold a password.
    raise EvenbidError(
        "the ledger's URL must be redis://HOST:PORT, rediss://HOST:PORT (TLS), unix:///SOCKET, "
        "redis+sentinel://HOST:PORT/NAME or sqlite:///FILE; leave it out to use the embedded ledger"
    )


def open_store(
    url: str | None,
    state_dir: Path,
    *,
    clock: Callable[[], float] = time.time,
    accept_unsafe: bool = False,
    retention_s: float = DEFAULT_RETENTION_S,
    patient: bool = False,
    durable: bool = True,
) -> GuardedStore:
    """Open the ledger at a URL, or the embedded one. Redis keeps its own time, unless given a clock.

    With `patient`, an unavailable Redis is no error yet, so that a worker can start and spool notices.
    """
    retention_s = max(retention_s, _SHORTEST_RETENTION_S)
    if path := embedded_path(url, state_dir):
        return GuardedSqliteStore(path, state_dir, clock, retention_s, durable)
    from evenbid_service.ledger.redis_store.store import RedisStore  # redis-py is slow to import

    store = RedisStore(str(url), state_dir, None if clock is time.time else clock, retention_s, accept_unsafe)
    try:
        store.halted()
    except EvenbidError as error:
        if not (patient and isinstance(error, StoreUnavailable)):
            store.close()
            raise
    return store


def recall_format_1(url: str | None, state_dir: Path) -> None:
    """Before a service starts on a folder that only format 1 has used, tell from its files what it served."""
    path, embedded = embedded_path(url, state_dir), state_dir / EMBEDDED_FILE
    if (state_dir / SEEN_FILE).exists():
        return
    if path and not path.exists() and (history := path.with_stem(f"{path.stem}-history")).exists():
        raise EvenbidError(
            f"{path} is gone, so every budget would start again; put it back, or import the latest export. "
            f"To start from nothing, delete {history}"
        )
    on_redis = max(state_dir.glob(FORMAT_1_SEEN_FILES), key=_written_s, default=None)
    if on_redis and path == embedded and _written_s(on_redis) > _written_s(embedded):
        raise EvenbidError(
            f"{state_dir} last served a ledger on Redis, so its embedded ledger would spend budgets twice; "
            f"give --ledger or EVENBID_LEDGER. To use it all the same, delete {FORMAT_1_SEEN_FILES} there"
        )
    if path != embedded and embedded.exists() and not on_redis and not (path and path.exists()):
        with closing(open_store(None, state_dir)) as store:
            store.guard.adopt(store.ledger_id(), store.name)
            observe_books(store)


def _written_s(path: Path) -> float:
    """SQLite writes to its log first."""
    files = [path, path.with_name(f"{path.name}-wal")]
    return max((file.stat().st_mtime for file in files if file.exists()), default=0.0)
