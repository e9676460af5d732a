"""What the bids that have had no notice may still cost, when notices take long.

All workers add to running totals in the campaign's book: the prices offered, their expected cost, the wins
heard of, and a histogram of the wins' delays. Each worker keeps a thinned history of those totals, and so
knows the age of all open bids without a record of any. With X(t) a running total over bids, and w[j] the
share of wins heard of after a delay d[j], the part of X still waiting for its notice is

    Σ w[j] · (X(now) − X(now − d[j]))

Pacing takes X to be the expected cost. The reserve takes the prices offered, times an upper bound on what
a nano offered has come to cost, and adds a margin for chance.
"""

from array import array
from bisect import bisect_right
from collections import defaultdict
from math import inf, log2, sqrt

from evenbid_service.ledger.notices import MAX_NANOS

Sums = dict[str, float]

_OFFERED, _SQUARES, _EXPECTED, _LOST, _WON, _WINS = "offered", "squares", "expected", "lost", "won", "wins"
_LATE = "late"
_DELAY = "d"
_SHORTEST_DELAY_S = 1 / 16
_BIN_RATIO = sqrt(2)

MARGIN_DEVIATIONS = 3.0
LATE_SHARE = 0.01
"""From this share of wins heard of after their window, pacing allows for them and the operator is told."""
_LEFT_BY_A_LOSS = 0.25
"""A loss that is not final leaves this share of its bid open."""
_FEWEST_DELAYS = 5
_REMEMBERED_WINS = 500
_REMEMBERED_LOSSES = 2048
_LATEST_WINS = (8, 32, 128)
_MODEL_WORTH_WINS = 20
_MOST_POINTS = 64


