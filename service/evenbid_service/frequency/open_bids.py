"""The bids that a machine has lately sent for each key, and heard nothing of.

Every worker writes here, with no lock. A bucket is a ring of 28 slots, each a key's mark and tag and a time
in milliseconds, and a new bid takes the place of the oldest. Two workers that write to one bucket in the same
instant may lose one of the two bids, which lets one more bid through and harms nothing else.
"""

import mmap
from pathlib import Path

import numpy as np

from evenbid_service.frequency.keys import MARKS, TAG_MASK

MOST_PER_KEY = 16
"""More would push each other, and other users' bids, out of the ring."""

_SLOTS = 28
_BUCKET = np.dtype([("marks", "u1", _SLOTS), ("turn", "u4"), ("tags", "u4", _SLOTS), ("at_ms", "u4", _SLOTS)])
_BUCKET_BYTES = _BUCKET.itemsize
# Where the fields start in a bucket, in words of four bytes.
_TURN, _TAGS, _TIMES = 7, 8, 36
_WRAP = 2**32
_MARGIN_MS = 60_000


class OpenBidTable:
    """The file must be made, by the first to open it, under the writer's lock."""

    def __init__(self, path: Path, size_bytes: int) -> None:
        self.bucket_count = size_bytes // _BUCKET_BYTES
        size_bytes = self.bucket_count * _BUCKET_BYTES
        with path.open("a+b") as file:
            file.write(bytes(size_bytes - file.tell()))
            file.flush()
            self._memory = mmap.mmap(file.fileno(), size_bytes)
        self._words = memoryview(self._memory).cast("I")
        self._buckets = np.frombuffer(self._memory, _BUCKET)

    def add_ages(self, ages: list[float], key: int, now_s: float, hold_s: float) -> None:
        """Append the seconds since each of the key's bids that is younger than `hold_s`."""
        at = start = (key >> 32) % self.bucket_count * _BUCKET_BYTES
        while (at := self._memory.find(MARKS[key >> 24 & 255], at, start + _SLOTS) + 1) > 0:
            if (age_s := self._age_s(key, start, at - 1, now_s)) < hold_s:
                ages.append(age_s)

    def add(self, key: int, now_s: float) -> None:
        start = (key >> 32) % self.bucket_count * _BUCKET_BYTES
        words, first_word = self._words, start >> 2
        words[first_word + _TURN] = slot = (words[first_word + _TURN] + 1) % _SLOTS
        words[first_word + _TIMES + slot] = int(now_s * 1000) % _WRAP
        words[first_word + _TAGS + slot] = key & TAG_MASK
        self._memory[start + slot] = MARKS[key >> 24 & 255][0]

    def remove(self, key: int, bid_at_s: float) -> None:
        """One bid that was made at this time, if there is one."""
        at = start = (key >> 32) % self.bucket_count * _BUCKET_BYTES
        while (at := self._memory.find(MARKS[key >> 24 & 255], at, start + _SLOTS) + 1) > 0:
            if self._age_s(key, start, at - 1, bid_at_s) == 0:
                self._words[(start >> 2) + _TAGS + at - 1 - start] = self._memory[at - 1] = 0
                return

    def sweep(self, first: int, end: int, now_s: float, hold_s: float) -> None:
        buckets = self._buckets[first:end]
        rows, slots = np.nonzero(buckets["marks"] != 0)
        age_ms = (np.uint32(int(now_s * 1000) % _WRAP) - buckets["at_ms"][rows, slots]).astype(np.int32)
        is_old = np.abs(age_ms) > 1000 * hold_s + _MARGIN_MS
        for field in ("marks", "tags"):
            buckets[field][rows[is_old], slots[is_old]] = 0

    def _age_s(self, key: int, start: int, at: int, now_s: float) -> float:
        """Endless for another key's bid; below 0 for one made after this request began."""
        slot_word = (start >> 2) + at - start
        if self._words[slot_word + _TAGS] != key & TAG_MASK:
            return float("inf")
        return (
            (int(now_s * 1000) - self._words[slot_word + _TIMES] + _MARGIN_MS) % _WRAP - _MARGIN_MS
        ) / 1000
