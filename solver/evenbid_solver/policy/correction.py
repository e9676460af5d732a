"""A slow correction from actual spend, so that a wrong model costs value and never delivery.

A policy plans to spend the money left evenly over the time left. With P that plan, summed since the last
step, and A what the books show for the same time, the willingness to pay is multiplied by (P / A)^0.4
whenever A is further from P than chance explains, and by an amount that matters. A right model is left alone.

It reads only the shared books, so all workers take the same steps.
"""

from math import inf, sqrt

from evenbid_solver.policy.base import Position

_POWER = 0.4
"""Spend grows about as the square of the bid, so this takes most of an error away without overshooting."""
_STANDARD_ERRORS = 3.0
_VARIANCE_RATIO = 1.3
"""The variance of spend, over that of equal payments."""
_LEAST_SHARE, _MOST_SHARE, _SHARE_OF_ELAPSED = 0.003, 0.05, 0.5
_MOST_PEAK_TO_MEAN = 2.2
"""Traffic swings through the day, and a steady bid is then the best one. So a gap matters from 5% of the
budget. Early in a flight it matters from 0.3%, if spend is this many times the plan or is being corrected."""
_LONGEST_SHARE, _LONGEST_WINS = 0.2, 200
"""A comparison that has covered this share of the money left, and this many wins, starts afresh."""
_LONGEST_SILENCE_SHARE = 0.005
_DEEPEST_STEP, _HIGHEST_STEP = 0.35, 1.5
_LEAST_FACTOR, _MOST_FACTOR = 1 / 64, 3.0
_LOOK_EVERY_SHARE = 2e-5
_FADING = 0.9
_NEGLIGIBLE = 0.02


class SpendCorrection:
    """`factor` multiplies the willingness to pay. Amounts are currency units."""

    def __init__(self, flight_s: float) -> None:
        self.factor = 1.0
        self.is_held_back = False
        """Whether `max_bid` or a cost cap undid the factor in the last bid. It then rises no further."""
        self.next_s = inf
        """The time left at which the books are next worth a look."""
        self._flight_s = flight_s
        self._first_s = self._time_left_s = inf
        self._planned = self._pace = self._began_left = 0.0
        self._spent = 0.0

    def observe(self, position: Position, budget_left: float) -> None:
        """`budget_left` is net of open bids. Under a daily cap, the position's is not the same."""
        time_left_s, spent, wins = position.time_left_s, position.spent, position.impressions
        self.next_s = time_left_s * (1 - _LOOK_EVERY_SHARE)
        if time_left_s <= 0 or budget_left <= 0:
            return
        if self._first_s == inf:
            self._first_s, self._began_left, self._spent = time_left_s, budget_left, spent
        else:
            elapsed_s = min(self._time_left_s - time_left_s, _LONGEST_SILENCE_SHARE * self._flight_s)
            self._planned += self._pace * elapsed_s
        self._time_left_s, self._pace = time_left_s, position.budget_left / time_left_s
        # With no news of a win, the notices may be getting lost, and a higher bid would spend money unseen.
        if wins and spent > 0 and (spent != self._spent or self.factor < 1):
            self._compare(time_left_s, budget_left, spent / wins, wins, has_news=spent != self._spent)
            self._spent = spent

    def _compare(
        self, time_left_s: float, budget_left: float, payment: float, wins: int, has_news: bool
    ) -> None:
        planned, actual = self._planned / payment, max(self._began_left - budget_left, 0.0) / payment
        wins_left = budget_left / payment
        elapsed_share = 1 - time_left_s / self._flight_s
        share = _MOST_SHARE
        if self.factor != 1 or actual > _MOST_PEAK_TO_MEAN * planned:
            share = min(max(_SHARE_OF_ELAPSED * elapsed_share, _LEAST_SHARE), _MOST_SHARE)
        matters = share * (wins_left + wins)
        by_chance = _STANDARD_ERRORS * sqrt(_VARIANCE_RATIO * (planned + 1))
        is_off = abs(actual - planned) > max(matters, by_chance)
        if not is_off and planned < max(_LONGEST_SHARE * wins_left, _LONGEST_WINS):
            return
        # Fading brings together workers that started at different times.
        factor = self.factor if is_off else self.factor**_FADING
        if is_off or factor != 1:
            factor *= min(max(((planned + 1) / (actual + 1)) ** _POWER, _DEEPEST_STEP), _HIGHEST_STEP)
        if self.is_held_back and self.factor > 1:
            factor = min(factor, self.factor)
        self._set(min(max(factor, _LEAST_FACTOR), _MOST_FACTOR if has_news else 1.0))
        self._planned, self._began_left = 0.0, budget_left

    def rebase(self, model_moved_by: float) -> None:
        """A new model bids this many times the old one. What it has fixed is not corrected twice."""
        low, high = sorted((1.0, self.factor))
        self._set(min(max(self.factor / model_moved_by, low), high))

    def restart(self) -> None:
        """Forget all. For books that lag so far that a correction would answer spend long past."""
        self.factor, self._first_s, self._planned = 1.0, inf, 0.0

    def hold_at(self, factor: float) -> None:
        """Take another worker's factor, and keep it."""
        self.factor, self.next_s = factor, -inf

    def _set(self, factor: float) -> None:
        self.factor = 1.0 if abs(factor - 1) < _NEGLIGIBLE else factor
