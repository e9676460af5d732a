"""evenbid's offline half: campaign models, the solver, and the policies that bid.

The names in `__all__` are public; every submodule is private. docs/library.md describes them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from evenbid_solver.errors import EvenbidError
    from evenbid_solver.io.config import load_config
    from evenbid_solver.model.campaign import Campaign, Config
    from evenbid_solver.numerics.discrete import (
        DiscreteSolution,
        GeneralDiscreteSolution,
        solve_discrete,
        solve_discrete_general,
    )
    from evenbid_solver.policy import Bid, Policy, Position, fluid_policy, open_policy, solve_policy

__all__ = [
    "Bid",
    "Campaign",
    "Config",
    "DiscreteSolution",
    "EvenbidError",
    "GeneralDiscreteSolution",
    "Policy",
    "Position",
    "fluid_policy",
    "load_config",
    "open_policy",
    "solve_discrete",
    "solve_discrete_general",
    "solve_policy",
]


def __getattr__(name: str) -> object:
    """Import on first use, so that the command line starts without numpy and pydantic."""
    if name in __all__:
        for module in ("errors", "model.campaign", "io.config", "policy", "numerics.discrete"):
            if found := getattr(import_module(f"{__name__}.{module}"), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
