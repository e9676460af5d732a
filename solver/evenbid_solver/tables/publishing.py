"""Solve a campaign's tables unless sound ones cover it, and remove those that no campaign needs."""

import shutil
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import Market, flight_auctions
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.numerics.fluid import tabulate
from evenbid_solver.numerics.surface import WARNED_ERROR, Surface
from evenbid_solver.tables import files
from evenbid_solver.tables.keys import FLUID, fingerprint, has_table, table_extent, tables_folder

MOST_AUCTIONS = 1e13
_ROOM_TO_EXTEND = 8
"""A table lasts until the flight's auctions have grown by this factor."""


@dataclass
class SolveReport:
    """What `publish` found or did for one campaign."""

    campaign: str
    policy: str
    """What will bid: table, objective, fluid or feedback."""
    solved: bool = False
    """False if sound files were already there."""
    seconds: float = 0.0
    file: Path | None = None
    size_bytes: int = 0
    estimated_error: float | None = None
    """Of the table's value, relative, near the state in which the campaign enters it."""
    warnings: list[str] = field(default_factory=list)


def bidding_model(campaign: Campaign) -> Campaign:
    """The campaign whose fluid limit answers: itself, or the linear stand-in for its objective."""
    if campaign.objective.kind == "value":
        return campaign
    from evenbid_solver.numerics.objective import linear_campaign

    return linear_campaign(campaign)


def fluid_arrays(campaign: Campaign) -> dict[str, Floats]:
    model = bidding_model(campaign)
    return tabulate(model, Market(model))


def entry(campaign: Campaign, top_cpm: float) -> tuple[float, float]:
    """The n and S at which a campaign that spends evenly first bids from its table."""
    budget_cpm = campaign.budget * IMPRESSIONS_PER_CPM
    return flight_auctions(campaign) * min(top_cpm / budget_cpm, 1), min(budget_cpm, top_cpm)


def table_arrays(campaign: Campaign, fluid: Mapping[str, Floats]) -> tuple[dict[str, Floats], dict[str, Any]]:
    """Solve: the table's arrays, and the details for its manifest."""
    # Imported here so that a serving process, which never solves, does not load scipy.linalg.
    if campaign.objective.kind != "value":
        from evenbid_solver.numerics.objective import solve_objective

        axes, log_costs = solve_objective(campaign)
        return {"log_costs": log_costs}, axes  # type: ignore[dict-item]
    from evenbid_solver.numerics.hjb.solve import solve_surface

    _, top_cpm = table_extent(campaign, fluid)
    auctions = min(max(entry(campaign, top_cpm)[0], 1e-9), MOST_AUCTIONS)
    surface = solve_surface(Market(campaign), auctions * _ROOM_TO_EXTEND, top_cpm, entry(campaign, top_cpm))
    return surface._asdict(), {
        "auctions": float(surface.auctions[-1]),
        "budget": top_cpm / IMPRESSIONS_PER_CPM,
    }


def covers(table: files.Stored, campaign: Campaign) -> bool:
    if campaign.objective.kind != "value":
        return True
    auctions, _ = entry(campaign, table.details["budget"] * IMPRESSIONS_PER_CPM)
    return bool(table.details["auctions"] >= min(auctions, MOST_AUCTIONS))


def is_published(campaign: Campaign, state_dir: Path) -> bool:
    """Whether `publish` has nothing to do."""
    if campaign.uses_feedback:
        return True
    folder = tables_folder(state_dir) / fingerprint(campaign)
    fluid = files.read_if_sound(folder, FLUID)
    if fluid is None or not has_table(campaign, fluid.arrays):
        return fluid is not None
    table = files.read_if_sound(folder, table_extent(campaign, fluid.arrays)[0])
    return table is not None and covers(table, campaign)


def publish(campaign: Campaign, state_dir: Path, *, fluid_only: bool = False) -> SolveReport:
    """Make sure that sound files cover the campaign. `fluid_only` leaves out the slow part, the table."""
    if campaign.uses_feedback:
        return SolveReport(campaign.id, "feedback")
    began_s = time.monotonic()
    report = SolveReport(campaign.id, "fluid")
    folder = tables_folder(state_dir) / fingerprint(campaign)
    stored = _read(folder, FLUID, report)
    fluid = stored.arrays if stored else fluid_arrays(campaign)
    if not stored:
        files.write(folder, FLUID, fluid, {})
        report.solved = True
    if not fluid["curve"][1, -1]:
        report.warnings.append("it can win nothing of value: check its rates, values, floors and max_bid")
    if not fluid_only and has_table(campaign, fluid):
        _publish_table(campaign, folder, fluid, report)
    report.seconds = time.monotonic() - began_s
    return report


def _publish_table(
    campaign: Campaign, folder: Path, fluid: Mapping[str, Floats], report: SolveReport
) -> None:
    name, top_cpm = table_extent(campaign, fluid)
    table = _read(folder, name, report)
    if table and covers(table, campaign):
        arrays, details = table.arrays, table.details
        report.file, report.size_bytes = table.path, table.size_bytes
    else:
        arrays, details = table_arrays(campaign, fluid)
        report.file, report.size_bytes = files.write(folder, name, arrays, details)
        report.solved = True
    if campaign.objective.kind != "value":
        report.policy, report.estimated_error = "objective", details["error"]
        if details["error"] > WARNED_ERROR:
            report.warnings.append(
                f"the objective's value may be off by {details['error']:.2%}, which is above "
                f"{WARNED_ERROR:.1%}; `evenbid simulate` measures what its bids achieve"
            )
        return
    report.policy = "table"
    report.estimated_error = error = Surface(**arrays).error(*entry(campaign, top_cpm))
    if error > WARNED_ERROR:
        report.warnings.append(inaccuracy_warning(error))


def inaccuracy_warning(error: float) -> str:
    return (
        f"the table's value may be off by {error:.2%}, which is above {WARNED_ERROR:.1%}; "
        "rounder prices and floors, fewer of them, or a lower max_bid allow a finer grid"
    )


def _read(folder: Path, name: str, report: SolveReport) -> files.Stored | None:
    try:
        return files.read(folder, name)
    except files.UnsoundError as fault:
        report.warnings.append(f"{folder / name}.json {fault}, so it was made again")
        return None


def prune(state_dir: Path, keep: Iterable[Campaign]) -> None:
    """Remove the tables of every model but those of `keep`. A worker that has one mapped keeps it."""
    wanted = {fingerprint(campaign) for campaign in keep if not campaign.uses_feedback}
    with files.locked(tables_folder(state_dir)):
        for folder in tables_folder(state_dir).iterdir():
            if folder.is_dir() and folder.name not in wanted:
                shutil.rmtree(folder, ignore_errors=True)
