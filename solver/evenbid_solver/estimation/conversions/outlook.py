"""What has been learned of a campaign's conversions, and the campaign as that corrects it."""

from dataclasses import dataclass, field
from typing import TypeVar

from evenbid_solver.model.campaign import Campaign, Source

C = TypeVar("C", bound=Campaign)


@dataclass(frozen=True)
class ConversionOutlook:
    """`seen` are the conversions learned from, and `to_come` those still expected of the wins so far."""

    seen: int = 0
    stated: float = 0.0
    """What the wins so far should bring in all, by their stated rates."""
    to_come: float = 0.0
    median_delay_s: float | None = None
    factors: dict[str, float] = field(default_factory=dict)
    """By source id: its true rate over its stated one, where that is not 1."""


def with_factors(campaign: C, factors: dict[str, float]) -> C:
    """The campaign with its stated conversion rates corrected."""

    def corrected(source: Source) -> Source:
        factor = factors.get(source.id, 1.0)
        bands = tuple(
            band.model_copy(update={"conversion_rate": min(band.conversion_rate * factor, 1.0)})
            for band in source.conversion_rates
        )
        rate = min(source.conversion_rate * factor, 1.0)
        return source.model_copy(update={"conversion_rate": rate, "conversion_rates": bands})

    if not factors:
        return campaign
    return campaign.model_copy(update={"sources": tuple(map(corrected, campaign.sources))})
