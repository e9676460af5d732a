"""What each auction says of the price to beat: its value, that it was at most x, or that it was above x."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.estimation.censored import Observed, likeliest_masses
from evenbid_solver.io.reading import AuctionLog
from evenbid_solver.model.laws import Floats

Rows = NDArray[np.int32]
EXACT, AT_MOST, ABOVE, SILENT = range(4)
_KNOTS = 600
_ATOM_SHARE, _ATOM_ROWS = 0.005, 5
_UNSEEN_SHARE = 0.02
_LEAST_CHANCE = 1e-10


def observe(log: AuctionLog, rows: Rows, first_price: bool) -> tuple[NDArray[np.int64], Floats]:
    """The kind of evidence in each row, and its x. `first_price` is for logs that do not say."""
    price, bid, floor = (
        np.full(len(rows), np.nan) if column is None else column[rows]
        for column in (log.price_cpm, log.bid_cpm, log.floor_cpm)
    )
    won = np.zeros(len(rows), bool) if log.won is None else log.won[rows]
    if first_price and log.first_price is None:
        price[won & (price >= bid * (1 - 1e-6))] = np.nan
    seen = ~np.isnan(price)
    # A winner who pays the floor learns only that no rival bid more. A bid under the floor learns nothing.
    kinds = np.select(
        [(price == floor) & (floor > 0), seen, won & (bid > 0), ~won & (bid > 0) & ~(bid < floor)],
        [AT_MOST, EXACT, AT_MOST, ABOVE],
        SILENT,
    )
    return kinds, np.where(seen, price, bid)


@dataclass(frozen=True)
class PriceGrid:
    """Rising prices. Cell k holds the prices above knot k − 1, up to knot k; one more cell is the rest."""

    knots: Floats
    is_atom: NDArray[np.bool_]
    """Whether the knot is a price that many auctions share."""
    is_discrete: bool
    """Whether a few hundred prices make up the whole market, as when they are whole cents."""

    @classmethod
    def covering(cls, kinds: NDArray[np.int64], values: Floats) -> Self:
        """A grid that is fine wherever these observations are dense."""
        prices, repeats = np.unique(values[kinds == EXACT], return_counts=True)
        limits, limit_repeats = np.unique(values[(kinds == AT_MOST) | (kinds == ABOVE)], return_counts=True)
        # Prices seen once estimate the share of prices not yet seen (Good and Turing).
        is_discrete = 0 < len(prices) <= _KNOTS and (repeats == 1).sum() <= _UNSEEN_SHARE * repeats.sum()
        atoms = prices[repeats >= max(_ATOM_ROWS, _ATOM_SHARE * repeats.sum())]
        knots = np.unique(np.concatenate([_spread(prices, repeats), _spread(limits, limit_repeats), atoms]))
        if len(knots) > 1 and knots[0] == 0 and not is_discrete and 0 not in atoms:
            knots = knots[1:]
        return cls(knots, np.isin(knots, atoms), bool(is_discrete))

    def place(self, kinds: NDArray[np.int64], values: Floats) -> NDArray[np.int64]:
        """The knot of each observation, rounded so that what it says stays true: down only for "above"."""
        is_above = kinds == ABOVE
        at = np.searchsorted(self.knots, np.where(is_above, np.nextafter(values, np.inf), values))
        return np.asarray(np.clip(at - is_above, 0, len(self.knots) - 1))


def _spread(values: Floats, repeats: NDArray[np.int64]) -> Floats:
    if len(values) <= _KNOTS:
        return values
    return np.asarray(values[np.searchsorted(repeats.cumsum(), levels(_KNOTS) * repeats.sum())])


def levels(steps: int) -> Floats:
    """Shares from 0 to 1 that crowd at both ends, where a law bends most."""
    return np.asarray((1 - np.cos(np.linspace(0, np.pi, steps + 1))) / 2, dtype=np.float64)


@dataclass(frozen=True)
class Evidence:
    """Counts of observations: `counts[kind, knot]` for the first three kinds."""

    grid: PriceGrid
    counts: Floats

    @property
    def rows(self) -> float:
        return float(self.counts.sum())

    @property
    def wins(self) -> float:
        """The rows that bound the price from above. Without any, it could be anything."""
        return float(self.counts[:ABOVE].sum())

    @property
    def informed(self) -> NDArray[np.bool_]:
        """The knots at which the data say something of F."""
        return np.asarray(self.counts.any(axis=0))

    def log_likelihood(self, cdf: Floats) -> float:
        """Of a law with these values at the knots. A row that it rules out costs much, but not all."""
        return float(np.vdot(self.counts, np.log(chances(cdf))))


def likeliest_cdf(evidence: Evidence) -> Floats:
    """F at each knot, of whatever shape fits best. Between informed knots it stays level."""
    informed = evidence.informed
    masses = likeliest_masses(Observed(*np.pad(evidence.counts[:, informed], ((0, 0), (0, 1)))))
    return np.asarray(np.append(0.0, masses.cumsum().clip(0, 1))[informed.cumsum()])


def chances(cdf: Floats) -> Floats:
    """The probability of each kind of observation at each knot."""
    table = np.array([cdf, cdf, 1 - cdf])
    table[EXACT, 1:] -= cdf[:-1]
    return np.maximum(table, 0) + _LEAST_CHANCE
