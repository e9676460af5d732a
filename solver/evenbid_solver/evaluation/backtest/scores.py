"""What each policy bought, the hindsight bound, and how sure the differences are."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from evenbid_solver.evaluation.backtest.scenario import Scenario
from evenbid_solver.evaluation.simulation.baselines import hindsight as knapsack
from evenbid_solver.evaluation.simulation.play import Purchases
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM

_BATCHES = 20


def hindsight(scenario: Scenario) -> Purchases:
    """The fractional knapsack of each episode, paying just the price to beat. No policy can do better."""
    auctions = scenario.auctions
    rows = scenario.rules.episode_rows or len(auctions)
    episodes = (auctions[first : first + rows] for first in range(0, len(auctions), rows))
    won = np.concatenate(
        [knapsack(scenario.campaign, scenario.schedule, part, part.value).won for part in episodes]
    )
    return Purchases(won, np.where(won > 0, auctions.to_beat_cpm, 0.0))


def _share(values: Floats, bounds: Floats) -> tuple[float, float | None]:
    """Σ values / Σ bounds, and the half-width of its 95% interval from the batches' scatter about it."""
    if not bounds.sum():
        return 0.0, None
    share = float(values.sum() / bounds.sum())
    if len(values) < 2:
        return share, None
    error = (values - share * bounds).std(ddof=1) * np.sqrt(len(values)) / bounds.sum()
    return share, float(stdtrit(len(values) - 1, 0.975) * error)


def score(scenario: Scenario, purchases: dict[str, Purchases]) -> dict[str, dict[str, Any]]:
    """Totals by policy. Intervals come from runs of whole episodes, as neighbouring episodes are alike."""
    auctions = scenario.auctions
    starts = np.arange(0, len(auctions), scenario.rules.episode_rows or len(auctions))
    batches = np.unique(starts[np.arange(_BATCHES) * len(starts) // _BATCHES])
    values = {
        name: np.add.reduceat(bought.won * auctions.value, batches) for name, bought in purchases.items()
    }

    scores: dict[str, dict[str, Any]] = {}
    for name, bought in purchases.items():
        won = bought.won
        count = float if name == "hindsight" else round
        scores[name] = {
            "impressions": count(float(won.sum())),
            "clicks": count(float(won @ auctions.converts)),
            "expected_clicks": float(won @ auctions.convert_chance),
            "spent": round(float(won @ bought.paid_cpm) / IMPRESSIONS_PER_CPM, 9),
            "value": float(values[name].sum()),
        }
        keys = ("share_of_hindsight", "share_of_hindsight_margin")
        scores[name].update(zip(keys, _share(values[name], values["hindsight"]), strict=True))
        keys = ("evenbid_lead", "evenbid_lead_margin")
        scores[name].update(
            zip(keys, _share(values["evenbid"] - values[name], values["hindsight"]), strict=True)
        )
    return scores
