"""Fit one source: its auction type, price law, floors and conversion rates."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.estimation.fitting.assessment import HeldOut, Unknown, hold_out, unknown_ranges
from evenbid_solver.estimation.fitting.evidence import (
    ABOVE,
    AT_MOST,
    EXACT,
    SILENT,
    Evidence,
    PriceGrid,
    Rows,
    observe,
)
from evenbid_solver.estimation.fitting.named_laws import rounded
from evenbid_solver.estimation.fitting.price_law import fit_bands
from evenbid_solver.estimation.fitting.spreads import band_tops, floor_bands
from evenbid_solver.io.reading import AuctionLog
from evenbid_solver.io.reading.columns import chunk_slices
from evenbid_solver.model.campaign import Auction
from evenbid_solver.model.law_specs import LawSpec
from evenbid_solver.model.laws import Floats

Number = TypeVar("Number", np.int32, np.uint16)
_SAMPLED_ROWS = 200_000
_HELD_OUT_SHARE = 0.2
_LEAST_HELD_OUT_ROWS = 20
_TOP_SHARE = 0.999


@dataclass
class SourceFit:
    """What a log says of one source. `keys` are the source's keys in the configuration."""

    rows: int
    keys: dict[str, Any]
    price: LawSpec | None = None
    """None if no row bounds the price from above."""
    evidence: dict[str, int] = field(default_factory=dict)
    censoring: str = "none"
    top_price: float = 0.0
    """The price or bid that all but the highest thousandth of the rows stay within."""
    held_out: HeldOut | None = None
    unknown: list[Unknown] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def chunks(rows: NDArray[Number]) -> Iterator[NDArray[Number]]:
    return (rows[part] for part in chunk_slices(len(rows)))


def fit_source(log: AuctionLog, rows: Rows, auction: Auction | None) -> SourceFit:
    """Grids and bands are laid out from a sample of `rows`; all of them are then counted."""
    rng = np.random.default_rng(0)
    sample = rows if len(rows) <= _SAMPLED_ROWS else rows[rng.integers(len(rows), size=_SAMPLED_ROWS)]
    first_price = auction == "first_price" if auction else _looks_first_price(log, sample)
    fit = SourceFit(len(rows), {"auction": "first_price" if first_price else "second_price"})
    if log.floor_cpm is not None:
        floors = floor_bands(log.floor_cpm[sample])
        if len(floors) > 1:
            fit.keys["floors"] = [band.model_dump() for band in floors]
        elif floors[0].floor:
            fit.keys["floor"] = floors[0].floor
    bands = _Bands(log, rows, sample)
    fit.keys |= bands.keys()
    kinds, values = observe(log, _with_evidence(log, rows, sample, first_price), first_price)
    if (kinds != SILENT).any():
        fit.top_price = float(np.quantile(values[kinds != SILENT], _TOP_SHARE, method="higher"))
        split = _Split(log, sample, rng)
        grid = PriceGrid.covering(kinds, values)
        _fit_prices(fit, grid, _count(log, rows, first_price, grid, bands, split), split.name)
        fit.notes += _doubts(log, sample, fit)
    return fit


def _looks_first_price(log: AuctionLog, rows: Rows) -> bool:
    if log.first_price is not None:
        return bool(log.first_price[rows].mean() > 0.5)
    if log.price_cpm is None or log.bid_cpm is None or log.won is None:
        return log.price_cpm is None
    wins = rows[log.won[rows]]
    return bool((log.price_cpm[wins] < log.bid_cpm[wins] * (1 - 1e-6)).sum() < 0.05 * len(wins))


def _with_evidence(log: AuctionLog, rows: Rows, sample: Rows, first_price: bool) -> Rows:
    """The sample, and the rows at either end of each chunk's evidence, which it may have missed."""
    if sample is rows:
        return rows
    found = [sample]
    for chunk in chunks(rows):
        kinds, values = observe(log, chunk, first_price)
        if (told := kinds != SILENT).any():
            found.append(chunk[told][[values[told].argmin(), values[told].argmax()]])
    return np.concatenate(found)


class _Bands:
    """The source's auctions by conversion rate. One that gives no rate counts at the mean."""

    def __init__(self, log: AuctionLog, rows: Rows, sample: Rows) -> None:
        self._log, self._rows = log, rows
        self._tops, self._mean = np.empty(0), None
        if log.conversion_rate is not None and not np.isnan(rates := log.conversion_rate[sample]).all():
            self._mean = float(np.nanmean(rates))
            self._tops = band_tops(self._rates(sample))
        self.count = len(self._tops) + 1

    def _rates(self, rows: Rows) -> Floats:
        assert self._log.conversion_rate is not None and self._mean is not None
        return np.nan_to_num(self._log.conversion_rate[rows], nan=self._mean)

    def of(self, rows: Rows) -> Any:
        return np.searchsorted(self._tops, self._rates(rows)) if self.count > 1 else np.zeros(len(rows), int)

    def keys(self) -> dict[str, Any]:
        if self._mean is None:
            return self._keys_from_clicks()
        sizes, totals = np.zeros(self.count), np.zeros(self.count)
        for chunk in chunks(self._rows):
            sizes += np.bincount(self.of(chunk), minlength=self.count)
            totals += np.bincount(self.of(chunk), self._rates(chunk), self.count)
        if self.count == 1:
            return {"conversion_rate": rounded(totals[0] / sizes[0])}
        return {
            "conversion_rates": [
                {"conversion_rate": rounded(total / size, 5), "share": rounded(size / sizes.sum(), 5)}
                for size, total in zip(sizes, totals, strict=True)
            ]
        }

    def _keys_from_clicks(self) -> dict[str, Any]:
        if self._log.click is None:
            return {}
        clicks = self._log.click[self._rows]
        # A log of full prices may tell of clicks that others won. One of our own bids cannot.
        if self._log.won is not None and not (clicks & ~self._log.won[self._rows]).any():
            clicks = clicks[self._log.won[self._rows]]
        return {"conversion_rate": rounded(clicks.mean(), 4)} if clicks.any() else {}


