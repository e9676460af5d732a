"""A policy that is accurate at one state, which may lie outside the campaign's flight and budget."""

from pathlib import Path

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.market import Market, flight_auctions, total_rate
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.numerics.surface import AIMED_ERROR, Surface
from evenbid_solver.policy.base import Policy, Position
from evenbid_solver.policy.opening import assemble, open_files, open_policy
from evenbid_solver.tables.publishing import MOST_AUCTIONS


def policy_at(campaign: Campaign, state_dir: Path, position: Position) -> tuple[Policy, float | None]:
    """The policy, and the estimated error of its value if a table gives that.

    It is the published table, unless a table solved in memory for this state would reach further or be finer.
    """
    if campaign.uses_feedback or campaign.objective.kind != "value":
        return open_policy(campaign, state_dir), None
    fluid, table = open_files(campaign, state_dir)
    if table is None:
        return assemble(campaign, fluid), None
    surface = Surface(**table.arrays)
    auctions, budget_cpm = (
        position.time_left_s * total_rate(campaign),
        position.budget_left * IMPRESSIONS_PER_CPM,
    )
    if not surface.limits[0] <= budget_cpm <= fluid["bound"][0] or auctions > MOST_AUCTIONS:
        return assemble(campaign, fluid, table.arrays), None
    if not auctions or (not budget_cpm and not campaign.overspend_penalty):
        return assemble(campaign, fluid, table.arrays), 0.0

    is_inside = auctions < surface.auctions[-1] and budget_cpm < surface.budgets[-1]
    is_refined = position.budget_left == campaign.budget and auctions == flight_auctions(campaign)
    if not is_inside or (surface.error(auctions, budget_cpm) > AIMED_ERROR and not is_refined):
        from evenbid_solver.numerics.hjb.solve import solve_surface

        top_cpm = max(budget_cpm, -surface.limits[0] / 10)
        own = solve_surface(Market(campaign), 1.01 * auctions, top_cpm, (auctions, budget_cpm))
        if not is_inside or own.error(auctions, budget_cpm) < surface.error(auctions, budget_cpm):
            surface = own
    return assemble(campaign, fluid, surface._asdict()), surface.error(auctions, budget_cpm)
