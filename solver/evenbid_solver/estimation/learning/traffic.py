"""What the requests alone tell of one source: its rate, conversion rates, floors and auction type."""

from math import exp, log, sqrt
from typing import Any

import numpy as np

from evenbid_solver.estimation.learning.bins import price_bin, value_band
from evenbid_solver.model.campaign import FloorBand, Source

Sums = dict[int, list[float]]
"""By bin: how many, and their total."""

LEAST_AUCTIONS = 200
MEMORY_AUCTIONS = 3000
_PRIOR_AUCTIONS = 20.0
_SETTLING_SHARE = 0.005


class Traffic:
    """Counts that fade. A forecast for the rest of the flight looks back about a tenth as far."""

    def __init__(self, source: Source, horizon_s: float, state: dict[str, Any] | None = None) -> None:
        self.prior = source
        self._settling_s = _SETTLING_SHARE * horizon_s
        state = state or {}
        self.seen: float = state.get("seen", 0.0)
        self._timed: float = state.get("timed", 0.0)
        self._exposure_s: float = state.get("exposure_s", 0.0)
        self._watched_s: float = state.get("watched_s", 0.0)
        self._first_price: float = state.get("first_price", 0.0)
        self.values: Sums = {band: sums for band, *sums in state.get("values", ())}
        self.floors: Sums = {bin_: sums for bin_, *sums in state.get("floors", ())}
        self._count = sum(count for count, _ in self.values.values())

    def add(self, report: dict[str, Any], is_timed: bool) -> None:
        for sums, rows in ((self.values, report["values"]), (self.floors, report["floors"])):
            for bin_, count, total in rows:
                if count <= 0:
                    continue
                held = sums.setdefault(bin_, [0.0, 0.0])
                held[0] += count
                held[1] += total
        auctions = sum(count for _, count, _ in report["values"])
        self.seen += auctions
        self._count += auctions
        self._timed += auctions * is_timed
        self._first_price += report["first_price"]

    def watch(self, traffic_s: float, ahead_s: float) -> None:
        """Count time in which requests were being counted, and forget what is old."""
        self._watched_s += traffic_s
        self._exposure_s += traffic_s
        memory_s = max(0.1 * ahead_s, self._settling_s)
        if self._exposure_s <= 1.1 * memory_s:
            return
        enough = max(self._timed, (self.prior.rate or 0.0) * self._exposure_s, 1.0)
        kept = min(1.0, max(memory_s / self._exposure_s, 0.5 * MEMORY_AUCTIONS / enough))
        self._timed *= kept
        self._exposure_s *= kept
        kept = max(kept, MEMORY_AUCTIONS / max(self._count, 1.0))
        if kept < 1:
            self._count *= kept
            self._first_price *= kept
            self.values, self.floors = _faded(self.values, kept), _faded(self.floors, kept)

    def rate(self, current: float) -> float:
        """The rate to plan on: `current`, unless that is off by more than 4% and than chance explains."""
        configured = self.prior.rate or 0.0
        # The prior is a stretch of time, so that a burst, however dense, is not taken for the whole flight.
        prior_s = self._settling_s * exp(-self._watched_s / (2 * self._settling_s))
        rate = (self._timed + configured * prior_s + 1) / (
            self._exposure_s + prior_s + 1 / (configured or 1 / self._settling_s)
        )
        expected = current * self._exposure_s
        # A Poisson count's root has a standard error of 1/2. The configured rate needs more proof.
        errors = 2 * abs(sqrt(self._timed) - sqrt(expected))
        if errors < (3.5 if current == configured else 2.0) or max(self._timed, expected) < 30:
            return current
        return rate if current <= 0 or abs(log(rate / current)) > 0.04 else current

    @property
    def measured_rate(self) -> float | None:
        """With no prior, and None until requests have been counted for long enough to say."""
        return (self._timed + 0.1) / self._exposure_s if self._watched_s >= self._settling_s else None

    def is_first_price(self, current: bool) -> bool:
        return self._first_price > (0.4 if current else 0.6) * self._count

    def conversion_rates(self) -> Sums:
        """As seen, with the configured ones counted as a few auctions."""
        sums = {band: list(held) for band, held in self.values.items()}
        for band, (share, total) in conversion_sums(self.prior).items():
            held = sums.setdefault(band, [0.0, 0.0])
            held[0] += _PRIOR_AUCTIONS * share
            held[1] += _PRIOR_AUCTIONS * total
        return sums

    def all_floors(self) -> Sums:
        """With the requests that had no floor."""
        without = self._count - sum(count for count, _ in self.floors.values())
        return {**self.floors, 0: [without, 0.0]} if without > 1e-4 * self._count else _faded(self.floors, 1)

    def state(self) -> dict[str, Any]:
        return {
            "seen": self.seen,
            "timed": self._timed,
            "exposure_s": self._exposure_s,
            "watched_s": self._watched_s,
            "first_price": self._first_price,
            "values": [[band, *sums] for band, sums in self.values.items()],
            "floors": [[bin_, *sums] for bin_, sums in self.floors.items()],
        }


