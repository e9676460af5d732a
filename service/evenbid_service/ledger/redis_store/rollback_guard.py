"""How far this machine has seen a Redis ledger get, by which a rollback is noticed."""

import fcntl
import hashlib
import os
import threading
from pathlib import Path
from typing import NamedTuple

import msgspec

from evenbid_service.ledger.store import FORMAT_VERSION, refuse_newer
from evenbid_solver.errors import EvenbidError


class Sighting(NamedTuple):
    """A sequence number, the run of the server that gave it, and the spend at the time."""

    number: int
    run: str
    spent_nanos: int = 0


class _Version(msgspec.Struct):
    version: int


class _Saved(_Version):
    resumed: int
    sightings: dict[str, Sighting]


class RollbackGuard:
    """The latest sighting of each key prefix, saved in a file that the machine's processes share.

    Sightings date from the operator's last `resume`, which is a decision to forget those before it.
    """

    def __init__(self, state_dir: Path, store_name: str) -> None:
        self._path = state_dir / f"ledger-seen-{hashlib.sha256(store_name.encode()).hexdigest()[:16]}.json"
        self._lock = threading.Lock()
        self._unsaved = False
        saved = self._read()
        self.resumed, self.sightings = saved.resumed, saved.sightings

    def seen(self, prefix: str) -> tuple[int, str] | None:
        sighting = self.sightings.get(prefix)
        return sighting[:2] if sighting else None

    def note(self, prefix: str, sighting: Sighting) -> None:
        with self._lock:
            known = self.sightings.get(prefix)
            if sighting.number > (known.number if known else 0):
                self.sightings[prefix] = sighting
                self._unsaved = True

    def forget_before(self, resumed: int) -> None:
        with self._lock:
            if resumed > self.resumed:
                self.resumed, self.sightings, self._unsaved = resumed, {}, True

    def save(self) -> None:
        if not (self._unsaved and self._path.parent.is_dir()):
            return
        with self._path.with_suffix(".lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return
            with self._lock:
                resumed, sightings, self._unsaved = self.resumed, dict(self.sightings), False
            saved = self._read()
            if saved.resumed > resumed:
                return
            if saved.resumed == resumed:
                for prefix, sighting in saved.sightings.items():
                    sightings[prefix] = max(sighting, sightings.get(prefix, sighting))
            with self._path.with_suffix(".new").open("wb") as file:
                file.write(msgspec.json.encode(_Saved(FORMAT_VERSION, resumed, sightings)))
                file.flush()
                os.fsync(file.fileno())
            self._path.with_suffix(".new").replace(self._path)

    def _read(self) -> _Saved:
        try:
            content = self._path.read_bytes()
            refuse_newer(msgspec.json.decode(content, type=_Version).version, str(self._path))
            return msgspec.json.decode(content, type=_Saved)
        except FileNotFoundError:
            return _Saved(FORMAT_VERSION, 0, {})
        except msgspec.DecodeError:
            raise EvenbidError(
                f"{self._path} is damaged; run `evenbid ledger verify` with another --state, then delete it"
            ) from None
