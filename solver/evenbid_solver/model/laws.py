"""Laws of the price to beat, in CPM.

The paper's F(b) = P(p ≤ b) and G(b) = E[p; p ≤ b] are the partial moments of order 0 and 1. A tie wins,
so both include an atom at b.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike, NDArray

from evenbid_solver.model import law_specs as specs

Floats = NDArray[np.float64]
_LARGEST = 1e100


class Law(ABC):
    """A price law. Every method takes and gives arrays."""

    atoms: Floats = np.empty(0)
    """The prices that have a probability of their own, rising."""
    corners: Floats = np.empty(0)
    """The prices at which F jumps or its slope does, rising."""
    is_discrete = False

    @abstractmethod
    def _moments(self, b: Floats) -> tuple[Floats, Floats, Floats]: ...

    @abstractmethod
    def quantile(self, probability: ArrayLike) -> Floats:
        """The least price b with F(b) ≥ `probability`."""

    def moments(self, bid_cpm: ArrayLike) -> tuple[Floats, Floats, Floats]:
        """E[pᵏ; p ≤ bid] for k = 0, 1 and 2."""
        return self._moments(np.minimum(np.asarray(bid_cpm, dtype=float), _LARGEST))

    def cdf(self, bid_cpm: ArrayLike) -> Floats:
        return self.moments(bid_cpm)[0]

    def partial_mean(self, bid_cpm: ArrayLike) -> Floats:
        return self.moments(bid_cpm)[1]

    @property
    def mean(self) -> float:
        return float(self.partial_mean(_LARGEST))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.quantile(rng.random(count))


class ExponentialLaw(Law):
    """F(b) = 1 − exp(−b / mean)."""

    def __init__(self, mean: float) -> None:
        self._mean = mean

    def _moments(self, b: Floats) -> tuple[Floats, Floats, Floats]:
        x = np.minimum(np.maximum(b / self._mean, 0), 800)
        chance, tail = -np.expm1(-x), np.exp(-x) * x
        half_square = tail * x / 2
        # The incomplete gamma function of order 3, by its series where the closed form would cancel.
        series = x * (1 / 3 + x * (1 / 12 + x * (1 / 60 + x * (1 / 360 + x * (1 / 2520 + x / 20160)))))
        third = np.where(x < 0.03, half_square * series, chance - tail - half_square)
        return chance, self._mean * (third + half_square), 2 * self._mean**2 * third

    def cdf(self, bid_cpm: ArrayLike) -> Floats:
        return np.asarray(-np.expm1(np.clip(bid_cpm, 0, _LARGEST) / -self._mean))

    def quantile(self, probability: ArrayLike) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(-self._mean * np.log1p(-np.asarray(probability, dtype=float)))


class LognormalLaw(Law):
    """log p is normal."""

    def __init__(self, median: float, sigma: float) -> None:
        # Imported here because scipy costs every command and worker a quarter of a second.
        from scipy.special import ndtr, ndtri

        self._median, self._sigma = median, sigma
        self._normal_cdf, self._normal_quantile = ndtr, ndtri

    def _moments(self, b: Floats) -> tuple[Floats, Floats, Floats]:
        median, sigma = self._median, self._sigma
        z = np.log(np.maximum(b / median, 1e-300)) / sigma
        return (
            self._normal_cdf(z),
            median * math.exp(sigma**2 / 2) * self._normal_cdf(z - sigma),
            median**2 * math.exp(2 * sigma**2) * self._normal_cdf(z - 2 * sigma),
        )

    def cdf(self, bid_cpm: ArrayLike) -> Floats:
        ratio = np.maximum(np.minimum(bid_cpm, _LARGEST) / self._median, 1e-300)
        return np.asarray(self._normal_cdf(np.log(ratio) / self._sigma))

    def quantile(self, probability: ArrayLike) -> Floats:
        z = self._normal_quantile(np.asarray(probability, dtype=float))
        return np.asarray(self._median * np.exp(self._sigma * z))


class ParetoLaw(Law):
    """P(p > b) = (scale / b) ** shape. Its mean is infinite for a shape of 1 or less."""

    def __init__(self, scale: float, shape: float) -> None:
        self._scale, self._shape = scale, shape
        self.corners = np.array([scale])

    def _moments(self, b: Floats) -> tuple[Floats, Floats, Floats]:
        log_ratio = np.log(np.maximum(b / self._scale, 1))

        def moment(order: int) -> Floats:
            power = order - self._shape
            growth = np.expm1(power * log_ratio) / power if power else log_ratio
            return np.asarray(self._shape * self._scale**order * growth)

        return moment(0), moment(1), moment(2)

    @property
    def mean(self) -> float:
        return self._scale * self._shape / (self._shape - 1) if self._shape > 1 else math.inf

    def quantile(self, probability: ArrayLike) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(self._scale * (1 - np.asarray(probability, dtype=float)) ** (-1 / self._shape))


class PiecewiseLaw(Law):
    """F is linear between given points, and a repeated price is an atom: uniform, histogram and cdf laws."""

    def __init__(self, prices: ArrayLike, probabilities: ArrayLike) -> None:
        price, chance = np.asarray(prices, dtype=float), np.asarray(probabilities, dtype=float)
        self._price = price = np.concatenate([price[:1], price])
        self._chance = np.concatenate([[0], chance / chance[-1]])
        low, high, mass = price[:-1], price[1:], np.diff(self._chance)
        is_atom = high == low
        self._density = np.append(np.where(is_atom, 0, mass / np.where(is_atom, 1, high - low)), 0)
        self._first = np.append(0, np.cumsum(mass * (low + high) / 2))
        self._second = np.append(0, np.cumsum(mass * (low * low + low * high + high * high) / 3))
        self.atoms = np.unique(low[is_atom & (mass > 0)])
        self.corners = np.unique([low[mass > 0], high[mass > 0]])
        self.is_discrete = not self._density.any()

    def _moments(self, b: Floats) -> tuple[Floats, Floats, Floats]:
        piece = np.maximum(self._price.searchsorted(b, side="right") - 1, 0)
        if self.is_discrete:
            return self._chance[piece], self._first[piece], self._second[piece]
        low = self._price[piece]
        mass = self._density[piece] * (b - low)
        return (
            self._chance[piece] + mass,
            self._first[piece] + mass * (low + b) / 2,
            self._second[piece] + mass * (low * low + low * b + b * b) / 3,
        )

    def quantile(self, probability: ArrayLike) -> Floats:
        level = np.clip(np.asarray(probability, dtype=float), 1e-300, 1)
        top = self._chance.searchsorted(level)
        share = (level - self._chance[top - 1]) / (self._chance[top] - self._chance[top - 1])
        return np.asarray(self._price[top - 1] + share * (self._price[top] - self._price[top - 1]))


def make_law(spec: specs.LawSpec) -> Law:
    match spec:
        case specs.Exponential():
            return ExponentialLaw(spec.mean)
        case specs.Lognormal():
            return LognormalLaw(spec.median, spec.sigma)
        case specs.Pareto():
            return ParetoLaw(spec.scale, spec.shape)
        case specs.Uniform():
            return PiecewiseLaw([spec.low, spec.high], [0, 1])
        case specs.Cdf():
            return PiecewiseLaw(spec.prices, spec.probabilities)
        case specs.Histogram():
            order = np.argsort(spec.prices)
            reached = np.append(0, np.cumsum(np.array(spec.counts)[order]))
            return PiecewiseLaw(np.repeat(np.array(spec.prices)[order], 2), np.repeat(reached, 2)[1:-1])
