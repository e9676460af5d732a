"""Which policy a campaign gets, from files or from memory."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import Market, flight_auctions
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.numerics.surface import Surface
from evenbid_solver.policy.base import Policy
from evenbid_solver.policy.caps import CappedPolicy
from evenbid_solver.policy.feedback import FeedbackPolicy
from evenbid_solver.policy.fluid import FluidPolicy
from evenbid_solver.policy.objective import ObjectivePolicy
from evenbid_solver.policy.table import TablePolicy
from evenbid_solver.tables import files
from evenbid_solver.tables.keys import FLUID, fingerprint, has_table, table_extent, tables_folder
from evenbid_solver.tables.publishing import bidding_model, entry, fluid_arrays, table_arrays

_MOST_RECENT_FLUIDS = 64
_recent_fluids: dict[str, Mapping[str, Floats]] = {}


def open_policy(campaign: Campaign, state_dir: Path | None) -> Policy:
    """The campaign's policy from published files. It never solves: the fluid formula stands in."""
    if campaign.uses_feedback:
        return feedback_policy(campaign)
    fluid, table = open_files(campaign, state_dir)
    return assemble(campaign, fluid, table.arrays if table else None, table.details if table else None)


def solve_policy(campaign: Campaign, *, quick: bool = False) -> Policy:
    """The campaign's policy, solved in memory. `quick` takes a coarse grid, for a passing model."""
    if campaign.uses_feedback:
        return feedback_policy(campaign)
    fluid = fluid_arrays(campaign)
    if not has_table(campaign, fluid):
        return assemble(campaign, fluid)
    if not quick or campaign.objective.kind != "value":
        return assemble(campaign, fluid, *table_arrays(campaign, fluid))
    from evenbid_solver.numerics.hjb.solve import sketch_surface

    top_cpm = min(campaign.budget * IMPRESSIONS_PER_CPM, float(fluid["bound"][0]))
    surface = sketch_surface(
        Market(campaign), 1.05 * min(flight_auctions(campaign), 4 * entry(campaign, top_cpm)[0]) + 1, top_cpm
    )
    return assemble(campaign, fluid, surface._asdict())


def fluid_policy(campaign: Campaign) -> Policy:
    """The fluid formula alone, within the campaign's cost caps."""
    return _capped(campaign, FluidPolicy(bidding_model(campaign), fluid_arrays(campaign)))


def feedback_policy(campaign: Campaign) -> Policy:
    """Feedback pacing, within the campaign's cost caps. It uses no price law, even if there is one."""
    return _capped(campaign.model_copy(update={"policy": "feedback"}), FeedbackPolicy(campaign))


def open_files(
    campaign: Campaign, state_dir: Path | None
) -> tuple[Mapping[str, Floats], files.Stored | None]:
    """The fluid arrays, made now if need be, and the table if a sound one is published."""
    model = fingerprint(campaign)
    if state_dir is None:
        return _unpublished_fluid(campaign, model), None
    folder = tables_folder(state_dir) / model
    stored = files.read_if_sound(folder, FLUID)
    fluid = stored.arrays if stored else _unpublished_fluid(campaign, model)
    if not has_table(campaign, fluid):
        return fluid, None
    return fluid, files.read_if_sound(folder, table_extent(campaign, fluid)[0])


def assemble(
    campaign: Campaign,
    fluid: Mapping[str, Floats],
    table: Mapping[str, Floats] | None = None,
    details: Mapping[str, Any] | None = None,
) -> Policy:
    formula = FluidPolicy(bidding_model(campaign), fluid)
    policy: Policy = formula
    if campaign.objective.kind != "value":
        policy = ObjectivePolicy(campaign, formula, details, table["log_costs"] if table else None)
    elif table:
        policy = TablePolicy(campaign, formula, Surface(**table))
    policy.table_missing = table is None and has_table(campaign, fluid)
    return _capped(campaign, policy)


def _unpublished_fluid(campaign: Campaign, model: str) -> Mapping[str, Floats]:
    """A worker may open many campaigns of one model before any file is there."""
    fluid = _recent_fluids.get(model)
    if fluid is None:
        if len(_recent_fluids) >= _MOST_RECENT_FLUIDS:
            _recent_fluids.clear()
        fluid = _recent_fluids[model] = fluid_arrays(campaign)
    return fluid


def _capped(campaign: Campaign, policy: Policy) -> Policy:
    return CappedPolicy(campaign, policy) if campaign.max_cpm or campaign.max_cpa else policy
