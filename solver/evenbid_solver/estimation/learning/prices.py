"""Which of a source's settled bids still describe its market, and the price laws fitted to them."""

from collections import Counter
from collections.abc import Callable, Sequence
from math import sqrt
from typing import Any

from evenbid_solver.estimation.learning.bins import UNANSWERED, WON_AT_MOST, kind_of
from evenbid_solver.estimation.learning.curves import Curves, expected_wins
from evenbid_solver.estimation.learning.evidence import (
    BLOCK_BIDS,
    BidCounts,
    Pending,
    count_wins,
    last_change,
    thin_out,
)
from evenbid_solver.estimation.learning.refitting import fit_curves
from evenbid_solver.model.campaign import Source

MEMORY_WINS = 10_000
_MEMORY_SHARE = 0.02
_BLOCK_WINS = 10
_REFIT_SHARE = 0.15
_SUSPECTED_Z, _CERTAIN_Z = 4.0, 4.5
_MISSING_WINS = 10.0
_LEAST_GAP = 0.03
_EARLIER_KEPT = 0.7
_MOST_CLUMPING = 64.0
# How far up a search goes, in octaves, and for how many bids. After the last stage it is given up.
_SEARCH = ((2.0, 500), (4.0, 500), (8.0, 1000), (16.0, 3000))


