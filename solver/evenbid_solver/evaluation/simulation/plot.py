"""The picture of a comparison."""

from pathlib import Path

import numpy as np

from evenbid_solver.evaluation.simulation.compare import PolicyComparison, estimate
from evenbid_solver.evaluation.simulation.paths import SPENT
from evenbid_solver.io.plotting import COLOURS, figure_file, literal
from evenbid_solver.wording import time_unit


def plot_comparison(comparison: PolicyComparison, score_name: str, currency: str, path: Path) -> None:
    campaign, schedule = comparison.campaign, comparison.schedule
    unit, unit_s = time_unit(schedule.end_s - schedule.start_s)
    first_name, first = next(iter(comparison.paths.items()))
    time = (first.time_s - schedule.start_s) / unit_s
    even = comparison.even_spend(first.time_s)
    with figure_file(path, 12, 3.8) as figure:
        spend, lead, scores = figure.subplots(1, 3)
        for row, ((name, paths), colour) in enumerate(zip(comparison.paths.items(), COLOURS, strict=False)):
            spent = paths.so_far[SPENT]
            ahead = 100 * (spent - even) / campaign.budget
            spend.plot(time, spent.mean(axis=0), color=colour, label=name)
            lead.plot(time, ahead.mean(axis=0), color=colour)
            lead.fill_between(time, *np.quantile(ahead, [0.05, 0.95], axis=0), color=colour, alpha=0.1, lw=0)
            gap = estimate(paths.scores(campaign) - first.scores(campaign))
            scores.errorbar(gap.mean, row, xerr=gap.high - gap.mean, color=colour, marker="o", capsize=3)
        spend.plot(time, even, "k:", label="even with traffic")
        spend.set(title="Mean spend", xlabel=unit, ylabel=currency)
        spend.legend()
        lead.set(title="Ahead of even: mean, and nine runs in ten", xlabel=unit, ylabel="% of the budget")
        scores.axvline(0, color="k", linestyle=":")
        scores.set_yticks(range(len(comparison.paths)), list(comparison.paths))
        scores.invert_yaxis()
        scores.set(title=f"Against {first_name}, with 95% intervals", xlabel=f"difference in {score_name}")
        figure.suptitle(literal(campaign.id))
