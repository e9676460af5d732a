"""Recent wins by key, in a hash table that one process writes while all of a machine's workers read it.

A bucket has 255 slots, and a win takes one, of nine bytes: its key's mark and tag, its time in seconds, and
a code for how long it is kept. The table starts at 1/256 of its limit, and doubles when a bucket is full. At
the limit, a full bucket notes that it has lost a win, and its keys have no count until that win has expired.

A key's bucket is `(key >> 32) % base + base * (tag % copies)`. So to double the table is to append a copy of
it: every key is then in its new bucket, and what is left in the wrong half is swept out with the expired.
"""

import math
import mmap
from pathlib import Path

import numpy as np

from evenbid_service.frequency.keys import MARKS, TAG_MASK

_SLOTS = 255
_BUCKET = np.dtype(
    [
        ("marks", "u1", _SLOTS),
        ("unused", "u1"),
        ("tags", "u4", _SLOTS),  # With the code for how long to keep it in the top byte.
        ("lost_until_s", "u4"),
        ("at_s", "u4", _SLOTS + 1),
    ]
)
_BUCKET_BYTES = _BUCKET.itemsize
# Where the fields start in a bucket, in words of four bytes.
_TAGS, _LOST_UNTIL, _TIMES = 64, 319, 320
_MOST_COPIES = 256
_KEEP_S = np.ceil(1.065 ** np.arange(256)).astype(np.int64)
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

    def remap(self) -> None:
        """Take in a doubling, which may be another process's. A writer calls it on taking the lock."""
        if self._copies != (copies := self._shared_copies[0]):
            self.bucket_count = copies * self._base
            with self._path.open("r+b") as file:
                memory = mmap.mmap(file.fileno(), self.bucket_count * _BUCKET_BYTES)
            self._memory, self._words = memory, memoryview(memory).cast("I")
            self._buckets, self._copies = np.frombuffer(memory, _BUCKET), copies

    def add_ages(self, ages: list[float], key: int, now_s: float) -> bool:
        """Append the seconds since each of the key's wins. False if one of them may have been lost."""
        if self._copies != self._shared_copies[0]:
            self.remap()
        tag, mark, words = key & TAG_MASK, MARKS[key >> 24 & 255], self._words
        start = ((key >> 32) % self._base + self._base * (tag % self._copies)) * _BUCKET_BYTES
        at, first_word = start - 1, start >> 2
        while (at := self._memory.find(mark, at + 1, start + _SLOTS)) >= 0:
            if words[first_word + _TAGS + at - start] & TAG_MASK == tag:
                ages.append(now_s - words[first_word + _TIMES + at - start])
        return not (until_s := words[first_word + _LOST_UNTIL]) or until_s <= now_s

    def add(self, key: int, at_s: float, keep: int, now_s: float) -> bool:
        """Whether there was room. Times are rounded up, so a win is never forgotten early."""
        tag = key & TAG_MASK
        while True:
            bucket = (key >> 32) % self._base + self._base * (tag % self._copies)
            start, words = bucket * _BUCKET_BYTES, self._words
            if (free := self._memory.find(b"\0", start, start + _SLOTS)) >= 0:
                break
            if not (self.sweep(bucket, bucket + 1, now_s) or self._grow()):
                note = (start >> 2) + _LOST_UNTIL
                words[note] = max(words[note], math.ceil(at_s) + int(_KEEP_S[keep]))
                return False
        slot_word = (start >> 2) + free - start
        words[slot_word + _TAGS], words[slot_word + _TIMES] = keep << 24 | tag, math.ceil(at_s)
        self._memory[free] = MARKS[key >> 24 & 255][0]  # Last, as it is what readers look for.
        return True

    def sweep(self, first: int, end: int, now_s: float) -> int:
        """Erase the expired and the misplaced wins of these buckets, and say how many there were."""
        buckets = self._buckets[first:end]
        marks, tags = buckets["marks"], buckets["tags"]
        rows, slots = np.nonzero(marks != 0)
        found = tags[rows, slots]
        stale = buckets["at_s"][rows, slots] + _KEEP_S[found >> 24] <= now_s
        stale |= found % self._copies != (first + rows) // self._base
        marks[rows[stale], slots[stale]] = 0
        tags[rows[stale], slots[stale]] = 0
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
