"""A column that grows batch by batch, in memory or in a temporary file."""

import mmap
import tempfile
from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

_CHUNK_ROWS = 1 << 18


def chunk_slices(rows: int) -> Iterator[slice]:
    """Work on a long column goes a chunk at a time, so that its temporary arrays stay small."""
    return (slice(start, start + _CHUNK_ROWS) for start in range(0, rows, _CHUNK_ROWS))


class GrowingColumn:
    """It grows in place, so that nothing is held twice."""

    def __init__(self, on_disk: bool) -> None:
        self._memory = array("B")
        self._file = tempfile.TemporaryFile() if on_disk else None  # noqa: SIM115
        self._kind: np.dtype[Any] = np.dtype(np.float64)
        self.rows = 0

    def __del__(self) -> None:
        if self._file:
            self._file.close()

    def add(self, values: NDArray[Any]) -> None:
        self._kind, self.rows = values.dtype, self.rows + len(values)
        (self._file.write if self._file else self._memory.frombytes)(values.tobytes())

    def finish(self) -> NDArray[Any]:
        """A column on disk takes memory only for the parts that were used since `unload`."""
        if not self._file or not self.rows:
            return np.frombuffer(self._memory, self._kind)
        self._file.flush()
        return np.frombuffer(mmap.mmap(self._file.fileno(), 0), self._kind)


def select_rows(values: NDArray[Any], rows: NDArray[Any], on_disk: bool) -> NDArray[Any]:
    """`values[rows]`, for a mask or for indexes."""
    column = GrowingColumn(on_disk)
    for part in chunk_slices(len(rows) or 1):
        column.add((values[part] if rows.dtype == bool else values)[rows[part]])
    unload(values)
    return column.finish()


def unload(values: NDArray[Any]) -> None:
    """Give back the memory of a column on disk. Its values stay."""
    if isinstance(values.base, memoryview) and isinstance(values.base.obj, mmap.mmap):
        values.base.obj.madvise(mmap.MADV_DONTNEED)
