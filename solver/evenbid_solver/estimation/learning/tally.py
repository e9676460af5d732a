"""What one worker sees of one campaign's market. This runs for each request, so it only counts.

A bid is counted as unanswered, and its notice moves that count to what it tells. All counts are sums,
so the bid and the notice may reach different workers, and reports may be pooled in any order.
"""

from math import inf
from typing import Any, Protocol

from evenbid_solver.estimation.learning.bins import (
    FLOOR_BAND_BITS,
    FLOOR_SHIFT,
    KIND_SHIFT,
    LOST_ABOVE,
    LOST_AT,
    PRICE_BITS,
    PRICE_MASK,
    UNANSWERED,
    WON_AT,
    WON_AT_MOST,
    WON_JUST_ABOVE,
    covered_bin,
    price_bin,
    value_band,
)
from evenbid_solver.model.campaign import Campaign, Source

Report = dict[str, Any]
REPORT_FORMAT = 2

_MAX_SLOTS = 1024
# A cell is the bid's key, then the bin of its floor, then whether a win pays the bid.
_BID_MASK = (1 << KIND_SHIFT) - 1
_PAYS_BID = 1 << KIND_SHIFT + PRICE_BITS


class TrafficClock(Protocol):
    """The part of a `Schedule` that learning needs."""

    @property
    def flight_s(self) -> float: ...

    def time_left_s(self, now_s: float) -> float: ...


def learns(campaign: Campaign) -> bool:
    """Whether the campaign's model of its market is revised, or built if it has none."""
    return campaign.learn and campaign.policy != "feedback"


def bid_cell(source: Source, floor_cpm: float, first_price: bool, bid_cpm: float) -> int:
    """What a notice must know of a bid to place its outcome, but for the band of conversion rates."""
    # Up to `hidden_cpm`, the price paid is a floor and says nothing of the other bids.
    hidden_cpm = source.floor if source.floor > floor_cpm else floor_cpm
    if first_price or bid_cpm <= source.soft_floor:
        cell = _PAYS_BID | price_bin(bid_cpm)
    else:
        cell = covered_bin(bid_cpm)
        if source.soft_floor > hidden_cpm:
            hidden_cpm = source.soft_floor
    return cell | price_bin(hidden_cpm) << KIND_SHIFT if hidden_cpm else cell


def _key(cell: int) -> int:
    """The key under which an unanswered bid is counted."""
    return cell & _BID_MASK | (cell >> KIND_SHIFT & PRICE_MASK) >> FLOOR_BAND_BITS << FLOOR_SHIFT


def witness_cell(cell: int, band: int) -> int:
    """Another campaign's cell, with this one's band of conversion rates."""
    return cell & ~(_BID_MASK ^ PRICE_MASK) | band << PRICE_BITS


def told_price(cell: int, price_cpm: float | None, min_to_win_cpm: float | None) -> float | None:
    """What a win notice shows of the price to beat. A bid that pays itself hides it."""
    return min_to_win_cpm if cell & _PAYS_BID or price_cpm is None else price_cpm


def _won(cell: int, price_cpm: float | None, min_to_win_cpm: float | None) -> tuple[int, int]:
    """The kind of evidence that a win is, and its bin."""
    bid_bin, hidden = cell & PRICE_MASK, cell >> KIND_SHIFT & PRICE_MASK
    if (told_cpm := told_price(cell, price_cpm, min_to_win_cpm)) is None:
        return WON_AT_MOST, bid_bin
    if (told_bin := price_bin(told_cpm)) <= hidden:
        return WON_AT_MOST, min(hidden, bid_bin)
    return (WON_JUST_ABOVE, bid_bin) if told_bin > bid_bin else (WON_AT, told_bin)


class _Counts:
    __slots__ = (
        "conversion_value",
        "first_price",
        "floors",
        "id",
        "slots",
        "source",
        "usual_rate",
        "values",
        "window_s",
    )

    def __init__(self, source: Source) -> None:
        self.id, self.conversion_value = source.id, source.conversion_value
        self.source = source
        self.usual_rate = source.mean_conversion_rate
        self.clear()

    def clear(self) -> None:
        self.values: dict[int, list[float]] = {}
        self.floors: dict[int, list[float]] = {}
        self.slots: dict[int, dict[int, int]] = {}
        self.first_price = 0.0
        self.window_s = 0.0

    def open_slot(self, end_s: int) -> dict[int, int]:
        if len(self.slots) >= _MAX_SLOTS:
            del self.slots[next(iter(self.slots))]
        slot = self.slots[end_s] = {}
        return slot

    def report(self) -> Report:
        return {
            "values": [[band, *sums] for band, sums in self.values.items()],
            "floors": [[bin_, *sums] for bin_, sums in self.floors.items()],
            "first_price": self.first_price,
            "window_s": self.window_s,
            "slots": [[end_s, list(slot), list(slot.values())] for end_s, slot in self.slots.items()],
        }


