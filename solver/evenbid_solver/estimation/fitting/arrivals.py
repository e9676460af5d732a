"""When auctions come: the time that a log covers, and its traffic by hour of the week.

Arrivals are Poisson. The profile is a factor for the hour of the day times one for the weekday, and each
hour of the week departs from that only as far as its count shows more than noise.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from evenbid_solver.io.reading.columns import chunk_slices
from evenbid_solver.model.campaign import HOURS_PER_WEEK
from evenbid_solver.model.laws import Floats

_HOUR_S, _DAY_S = 3600, 86400
_SLOT_S = 900
"""Every zone's hours start on a quarter of an hour."""
_SHORTEST_OUTAGE_S = 300
_LEAST_MISSED_AUCTIONS = 200
_LONGEST_CLOSURE_S = 3 * _DAY_S
_LEAST_WEIGHT = 0.01


@dataclass
class Arrivals:
    """A log's time. Auctions divided by `traffic_s` are the rate at a weight of 1."""

    covered_s: float
    traffic_s: float
    traffic: list[float] | None = None
    notes: list[str] = field(default_factory=list)
    is_assumed: bool = False


def fit_arrivals(
    time_s: Floats,
    weight: NDArray[np.float32] | None,
    zone_name: str | None,
    known_profile: Sequence[float] | None = None,
) -> Arrivals | None:
    """None if the times span nothing. With no zone they are not on any clock, and give no profile.

    If the log shows no profile, `known_profile` tells how busy its hours were.
    """
    runs, step_s = _runs(np.sort(time_s))
    covered_s = float(np.sum(runs[:, 1] - runs[:, 0]))
    if not covered_s > 0:
        return None
    arrivals = Arrivals(covered_s, covered_s)
    if len(runs) > 1:
        silent_h = (runs[-1, 1] - runs[0, 0] - covered_s) / _HOUR_S
        arrivals.notes.append(
            f"{len(runs) - 1} silence(s), {silent_h:,.1f} hours in all, count as time when the log was off"
        )
    if zone_name is None:
        return arrivals
    counts, exposure_s = _by_hour_of_week(time_s, weight, runs, step_s, ZoneInfo(zone_name))
    if (profile := _profile(counts, exposure_s)) is not None:
        arrivals.traffic = profile.round(3).tolist()
        arrivals.traffic_s = float(exposure_s @ profile)
        if unseen := int((exposure_s == 0).sum()):
            arrivals.notes.append(
                f"the log misses {unseen} of the week's 168 hours: they take the same hour on other days, "
                "or else the mean"
            )
    elif known_profile:
        # Rows in hours that it calls empty say nothing of the rate in the others. A bare date has no hour.
        weights = np.array(known_profile) / np.mean(known_profile)
        if share := 1.0 if step_s == _DAY_S else counts[weights > 0].sum() / counts.sum():
            arrivals.traffic_s = float(exposure_s @ weights / share) or covered_s
    return arrivals


