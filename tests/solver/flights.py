"""Campaigns for the tests of simulation, objectives and forecasts."""

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.schedule import Schedule

MONDAY_S = 1_799_020_800
EXPONENTIAL = {"law": "exponential", "mean": 0.5}
TWO_RATES = [{"conversion_rate": 0.05, "share": 3}, {"conversion_rate": 0.4, "share": 1}]


def campaign_of(*sources, **keys):
    """The paper's market, with these changes to the campaign and to each source."""
    full = [
        {"id": f"s{index}", "rate": 2, "price": EXPONENTIAL, **source}
        for index, source in enumerate(sources or [{}])
    ]
    return Campaign.model_validate(
        {"id": "c", "budget": 0.01, "duration": 100, "max_bid": 10, "source": full, **keys}
    )


def flight_of(campaign):
    return Schedule(campaign, *campaign.flight(MONDAY_S))


def standard_error(samples):
    return samples.std(ddof=1) / len(samples) ** 0.5
