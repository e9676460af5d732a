"""The figures of section 2.4 of arXiv:1511.08409, for any campaign."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evenbid_solver.evaluation.simulation.auctions import AuctionGenerator, WallClock
from evenbid_solver.evaluation.simulation.paths import IMPRESSIONS, SPENT
from evenbid_solver.evaluation.simulation.play import play
from evenbid_solver.evaluation.simulation.tau_leaping import leap
from evenbid_solver.io.plotting import COLOURS, figure_file, literal
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import total_rate
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import Policy, Position
from evenbid_solver.wording import time_unit

_VALUE_NAMES = {"value": "expected value", "least_cost": "expected 1/I", "reach_goal": "chance of the goal"}
_ZOOMS = (1, 10, 100)
_MOST_SOURCES = 6
_EXACT_UP_TO = 1_000_000


class Surfaces(NamedTuple):
    """A policy with nothing yet won. Tables are by time and then budget, and NaN is no answer."""

    time_left_s: Floats
    budget_left: Floats
    values: Floats
    bids_cpm: Floats
    """One table for each source."""


class SamplePath(NamedTuple):
    """One run: spend and impressions, which hold from each instant to the next."""

    time_s: Floats
    spent: Floats
    impressions: Floats


def surfaces(policy: Policy, campaign: Campaign, flight_s: float, points: int = 80) -> Surfaces:
    # Closer where the surfaces bend most.
    shares = np.linspace(0.06, 1, points) ** 2
    time_left_s, budget_left = flight_s * shares[::-1], campaign.budget * shares
    values = np.full((len(shares), len(shares)), np.nan)
    bids_cpm = np.full((min(len(campaign.sources), _MOST_SOURCES), *values.shape), np.nan)
    for row, column in np.ndindex(values.shape):
        position = Position(float(time_left_s[row]), float(budget_left[column]), flight_s)
        value = policy.expected_value(position)
        values[row, column] = np.nan if value is None else value
        for source, table in enumerate(bids_cpm):
            table[row, column] = policy.bid(position, source).price_cpm or np.nan
    return Surfaces(time_left_s, budget_left, values, bids_cpm)


def sample_path(policy: Policy, campaign: Campaign, schedule: Schedule, seed: int) -> SamplePath:
    """Win by win, or for a long flight in steps, which are made short where the closer views look."""
    if total_rate(campaign) * schedule.flight_s > _EXACT_UP_TO:
        views_s = np.unique([np.linspace(*view, 301) for view in _views_s(schedule)])
        paths = leap([policy], campaign, schedule, seed, marks=views_s)
        return SamplePath(paths.time_s, paths.so_far[SPENT, 0], paths.so_far[IMPRESSIONS, 0])
    auctions = AuctionGenerator(campaign).whole_flight(schedule, np.random.default_rng([seed, 0]))
    purchases = play(policy, campaign, schedule, auctions)
    won = purchases.won > 0
    spent = np.append(0, purchases.paid_cpm[won].cumsum() / IMPRESSIONS_PER_CPM)
    return SamplePath(
        np.append(schedule.start_s, auctions.time_s[won]), spent, np.arange(len(spent), dtype=float)
    )


def _views_s(schedule: Schedule) -> list[tuple[float, float]]:
    """The flight, and a tenth and a hundredth of it round the middle of its traffic."""
    length_s = schedule.end_s - schedule.start_s
    middle_s = float(WallClock(schedule).instants_s(np.array([schedule.flight_s / 2]))[0])
    firsts_s = [
        min(max(middle_s - length_s / zoom / 2, schedule.start_s), schedule.end_s - length_s / zoom)
        for zoom in _ZOOMS
    ]
    return [(first_s, first_s + length_s / zoom) for first_s, zoom in zip(firsts_s, _ZOOMS, strict=True)]


def draw_figures(
    policy: Policy, campaign: Campaign, schedule: Schedule, seed: int, currency: str, paths: dict[str, Path]
) -> Iterator[Path]:
    """Write `paths["value"]`, `paths["bid"]` and `paths["paths"]`, and yield each when it is written."""
    solved = surfaces(policy, campaign, schedule.flight_s)
    name = literal(campaign.id)
    value_name = _VALUE_NAMES[campaign.objective.kind]
    _draw_surfaces(
        solved, {f"{name}: {value_name}": solved.values}, value_name, schedule, currency, paths["value"]
    )
    yield paths["value"]
    titles = [f"{name}: bid on {literal(source.id)}" for source in campaign.sources]
    log_bids = dict(zip(titles, np.log10(solved.bids_cpm), strict=False))
    _draw_surfaces(solved, log_bids, "log₁₀ of the bid in CPM", schedule, currency, paths["bid"])
    yield paths["bid"]
    _draw_paths(sample_path(policy, campaign, schedule, seed), campaign, schedule, currency, paths["paths"])
    yield paths["paths"]


def _draw_surfaces(
    solved: Surfaces, tables: dict[str, Floats], label: str, schedule: Schedule, currency: str, path: Path
) -> None:
    unit, unit_s = time_unit(schedule.flight_s)
    is_flat = schedule.flight_s == schedule.end_s - schedule.start_s and len(list(schedule.spans())) == 1
    time, budget = np.meshgrid(
        (schedule.flight_s - solved.time_left_s) / unit_s, solved.budget_left, indexing="ij"
    )
    columns = min(len(tables), 3)
    rows = -(-len(tables) // columns)
    with figure_file(path, 5.2 * columns, 4.3 * rows) as figure:
        for index, (title, table) in enumerate(tables.items()):
            axes = figure.add_subplot(rows, columns, index + 1, projection="3d")
            if np.isfinite(table).any():
                axes.plot_surface(
                    time, budget, table, cmap="viridis", rstride=1, cstride=1, lw=0, antialiased=False
                )
            else:
                title += " (none)"
            axes.set(title=title, ylabel=f"budget left, {currency}")
            axes.set_zlabel(label, labelpad=12)
            axes.set_xlabel(f"time, {unit}" if is_flat else f"traffic time, {unit}")
            axes.view_init(elev=24, azim=-50 if label in _VALUE_NAMES.values() else -130)
            axes.set_box_aspect(None, zoom=0.88)


def _draw_paths(run: SamplePath, campaign: Campaign, schedule: Schedule, currency: str, path: Path) -> None:
    unit, unit_s = time_unit(schedule.end_s - schedule.start_s)
    with figure_file(path, 8.4, 6.6) as figure:
        rows = figure.subplots(len(_ZOOMS), 2)
        for (cash, inventory), (first_s, last_s) in zip(rows, _views_s(schedule), strict=True):
            inside_s = run.time_s[(first_s < run.time_s) & (run.time_s < last_s)]
            time_s = np.concatenate([[first_s], inside_s[:: len(inside_s) // 5000 + 1], [last_s]])
            held = np.maximum(run.time_s.searchsorted(time_s, side="right") - 1, 0)
            time = (time_s - schedule.start_s) / unit_s
            cash.step(time, campaign.budget - run.spent[held], where="post")
            inventory.step(time, run.impressions[held], where="post", color=COLOURS[1])
            cash.set_ylabel(currency)
        rows[0, 0].set_title("Cash left")
        rows[0, 1].set_title("Impressions won")
        for axes in rows[-1]:
            axes.set_xlabel(f"time, {unit}")
        figure.suptitle(f"{literal(campaign.id)}: one flight, a tenth of it, and a hundredth")