class OpenBids:
    """One campaign's open bids, as one worker sees them. Times are on its monotonic clock."""

    def __init__(self) -> None:
        self.offered_nanos = self.squared_nanos = self.expected_nanos = 0
        """This worker's bids since its last step. The account adds to them itself, for speed."""
        self._unsent: defaultdict[str, float] = defaultdict(float)
        self._lost_ids = set[int](), set[int]()
        self._sums: Sums = {}
        self._forgotten: Sums = {}
        self._forgotten_next: Sums = {}
        self._history = _History()
        self._began_s, self._saw_all = inf, False

    def note_win(self, delay_s: float, cost_nanos: int, *, late: bool) -> None:
        bin_ = int(2 * log2(max(delay_s / _SHORTEST_DELAY_S, 1)))
        for key, amount in ((_WON, cost_nanos), (_WINS, 1), (_LATE, late), (f"{_DELAY}{bin_}", 1)):
            self._unsent[key] += amount

    def note_loss(self, bid_id: int, hold_nanos: int) -> None:
        newer, older = self._lost_ids
        if not (bid_id in newer or bid_id in older):
            self._unsent[_LOST] += hold_nanos
            newer.add(bid_id)
            if len(newer) >= _REMEMBERED_LOSSES:
                self._lost_ids = set(), newer

    @property
    def has_unsent(self) -> bool:
        return bool(self._unsent)

    @property
    def mean_win_nanos(self) -> float:
        return self._sums.get(_WON, 0.0) / self._sums.get(_WINS, 1.0)

    def take_unsent(self) -> Sums:
        """What the next step adds to the book's sums."""
        sums = dict(self._unsent)
        self._unsent.clear()
        if self.offered_nanos:
            sums[_OFFERED], sums[_SQUARES] = float(self.offered_nanos), float(self.squared_nanos)
            sums[_EXPECTED] = float(self.expected_nanos)
            self.offered_nanos = self.squared_nanos = self.expected_nanos = 0
        return sums

    def see(self, sums: Sums, now_s: float) -> None:
        """Take in the book's sums."""
        if self._began_s == inf or sums.get(_OFFERED, 0.0) < self._sums.get(_OFFERED, 0.0):  # or a restore
            self._began_s, self._saw_all, self._history = now_s, not sums, _History()
            self._forgotten = self._forgotten_next = {}
        self._sums = sums
        if sums.get(_WINS, 0.0) >= self._forgotten_next.get(_WINS, 0.0) + _REMEMBERED_WINS:
            self._forgotten, self._forgotten_next = self._forgotten_next, dict(sums)
        self._history.add(now_s, sums)

    @property
    def late_share(self) -> float:
        return self._recent(_LATE) / (self._recent(_WINS) or 1.0)

    @property
    def notices_are_late(self) -> bool:
        return self.late_share > LATE_SHARE

    def pending_nanos(self, now_s: float) -> float | None:
        """The expected cost of the open bids, or None if the delays or the bids' ages are not known yet."""
        history, delays = self._history, self._delays(now_s)
        if not delays or not (self._saw_all or now_s - self._began_s > delays[-1][0]):
            return None
        waiting_nanos = history.waiting(history.expected, now_s, delays, sqrt(1 / _BIN_RATIO))
        # The model's expectations are scaled by how its earlier ones turned out.
        since_s = history.time_with_wins_since(_REMEMBERED_WINS)
        due_nanos = history.rise(history.expected, since_s, now_s) - waiting_nanos
        due_nanos += history.waiting(history.expected, since_s, delays, sqrt(1 / _BIN_RATIO))
        prior_nanos = _MODEL_WORTH_WINS * self._sums[_WON] / self._sums[_WINS] + 1
        scale = (history.rise(history.won, since_s, now_s) + prior_nanos) / (max(due_nanos, 0) + prior_nanos)
        may_be_later_still = now_s - self._began_s < 2 * delays[-1][0]
        return waiting_nanos * (max(scale, 1.0) if may_be_later_still else scale)

    def reserve_nanos(self, now_s: float, window_s: float, face_nanos: int, pending_nanos: float) -> int:
        """The most to set aside for the bids past their full hold, whose prices add up to `face_nanos`.

        With no evidence there is no limit, so they stay held in full.
        """
        history, delays = self._history, self._delays(now_s)
        if not self._sums.get(_OFFERED):
            return MAX_NANOS
        size_nanos = max(self._sums[_SQUARES] / self._sums[_OFFERED], history.latest_size_nanos())
        wins = self._recent(_WINS)
        ripe_s = min(window_s, 2 * delays[-1][0]) if delays and wins >= _FEWEST_DELAYS else window_s
        chance = self._cost_share(now_s, ripe_s, size_nanos, delays)
        if chance >= 1 and not self._sums.get(_LOST):
            return MAX_NANOS

        # A final loss leaves `face_nanos`, but the chance is that of any bid offered.
        open_nanos = history.rise(history.unlost, now_s - window_s, now_s)
        if not (self._saw_all or now_s - self._began_s > window_s):
            open_nanos = max(open_nanos, face_nanos)
        if chance < 1 and delays and (self._saw_all or now_s - self._began_s > delays[-1][0]):
            # Of n delays seen, the next is longer than all with a chance of 1 in n + 1.
            waiting_nanos = history.waiting(history.unlost, now_s, delays, 1.0)
            open_nanos = min(open_nanos, waiting_nanos + face_nanos / (wins + 1))
        mean_nanos = max(min(chance, 1.0) * open_nanos, pending_nanos)
        return min(int(mean_nanos + MARGIN_DEVIATIONS * sqrt(mean_nanos * size_nanos)), MAX_NANOS)

    def _cost_share(
        self, now_s: float, ripe_s: float, size_nanos: float, delays: list[tuple[float, float]]
    ) -> float:
        """An upper bound on what a nano offered costs; or more, if the latest wins prove a fall in prices."""
        history = self._history
        since_s = history.time_with_wins_since(_REMEMBERED_WINS)
        ripe_nanos = history.rise(history.unlost, since_s - ripe_s, now_s - ripe_s)
        if ripe_nanos <= 0:
            return inf
        won_nanos = history.rise(history.won, since_s, now_s)
        share = (won_nanos + 2 * sqrt(won_nanos * size_nanos) + 3 * size_nanos) / ripe_nanos
        lag_s = sum(delay_s * weight for delay_s, weight in delays)
        for wins in _LATEST_WINS:
            since_s = history.time_with_wins_since(wins)
            if (due_nanos := history.rise(history.unlost, since_s - lag_s, now_s - lag_s)) > 0:
                share = max(share, history.rise(history.won, since_s, now_s) * (1 - wins**-0.5) / due_nanos)
        return share

    def _recent(self, key: str) -> float:
        return self._sums.get(key, 0.0) - self._forgotten.get(key, 0.0)

    def _delays(self, now_s: float) -> list[tuple[float, float]]:
        """The upper edge and the share of each bin, in order. Few bids have had time for the longest."""
        history, weighed = self._history, []
        all_nanos = history.at(history.unlost, now_s)
        for key in self._sums:
            if key[0] == _DELAY and (count := self._recent(key)) > 0:
                delay_s = _SHORTEST_DELAY_S * _BIN_RATIO ** (int(key[1:]) + 1)
                if self._saw_all and not self._forgotten and all_nanos > 0:
                    count /= max(history.at(history.unlost, now_s - delay_s / 2**0.25) / all_nanos, 0.1)
                weighed.append((delay_s, count))
        total = sum(count for _, count in weighed)
        return sorted((delay_s, count / total) for delay_s, count in weighed)


