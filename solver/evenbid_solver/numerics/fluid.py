"""The fluid limit (sections 2.3 and 3.1.3), tabulated once so that no bid waits for a root.

With x the marginal value of money, H(x) = Σ share · max over b of (w·F(b) + x·C(b)) for one auction. Its
derivative H′(x) is the mean spend of the best bids. The curve is kept against r = −1/x, the willingness to
pay for one unit of value, so that the bid −w / H′⁻¹(S/n) is w·r.
"""

import math

import numpy as np

from evenbid_solver.model.campaign import Campaign, Source
from evenbid_solver.model.law_specs import LawSpec
from evenbid_solver.model.laws import Floats, Law
from evenbid_solver.model.market import Market, MarketSegment, conversion_bands, floor_bands, floor_laws
from evenbid_solver.numerics.shading import best_response, candidate_bids, hull_links, sharpen

_FINEST_RATIO_STEP = 0.004
_TABLE_PAYMENTS = 6000


def best_outcome(market: Market, ratio: Floats) -> Floats:
    """Rows of value won, spend and squared spend for one auction, when each bid is worth value × `ratio`."""
    return _total(market, [best_response(segment, market.max_bid) for segment in market.segments], ratio)


def _total(market: Market, responses: list[tuple[Floats, Floats]], ratio: Floats) -> Floats:
    total = np.zeros((3, len(ratio)))
    for segment, response in zip(market.segments, responses, strict=True):
        # The nudge lands a ratio that was derived from the top of a jump on that top, despite rounding.
        bid = np.interp(segment.value * ratio * (1 + 1e-14), *sharpen(*response))
        chance, paid, paid_squared = segment.outcome(bid)
        total += segment.share * np.array([segment.value * chance, paid, paid_squared])
    return total


def spend_curve(market: Market) -> Floats:
    """Rows of r, value, spend (H′) and squared spend for one auction. All rise from r = 0."""
    responses = [best_response(segment, market.max_bid) for segment in market.segments]
    exact, smooth = [np.zeros(1)], [np.zeros(0)]
    for segment, (willing, _) in zip(market.segments, responses, strict=True):
        close = np.diff(willing) < _FINEST_RATIO_STEP * willing[1:]
        keep = np.append(close, True) | np.append(True, close) | np.isin(willing, segment.law.corners)
        exact.append(willing[keep] / segment.value)
        smooth.append(willing[~keep] / segment.value)
    spare = np.concatenate(smooth)
    spare = spare[spare > 0]
    _, thinned = np.unique(np.floor(np.log(spare) / _FINEST_RATIO_STEP), return_index=True)
    ratio = np.unique(np.concatenate([*exact, spare[thinned]]))
    return np.vstack([ratio, np.maximum.accumulate(_total(market, responses, ratio), axis=1)])


def value_bound(curve: Floats, penalty: float | None, budgets: Floats, auctions: float) -> Floats:
    """An upper bound on V: n·H(x) − S·x + x²/4K is one for every x < 0, and the least is the fluid value."""
    ratio, value, spend, _ = curve[:, 1:]
    slack = 0.5 / (penalty * ratio) if penalty else np.zeros_like(ratio)
    above = (auctions * spend - slack).searchsorted(budgets)
    near = np.clip([above - 1, above], 0, len(ratio) - 1)
    bounds = auctions * value[near] + (budgets - auctions * spend[near] + slack[near] / 2) / ratio[near]
    return np.asarray(np.minimum(bounds.min(axis=0), auctions * value[-1]))


def source_laws(source: Source) -> list[LawSpec | None]:
    """The source's own law, then that of each conversion band, then those of the floors that have one."""
    return [source.price, *(spec for _, _, spec in conversion_bands(source)), *floor_laws(source).values()]


def _win_curve(law: Law, max_bid: float, floors: set[float]) -> tuple[Floats, Floats]:
    """Rows of bid, F, G, successor and switch (see `hull_links`); and rows of W and first-price bid."""
    bids = candidate_bids(law, max_bid, floors)
    atoms = law.atoms[(law.atoms > 0) & (law.atoms <= max_bid)]
    bids = np.union1d(bids, np.nextafter(atoms, 0))
    chance, paid, _ = law.moments(bids)
    rungs = np.vstack([bids, chance, paid, *hull_links(chance, chance * bids)])
    return rungs, np.vstack(best_response(MarketSegment(0, 1.0, 1.0, 0.0, law, 0.0, math.inf), max_bid))


def tabulate(campaign: Campaign, market: Market) -> dict[str, Floats]:
    """All that the fluid policy reads: the spend curve, and a win curve of bids for each distinct law.

    `bound` is the budget in CPM beyond which no table is needed. `ladders` has a row for each law of
    `source_laws`, source by source: where its columns begin and end in `rungs`, and in `shades`.
    """
    floors = {floor for source in campaign.sources for floor in (*floor_bands(source), source.soft_floor)}
    laws = [market.law(spec) for source in campaign.sources for spec in source_laws(source)]
    rungs, shades, spans = [], [], {}
    rung_count = shade_count = 0
    for law in dict.fromkeys(laws):
        law_rungs, law_shades = _win_curve(law, market.max_bid, floors)
        rungs.append(law_rungs)
        shades.append(law_shades)
        rung_end, shade_end = rung_count + law_rungs.shape[1], shade_count + law_shades.shape[1]
        spans[law] = (rung_count, rung_end, shade_count, shade_end)
        rung_count, shade_count = rung_end, shade_end
    return {
        "bound": np.array([_TABLE_PAYMENTS * market.payment_sizes()[1]]),
        "curve": spend_curve(market),
        "rungs": np.hstack(rungs),
        "shades": np.hstack(shades),
        "ladders": np.array([spans[law] for law in laws], dtype=float),
    }