class Prices:
    """Evidence fades in two ways: the oldest goes when there is enough, and all before a change at once.

    Where no win notice comes at all, prices may have leapt, or the notices may be getting lost. Raising every
    bid would then spend money unseen. So such bids are set aside, and a few bids search upwards for a win.
    """

    def __init__(
        self, source: Source, window_s: float, horizon_s: float, state: dict[str, Any] | None = None
    ) -> None:
        state = state or {}
        self.prior = source
        self._least_memory_s = _MEMORY_SHARE * horizon_s
        self._pending = Pending(window_s, state.get("pending"))
        self._open: Counter[int] = Counter(dict(state.get("open", ())))
        self._open_bids = self._open.total()
        self._open_wins = count_wins(self._open)
        self._blocks = [BidCounts.restore(block) for block in state.get("blocks", ())]
        self._silent = BidCounts.restore(state["silent"]) if state.get("silent") else None
        self._earlier = BidCounts.restore(state["earlier"]) if state.get("earlier") else None
        self._closed_s: float = state.get("closed_s", 0.0)
        self._kept_from_s: float = state.get("kept_from_s", 0.0)
        self._stage, self._stage_from_s, self._stage_bids = state.get("search", (-1, 0.0, 0.0))
        self._clumping: float = state.get("clumping", 1.0)
        self.curves: Curves | None = None
        self._count()
        self._unfitted_bids, self._unfitted_wins = self.bids, self.wins

    def _count(self) -> None:
        self.bids = sum(block.bids for block in self._blocks)
        self.wins = sum(block.wins for block in self._blocks)
        hidden = sum(block.counts[kind_of(block.keys) == WON_AT_MOST].sum() for block in self._blocks)
        self.hidden_share = float(hidden) / max(self.wins, 1.0)
        """Of the wins, those that did not show their price."""

    @property
    def evidence(self) -> BidCounts:
        """All the settled bids that are remembered. There must be some."""
        return BidCounts.join(self._blocks)

    @property
    def is_waiting(self) -> bool:
        return bool(self._pending)

    @property
    def reach(self) -> float:
        """How far to explore, in octaves: 0 until some bids have settled, and above 1 in a search."""
        if 0 <= self._stage < len(_SEARCH):
            return float(_SEARCH[self._stage][0])
        return 1.0 if self._closed_s else 0.0

    def add(self, report: dict[str, Any]) -> None:
        for end_s, keys, counts in report["slots"]:
            late = self._pending.add(end_s, keys, counts, report["window_s"])
            if late is not None:
                self._correct(late)

    def _correct(self, late: BidCounts) -> None:
        """Turn bids that were taken for losses into what their late notices say."""
        if late.end_s > self._closed_s:
            self._open.update(dict(zip(late.keys.tolist(), late.counts.tolist(), strict=True)))
            self._open_wins = count_wins(self._open)
        elif late.end_s > self._kept_from_s:
            for index, block in enumerate(self._blocks):
                if late.end_s <= block.end_s:
                    self._blocks[index] = BidCounts.join([block, late])
                    self._unfitted_wins += late.wins
                    break

    def settle(self, now_s: float, model: Source) -> None:
        """Move the bids whose notices are no longer due into the evidence."""
        for end_s, slot in self._pending.release(now_s):
            self._open.update(slot)
            self._open_bids += slot.total()
            self._open_wins += count_wins(slot)
            if self._open_bids < max(BLOCK_BIDS, 0.01 * self.bids):
                continue
            if max(self._open_wins, self._open_bids * (self.wins + 20) / (self.bids + 100)) >= _BLOCK_WINS:
                self._close(BidCounts.join([BidCounts.of(end_s, self._open)]), now_s, model)

    def _close(self, block: BidCounts, now_s: float, model: Source) -> None:
        began_s, self._closed_s = self._closed_s, max(self._closed_s, block.end_s)
        self._open, self._open_bids, self._open_wins = Counter(), 0, 0
        if not block.wins and (kind_of(block.keys) == UNANSWERED).any():
            self._silent = BidCounts.join([self._silent, block]) if self._silent else block
            if self._stage < 0 and expected_wins(model, self._silent) >= _MISSING_WINS:
                self._stage, self._stage_from_s, self._stage_bids = 0, now_s, 0.0
            elif self.reach > 1 and began_s >= self._stage_from_s:
                self._stage_bids += block.bids
                if self._stage_bids >= _SEARCH[self._stage][1]:
                    self._stage, self._stage_from_s, self._stage_bids = self._stage + 1, now_s, 0.0
            return
        if self._silent:
            # The notices may have been lost for good, so a silence counts for a few missing wins at most.
            missing = expected_wins(model, self._silent)
            if missing > _MISSING_WINS:
                self._silent.counts *= _MISSING_WINS / missing
                self._kept_from_s = self._silent.end_s
            block = BidCounts.join([self._silent, block])
        self._silent, self._stage = None, -1
        if self.curves:
            block.score = self.curves.score(block)
        self._clumping = max(1.0, self._clumping * 0.5 ** (block.wins / (2 * MEMORY_WINS)))
        self._unfitted_bids += block.bids
        self._unfitted_wins += block.wins
        self._blocks = thin_out([*self._blocks, block])
        self._count()
        oldest = self._blocks[0]
        if self.wins - oldest.wins >= MEMORY_WINS and oldest.end_s < now_s - self._least_memory_s:
            self._forget(1)
            self._earlier = None

    def _forget(self, blocks: int) -> None:
        self._kept_from_s = max(self._kept_from_s, self._blocks[blocks - 1].end_s)
        del self._blocks[:blocks]
        self._count()

    def needs_fit(self) -> bool:
        if not self._blocks or not (self._unfitted_bids or self._unfitted_wins):
            return False
        return (
            self._unfitted_bids >= _REFIT_SHARE * self.bids
            or self._unfitted_wins >= max(_REFIT_SHARE * self.wins, 3)
            or last_change(self._blocks, self._clumping)[1] > _SUSPECTED_Z
        )

    def fit(self, grouping: Callable[[float], Sequence[Sequence[int]]], floors_cpm: Sequence[float]) -> None:
        """`grouping` says which bands share a law, given the number of wins. Each floor may get its own."""
        self._unfitted_bids = self._unfitted_wins = 0.0
        while self._blocks:
            self.curves = fit_curves(
                self.prior, self.evidence, self._earlier, grouping(self.wins), floors_cpm
            )
            for block in self._blocks:
                block.score = self.curves.score(block)
            split, z = last_change(self._blocks, self._clumping)
            if z < _CERTAIN_Z:
                return
            if self._earlier:
                self._earlier.counts *= _EARLIER_KEPT
            self._earlier = BidCounts.join([*filter(None, [self._earlier]), *self._blocks[:split]])
            self._forget(split)
            # A market that seems to change again and again is only noisy, and needs more proof each time.
            self._clumping = min(2 * self._clumping, _MOST_CLUMPING)

    def gap(self, model: Source, is_trusted: bool) -> float:
        """How far the model's laws are from the fitted ones; 0 if that is little, or could be chance."""
        if self.curves is None:
            return 0.0
        # Wins that should have come and did not are evidence too.
        wins = max(self.wins, expected_wins(model, self.evidence, every_bid=True))
        chance = sqrt(self.curves.size / (wins + 16)) * (3.0 if is_trusted else 1 - self.hidden_share / 2)
        gap = self.curves.gap(model, BidCounts.join(self._blocks[-3:]))
        if gap <= max(_LEAST_GAP, chance):
            return 0.0
        return 0.0 if is_trusted and self.curves.explains_no_better(model, self.evidence) else gap

    def state(self) -> dict[str, Any]:
        return {
            "pending": self._pending.state(),
            "open": [list(pair) for pair in self._open.items()],
            "blocks": [block.state() for block in self._blocks],
            "silent": self._silent.state() if self._silent else None,
            "earlier": self._earlier.state() if self._earlier else None,
            "closed_s": self._closed_s,
            "kept_from_s": self._kept_from_s,
            "clumping": self._clumping,
            "search": [self._stage, self._stage_from_s, self._stage_bids],
        }
