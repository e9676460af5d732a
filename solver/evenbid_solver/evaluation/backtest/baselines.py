"""The usual ways to bid a budget. Each is tuned on auctions that came before, and on no others."""

import copy
import itertools
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from math import exp, floor, sqrt

import numpy as np

from evenbid_solver.evaluation.simulation.auctions import Auctions
from evenbid_solver.evaluation.simulation.replay import (
    EPISODE_RATE,
    ReplayRequest,
    Rules,
    in_episodes,
    replay,
)
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.policy import Position

_RETUNE_AUCTIONS = 1000


class Linear:
    """Bids base × value / mean value, with the base that would have spent the budget evenly.

    It is tuned again between episodes on the latest auctions. Where the prices of lost ones are hidden, the
    latest values are paired with the prices known at the start.
    """

    def __init__(self, rules: Rules, earlier: Auctions, mean_value: float) -> None:
        self._rules = rules
        self._sample = earlier
        self._mean_value = mean_value
        self._has_own_values = bool(np.ptp(earlier.value) > 0)
        self._latest: deque[tuple[float, float | None]] = deque(maxlen=max(len(earlier), 5000))
        self._seen = self._tuned_at = 0
        self._base_cpm = 0.0
        self._tune()

    def _weights(self) -> np.ndarray:
        return self._sample.value / self._mean_value

    def _tune(self) -> None:
        weights, rules = self._weights(), self._rules
        low, high = rules.max_bid * 1e-12, rules.max_bid * 1e3
        for _ in range(24):
            middle = sqrt(low * high)
            spend_cpm = self._sample.clear(np.minimum(middle * weights, rules.max_bid))[1].mean()
            low, high = (middle, high) if spend_cpm < rules.spend_per_auction_cpm else (low, middle)
        self._base_cpm = high

    def begin(self) -> None:
        if self._seen - self._tuned_at < _RETUNE_AUCTIONS:
            return
        self._tuned_at = self._seen
        values, to_beat_cpm = np.array(self._latest, dtype=float).T
        sample = self._sample[np.arange(len(values)) % len(self._sample)]
        if self._rules.tells_prices:
            paid_cpm = np.where(sample.first_price, np.inf, to_beat_cpm)
            self._sample = replace(sample, value=values, to_beat_cpm=to_beat_cpm, most_paid_cpm=paid_cpm)
        elif not self._has_own_values:
            self._sample = replace(self._sample, value=np.resize(values, len(self._sample)))
        self._tune()

    def bid(self, request: ReplayRequest, position: Position) -> float:
        return self._base_cpm * request.value / self._mean_value

    def observe(self, request: ReplayRequest, paid_cpm: float | None, to_beat_cpm: float | None) -> None:
        self._seen += 1
        self._latest.append((request.value, to_beat_cpm))


class Constant(Linear):
    """Makes one bid, whatever the value."""

    def _weights(self) -> np.ndarray:
        return np.ones(len(self._sample))

    def bid(self, request: ReplayRequest, position: Position) -> float:
        return self._base_cpm


class StatedLinear:
    """The published benchmark's linear bid: a given base, and bids rounded down to whole numbers."""

    def __init__(self, base_cpm: float, mean_value: float) -> None:
        self._base_cpm, self._mean_value = base_cpm, mean_value

    def begin(self) -> None:
        pass

    def bid(self, request: ReplayRequest, position: Position) -> float:
        return floor(self._base_cpm * request.value / self._mean_value)

    def observe(self, request: ReplayRequest, paid_cpm: float | None, to_beat_cpm: float | None) -> None:
        pass


class _Controlled(Linear):
    """A linear bid under feedback control, with the gains that do best on the earlier auctions."""

    _CHOICES: Sequence[tuple[float, ...]]

    def __init__(self, rules: Rules, earlier: Auctions, mean_value: float) -> None:
        self._gains_due_at = 0
        self._is_trial = False
        super().__init__(rules, earlier, mean_value)

    def _tune(self) -> None:
        super()._tune()
        if self._seen >= self._gains_due_at:
            self._gains_due_at = max(8 * self._seen, 5000)
            self._gains = max(self._CHOICES, key=self._value_with)

    def _value_with(self, gains: tuple[float, ...]) -> float:
        rows = min(self._rules.auctions, len(self._sample))
        budget = rows * self._rules.spend_per_auction_cpm / IMPRESSIONS_PER_CPM
        sample = in_episodes(self._sample[: len(self._sample) // rows * rows], rows)
        trial = copy.copy(self)
        trial._rules = Rules(budget, rows / EPISODE_RATE, EPISODE_RATE, self._rules.max_bid, False, rows)
        trial._gains, trial._latest, trial._is_trial = gains, deque(maxlen=0), True
        return float(sample.value @ np.isfinite(replay(sample, trial._rules, trial).paid_cpm))

    def begin(self) -> None:
        if not self._is_trial:
            super().begin()


class Pid(_Controlled):
    """Multiplies the bid by exp(φ), where φ is a PID controller's answer to the lag behind even spend."""

    _CHOICES = tuple(itertools.product((1.0, 4.0, 16.0), (0.0, 0.25, 1.0), (0.0, 4.0)))
    _ROUNDS = 50
    _LEAST_SIGNAL, _MOST_SIGNAL = -2.0, 5.0

    def begin(self) -> None:
        super().begin()
        self._round = 0
        self._error = self._error_sum = 0.0
        self._factor = 1.0

    def bid(self, request: ReplayRequest, position: Position) -> float:
        elapsed = 1 - position.time_left_s / position.flight_s
        if elapsed * self._ROUNDS >= self._round + 1:
            self._round = int(elapsed * self._ROUNDS)
            error = elapsed - position.spent / position.budget
            self._error_sum += error
            proportional, integral, derivative = self._gains
            signal = proportional * error + integral * self._error_sum + derivative * (error - self._error)
            self._error = error
            self._factor = exp(min(max(signal, self._LEAST_SIGNAL), self._MOST_SIGNAL))
        return self._factor * super().bid(request, position)


class DualDescent(_Controlled):
    """Bids value / μ. μ moves by exponential weights, as each auction's spend passes or trails its share."""

    _CHOICES = tuple((step,) for step in (0.01, 0.03, 0.1, 0.3, 1.0))

    def begin(self) -> None:
        super().begin()
        self._log_factor = 0.0
        self._step = self._gains[0] / sqrt(self._rules.auctions)
        self._share_cpm = self._rules.spend_per_auction_cpm

    def bid(self, request: ReplayRequest, position: Position) -> float:
        return exp(self._log_factor) * super().bid(request, position)

    def observe(self, request: ReplayRequest, paid_cpm: float | None, to_beat_cpm: float | None) -> None:
        super().observe(request, paid_cpm, to_beat_cpm)
        self._log_factor = min(
            self._log_factor + self._step * (1 - (paid_cpm or 0.0) / self._share_cpm), 20.0
        )
