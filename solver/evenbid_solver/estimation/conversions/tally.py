"""What one worker hears of one campaign's wins and conversions. It keeps sums, and no record of a win."""

from collections import Counter
from math import inf, log2
from typing import Any

from evenbid_solver.model.campaign import Campaign

NOMINAL_RATE = 0.01
"""Stands for the rate of a campaign that states none, so that its wins can still be weighed."""
DELAY_BINS = 58


def delay_bin(delay_s: float) -> int:
    """Bin 0 is the first second, and each later one is half an octave."""
    return min(1 + int(2 * log2(delay_s)), DELAY_BINS - 1) if delay_s >= 1 else 0


def states_rates(campaign: Campaign) -> bool:
    return any(source.mean_conversion_rate for source in campaign.sources)


def usual_rates(campaign: Campaign) -> dict[str, float]:
    """By source id, the rate at which a win is counted when its request gives none."""
    unstated = 0.0 if states_rates(campaign) else NOMINAL_RATE
    return {source.id: source.mean_conversion_rate or unstated for source in campaign.sources}


def counts_conversions(campaign: Campaign) -> bool:
    """Whether conversions bear on its bids."""
    is_goal = campaign.objective.kind != "value" and campaign.objective.of == "conversions"
    return bool(is_goal or campaign.max_cpa or any(source.conversion_value for source in campaign.sources))


class ConversionTally:
    """Counts until it is drained into a report. Reports may be pooled in any order."""

    def __init__(self, campaign: Campaign) -> None:
        self._unstated_rate = 0.0 if states_rates(campaign) else NOMINAL_RATE
        self._usual_rates = usual_rates(campaign)
        self._clear()

    def _clear(self) -> None:
        self._stated: dict[str, float] = {}
        self._requested: dict[str, float] = {}
        """The part of `_stated` that came from the requests' own rates."""
        self._converted: Counter[tuple[str, int]] = Counter()
        self._first_s, self._last_s = inf, -inf

    def win(
        self, source_id: str, bid_at_s: float, stated_rate: float | None, impressions: float = 1.0
    ) -> None:
        """`stated_rate` is the request's, if it gave one."""
        rate = self._usual_rates.get(source_id, 0.0) if stated_rate is None else stated_rate
        # A bid converts once at most, however many impressions it stands for.
        stated = min((rate or self._unstated_rate) * impressions, 1.0)
        self._stated[source_id] = self._stated.get(source_id, 0.0) + stated
        if stated_rate is not None:
            self._requested[source_id] = self._requested.get(source_id, 0.0) + stated
        self._first_s, self._last_s = min(self._first_s, bid_at_s), max(self._last_s, bid_at_s)

    def conversion(self, source_id: str, delay_s: float) -> None:
        self._converted[source_id, delay_bin(delay_s)] += 1

    def drain(self) -> dict[str, Any] | None:
        """Everything counted since the last call, as JSON, or None if that is nothing."""
        if not (self._stated or self._converted):
            return None
        report = {
            "span_s": [self._first_s, self._last_s] if self._stated else None,
            "stated": self._stated,
            "requested": self._requested,
            "converted": [[*key, count] for key, count in self._converted.items()],
        }
        self._clear()
        return report
