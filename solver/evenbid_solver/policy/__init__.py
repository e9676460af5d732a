"""Bidding policies. The service, the simulator and the backtest all bid through these.

A policy keeps a little state between bids: ask it once for each auction, from one thread.
"""

from evenbid_solver.policy.base import Bid, Policy, Position
from evenbid_solver.policy.opening import feedback_policy, fluid_policy, open_policy, solve_policy

__all__ = ["Bid", "Policy", "Position", "feedback_policy", "fluid_policy", "open_policy", "solve_policy"]
