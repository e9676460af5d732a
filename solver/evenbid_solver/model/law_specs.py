"""Price laws as the configuration states them. All prices are CPM."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from evenbid_solver.model.fields import Model, NonNegative, Positive, Probability


class Exponential(Model):
    """The paper's example."""

    law: Literal["exponential"] = "exponential"
    mean: Positive


class Lognormal(Model):
    """log(price) is normal, with standard deviation `sigma`."""

    law: Literal["lognormal"] = "lognormal"
    median: Positive
    sigma: Annotated[float, Field(gt=0, le=10)]


class Pareto(Model):
    """P(price > x) = (scale / x) ** shape, from `scale` up."""

    law: Literal["pareto"] = "pareto"
    scale: Positive
    shape: Positive


class Uniform(Model):
    """Every price from `low` to `high` is as likely. Equal ends make one atom."""

    law: Literal["uniform"] = "uniform"
    low: NonNegative
    high: Positive

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.high < self.low:
            raise ValueError("high is below low; swap them")
        return self


class Histogram(Model):
    """Atoms at `prices`, weighted by `counts`. The loader fills both from `file`."""

    law: Literal["histogram"] = "histogram"
    prices: Annotated[tuple[NonNegative, ...], Field(min_length=1)]
    counts: tuple[NonNegative, ...]

    @model_validator(mode="after")
    def _paired(self) -> Self:
        if len(self.prices) != len(self.counts):
            raise ValueError("prices and counts differ in length; give one count for each price")
        if not any(self.counts):
            raise ValueError("every count is 0; give at least one price a count")
        return self


class Cdf(Model):
    """P(price ≤ prices[i]) = probabilities[i], linear in between.

    A repeated price is an atom, and so is the first price if its probability is above 0.
    """

    law: Literal["cdf"] = "cdf"
    prices: Annotated[tuple[NonNegative, ...], Field(min_length=1)]
    probabilities: tuple[Probability, ...]

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if len(self.prices) != len(self.probabilities):
            raise ValueError("prices and probabilities differ in length; give one probability for each price")
        if any(b < a for column in (self.prices, self.probabilities) for a, b in pairwise(column)):
            raise ValueError("prices and probabilities must not fall; sort them")
        if abs(self.probabilities[-1] - 1) > 1e-6:
            raise ValueError("the last probability must be 1; add a last price that no auction exceeds")
        return self


LawSpec = Annotated[Exponential | Lognormal | Pareto | Uniform | Histogram | Cdf, Field(discriminator="law")]
