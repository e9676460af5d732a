"""Rows that a log holds twice: a sorted copy of a file, a merged file beside its parts, exports that overlap.

Two auctions may share a time and a price by chance, so single rows prove nothing. A file repeats another if
they hold the same rows in any order, or if every row of the time that they share is in both. A copy that
starts as its original does never gets here: `log_files` leaves it out unread.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.io.reading.cells import Flags, Floats
from evenbid_solver.io.reading.columns import chunk_slices, unload

Keys = NDArray[np.uint64]
_COMPARED = ("time_s", "price", "bid", "campaign", "source", "bid_id", "weight")
_LEAST_DIFFERENT_ROWS = 20
_LEAST_SHARE_DIFFERENT = 0.9
"""Where rows are more alike than this, the parts of one busy hour would pass for copies."""
_PROBES = 3
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Repeat(NamedTuple):
    """Which of a file's rows the original holds too."""

    file: str
    original: str
    rows: Flags


def _whole_seconds(time_s: Floats) -> Floats:
    """A spreadsheet's days put a time a few microseconds early."""
    return np.floor(time_s + 1e-4)


class Copies:
    """`spans` gives each file's rows in `columns`."""

    def __init__(self, columns: Mapping[str, NDArray[Any]], spans: Mapping[str, slice]) -> None:
        self._columns = {name: columns[name] for name in _COMPARED if name in columns}
        self._time_s = columns.get("time_s")
        self._spans = spans
        self._by_size = sorted(spans, key=lambda file: spans[file].start - spans[file].stop)

    def find(self) -> Iterator[Repeat]:
        """The longer file is the original, or else the earlier by name."""
        files = self._overlapping() if len(self._spans) > 1 else []
        originals: dict[tuple[int, int], str] = {}
        kept = []
        for file in files:
            keys = self._keys(self._spans[file])
            original = originals.setdefault((len(keys), int(keys.sum())), file)
            if original != file and len(np.unique(keys)) >= _LEAST_DIFFERENT_ROWS:
                yield Repeat(file, original, np.ones(len(keys), bool))
            else:
                kept.append(file)
        if self._time_s is not None and len(kept) > 1:
            for file, original in self._likely_pairs(kept):
                if (rows := self._shared_rows(file, original)).any():
                    yield Repeat(file, original, rows)

    def _overlapping(self) -> list[str]:
        """Files that each have a time of their own, as most do, need no more work."""
        if self._time_s is None:
            return self._by_size
        times = [self._time_s[self._spans[file]] for file in self._by_size]
        starts, ends = np.array([(each.min(), each.max()) for each in times]).T
        meeting = np.sort(starts).searchsorted(ends, "right") - np.sort(ends).searchsorted(starts)
        return [self._by_size[at] for at in np.flatnonzero(meeting > 1)]

    def _keys(self, span: slice) -> Keys:
        """A hash of each row, to the second and to seven digits, which any format keeps."""
        keys = np.zeros(span.stop - span.start, np.uint64)
        for name, column in self._columns.items():
            for rows in chunk_slices(len(keys)):
                part, values = keys[rows], column[span][rows]
                if name == "time_s":
                    values = _whole_seconds(values)
                elif values.dtype.kind == "f":
                    values = np.nan_to_num(values.astype(np.float32), nan=-1).view(np.uint32)
                part += values.astype(np.int64).view(np.uint64)
                part *= _MIXER
                part ^= part >> np.uint64(29)
                part *= _MIXER
            unload(column)
        return keys

    def _seconds(self, file: str) -> Floats:
        assert self._time_s is not None
        return _whole_seconds(self._time_s[self._spans[file]])

    def _likely_pairs(self, files: list[str]) -> list[tuple[str, str]]:
        """Of two files that overlap, one has the other's first or last few rows."""
        ends = []
        for file in files:
            keys, seconds = self._keys(self._spans[file]), self._seconds(file)
            if len(keys) >= _LEAST_DIFFERENT_ROWS:
                order = np.argpartition(seconds, [_PROBES, -_PROBES])
                ends += [(file, keys[order[:_PROBES]]), (file, keys[order[-_PROBES:]])]
        if not ends:
            return []
        probes, codes = np.unique([keys for _, keys in ends], return_inverse=True)
        others = defaultdict(list)
        for file in files:
            keys = np.sort(self._keys(self._spans[file]))
            if np.count_nonzero(np.diff(keys)) >= _LEAST_SHARE_DIFFERENT * len(keys):
                has = keys[np.searchsorted(keys, probes).clip(max=len(keys) - 1)] == probes
                for at in np.flatnonzero(has[codes.reshape(-1, _PROBES)].all(axis=1)):
                    others[file].append(ends[at][0])
        rank = {file: at for at, file in enumerate(files)}
        pairs = {
            (max(file, other, key=rank.__getitem__), min(file, other, key=rank.__getitem__))
            for file in others
            for other in others[file]
            if other != file and other in others
        }
        return sorted(pairs)

    def _shared_rows(self, file: str, original: str) -> Flags:
        """None of them, unless the original has every row of the file that lies within its time."""
        keys, seconds, other_s = self._keys(self._spans[file]), self._seconds(file), self._seconds(original)
        is_shared = np.isin(keys, self._keys(self._spans[original]))
        is_within = (seconds > other_s.min()) & (seconds < other_s.max())
        return is_shared & bool(is_shared[is_within].all() and is_shared.sum() >= _LEAST_DIFFERENT_ROWS)
