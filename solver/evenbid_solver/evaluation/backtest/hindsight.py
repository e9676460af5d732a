"""The bound on every policy: each episode's fractional knapsack, paying just the price to beat."""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np
from numpy.typing import NDArray

from evenbid_solver.evaluation.backtest.scenario import Scenario
from evenbid_solver.evaluation.simulation.auctions import Auctions
from evenbid_solver.evaluation.simulation.baselines import hindsight as knapsack
from evenbid_solver.evaluation.simulation.play import Purchases
from evenbid_solver.model.laws import Floats

MOST_EXACT_ROWS = 400_000
_GROUP_WIDTH = 0.002
"""In a longer episode, auctions whose prices for value differ by less than this share are bought together."""
_GROUPS_A_DAY = 1 << 20


class Hindsight:
    """Asked for the rows in order, it solves each episode once."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._rows = scenario.rules.episode_rows or len(scenario.auctions)
        self._episode = -1
        self._won: Callable[[int, Auctions], Floats]
        days = scenario.schedule.days() if scenario.campaign.daily_cap else ()
        self._day_ends_s = [day.end_s for day in days]

    def purchases(self, first: int, auctions: Auctions) -> Purchases:
        """Of these auctions, which start at row `first`."""
        won, done = np.empty(len(auctions)), 0
        while done < len(auctions):
            episode, place = divmod(first + done, self._rows)
            if episode != self._episode:
                self._episode, self._won = episode, self._solved(episode * self._rows)
            part = auctions[done : done + self._rows - place]
            won[done : done + len(part)] = self._won(place, part)
            done += len(part)
        return Purchases(won, np.where(won > 0, auctions.to_beat_cpm, 0.0))

    def _solved(self, start: int) -> Callable[[int, Auctions], Floats]:
        scenario = self._scenario
        stop = min(start + self._rows, len(scenario.auctions))
        if stop - start <= MOST_EXACT_ROWS:
            whole = scenario.auctions[start:stop]
            won = knapsack(scenario.campaign, scenario.schedule, whole, whole.value).won
            return lambda place, part: won[place : place + len(part)]

        # Each group is one item of the knapsack, and its auctions all get the share of it that is taken.
        keys, sums = np.empty(0, np.int64), np.empty((2, 0))
        for first in range(start, stop, MOST_EXACT_ROWS // 4):
            part = scenario.auctions[first : min(first + MOST_EXACT_ROWS // 4, stop)]
            groups = self._groups(part)
            amounts = np.where(groups >= 0, [part.to_beat_cpm, part.value], 0.0)
            keys, places = np.unique(np.append(keys, groups), return_inverse=True)
            sums = np.array([np.bincount(places, row) for row in np.append(sums, amounts, axis=1)])
        day_starts_s = np.append(-inf, self._day_ends_s)[np.maximum(keys, 0) // _GROUPS_A_DAY]
        items = replace(part[np.zeros(len(keys), np.intp)], time_s=day_starts_s, to_beat_cpm=sums[0])
        campaign = scenario.campaign.model_copy(update={"max_bid": inf})
        taken = knapsack(campaign, scenario.schedule, items, sums[1], divisible=True).won
        return lambda place, part: taken[np.searchsorted(keys, self._groups(part))]

    def _groups(self, part: Auctions) -> NDArray[np.int64]:
        """By day and by price for value; -1 for an auction that is not worth buying or is out of reach."""
        is_wanted = (part.value > 0) & (part.to_beat_cpm <= self._scenario.campaign.max_bid)
        ratio = np.divide(part.to_beat_cpm, part.value, out=np.ones(len(part)), where=is_wanted)
        group = np.log(ratio.clip(1e-100, 1e100)) // _GROUP_WIDTH + _GROUPS_A_DAY // 2
        day = np.searchsorted(self._day_ends_s, part.time_s, side="right")
        return np.where(is_wanted, day * _GROUPS_A_DAY + group.astype(np.int64), -1)
