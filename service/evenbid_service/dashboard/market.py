"""A campaign's market for the charts: prices as configured and as learned, and the bid surface."""

import asyncio
from typing import Any

import numpy as np

from evenbid_solver.model.campaign import Campaign, Source
from evenbid_solver.model.laws import Floats, Law, make_law
from evenbid_solver.model.market import conversion_bands
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import Policy, Position

_PRICES = 81
_TOP_QUANTILE = 0.97
_TIMES, _BUDGETS = 32, 24

_Mixture = list[tuple[float, Law]]


def _mixture(source: Source) -> _Mixture:
    shares: dict[Any, float] = {}
    for _, share, spec in conversion_bands(source):
        if spec is not None:
            shares[spec] = shares.get(spec, 0.0) + share
    return [(share, make_law(spec)) for spec, share in shares.items()]


def _curve(source: Source, mixture: _Mixture, prices_cpm: Floats) -> dict[str, Any] | None:
    if not mixture:
        return None
    won = np.sum([share * law.cdf(prices_cpm) for share, law in mixture], axis=0)
    return {"rate": source.rate, "share_won": won.round(4).tolist()}


def price_curves(configured: Source, learned: Source) -> dict[str, Any] | None:
    """The share of auctions that each bid would win, floors aside. None while no law is known."""
    before = _mixture(configured)
    after = _mixture(learned) if learned != configured else []
    if not (before or after):
        return None
    top_cpm = max(float(law.quantile(_TOP_QUANTILE)) for _, law in before + after)
    prices_cpm = np.linspace(0, 1.1 * top_cpm or 1.0, _PRICES)
    return {
        "prices_cpm": prices_cpm.tolist(),
        "configured": _curve(configured, before, prices_cpm),
        "learned": _curve(learned, after, prices_cpm),
    }


async def bid_surface(
    campaign: Campaign, policy: Policy, schedule: Schedule, source: int, position: Position
) -> dict[str, Any]:
    """The bid for a typical auction at each time and budget left, with `position`'s results so far.

    It yields to the event loop after each few bids. `policy` must not be one that is serving.
    """
    length_s = schedule.end_s - schedule.start_s
    times_s = [schedule.start_s + length_s * (step + 0.5) / _TIMES for step in range(_TIMES)]
    budgets_left = [campaign.budget * (step + 0.5) / _BUDGETS for step in range(_BUDGETS)]
    # Where a policy takes a price in only some auctions, show the bid that takes it, not a speckle of both.
    position.takes_atom = lambda _: True
    by_time = []
    for time_s in times_s:
        position.time_left_s = schedule.time_left_s(time_s)
        bids_cpm = []
        for position.budget_left in budgets_left:
            bids_cpm.append(policy.bid(position, source).price_cpm)
        by_time.append(bids_cpm)
        await asyncio.sleep(0)
    return {"times_s": times_s, "budgets_left": budgets_left, "bids_cpm_by_time": by_time}