class _Split:
    """Which rows are held out: the latest, as a forecast must be judged, or random ones if times fail."""

    def __init__(self, log: AuctionLog, sample: Rows, rng: np.random.Generator) -> None:
        self._rng = rng
        self._times: Floats | None = None
        self.name = "random"
        if log.time_s is not None:
            self._cut_s = np.quantile(log.time_s[sample], 1 - _HELD_OUT_SHARE)
            if (log.time_s[sample] > self._cut_s).mean() > _HELD_OUT_SHARE / 2:
                self._times, self.name = log.time_s, "latest"

    def holds_out(self, rows: Rows) -> Any:
        if self._times is None:
            return self._rng.random(len(rows)) < _HELD_OUT_SHARE
        return self._times[rows] > self._cut_s


def _count(
    log: AuctionLog, rows: Rows, first_price: bool, grid: PriceGrid, bands: _Bands, split: _Split
) -> Floats:
    """Rows by whether they are held out, band, kind of evidence and knot."""
    counts = np.zeros((2, bands.count, SILENT + 1, len(grid.knots)))
    weights = None
    if log.counts_impressions and log.weight is not None:
        # Rows count by their impressions, but all together for no more than so many independent prices.
        weights = log.weight[rows].astype(float)
        weights *= weights.sum() / (weights @ weights)
    for part in chunk_slices(len(rows)):
        chunk = rows[part]
        kinds, values = observe(log, chunk, first_price)
        where = (split.holds_out(chunk), bands.of(chunk), kinds, grid.place(kinds, values))
        own_weights = None if weights is None else weights[part]
        counts += np.bincount(np.ravel_multi_index(where, counts.shape), own_weights, counts.size).reshape(
            counts.shape
        )
    return counts[:, :, :SILENT]


def _fit_prices(fit: SourceFit, grid: PriceGrid, counts: Floats, held_out_by: str) -> None:
    everything = Evidence(grid, counts.sum(axis=(0, 1)))
    totals = [round(total) for total in everything.counts.sum(axis=1)]
    fit.evidence = dict(zip(("exact", "at_most", "above"), totals, strict=True))
    if totals[AT_MOST] > totals[EXACT]:
        fit.censoring = "interval"
    elif totals[ABOVE] or totals[AT_MOST]:
        fit.censoring = "right" if totals[ABOVE] else "left"
    if not everything.wins:
        return
    training, held, bands = (
        [Evidence(grid, band) for band in part] for part in (*counts, counts.sum(axis=0))
    )
    whole, by_band = fit_bands(bands)
    fit.price, fit.unknown = whole.law, unknown_ranges(everything, whole.cdf)
    if any(band is not whole for band in by_band):
        for keys, band in zip(fit.keys["conversion_rates"], by_band, strict=True):
            keys["price"] = band.law.model_dump()
        if totals[ABOVE]:
            fit.notes.append(_band_reach(bands))
    if counts[1].sum() >= _LEAST_HELD_OUT_ROWS and any(band.wins for band in training):
        fit.held_out = hold_out(training, held, held_out_by)


def _band_reach(bands: list[Evidence]) -> str:
    tops = [f"{band.grid.knots[band.informed][-1]:.3g}" if band.rows else "0" for band in bands]
    return f"each band's own law is known only as far as its own bids reach, up to {', '.join(tops)} in turn"


def _doubts(log: AuctionLog, sample: Rows, fit: SourceFit) -> Iterator[str]:
    told = sum(fit.evidence.values())
    if told < 200:
        yield f"only {told} rows tell of the price, so the law is rough; fit a longer log"
    if log.won is not None and log.won[sample].all():
        yield "every row is a win: if losses were left out, the true rate and prices are higher"
    elif log.won is not None and log.bid_cpm is None and told < fit.rows:
        yield "losses have no bid, so only the prices won were fitted, which are too low; add a bid column"
    if log.price_cpm is not None and (zeros := (log.price_cpm[sample] == 0).mean()) > 0.05:
        yield f"{zeros:.0%} of the prices are 0: if that marks a loss, add a won column or leave them empty"
    if log.first_price is not None and 0.01 < (share := log.first_price[sample].mean()) < 0.99:
        yield f"{share:.0%} of the auctions are at first price; give each type a source for a better plan"
    if (held_out := fit.held_out) and held_out.largest_gap > max(1.5 * held_out.chance_gap, 0.03):
        cause = "prices move" if held_out.chosen_by == "latest" else "the law fits poorly"
        yield f"the held-out rows differ by more than chance: {cause}, so keep learn = true"
