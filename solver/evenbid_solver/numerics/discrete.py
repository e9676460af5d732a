"""The discrete-time model in the appendix of arXiv:1511.08409, solved exactly.

N second-price auctions come one after another. Prices are whole numbers of some money unit, drawn
independently with probabilities f(0), f(1), …, and a tie wins. With n auctions left, I impressions won and
S units unspent, the best expected score u obeys the paper's equation (A.2), with n counted from the end:

    u(n, I, S) = u(n−1, I, S) + max over b ≤ S of Σ_{p ≤ b} f(p)·[u(n−1, I+1, S−p) − u(n−1, I, S)]
    u(0, I, S) = g(N, I, S)

For g = I, u = I + v(n, S), and the state has two dimensions. The only error is rounding.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from evenbid_solver.errors import EvenbidError

Floats = NDArray[np.float64]
Integers = NDArray[np.signedinteger]
Score = Callable[[int, Integers, Integers], ArrayLike]

NO_BID = -1
"""Not 0, as a bid of 0 wins an auction whose price is 0."""

MAX_STATES = 250_000_000
_BLOCK = 16


@dataclass(frozen=True)
class DiscreteSolution:
    """The solution for g = I, from `solve_discrete`."""

    values: Floats
    """v[n, S], of shape (N + 1, budget + 1): what S units are worth with n auctions left."""
    highest_price: int

    @property
    def value(self) -> float:
        """The expected score from the start."""
        return float(self.values[-1, -1])

    def bid(self, auctions_left: int, budget_left: int, worth: float = 1.0) -> int:
        """The best bid, where `auctions_left` counts this auction and a win in it is worth `worth`."""
        _check_state(self.values.shape, auctions_left, budget_left)
        after = self.values[auctions_left - 1]
        least_kept = int(after.searchsorted(after[budget_left] - worth))
        return max(min(budget_left - least_kept, self.highest_price), NO_BID)


@dataclass(frozen=True)
class GeneralDiscreteSolution:
    """The solution for any g, from `solve_discrete_general`."""

    values: Floats
    """u[I, S] with all N auctions left, of shape (max_wins + 1, budget + 1)."""
    bids: Integers
    """b[n, I, S], of shape (N + 1, max_wins + 1, budget + 1)."""

    @property
    def value(self) -> float:
        """The expected score from the start."""
        return float(self.values[0, -1])

    def bid(self, auctions_left: int, wins: int, budget_left: int) -> int:
        """The best bid, or −1 for none, where `auctions_left` counts this auction."""
        _check_state(self.bids.shape, auctions_left, budget_left)
        if wins < 0:
            raise EvenbidError(f"wins is {wins}; give 0 or more")
        return int(self.bids[auctions_left, min(wins, len(self.values) - 1), budget_left])


def solve_discrete(
    price_weights: ArrayLike, auctions: int, budget: int, *, worth: float = 1.0
) -> DiscreteSolution:
    """Maximise the expected number of wins, each worth `worth`.

    `price_weights[p]` is the probability or count of the price p.
    """
    _check_size((_whole("auctions", auctions) + 1) * (_whole("budget", budget) + 1))
    law = _Law(price_weights, budget)
    if not 0 < worth < np.inf:
        raise EvenbidError(f"worth is {worth}; give a number above 0")
    values = np.zeros((auctions + 1, budget + 1))
    for left in range(auctions):
        lost = values[left]
        values[left + 1] = law.step_by_threshold(lost + worth, lost)[0]
    return DiscreteSolution(values, law.highest_price)


def solve_discrete_general(
    price_weights: ArrayLike, auctions: int, budget: int, score: Score, *, max_wins: int | None = None
) -> GeneralDiscreteSolution:
    """Maximise E[score(N, I, S)], the paper's g, which is called once with I a column and S a row.

    Wins past `max_wins` count as `max_wins`. That is exact for a score that stops changing there.
    """
    rows = (
        min(_whole("auctions", auctions), auctions if max_wins is None else _whole("max_wins", max_wins)) + 1
    )
    _check_size((auctions + 1) * rows * (_whole("budget", budget) + 1))
    law = _Law(price_weights, budget)
    scores = np.asarray(score(auctions, np.arange(rows)[:, None], np.arange(budget + 1)), dtype=float)
    values = np.broadcast_to(scores, (rows, budget + 1)).copy()
    if not np.isfinite(values).all():
        wins, unspent = np.argwhere(~np.isfinite(values))[0]
        raise EvenbidError(f"the score is not finite at I = {wins}, S = {unspent}; give that end a value")

    # If money left over never hurts, a cheaper win is never worse, and the best bid is a threshold.
    step = law.step_by_threshold if (np.diff(values) >= 0).all() else law.step_by_search
    bids = np.full((auctions + 1, rows, budget + 1), NO_BID, np.min_scalar_type(-law.highest_price - 1))
    for left in range(1, auctions + 1):
        for wins in range(rows):
            values[wins], bids[left, wins] = step(values[min(wins + 1, rows - 1)], values[wins])
    return GeneralDiscreteSolution(values, bids)


class _Law:
    """A price law, and one backward step of (A.2) from the values after a win and after a loss."""

    def __init__(self, price_weights: ArrayLike, budget: int) -> None:
        weights = np.asarray(price_weights, dtype=float)
        if weights.ndim != 1 or not np.isfinite(weights).all() or (weights < 0).any() or not weights.any():
            raise EvenbidError(
                "price_weights needs one number for each price from 0, none negative, not all 0"
            )
        self.highest_price = min(len(weights) - 1, budget)
        self._f = weights[: self.highest_price + 1] / weights.sum()
        self._budgets = np.arange(budget + 1)
        self._below = np.concatenate([[0.0], self._f.cumsum()])

        # Prices go in blocks, each reversed to match a window of budgets. `_partial[k]` is the part of
        # k's own block that is below the price k.
        blocks = np.pad(self._f, (0, _BLOCK - len(self._f) % _BLOCK)).reshape(-1, _BLOCK)
        self._blocks = blocks[:, ::-1].copy()
        self._partial = (blocks[:, None, :] * np.tri(_BLOCK, k=-1))[..., ::-1].reshape(-1, _BLOCK).copy()
        self._padded = np.zeros(2 * _BLOCK + budget)
        self._windows = sliding_window_view(self._padded, _BLOCK)

    def step_by_threshold(self, won: Floats, lost: Floats) -> tuple[Floats, Integers]:
        """Where `won` rises with S. Σ_{p ≤ b(S)} f(p)·won(S−p) is a convolution cut at a different place for
        each S: whole blocks of prices come from one matrix product, and only the last is summed by itself.
        """
        budgets = self._budgets
        taken = np.clip(budgets + 1 - won.searchsorted(lost), 0, self.highest_price + 1)
        whole_blocks = taken // _BLOCK
        self._padded[_BLOCK : _BLOCK + len(won)] = won
        windows = self._windows.copy()

        count = int(whole_blocks.max())
        by_block = self._blocks[:count] @ windows[1:].T
        sums = np.zeros((count + 1, len(won)))
        for block in range(count):
            shift = block * _BLOCK
            np.add(sums[block, shift:], by_block[block, : len(won) - shift], out=sums[block + 1, shift:])

        last_windows = windows.take(budgets + 1 - whole_blocks * _BLOCK, axis=0)
        if_won = np.einsum("ij,ij->i", self._partial.take(taken, axis=0), last_windows)
        if_won += sums.take(whole_blocks * len(won) + budgets)
        return np.maximum.accumulate(if_won + (1 - self._below[taken]) * lost), taken - 1

    def step_by_search(self, won: Floats, lost: Floats) -> tuple[Floats, Integers]:
        """For any values: try every bid."""
        gain, best = np.zeros_like(lost), np.zeros_like(lost)
        bids = np.full(len(lost), NO_BID)
        for price in np.flatnonzero(self._f):
            gain[price:] += self._f[price] * (won[: len(won) - price] - lost[price:])
            bids[gain > best] = price
            np.maximum(best, gain, out=best)
        return lost + best, bids


def _whole(name: str, number: int) -> int:
    if not isinstance(number, int | np.integer) or number < 0:
        raise EvenbidError(f"{name} is {number!r}; give a whole number, 0 or more")
    return operator.index(number)


def _check_size(states: int) -> None:
    if states > MAX_STATES:
        raise EvenbidError(
            f"the model has {states:,} states, and the limit is {MAX_STATES:,}; "
            "use a larger money unit, fewer auctions or a lower max_wins"
        )


def _check_state(shape: tuple[int, ...], auctions_left: int, budget_left: int) -> None:
    if not (0 < auctions_left < shape[0] and 0 <= budget_left < shape[-1]):
        raise EvenbidError(
            f"no state has {auctions_left} auctions and {budget_left} units left; "
            f"give 1 to {shape[0] - 1} auctions and 0 to {shape[-1] - 1} units"
        )
