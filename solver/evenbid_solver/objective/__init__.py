"""Nonlinear objectives (section 3.3.3), which keep the count of wins in the state."""

from evenbid_solver.objective.policy import ObjectivePolicy
from evenbid_solver.objective.size import check_size, linear_campaign
from evenbid_solver.objective.solve import solve_objective

__all__ = ["ObjectivePolicy", "check_size", "linear_campaign", "solve_objective"]
