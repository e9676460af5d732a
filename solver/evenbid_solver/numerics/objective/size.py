"""How large a campaign with a nonlinear objective is, and the linear one that stands in for it."""

import math

import numpy as np

from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.campaign import Campaign, Objective
from evenbid_solver.model.market import Market, flight_auctions
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.numerics.fluid import spend_curve

MAX_AUCTIONS = 2000
MAX_COUNT = 150


def linear_campaign(campaign: Campaign, of: str | None = None) -> Campaign:
    """The campaign that maximises the mean number of what the objective counts."""
    conversions = float((of or campaign.objective.of) == "conversions")
    values = {"impression_value": 1 - conversions, "conversion_value": conversions}
    sources = tuple(source.model_copy(update=values) for source in campaign.sources)
    return campaign.model_copy(update={"objective": Objective(), "sources": sources})


def fluid_count(campaign: Campaign, of: str | None = None) -> float:
    """How many impressions or conversions the budget buys in the fluid limit."""
    auctions = flight_auctions(campaign)
    if not auctions:
        return 0.0
    _, values, spends, _ = spend_curve(Market(linear_campaign(campaign, of)))
    return auctions * float(np.interp(campaign.budget * IMPRESSIONS_PER_CPM / auctions, spends, values))


def check_size(campaign: Campaign) -> None:
    """Refuse an objective whose three-dimensional state would be too large to solve."""
    objective, auctions = campaign.objective, flight_auctions(campaign)
    if objective.kind == "value":
        return
    if round(auctions) > MAX_AUCTIONS:
        excess = f"{MAX_AUCTIONS:,} auctions, and the flight has {auctions:,.0f}"
    elif (count := objective.goal or math.floor(fluid_count(campaign))) > MAX_COUNT:
        excess = (
            f"{MAX_COUNT} {objective.of}, and the {'goal is' if objective.goal else 'budget buys'} {count:,}"
        )
    else:
        return
    weights = (
        "impression_value = 1"
        if objective.of == "impressions"
        else "impression_value = 0 and conversion_value = 1"
    )
    raise EvenbidError(
        f'campaign {campaign.id!r}: the objective "{objective.kind}" is solved for up to {excess}; use the '
        f'linear objective, kind = "value", with {weights} on each source, which buys the most {objective.of}'
    )
