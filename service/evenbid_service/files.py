"""Files in the state folder that several processes read and write."""

import fcntl
import os
import tempfile
from pathlib import Path
from typing import IO

import orjson

from evenbid_solver.errors import EvenbidError


def write_atomically(path: Path, content: bytes, *, keep_existing: bool = False) -> None:
    """Readers see the old file or the whole new one, which only its owner can read.

    With `keep_existing` the first writer wins, and its file is on disk when this returns.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".draft-")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
            if keep_existing:
                file.flush()
                os.fsync(descriptor)
        (os.link if keep_existing else os.replace)(draft, path)
    except FileExistsError:
        pass
    finally:
        Path(draft).unlink(missing_ok=True)


def read_cache(path: Path) -> dict[str, object]:
    """A JSON object that can be rebuilt, so a missing or damaged file is an empty one."""
    try:
        content = orjson.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def try_lock(file: IO[bytes]) -> bool:
    """Take the file's exclusive lock, unless another has it. It is held until the file is closed."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def check_format(found: object, known: int, what: str) -> None:
    if found != known:
        raise EvenbidError(
            f"{what} has format {found}, and this version reads format {known}; upgrade evenbid"
        )
