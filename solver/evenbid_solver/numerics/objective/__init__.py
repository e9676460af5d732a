"""Nonlinear objectives (section 3.3.3), which keep the count of wins in the state."""

from evenbid_solver.numerics.objective.size import check_size, linear_campaign
from evenbid_solver.numerics.objective.solve import solve_objective

__all__ = ["check_size", "linear_campaign", "solve_objective"]