class Tally:
    """Counts a campaign's auctions, bids and notices until they are drained into a report."""

    def __init__(self, campaign: Campaign, schedule: TrafficClock) -> None:
        self._counts = [_Counts(source) for source in campaign.sources]
        self._max_bid = campaign.max_bid
        self._slot_s = max(1, int(min(campaign.notice_window_s / 8, schedule.flight_s / 1000, 60)))
        self._first_s = inf
        self._last_s = 0.0
        self._has_news = False

    def auction(
        self,
        now_s: float,
        source: int,
        conversion_rate: float | None,
        floor_cpm: float,
        first_price: bool,
        bid_cpm: float,
        window_s: float = 0.0,
        impressions: float = 1.0,
        weight: int = 1,
    ) -> int:
        """Count a matched request, with a bid of 0 if none was made. Returns the cell for its notices.

        A request for several `impressions` at once adds that many to the traffic, but shows only one price.
        `weight` is for a sampled request with no bid, which stands for that many.
        """
        impressions *= weight
        counts = self._counts[source]
        self._has_news = True
        self._last_s = now_s
        if now_s < self._first_s:
            self._first_s = now_s
        if conversion_rate is None:
            conversion_rate = counts.usual_rate
        band = value_band(conversion_rate) if counts.conversion_value else 0
        sums = counts.values.get(band)
        if sums is None:
            counts.values[band] = [impressions, impressions * conversion_rate]
        else:
            sums[0] += impressions
            sums[1] += impressions * conversion_rate
        if floor_cpm > 0:
            sums = counts.floors.setdefault(price_bin(floor_cpm), [0, 0.0])
            sums[0] += impressions
            sums[1] += impressions * floor_cpm
        if first_price:
            counts.first_price += impressions
        if bid_cpm <= 0:
            return 0

        cell = bid_cell(counts.source, floor_cpm, first_price, bid_cpm) | band << PRICE_BITS
        self._ask(counts, cell, now_s, window_s)
        return cell

    def witness(
        self, now_s: float, source: int, conversion_rate: float | None, cell: int, window_s: float
    ) -> int:
        """Count another campaign's bid on an auction that this one matched, since they meet the same price.

        Returns the band that `witness_cell` needs for the bid's notices.
        """
        counts = self._counts[source]
        if conversion_rate is None:
            conversion_rate = counts.usual_rate
        band = value_band(conversion_rate) if counts.conversion_value else 0
        self._has_news = True
        self._ask(counts, witness_cell(cell, band), now_s, window_s)
        return band

    def _ask(self, counts: _Counts, cell: int, now_s: float, window_s: float) -> None:
        if window_s > counts.window_s:
            counts.window_s = window_s
        end_s = (int(now_s) // self._slot_s + 1) * self._slot_s
        slot = counts.slots.get(end_s) or counts.open_slot(end_s)
        key = _key(cell)
        slot[key] = slot.get(key, 0) + 1

    def win(
        self,
        cell: int,
        source: int,
        bid_at_s: float,
        price_cpm: float | None,
        min_to_win_cpm: float | None = None,
        was_lost: bool = False,
    ) -> None:
        """Count a bid's first win notice. A price of None is one that the exchange did not tell."""
        was = LOST_ABOVE if was_lost else UNANSWERED
        self._move(cell, source, bid_at_s, was, *_won(cell, price_cpm, min_to_win_cpm))

    def told(
        self, cell: int, source: int, bid_at_s: float, price_cpm: float | None, min_to_win_cpm: float | None
    ) -> None:
        """Count the price to beat from a later notice, where the first win notice did not show it."""
        self._move(cell, source, bid_at_s, WON_AT_MOST, *_won(cell, price_cpm, min_to_win_cpm))

    def loss(self, cell: int, source: int, bid_at_s: float, min_to_win_cpm: float | None = None) -> None:
        """Count a bid's first loss notice."""
        told_bin = price_bin(min(min_to_win_cpm or 0.0, 2 * self._max_bid))
        if told_bin >= cell & PRICE_MASK:
            self._move(cell, source, bid_at_s, UNANSWERED, LOST_AT, told_bin)
        else:
            self._move(cell, source, bid_at_s, UNANSWERED, LOST_ABOVE, cell & PRICE_MASK)

    def withdraw(self, cell: int, source: int, bid_at_s: float) -> None:
        """Forget a bid that never entered the auction, as when its creative was refused."""
        self._move(cell, source, bid_at_s, UNANSWERED, None, 0)

    def _move(self, cell: int, source: int, bid_at_s: float, was: int, kind: int | None, bin_: int) -> None:
        if not cell:
            return
        self._has_news = True
        counts = self._counts[source]
        end_s = (int(bid_at_s) // self._slot_s + 1) * self._slot_s
        slot = counts.slots.get(end_s) or counts.open_slot(end_s)
        asked = _key(cell)
        before = was << KIND_SHIFT | asked
        slot[before] = slot.get(before, 0) - 1
        if kind is not None:
            after = kind << KIND_SHIFT | asked & ~PRICE_MASK | bin_
            slot[after] = slot.get(after, 0) + 1

    def drain(self) -> Report | None:
        """Everything counted since the last call, as JSON, or None if that is nothing."""
        if not self._has_news:
            return None
        sources = {}
        for counts in self._counts:
            if counts.values or counts.slots:
                sources[counts.id] = counts.report()
                counts.clear()
        span_s = [self._first_s, self._last_s] if self._first_s < inf else None
        self._first_s, self._has_news = inf, False
        return {"format": REPORT_FORMAT, "span_s": span_s, "sources": sources}
