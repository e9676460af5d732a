"""From a `--ledger` URL to a store."""

import time
from collections.abc import Callable
from pathlib import Path

from evenbid_service.ledger.sqlite_store.store import SqliteStore
from evenbid_service.ledger.store import DEFAULT_RETENTION_S, Store, StoreUnavailable
from evenbid_solver.errors import EvenbidError

_REDIS_SCHEMES = ("redis://", "rediss://", "unix://", "redis+sentinel://", "rediss+sentinel://")
# Ages are counted from a bid's grant, which can be this much older than the bid.
_SHORTEST_RETENTION_S = 10.0


def embedded_path(url: str | None, state_dir: Path) -> Path | None:
    """The SQLite file that a URL names, or None if it names a Redis."""
    if not url:
        return state_dir / "ledger.sqlite3"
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
) -> Store:
    """Open the ledger at a URL, or the embedded one. Redis keeps its own time, unless given a clock.

    With `patient`, a Redis that is away is no error yet, so that a worker can start and spool notices.
    """
    retention_s = max(retention_s, _SHORTEST_RETENTION_S)
    if path := embedded_path(url, state_dir):
        return SqliteStore(path, clock, retention_s)
    from evenbid_service.ledger.redis_store.store import RedisStore  # redis-py is slow to import

    store = RedisStore(str(url), state_dir, None if clock is time.time else clock, retention_s, accept_unsafe)
    try:
        store.halted()
    except EvenbidError as error:
        if not (patient and isinstance(error, StoreUnavailable)):
            store.close()
            raise
    return store
