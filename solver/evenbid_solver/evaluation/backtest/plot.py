"""The picture of a backtest."""

from pathlib import Path

import numpy as np

from evenbid_solver.evaluation.backtest.scenario import Scenario
from evenbid_solver.evaluation.simulation.play import Purchases
from evenbid_solver.io.plotting import figure_file
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM

_POINTS = 500


def plot_backtest(path: Path, scenario: Scenario, purchases: dict[str, Purchases]) -> None:
    """Each policy's shortfall from hindsight over the log, and its spend over an average episode."""
    values = scenario.auctions.value
    rows = min(scenario.rules.episode_rows or len(values), len(values))
    whole = len(values) // rows * rows
    along_log, along_episode = (
        np.linspace(0, count - 1, _POINTS).astype(int) for count in (len(values), rows)
    )
    with figure_file(path, 10.0, 4.0) as figure:
        shortfall, pacing = figure.subplots(1, 2)
        for name, bought in purchases.items():
            won, paid_cpm = bought.won, bought.won * bought.paid_cpm
            width, style = 2.4 if name == "evenbid" else 1.2, "--" if name == "hindsight" else "-"
            behind = np.cumsum((purchases["hindsight"].won - won) * values)
            shortfall.plot(along_log + 1, behind[along_log], style, linewidth=width, label=name)
            spent = paid_cpm[:whole].reshape(-1, rows).mean(axis=0).cumsum() / IMPRESSIONS_PER_CPM
            pacing.plot(
                along_episode + 1, 100 * spent[along_episode] / scenario.rules.budget, style, linewidth=width
            )
        shortfall.set(title="Value behind hindsight (lower is better)", xlabel="auctions in the log")
        pacing.set(title="Budget spent, mean over episodes", xlabel="auctions in the episode", ylabel="%")
        shortfall.legend()