def _faded(sums: Sums, kept: float) -> Sums:
    return {bin_: [count * kept, total * kept] for bin_, (count, total) in sums.items() if count > 0.01}


def _sums(rows: list[tuple[int, float, float]]) -> Sums:
    sums: Sums = {}
    shares = sum(share for _, share, _ in rows)
    for bin_, share, amount in rows:
        held = sums.setdefault(bin_, [0.0, 0.0])
        held[0] += share / shares
        held[1] += share / shares * amount
    return sums


def conversion_sums(source: Source) -> Sums:
    pairs = [(band.share, band.conversion_rate) for band in source.conversion_rates]
    return _sums([(value_band(rate), share, rate) for share, rate in pairs or [(1, source.conversion_rate)]])


def floor_sums(source: Source) -> Sums:
    pairs = [(band.share, band.floor) for band in source.floors] or [(1, 0.0)]
    return _sums([(price_bin(floor), share, floor) for share, floor in pairs])


def drift(before: Sums, now: Sums) -> float:
    """By what share the amounts have moved on average; 0 if by under 6%, or by what chance explains."""
    (old_counts, old_totals), (counts, totals) = (np.array([*sums.values()]).T for sums in (before, now))
    old_roots, roots = np.sqrt(old_totals / old_counts), np.sqrt(totals / counts)
    mean = np.average(roots, weights=counts)
    error = sqrt(np.average((roots - mean) ** 2, weights=counts) / counts.sum())
    # The Wasserstein distance, by hand, as scipy.stats takes long to import.
    order = np.argsort(points := np.append(old_roots, roots))
    gaps = np.append(old_counts / old_counts.sum(), -counts / counts.sum())[order].cumsum()
    moved = float(np.abs(gaps[:-1]) @ np.diff(points[order]))
    return 2 * moved / max(float(mean), moved) if moved > max(0.03 * mean, 3 * error) else 0.0


def pool(sums: Sums, most: int) -> list[tuple[list[int], float, float]]:
    """At most `most` runs of bins, each with its count and mean.

    The neighbours that are joined first are those that add least variance to the square root of the amount.
    That keeps a few very valuable auctions apart, and does not spend runs on many nearly worthless ones.
    """
    runs = [([bin_], count, total / count) for bin_, (count, total) in sorted(sums.items()) if count > 0]
    while len(runs) > most:
        counts, means = np.array([run[1:] for run in runs]).T
        added = np.diff(np.sqrt(means)) ** 2 / (1 / counts[1:] + 1 / counts[:-1])
        at = int(added.argmin())
        count = float(counts[at : at + 2].sum())
        mean = float(counts[at : at + 2] @ means[at : at + 2]) / count
        runs[at : at + 2] = [(runs[at][0] + runs[at + 1][0], count, mean)]
    return runs


def pooled_floors(sums: Sums, most: int) -> tuple[FloorBand, ...]:
    runs = pool(sums, most)
    if not any(floor for _, _, floor in runs):
        return ()
    return tuple(FloorBand(floor=min(float(f"{floor:.9g}"), 1e15), share=count) for _, count, floor in runs)
