"""Tables on disk: what they are filed under (`keys`), their format (`files`), and `publishing` them."""

from evenbid_solver.tables.publishing import SolveReport, prune, publish

__all__ = ["SolveReport", "prune", "publish"]
