"""What each policy bought, the hindsight bound, and how sure the differences are."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from evenbid_solver.backtest.replay import Outcomes
from evenbid_solver.backtest.scenario import Scenario
from evenbid_solver.money import IMPRESSIONS_PER_CPM
from evenbid_solver.simulation.auctions import Floats

_BATCHES = 20


class Purchases(NamedTuple):
    """For each auction, the share of it that was won (only hindsight wins fractions), and its cost."""

    won: Floats
    paid_cpm: Floats

    @classmethod
    def of(cls, outcomes: Outcomes) -> "Purchases":
        return cls(np.isfinite(outcomes.paid_cpm).astype(float), np.nan_to_num(outcomes.paid_cpm))


def hindsight(scenario: Scenario) -> Purchases:
    """The fractional knapsack of each episode, paying just the price to beat. No policy can do better."""
    auctions, rules = scenario.auctions, scenario.rules
    rows = rules.episode_rows or len(auctions)
    is_open = (auctions.to_beat_cpm <= rules.max_bid) & (auctions.value > 0)
    cost_cpm = np.where(is_open, auctions.to_beat_cpm, 0.0)
    cost_per_value = cost_cpm / np.where(is_open, auctions.value, 1.0)
    won = np.zeros(len(auctions))
    for first in range(0, len(auctions), rows):
        order = first + np.argsort(cost_per_value[first : first + rows], kind="stable")
        costs_cpm = cost_cpm[order]
        left_cpm = rules.budget * IMPRESSIONS_PER_CPM - (costs_cpm.cumsum() - costs_cpm)
        won[order] = np.divide(left_cpm, costs_cpm, out=np.ones(len(order)), where=costs_cpm > 0).clip(0, 1)
    won *= is_open
    return Purchases(won, won * cost_cpm)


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
    usual_rates = np.array([source.mean_conversion_rate for source in scenario.campaign.sources])
    rates = np.where(
        np.isnan(auctions.conversion_rate), usual_rates[auctions.source], auctions.conversion_rate
    )
    starts = np.arange(0, len(auctions), scenario.rules.episode_rows or len(auctions))
    batches = np.unique(starts[np.arange(_BATCHES) * len(starts) // _BATCHES])
    values = {name: np.add.reduceat(won * auctions.value, batches) for name, (won, _) in purchases.items()}

    scores: dict[str, dict[str, Any]] = {}
    for name, (won, paid_cpm) in purchases.items():
        count = float if name == "hindsight" else round
        scores[name] = {
            "impressions": count(float(won.sum())),
            "clicks": count(float(won @ auctions.converts)),
            "expected_clicks": float(won @ rates),
            "spent": round(float(paid_cpm.sum()) / IMPRESSIONS_PER_CPM, 9),
            "value": float(values[name].sum()),
        }
        keys = ("share_of_hindsight", "share_of_hindsight_margin")
        scores[name].update(zip(keys, _share(values[name], values["hindsight"]), strict=True))
        keys = ("evenbid_lead", "evenbid_lead_margin")
        scores[name].update(
            zip(keys, _share(values["evenbid"] - values[name], values["hindsight"]), strict=True)
        )
    return scores
