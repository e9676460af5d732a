"""Counters that cost one addition, and that any process of the service can total.

Each worker maps its own files and is their only writer. A file is a list of rows: a name, then 64-bit
counts. A worker that replaces a dead one reopens its files and counts on, so totals never fall.
"""

import mmap
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

NAME_BYTES = 256
_ROWS_PER_FILE = 256


def _row_type(width: int) -> np.dtype[np.void]:
    return np.dtype([("name", f"S{NAME_BYTES}"), ("counts", np.int64, (width,))])


class CounterRows:
    """One worker's named rows of `width` counts."""

    def __init__(self, folder: Path, worker: int, width: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._stem = folder / str(worker)
        self._row_bytes = _row_type(width).itemsize
        self._rows: dict[bytes, memoryview] = {}
        self._slots = self._all_slots()

    def row(self, name: str) -> memoryview:
        """The counts under this name, to add to in place."""
        key = name.encode().ljust(NAME_BYTES, b"\0")
        while key not in self._rows:
            slot = next(self._slots)
            if slot[0] == 0:
                slot[:NAME_BYTES] = key
            self._rows[bytes(slot[:NAME_BYTES])] = slot[NAME_BYTES:].cast("q")
        return self._rows[key]

    def _all_slots(self) -> Iterator[memoryview]:
        size = self._row_bytes * _ROWS_PER_FILE
        for number in range(2**31):
            with open(f"{self._stem}-{number}.counts", "a+b") as file:
                # Written, not truncated: a full disk must fail here, and not as SIGBUS in a later addition.
                file.write(bytes(size - file.tell()))
                file.flush()
                view = memoryview(mmap.mmap(file.fileno(), size))
            for start in range(0, size, self._row_bytes):
                yield view[start : start + self._row_bytes]


def _read_rows(folder: Path, width: int) -> Iterator[tuple[list[str], NDArray[np.int64]]]:
    """The names and counts, shaped (rows, width), of each file of each worker, living or dead."""
    row_type = _row_type(width)
    for path in folder.glob("*.counts"):
        content = path.read_bytes()
        rows = np.frombuffer(content, row_type, len(content) // row_type.itemsize)
        rows = rows[rows["name"] != b""]
        yield [name.decode(errors="replace") for name in rows["name"].tolist()], rows["counts"]


def totals(folder: Path, width: int, float_columns: Sequence[int] = ()) -> dict[str, NDArray[np.float64]]:
    """Each row's counts, summed over workers. `float_columns` were written as floats."""
    summed: dict[str, NDArray[np.float64]] = {}
    for names, raw in _read_rows(folder, width):
        rows = raw.astype(np.float64)
        for column in float_columns:
            rows[:, column] = raw[:, column].view(np.float64)
        for name, counts in zip(names, rows, strict=True):
            summed[name] = summed[name] + counts if name in summed else counts
    return summed
