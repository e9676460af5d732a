"""Pools the workers' conversion reports on one campaign: the delay, what is yet to come, and the rates."""

from math import log, sqrt
from typing import Any

import numpy as np

from evenbid_solver.estimation.conversions.delay import EDGES_S, gamma_evidence, yields_by_delay
from evenbid_solver.estimation.conversions.outlook import ConversionOutlook
from evenbid_solver.estimation.conversions.tally import DELAY_BINS, states_rates, usual_rates
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import Floats

_STATED_RATES = ((200.0, 0.3), (20.0, 0.25), (4.0, 0.3), (0.7, 0.15))
"""Stated rates are right, nearly right, roughly right, or far off."""
_NO_RATES = ((0.3, 1.0),)
_SOURCE_SPREADS = ((60.0, 0.15), (5.0, 0.25), (2.5, 0.6))
"""The same, for a source's factor against its campaign's. With a weaker prior, a good source that starts
badly gets too few wins to recover."""
_REMEMBERED_CONVERSIONS = 1000
_LEAST_CHANGE = 0.02
_NOISE_SHARE = 0.2
_MEAN_ROUNDS = 4
_MOST_POINTS = 96
_WITHIN_A_BIN = np.array([1, 3, 5]) / 6


class ConversionLearner:
    """Its memory is a bounded list of points in time, closer together the more recent they are.

    Each has every source's running totals: the stated conversions of the bids won by then, and the
    conversions heard of by then. `state` is an earlier learner's `state()`; the campaign may have changed.
    """

    def __init__(self, campaign: Campaign, state: dict[str, Any] | None = None) -> None:
        state = state or {"times_s": [], "sources": {}, "delays": [0] * DELAY_BINS, "factors": {}}
        self._campaign = campaign
        self._rows = {source.id: row for row, source in enumerate(campaign.sources)}
        self._times_s = np.array(state["times_s"], float)
        self._delays = np.array(state["delays"], float)
        self._stated, self._converted = np.zeros((2, len(self._rows), len(self._times_s)))
        """[source, point]"""
        self._factors: dict[str, float] = {}
        self._requested = np.zeros(len(self._rows))
        """Of each source's stated conversions, those that came from the requests' own rates."""
        for source_id, rate in usual_rates(campaign).items():
            if (kept := state["sources"].get(source_id)) and kept["stated"]:
                self._take_over(source_id, rate, kept, state["factors"].get(source_id))
        if seen := self._delays.sum():
            # The conversions of a source that has gone must not be credited to the others' wins.
            self._delays *= self._converted[:, -1].sum() / seen

    def _take_over(self, source_id: str, rate: float, kept: dict[str, Any], factor: float | None) -> None:
        """An operator who corrects a rate by hand must not have it corrected a second time."""
        row, stated, scale = self._rows[source_id], kept["stated"][-1], 1.0
        if rate and rate != kept["rate"]:
            if not stated:
                return  # Its wins were not weighed, so its conversions say nothing of the new rate.
            if kept["rate"]:
                scale += (1 - kept["requested"] / stated) * (rate / kept["rate"] - 1)
        self._stated[row] = np.array(kept["stated"]) * scale
        self._converted[row], self._requested[row] = kept["converted"], kept["requested"]
        if factor and self._campaign.learn:
            self._factors[source_id] = factor / scale

    def absorb(self, report: dict[str, Any], now_s: float) -> None:
        """Add one worker's `ConversionTally.drain()`."""
        first_s, last_s = report["span_s"] or (now_s, now_s)
        first_s = min(first_s, last_s - 1e-3)
        for time_s in (first_s, last_s, max(now_s, last_s)):
            self._add_point(time_s)
        won = np.clip((self._times_s - first_s) / (last_s - first_s), 0, 1)
        for source_id, stated in report["stated"].items():
            if (row := self._rows.get(source_id)) is not None:
                self._stated[row] += stated * won
                self._requested[row] += report["requested"].get(source_id, 0.0)
        for source_id, bin_, count in report["converted"]:
            # A bid that was won before the counting began has no stated rate to be set against.
            # Nor has one from a source with no rate, in a campaign whose other sources have theirs.
            row = self._rows.get(source_id)
            if row is not None and self._stated[row, -1] and EDGES_S[bin_] <= now_s - self._times_s[0]:
                self._converted[row, -1] += count
                self._delays[bin_] += count
        if len(self._times_s) > _MOST_POINTS:
            self._thin_out()

    def _add_point(self, time_s: float) -> None:
        """Only outside the known span: within it, the totals are interpolated."""
        if len(self._times_s) and time_s > self._times_s[-1]:
            self._times_s = np.append(self._times_s, time_s)
            self._stated, self._converted = (np.c_[a, a[:, -1]] for a in (self._stated, self._converted))
        elif not len(self._times_s) or time_s < self._times_s[0]:
            self._times_s, nothing = np.r_[time_s, self._times_s], np.zeros(len(self._rows))
            self._stated, self._converted = (np.c_[nothing, a] for a in (self._stated, self._converted))

    def _thin_out(self) -> None:
        """Drop the points that join the shortest stretches for their age, but no two neighbours."""
        times_s, keep = self._times_s, np.ones(len(self._times_s), bool)
        stretches = (times_s[2:] - times_s[:-2]) / (times_s[-1] - times_s[1:-1] + 1)
        for point in (np.argsort(stretches, kind="stable")[: _MOST_POINTS // 4] + 1).tolist():
            keep[point] = not (keep[point - 1] and keep[point + 1])
        self._times_s = times_s[keep]
        self._stated, self._converted = self._stated[:, keep], self._converted[:, keep]

    def _exposed(self, stated: Floats, at_s: float) -> Floats:
        """For each bin of delay, the stated conversions of the wins that had passed through it by then."""
        edges_s = np.minimum(EDGES_S, self._campaign.conversion_window_s)
        delays_s = edges_s[:-1, None] + np.diff(edges_s)[:, None] * _WITHIN_A_BIN
        exposed: Floats = np.interp(at_s - delays_s, self._times_s, stated).mean(axis=1)
        return exposed

    def outlook(self, now_s: float) -> ConversionOutlook:
        """The factors move only by steps that matter, since each step has the table solved again."""
        campaign, seen = self._campaign, round(float(self._delays.sum()))
        if not self._stated.any():
            return ConversionOutlook(seen)
        has_rates, stated = states_rates(campaign), self._stated[:, -1]
        exposed = self._exposed(self._stated.sum(axis=0), now_s)
        prior = _STATED_RATES if has_rates else _NO_RATES
        yields = yields_by_delay(self._delays, exposed, campaign.conversion_window_s, prior)
        factor = float(yields.sum())
        law = yields / factor
        due = np.array([self._exposed(row, now_s) @ law for row in self._stated])
        if not seen:
            # It may have no pixel, so its rates stand. But a cap cannot count on them for ever.
            return ConversionOutlook(0, float(stated.sum()), factor * float((stated - due).sum()) * has_rates)

        recent_seen, recent_due = self._recent(due, law)
        pooled = (recent_seen.sum() + 1) / (recent_due.sum() + 1 / factor)
        if recent_seen.sum() < self._converted[:, -1].sum():
            factor = pooled
        factors = factor * _against_the_campaign(recent_seen, pooled * recent_due)
        if campaign.learn:
            for source_id, row in self._rows.items():
                least_change = max(_LEAST_CHANGE, _NOISE_SHARE / sqrt(recent_seen[row] + 5))
                if abs(log(factors[row] / self._factors.get(source_id, 1.0))) > least_change:
                    self._factors[source_id] = float(f"{factors[row]:.4g}")
        median_s = float(np.interp(0.5, np.r_[0, law.cumsum()], EDGES_S))
        to_come = max(float(factors @ (stated - due)), 0.0)
        return ConversionOutlook(seen, float(stated.sum()), to_come, median_s, dict(self._factors))

    def _recent(self, due: Floats, law: Floats) -> tuple[Floats, Floats]:
        """Each source's latest conversions, and the stated ones that fell due meanwhile. Rates drift."""
        seen, due = self._converted[:, -1].copy(), due.copy()
        for row in np.flatnonzero(seen > _REMEMBERED_CONVERSIONS).tolist():
            point = int(self._converted[row].searchsorted(seen[row] - _REMEMBERED_CONVERSIONS, "right")) - 1
            if point > 0:
                seen[row] -= self._converted[row, point]
                due[row] -= self._exposed(self._stated[row], self._times_s[point]) @ law
        return seen, np.maximum(due, 0.0)

    def state(self) -> dict[str, Any]:
        """All that has been learned, as JSON."""
        sources = {
            source_id: {
                "rate": rate,
                "requested": float(self._requested[row]),
                "stated": self._stated[row].tolist(),
                "converted": self._converted[row].tolist(),
            }
            for row, (source_id, rate) in enumerate(usual_rates(self._campaign).items())
        }
        times_s, delays = self._times_s.tolist(), self._delays.tolist()
        return {"times_s": times_s, "sources": sources, "delays": delays, "factors": dict(self._factors)}


def _against_the_campaign(seen: Floats, due: Floats) -> Floats:
    """Each source's posterior mean factor, where `due` has been scaled to add up to `seen`.

    The sources' factors are gamma about one mean. The more they prove to differ, the less each is shrunk.
    """
    log_weights, estimates = [], []
    for shape, weight in _SOURCE_SPREADS:
        mean = 1.0
        for _ in range(_MEAN_ROUNDS):
            precisions = 1 / (shape + mean * due)
            mean = float((precisions @ seen + 1e-9) / (precisions @ due + 1e-9))
        evidence = gamma_evidence(seen, mean * due, shape) + seen * log(mean)
        log_weights.append(log(weight) + evidence.sum())
        estimates.append((seen + shape) / (due + shape / mean))
    weights = np.exp(np.array(log_weights) - max(log_weights))
    factors: Floats = weights @ estimates / weights.sum()
    return factors