def _runs(ordered_s: Floats) -> tuple[Floats, float]:
    """The start and end of each stretch in which the log was on, and the step that its times move in."""
    sample = ordered_s[:: len(ordered_s) // 100_000 + 1] - ordered_s[0]
    span_s = ordered_s[-1] - ordered_s[0]
    step_s = next((step for step in (_DAY_S, _HOUR_S, 60, 1) if span_s and not (sample % step).any()), 0)
    shortest_s = _SHORTEST_OUTAGE_S + step_s
    before = np.concatenate(
        [
            part.start + np.flatnonzero(np.diff(ordered_s[part.start : part.stop + 1]) > shortest_s)
            for part in chunk_slices(len(ordered_s))
        ]
    )
    lengths_s = ordered_s[before + 1] - ordered_s[before]
    mean_gap_s = (span_s - np.maximum(lengths_s - _DAY_S, 0).sum()) / max(len(ordered_s) - 1, 1)
    before = before[lengths_s - step_s > _LEAST_MISSED_AUCTIONS * mean_gap_s]
    before = before[~_recur(ordered_s[before], ordered_s[before + 1], step_s)]
    starts, ends = ordered_s[np.append(0, before + 1)], ordered_s[np.append(before, -1)]
    mean_gap_s = np.sum(ends - starts) / max(len(ordered_s) - len(starts), 1)
    runs = np.column_stack([starts, ends + max(step_s, mean_gap_s)])
    if step_s == _HOUR_S and span_s > 2 * _HOUR_S:
        runs[0, 0] += _HOUR_S * _missing_share(ordered_s, ordered_s[0], ordered_s[0] + _HOUR_S)
        runs[-1, 1] -= _HOUR_S * _missing_share(ordered_s, ordered_s[-1], ordered_s[-1] - _HOUR_S)
    return runs, step_s


def _missing_share(ordered_s: Floats, outer_s: float, inner_s: float) -> float:
    """Where only hours are given, a first or last hour far thinner than the next was cut short."""
    hours_s = [outer_s, inner_s]
    outer, inner = np.searchsorted(ordered_s, hours_s, "right") - np.searchsorted(ordered_s, hours_s)
    return float(1 - outer / inner) if inner > max(3 * outer, 100) else 0.0


def _recur(starts_s: Floats, ends_s: Floats, step_s: float) -> NDArray[np.bool_]:
    """Which silences come back each day or each week, and so are hours with no traffic, not outages."""
    recurs = np.zeros(len(starts_s), bool)
    for period_h, longest_s in ((24, _DAY_S), (HOURS_PER_WEEK, _LONGEST_CLOSURE_S + step_s)):
        hours = [
            {hour % period_h for hour in range(int(start // _HOUR_S) + 1, int(end // _HOUR_S))}
            if end - start < longest_s
            else set()
            for start, end in zip(starts_s, ends_s, strict=True)
        ]
        silences = Counter(hour for silent in hours for hour in silent)
        periods = (ends_s.max() - starts_s.min()) / (period_h * _HOUR_S) if len(starts_s) else 0
        usual = {hour for hour, count in silences.items() if count >= max(2, periods / 2)}
        recurs |= np.array([bool(silent & usual) for silent in hours], bool)
    return recurs


def _by_hour_of_week(
    time_s: Floats, weight: NDArray[np.float32] | None, runs: Floats, step_s: float, zone: ZoneInfo
) -> tuple[Floats, Floats]:
    """Rows in each hour of the week, evened out for sampling, and the seconds of it that the log covers."""
    slots = np.unique(
        np.concatenate([np.arange(start // _SLOT_S, end // _SLOT_S + 1) for start, end in runs])
    )
    edges_s = np.append(slots, slots[-1] + 1) * _SLOT_S
    covered_s = np.cumsum(np.diff(runs, prepend=runs[:, :1]).ravel())
    exposure_s = np.diff(np.interp(edges_s, runs.ravel(), covered_s))
    counts = np.zeros(len(slots))
    for part in chunk_slices(len(time_s)):
        slot = np.searchsorted(slots, time_s[part] // _SLOT_S)
        counts += np.bincount(slot, None if weight is None else weight[part], len(slots))
    counts *= len(time_s) / counts.sum()
    if step_s == _DAY_S:
        width = _DAY_S // _SLOT_S
        counts = np.convolve(counts, np.ones(width) / width)[: len(counts)]
    local = [datetime.fromtimestamp(edge_s, zone) for edge_s in edges_s[:-1].tolist()]
    hours = [moment.weekday() * 24 + moment.hour for moment in local]
    by_hour = [np.bincount(hours, totals, HOURS_PER_WEEK).astype(float) for totals in (counts, exposure_s)]
    return by_hour[0], by_hour[1]


def _profile(counts: Floats, exposure_s: Floats) -> Floats | None:
    """Weights with a mean of 1, or None if the log is too short or the traffic is level."""
    level = exposure_s * counts.sum() / exposure_s.sum()
    seen = exposure_s > 0
    by_week = counts[seen], level[seen]
    by_day = (total.reshape(7, 24).sum(axis=0)[seen.reshape(7, 24).any(axis=0)] for total in (counts, level))
    if exposure_s.sum() < 3 * _HOUR_S or not (_is_uneven(*by_week) or _is_uneven(*by_day)):
        return None
    usual = _hour_times_day(counts.reshape(7, 24), level.reshape(7, 24), exposure_s.reshape(7, 24)).ravel()
    expected = level * usual
    # The variance of the true hours about the usual ones, beyond Poisson noise, sets how far each may go.
    variance = max(np.sum((counts - expected) ** 2 - expected) / np.sum(expected**2), 1e-9)
    weights = usual * (counts + 1 / variance) / (expected + 1 / variance)
    weights = np.maximum(weights / weights.mean(), _LEAST_WEIGHT)
    return np.asarray(weights / weights.mean())


def _is_uneven(counts: Floats, expected: Floats) -> bool:
    return bool(chdtrc(len(counts) - 1, np.sum((counts - expected) ** 2 / np.maximum(expected, 1))) < 0.001)


def _hour_times_day(counts: Floats, level: Floats, exposure_s: Floats) -> Floats:
    """Each factor starts from one auction at the mean, so that what the log does not cover stays at 1."""
    is_known = exposure_s.sum(axis=1) >= 6 * _HOUR_S
    day = np.ones(7)
    for _ in range(20):
        hour = (counts.sum(axis=0) + 1) / (day @ level + 1)
        if is_known.any():
            day = np.where(is_known, (counts.sum(axis=1) + 1) / (level @ hour + 1), 1)
            day[is_known] /= day[is_known].mean()
    return np.outer(day, hour)
