"""The picture of a backtest."""

from pathlib import Path

from evenbid_solver.evaluation.backtest.scores import Scores
from evenbid_solver.io.plotting import figure_file


def plot_backtest(path: Path, scores: Scores, budget: float) -> None:
    """Each policy's shortfall from hindsight over the log, and its spend over an average episode."""
    with figure_file(path, 10.0, 4.0) as figure:
        shortfall, pacing = figure.subplots(1, 2)
        for name in scores.by_policy():
            width, style = 2.4 if name == "evenbid" else 1.2, "--" if name == "hindsight" else "-"
            behind = scores.value_behind_hindsight(name)
            shortfall.plot(scores.along_log + 1, behind, style, linewidth=width, label=name)
            pacing.plot(
                scores.along_episode + 1, 100 * scores.mean_spent(name) / budget, style, linewidth=width
            )
        shortfall.set(title="Value behind hindsight (lower is better)", xlabel="auctions in the log")
        pacing.set(title="Budget spent, mean over episodes", xlabel="auctions in the episode", ylabel="%")
        shortfall.legend()
