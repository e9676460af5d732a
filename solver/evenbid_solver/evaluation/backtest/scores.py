"""What each policy bought, as running totals, and how sure the differences are."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy.special import stdtrit

from evenbid_solver.evaluation.backtest.scenario import Scenario
from evenbid_solver.evaluation.simulation.auctions import Auctions
from evenbid_solver.evaluation.simulation.play import Purchases
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM

_BATCHES = 20
_POINTS = 500


class Scores:
    """Takes the purchases a part at a time, and keeps nothing that grows with the log."""

    def __init__(self, scenario: Scenario) -> None:
        rows = len(scenario.auctions)
        self._episode_rows = episode_rows = min(scenario.rules.episode_rows or rows, rows)
        self._whole_episodes = rows // episode_rows
        # Intervals come from runs of whole episodes, as neighbouring episodes are alike.
        self._batch_starts = (
            np.unique(np.arange(_BATCHES) * -(-rows // episode_rows) // _BATCHES) * episode_rows
        )
        self.along_log, self.along_episode = (
            np.linspace(0, count - 1, _POINTS).astype(int) for count in (rows, episode_rows)
        )
        """The rows at which the two curves are known."""
        self.unpriced = 0
        """Auctions that show no price, and that every policy loses."""
        self._totals: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(4))
        self._by_batch: defaultdict[str, Floats] = defaultdict(lambda: np.zeros(len(self._batch_starts)))
        self._curves: defaultdict[str, Floats] = defaultdict(lambda: np.zeros((2, _POINTS)))

    def add(self, first: int, auctions: Auctions, purchases: dict[str, Purchases]) -> None:
        """`first` is the row at which these auctions start."""
        rows = first + np.arange(len(auctions))
        batches = np.searchsorted(self._batch_starts, rows, side="right") - 1
        in_log = np.searchsorted(self.along_log, rows)
        in_episode = np.searchsorted(self.along_episode, rows % self._episode_rows)
        is_whole = rows < self._whole_episodes * self._episode_rows
        self.unpriced += int(np.isinf(auctions.to_beat_cpm).sum())
        for name, bought in purchases.items():
            won = bought.won
            values, paid_cpm = won * auctions.value, won * bought.paid_cpm
            self._totals[name] += [
                won.sum(),
                won @ auctions.converts,
                won @ auctions.convert_chance,
                paid_cpm.sum(),
            ]
            self._by_batch[name] += np.bincount(batches, values, len(self._batch_starts))
            self._curves[name] += [
                np.bincount(in_log, values, _POINTS),
                np.bincount(in_episode, paid_cpm * is_whole, _POINTS),
            ]

    def value_behind_hindsight(self, name: str) -> Floats:
        return np.asarray(np.cumsum(self._curves["hindsight"][0] - self._curves[name][0]))

    def mean_spent(self, name: str) -> Floats:
        return np.asarray(self._curves[name][1].cumsum() / self._whole_episodes / IMPRESSIONS_PER_CPM)

    def by_policy(self) -> dict[str, dict[str, Any]]:
        values = self._by_batch
        scores: dict[str, dict[str, Any]] = {}
        for name, totals in self._totals.items():
            impressions, clicks, expected_clicks, spent_cpm = totals.tolist()
            count = float if name == "hindsight" else round
            scores[name] = {
                "impressions": count(impressions),
                "clicks": count(clicks),
                "expected_clicks": expected_clicks,
                "spent": round(spent_cpm / IMPRESSIONS_PER_CPM, 9),
                "value": float(values[name].sum()),
            }
            for key, part in (
                ("share_of_hindsight", values[name]),
                ("evenbid_lead", values["evenbid"] - values[name]),
            ):
                scores[name][key], scores[name][f"{key}_margin"] = _share(part, values["hindsight"])
        return scores


def _share(values: Floats, bounds: Floats) -> tuple[float, float | None]:
    """Σ values / Σ bounds, and the half-width of its 95% interval from the batches' scatter about it."""
    if not bounds.sum():
        return 0.0, None
    share = float(values.sum() / bounds.sum())
    if len(values) < 2:
        return share, None
    error = (values - share * bounds).std(ddof=1) * np.sqrt(len(values)) / bounds.sum()
    return share, float(stdtrit(len(values) - 1, 0.975) * error)
