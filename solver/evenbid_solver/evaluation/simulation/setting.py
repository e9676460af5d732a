"""A campaign made ready for a simulation or a forecast."""

from pathlib import Path

from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.numerics.objective import linear_campaign
from evenbid_solver.policy import Policy, Position, open_policy, solve_policy

_MARKET_KEYS = (
    "rate",
    "price",
    "auction",
    "floor",
    "floors",
    "soft_floor",
    "conversion_rate",
    "conversion_rates",
)


def has_law(campaign: Campaign) -> bool:
    return all(source.price for source in campaign.sources)


def opening(campaign: Campaign, schedule: Schedule) -> Position:
    """The position at the start of the flight."""
    budget_left = campaign.budget
    if campaign.daily_cap:
        first_s = next((day.start_s for day in schedule.days() if day.traffic_s), schedule.start_s)
        budget_left = schedule.paced_budget_left(first_s, campaign.budget, campaign.daily_cap)
    return Position(schedule.flight_s, budget_left, schedule.flight_s, campaign.budget)


def as_linear(campaign: Campaign) -> Campaign:
    return campaign if campaign.objective.kind == "value" else linear_campaign(campaign)


def ready_policy(campaign: Campaign, state_dir: Path | None, *, quick: bool = False) -> Policy:
    """The policy that the service would use: from its files if they are there, or else solved in memory."""
    policy = open_policy(campaign, state_dir)
    return solve_policy(campaign, quick=quick) if policy.table_missing else policy


def in_market(campaign: Campaign, other: Campaign) -> tuple[Campaign, Campaign]:
    """`campaign`, and the same with the rates, prices and rules of the other's sources.

    Sources pair by id, or as the only ones. A lone source with no law is repeated for each of the other's.
    """
    ours, theirs = campaign.sources, {source.id: source for source in other.sources}
    if len(ours) == 1 and len(theirs) == 1:
        theirs = {ours[0].id: other.sources[0]}
    elif len(ours) == 1 and not has_law(campaign):
        ours = tuple(ours[0].model_copy(update={"id": id_}) for id_ in theirs)
    true_sources = []
    for source in ours:
        if source.id not in theirs or not theirs[source.id].price:
            raise EvenbidError(f"the market has no source {source.id!r} with a rate and price; give it one")
        true_sources.append(
            source.model_copy(update={key: getattr(theirs[source.id], key) for key in _MARKET_KEYS})
        )
    believed = campaign.model_copy(update={"sources": ours})
    return believed, campaign.model_copy(update={"sources": tuple(true_sources)})
