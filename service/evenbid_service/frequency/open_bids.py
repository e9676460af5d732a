"""The bids that a machine has lately sent for each key, and heard nothing of.

Every worker writes here, with no lock. A bucket is a ring of 31 slots, each a tag and a time in
milliseconds, and a new bid takes the place of the oldest. Two workers that write to one bucket in the
same instant may lose one of the two bids, which lets one more bid through and harms nothing else.
"""

import mmap
from pathlib import Path

import numpy as np

MOST_PER_KEY = 16
"""More would push each other, and other users' bids, out of the ring."""

_SLOTS = 32
_RING = _SLOTS - 1
_BUCKET_BYTES = 8 * _SLOTS
_WRAP = 2**32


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
        self._buckets = np.frombuffer(self._memory, np.uint32).reshape(-1, 2, _SLOTS)

    def add_ages(self, ages: list[float], home: int, needle: bytes, now_s: float, hold_s: float) -> None:
        """Append the seconds since each of the key's bids that is younger than `hold_s`."""
        start = home % self.bucket_count * _BUCKET_BYTES
        end = start + 4 * _RING
        while (start := self._memory.find(needle, start, end) + 1) > 0:
            if start & 3 == 1 and (age_s := self._age_s(start >> 2, now_s)) < hold_s:
                ages.append(age_s)

    def add(self, home: int, tag: int, now_s: float) -> None:
        words, turn_at = self._words, home % self.bucket_count * (2 * _SLOTS) + _RING
        words[turn_at] = turn = words[turn_at] % _RING + 1
        words[turn_at - turn + _SLOTS] = int(now_s * 1000) % _WRAP
        words[turn_at - turn] = tag

    def remove(self, home: int, needle: bytes, bid_at_s: float) -> None:
        """One bid that was made at this time, if there is one."""
        start = home % self.bucket_count * _BUCKET_BYTES
        end = start + 4 * _RING
        while (start := self._memory.find(needle, start, end) + 1) > 0:
            if start & 3 == 1 and abs(self._age_s(start >> 2, bid_at_s)) < 0.0015:
                self._words[start >> 2] = 0
                return

    def sweep(self, first: int, end: int, now_s: float, hold_s: float) -> None:
        tags, at_ms = self._buckets[first:end, 0, :_RING], self._buckets[first:end, 1, :_RING]
        rows, slots = np.nonzero(tags != 0)
        age_ms = (np.uint32(int(now_s * 1000) % _WRAP) - at_ms[rows, slots]).astype(np.int32)
        is_old = np.abs(age_ms) > 1000 * (hold_s + 60)
        tags[rows[is_old], slots[is_old]] = 0

    def _age_s(self, slot: int, now_s: float) -> float:
        """A little below 0 for a bid that another worker made after this request began."""
        age_ms = (int(now_s * 1000) - self._words[slot + _SLOTS] + 60_000) % _WRAP - 60_000
        return age_ms / 1000