class _History:
    """Running totals at points in time, which are the farther apart the older they are."""

    def __init__(self) -> None:
        self._columns = [array("d") for _ in range(7)]
        self._times_s, self._offered, self._squares, self._wins = self._columns[:4]
        self.unlost, self.expected, self.won = self._columns[4:]

    def add(self, now_s: float, sums: Sums) -> None:
        times_s, get = self._times_s, sums.get
        offered, lost = get(_OFFERED, 0.0), get(_LOST, 0.0)
        unlost = offered - (1 - _LEFT_BY_A_LOSS) * min(lost, offered)
        row = (now_s, offered, get(_SQUARES, 0.0), get(_WINS, 0.0), unlost, get(_EXPECTED, 0.0))
        is_same_moment = len(times_s) > 1 and now_s - times_s[-2] < _SHORTEST_DELAY_S
        for column, value in zip(self._columns, (*row, get(_WON, 0.0)), strict=True):
            if is_same_moment:
                column[-1] = value
            else:
                column.append(value)
        if len(times_s) > _MOST_POINTS:
            self._thin_out(now_s)

    def _thin_out(self, now_s: float) -> None:
        times_s, dropped = self._times_s, set[int]()

        def stretch(point: int) -> float:
            return (times_s[point + 1] - times_s[point - 1]) / (now_s - times_s[point] + _SHORTEST_DELAY_S)

        for point in sorted(range(1, len(times_s) - 1), key=stretch)[: _MOST_POINTS // 3]:
            if not (point - 1 in dropped or point + 1 in dropped):
                dropped.add(point)
        for point in sorted(dropped, reverse=True):
            for column in self._columns:
                del column[point]

    def at(self, totals: "array[float]", time_s: float) -> float:
        """Before the first point it is that point's; at minus infinity, 0."""
        times_s = self._times_s
        after = bisect_right(times_s, time_s)
        if after == len(times_s):
            return totals[-1]
        if not after:
            return totals[0] if time_s > -inf else 0.0
        share = (time_s - times_s[after - 1]) / (times_s[after] - times_s[after - 1])
        return totals[after - 1] + share * (totals[after] - totals[after - 1])

    def rise(self, totals: "array[float]", from_s: float, to_s: float) -> float:
        return self.at(totals, to_s) - self.at(totals, from_s)

    def waiting(
        self, totals: "array[float]", at_s: float, delays: list[tuple[float, float]], scale: float
    ) -> float:
        """The part of a total that was waiting for its notice at a time, were the delays scaled so."""
        then = self.at(totals, at_s)
        return max(then - sum([share * self.at(totals, at_s - scale * d) for d, share in delays]), 0.0)

    def time_with_wins_since(self, wins: int) -> float:
        """The latest point since which this many wins were heard of; minus infinity if there is none."""
        point = bisect_right(self._wins, self._wins[-1] - wins) - 1
        return self._times_s[point] if point >= 0 else -inf

    def latest_size_nanos(self) -> float:
        """The mean price of the latest bids, each weighed by its price."""
        point = max(len(self._times_s) - _MOST_POINTS // 4, 0)
        offered = self._offered[-1] - self._offered[point]
        return (self._squares[-1] - self._squares[point]) / offered if offered > 0 else 0.0
