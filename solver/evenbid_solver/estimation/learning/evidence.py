"""One source's bids and their outcomes: held until no notice is due, then kept in blocks by age."""

import base64
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import exp
from statistics import NormalDist
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.estimation.learning.bins import PRICE_MASK, UNANSWERED, WON_AT_MOST, edge_cpm, kind_of
from evenbid_solver.model.laws import Floats

REPORT_LAG_S = 2.0
"""How long a notice takes from a worker to the learner."""

NEUTRAL_SIGMA = 1.0
"""The spread of log price that a source with no law is first taken to have."""

BLOCK_BIDS = 100
_MAX_PATIENCE = 128.0
_MAX_SLOTS = 4096


@dataclass(slots=True)
class BidCounts:
    """Counts by key (see `bins`), for the bids of one stretch of time."""

    end_s: float
    keys: NDArray[np.int32]
    counts: Floats
    score: tuple[float, float] = (0.0, 0.0)
    """How much higher its prices were than the fitted law says, and the variance of that."""

    @classmethod
    def of(cls, end_s: float, counts: Counter[int]) -> Self:
        keys = np.fromiter(counts, np.int32, len(counts))
        return cls(end_s, keys, np.fromiter(counts.values(), np.float64, len(counts)))

    @classmethod
    def join(cls, blocks: Sequence[Self]) -> Self:
        keys, places = np.unique(np.concatenate([block.keys for block in blocks]), return_inverse=True)
        counts = np.bincount(places, np.concatenate([block.counts for block in blocks]), len(keys))
        score = sum(block.score[0] for block in blocks), sum(block.score[1] for block in blocks)
        kept = counts > 0
        return cls(max(block.end_s for block in blocks), keys[kept], counts[kept].astype(float), score)

    def part(self, kept: NDArray[np.bool_]) -> "BidCounts":
        return BidCounts(self.end_s, self.keys[kept], self.counts[kept])

    @property
    def typical_price_cpm(self) -> float:
        """A rough median of the price to beat: under the bids if most win, and above them if few do."""
        win_rate = min(max(self.wins / self.bids, 0.02), 0.98)
        typical_bin = np.average(self.keys & PRICE_MASK, weights=self.counts)
        return edge_cpm(round(typical_bin)) * exp(-NEUTRAL_SIGMA * NormalDist().inv_cdf(win_rate))

    @property
    def bids(self) -> float:
        return float(self.counts.sum())

    @property
    def wins(self) -> float:
        return float(self.counts[kind_of(self.keys) >= WON_AT_MOST].sum())

    def state(self) -> list[Any]:
        packed = np.diff(self.keys, prepend=0).astype("<i4").tobytes() + self.counts.astype("<f4").tobytes()
        return [self.end_s, base64.b64encode(zlib.compress(packed, 1)).decode(), *self.score]

    @classmethod
    def restore(cls, state: list[Any]) -> Self:
        end_s, text, score, variance = state
        packed = zlib.decompress(base64.b64decode(text))
        steps, counts = packed[: len(packed) // 2], packed[len(packed) // 2 :]
        keys = np.frombuffer(steps, "<i4").cumsum().astype(np.int32)
        return cls(end_s, keys, np.frombuffer(counts, "<f4").astype(float), (score, variance))


def count_wins(counts: Counter[int]) -> int:
    return sum(count for key, count in counts.items() if kind_of(key) >= WON_AT_MOST)


class Pending:
    """Bids by the time at which they were made, until each has been answered or its window has passed."""

    def __init__(self, window_s: float, state: dict[str, Any] | None = None) -> None:
        state = state or {"slots": [], "released_s": 0.0, "patience": 1.0}
        self._window_s, self._now_s = window_s, 0.0
        self._slots: dict[int, Counter[int]] = {}
        self._windows_s: dict[int, float] = {}
        self._released_s: float = state["released_s"]
        # A multiple of the window, which grows while more than one win in twenty comes after it.
        self._patience: float = state["patience"]
        for end_s, keys, counts, slot_window_s in state["slots"]:
            self._slots[end_s] = Counter(dict(zip(keys, counts, strict=True)))
            self._windows_s[end_s] = slot_window_s

    def __bool__(self) -> bool:
        return bool(self._slots)

    def add(self, end_s: int, keys: list[int], counts: list[int], window_s: float) -> BidCounts | None:
        """Take one slot of a report. If its time was released already, it is handed back as a correction."""
        by_key = Counter(dict(zip(keys, counts, strict=True)))
        wins = count_wins(by_key)
        if end_s <= self._released_s and sum(counts) == 0 and end_s not in self._slots:
            enough = max(1.25 * (self._now_s - end_s) / self._window_s, self._patience)
            self._patience = min(self._patience * 1.02 ** min(wins, 200), enough, _MAX_PATIENCE)
            return BidCounts.of(end_s, by_key)
        self._patience = max(self._patience * 0.999**wins, 1.0)
        if end_s not in self._slots and len(self._slots) >= _MAX_SLOTS:
            end_s = min(self._slots, key=lambda other_s: abs(other_s - end_s))
        self._slots.setdefault(end_s, Counter()).update(by_key)
        self._windows_s[end_s] = max(self._windows_s.get(end_s, self._window_s), window_s)
        return None

    def release(self, now_s: float) -> Iterator[tuple[int, Counter[int]]]:
        """The slots that are settled, oldest first.

        Wins wait with the losses around them, or prices would look low. No slot passes an older one:
        in a thin market that would let the wins through first all the same.
        """
        self._now_s = now_s
        while self._slots:
            end_s = min(self._slots)
            slot = self._slots[end_s]
            if now_s < end_s + self._windows_s[end_s] * self._patience + REPORT_LAG_S:
                if now_s < end_s or any(n for key, n in slot.items() if kind_of(key) == UNANSWERED):
                    return
            else:
                self._released_s = max(self._released_s, end_s)
            del self._slots[end_s], self._windows_s[end_s]
            yield end_s, slot

    def state(self) -> dict[str, Any]:
        slots = [
            [end_s, list(slot), list(slot.values()), self._windows_s[end_s]]
            for end_s, slot in self._slots.items()
        ]
        return {"slots": slots, "released_s": self._released_s, "patience": self._patience}


def thin_out(blocks: list[BidCounts]) -> list[BidCounts]:
    """Join neighbours that are small beside all that came after them, so that few blocks remain."""
    kept, newer = [blocks[-1]], 0.0
    for block in reversed(blocks[:-1]):
        if block.bids + kept[-1].bids <= 0.6 * newer:
            kept[-1] = BidCounts.join([block, kept[-1]])
        else:
            newer += kept[-1].bids
            kept.append(block)
    return kept[::-1]


def last_change(blocks: Sequence[BidCounts], clumping: float) -> tuple[int, float]:
    """The split at which later prices differ most from earlier ones, and by how many standard errors.

    `clumping` is how many bids are as informative as one would be, if prices were independent.
    """
    if len(blocks) < 2:
        return 0, 0.0
    scores, variances = np.cumsum([block.score for block in blocks], axis=0).T
    later = 1 - variances[:-1] / (variances[-1] + 1e-9)
    excess = scores[-1] - scores[:-1] - later * scores[-1]
    # The added 1 keeps a handful of rare wins from passing for a change.
    z = np.abs(excess) / np.sqrt(later * variances[:-1] + 1)
    later_bids = np.cumsum([block.bids for block in blocks[:0:-1]])[::-1]
    z *= (later_bids >= BLOCK_BIDS * clumping) / np.sqrt(clumping)
    return int(z.argmax()) + 1, float(z.max())
