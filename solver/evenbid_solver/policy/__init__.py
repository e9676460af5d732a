"""Bidding policies. The service, the simulator and the backtest all bid through these."""

from pathlib import Path

from evenbid_solver.campaign import Campaign
from evenbid_solver.fluid import tabulate
from evenbid_solver.market import Market
from evenbid_solver.policy.base import Bid, Policy, Position
from evenbid_solver.policy.feedback import FeedbackPolicy
from evenbid_solver.policy.fluid import FluidPolicy

__all__ = ["Bid", "Policy", "Position", "feedback_policy", "fluid_policy", "open_policy", "solve_policy"]


def feedback_policy(campaign: Campaign) -> Policy:
    return FeedbackPolicy(campaign)


def fluid_policy(campaign: Campaign) -> Policy:
    return FluidPolicy(campaign, tabulate(campaign, Market(campaign)))


def open_policy(campaign: Campaign, state_dir: Path | None) -> Policy:
    return feedback_policy(campaign) if campaign.uses_feedback else fluid_policy(campaign)


def solve_policy(campaign: Campaign, *, quick: bool = False) -> Policy:
    return open_policy(campaign, None)
