"""Recent wins by key, in a hash table that one process writes while all of a machine's workers read it.

A bucket has 255 slots, and a win takes one: a tag, a time in seconds, and a code for how long it is kept.
A look-up is one search of the bucket's tags, in C. The table starts at 1/256 of its limit and doubles when
a bucket is full. At the limit, a full bucket marks itself as having lost a win, until that win would have
expired, and its keys have no count until then.

A key's bucket is `home % base + base * (tag % copies)`. So to double the table is to append a copy of it:
every key is then in its new bucket, and what is left in the wrong half is swept out with the expired wins.
"""

import math
import mmap
from pathlib import Path

import numpy as np

_SLOTS = 256
_TAGS_BYTES = 4 * (_SLOTS - 1)
_BUCKET = np.dtype(
    [("tags", "u4", _SLOTS - 1), ("lost_until_s", "u4"), ("at_s", "u4", _SLOTS), ("keep", "u1", _SLOTS)]
)
_BUCKET_BYTES = _BUCKET.itemsize
_MOST_COPIES = 256
_FREE = bytes(4)
_KEEP_RATIO = 1.065
_KEEP_S = np.ceil(_KEEP_RATIO ** np.arange(256)).astype(np.int64)
"""By code, up to 109 days."""


def keep_code(keep_s: float) -> int:
    return int(np.searchsorted(_KEEP_S, keep_s))


class WinTable:
    """`copies` is a shared cell that holds its size. To change it takes the writer's lock."""

    def __init__(self, path: Path, limit_bytes: int, copies: memoryview) -> None:
        self._path, self._shared_copies = path, copies
        self._base = max(1, limit_bytes // (_BUCKET_BYTES * _MOST_COPIES))
        if not copies[0]:
            path.write_bytes(bytes(self._base * _BUCKET_BYTES))
            copies[0] = 1
        self._copies = 0
        self.remap()

    @property
    def size_bytes(self) -> int:
        return self._shared_copies[0] * self._base * _BUCKET_BYTES

    def remap(self) -> None:
        """Take in a doubling, which may be another process's. A writer calls it on taking the lock."""
        if self._copies != (copies := self._shared_copies[0]):
            self.bucket_count = copies * self._base
            with self._path.open("r+b") as file:
                memory = mmap.mmap(file.fileno(), self.bucket_count * _BUCKET_BYTES)
            self._memory, self._words = memory, memoryview(memory).cast("I")
            self._buckets, self._copies = np.frombuffer(memory, _BUCKET), copies

    def add_ages(self, ages: list[float], home: int, tag: int, needle: bytes, now_s: float) -> bool:
        """Append the seconds since each of the key's wins. False if one of them may have been lost."""
        if self._copies != self._shared_copies[0]:
            self.remap()
        start = (home % self._base + self._base * (tag % self._copies)) * _BUCKET_BYTES
        end, words = start + _TAGS_BYTES, self._words
        while (start := self._memory.find(needle, start, end) + 1) > 0:
            if start & 3 == 1:
                ages.append(now_s - words[(start >> 2) + _SLOTS])
        return words[end >> 2] <= now_s

    def add(self, home: int, tag: int, at_s: float, keep: int, now_s: float) -> bool:
        """Whether there was room. Times are rounded up, so a win is never forgotten early."""
        while True:
            bucket = home % self._base + self._base * (tag % self._copies)
            start = bucket * _BUCKET_BYTES
            # A tag's last byte is not 0, so four zeros in a row start at a slot.
            free = self._memory.find(_FREE, start, start + _TAGS_BYTES)
            if free >= 0:
                break
            if not (self.sweep(bucket, bucket + 1, now_s) or self._grow()):
                marker = (start + _TAGS_BYTES) >> 2
                self._words[marker] = max(self._words[marker], math.ceil(at_s) + int(_KEEP_S[keep]))
                return False
        self._words[(free >> 2) + _SLOTS] = math.ceil(at_s)
        self._memory[start + 8 * _SLOTS + (free - start >> 2)] = keep
        self._words[free >> 2] = tag  # Last, as it is what readers look for.
        return True

    def sweep(self, first: int, end: int, now_s: float) -> int:
        """Erase the expired and the misplaced wins of these buckets, and say how many there were."""
        buckets = self._buckets[first:end]
        tags = buckets["tags"]
        copy = np.arange(first, first + len(buckets))[:, None] // self._base
        expired = (buckets["at_s"] + _KEEP_S[buckets["keep"]])[:, :-1] <= now_s
        stale = (tags != 0) & (expired | (tags % self._copies != copy))
        tags[stale] = 0
        return int(stale.sum())

    def _grow(self) -> bool:
        if self._copies == _MOST_COPIES:
            return False
        try:
            # Written, not truncated: a full disk must fail here, and not as SIGBUS in a later store.
            with self._path.open("r+b") as file:
                file.seek(len(self._memory))
                file.write(self._memory)
        except OSError:
            return False
        self._shared_copies[0] = 2 * self._copies
        self.remap()
        return True
