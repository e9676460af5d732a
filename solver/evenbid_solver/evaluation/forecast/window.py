"""Warnings about what the ledger's promise costs a campaign: held bids, and the bound on overspending."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from evenbid_solver.evaluation.forecast.advice import TOLERANCE, Advice
from evenbid_solver.evaluation.simulation.paths import SPENT, VALUE
from evenbid_solver.evaluation.simulation.setting import as_linear, has_law
from evenbid_solver.evaluation.simulation.steps import Holds
from evenbid_solver.evaluation.simulation.tau_leaping import leap
from evenbid_solver.model.campaign import Campaign, Config
from evenbid_solver.model.market import Market
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import fluid_policy
from evenbid_solver.wording import duration, rounded_up, share

_HELD_PER_SPENT_WITHOUT_A_LAW = 10
_MOST_EXAMINED = 5
_USUAL_FULL_HOLD_S = 10
_WINDOWS_S = (1800, 600, 300, 120, 60, 30, 10, 5, 2, 1, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01)


def holding_window_s(campaign: Campaign, config: Config) -> float | None:
    """The longest time for which a lost bid is held in full. None if every exchange reports its losses."""
    windows_s = [
        min(
            max(campaign.notice_window_s, getattr(exchange, "notice_window_s", None) or 0.0),
            campaign.full_hold_s or getattr(exchange, "full_hold_s", None) or math.inf,
        )
        for exchange in config.exchanges or [None]
        if not getattr(exchange, "losses_are_final", False)
    ]
    return max(windows_s, default=None)


def serving_advice(campaign: Campaign, schedule: Schedule, window_s: float | None) -> Iterator[Advice]:
    """`window_s` is how long a lost bid holds its money, or None if loss notices release it."""
    campaign = as_linear(campaign)
    if campaign.overspend_penalty:
        yield from _penalty_advice(campaign, schedule)
    if window_s and (held := held_share(campaign, schedule, window_s)) > TOLERANCE / 2:
        if has_law(campaign):
            yield from _window_advice(campaign, schedule, window_s)
        elif held > 5 * TOLERANCE:
            yield Advice(
                "notice_window",
                f"a notice window of {duration(window_s)} is long for this flight: if one bid in ten wins, "
                f"lost bids hold {share(min(held, 1))} of the money, and some of it goes unspent; shorten "
                "notice_window, set full_hold, send loss notices, or give a rate and price for an exact "
                "figure",
            )


def start_up_warnings(flights: Iterable[tuple[Campaign, Schedule, float | None]]) -> Iterator[str]:
    """`serving_advice` for any number of campaigns, in bounded time: only the most exposed are examined."""
    exposed = []
    for campaign, schedule, window_s in flights:
        held = held_share(as_linear(campaign), schedule, window_s) if window_s else 0.0
        if held > TOLERANCE / 2 or campaign.overspend_penalty:
            exposed.append((math.inf if campaign.overspend_penalty else held, campaign, schedule, window_s))
    exposed.sort(key=lambda entry: -entry[0])
    found = 0
    for _, campaign, schedule, window_s in exposed[:_MOST_EXAMINED]:
        for advice in serving_advice(campaign, schedule, window_s):
            found += 1
            yield f"campaign {campaign.id!r}: {advice.message}"
    if found and len(exposed) > _MOST_EXAMINED:
        others = len(exposed) - _MOST_EXAMINED
        yield f"{others:,} more campaigns may lose delivery in these ways; `evenbid plan` examines each"


def held_share(campaign: Campaign, schedule: Schedule, window_s: float) -> float:
    """Roughly, the share of the budget or daily cap that lost bids hold at once. It takes no solving."""
    if not schedule.flight_s:
        return 0.0
    pace = campaign.budget / schedule.flight_s
    held_per_spent: float = _HELD_PER_SPENT_WITHOUT_A_LAW
    if has_law(campaign):
        market = Market(campaign)
        if not market.segments:
            return 0.0
        least, most = (pick(segment.value for segment in market.segments) for pick in (min, max))
        ratios = np.geomspace(1e-7 / most, 1 / least, 200) * market.max_bid
        spend, lost = np.zeros((2, len(ratios)))
        for segment in market.segments:
            bids_cpm = np.minimum(segment.value * ratios, market.max_bid)
            chance, paid_cpm, _ = segment.outcome(bids_cpm)
            spend += segment.share * paid_cpm
            lost += segment.share * bids_cpm * (1 - chance) * (bids_cpm >= segment.floor)
        wanted_cpm = min(pace * IMPRESSIONS_PER_CPM / market.rate, spend[-1])
        level = min(int(spend.searchsorted(wanted_cpm)), len(ratios) - 1)
        # Just under an atom the policy still bids, and loses; just under a floor it does not.
        lost_cpm = max(lost[max(level - 1, 0)], lost[level] * wanted_cpm / max(spend[level], 1e-300))
        held_per_spent = lost_cpm * market.rate / IMPRESSIONS_PER_CPM / pace
    busiest = max(campaign.traffic) * len(campaign.traffic) / sum(campaign.traffic) if campaign.traffic else 1
    held = held_per_spent * pace * busiest * window_s
    of_budget = held / campaign.budget - campaign.max_overspend / 2
    return max(of_budget, held / (campaign.daily_cap or math.inf))


def _window_advice(campaign: Campaign, schedule: Schedule, window_s: float) -> Iterator[Advice]:
    campaign = campaign.model_copy(update={"overspend_penalty": None})
    policy, limit = fluid_policy(campaign), campaign.budget * (1 + campaign.max_overspend)

    def run(holds: Holds | None) -> tuple[float, float]:
        totals = leap([policy], campaign, schedule, None, holds=holds).totals[:, 0]
        return totals[VALUE], totals[SPENT]

    best, best_spent = run(None)
    value, spent = run(Holds(window_s, limit))
    if value >= best * (1 - TOLERANCE):
        return
    # The loss is nearly in proportion to the window, so windows that are plainly too long need no run.
    longest_s = window_s * min(2 * TOLERANCE / (1 - value / best), 0.9)
    shorter = (short_s for short_s in _WINDOWS_S if short_s <= longest_s)
    short_s = next((s for s in shorter if run(Holds(s, limit))[0] >= best * (1 - TOLERANCE)), None)
    whose = (
        "notice_window"
        if window_s == campaign.notice_window_s
        else "each exchange's notice_window, and the campaign's,"
    )
    cures = []
    if short_s and not (campaign.full_hold_s == window_s or window_s < campaign.notice_window_s):
        cures.append(f"shorten {whose} to {duration(short_s)} if notices come that soon")
    full_s = min(short_s or _WINDOWS_S[-1], _USUAL_FULL_HOLD_S)
    cures.append(f'set full_hold = "{full_s:g}s" at a small risk of passing the budget')
    cures.append("send loss notices (losses_are_final on an exchange)")
    unbounded = Holds(window_s, math.inf)
    if run(unbounded)[0] >= best * (1 - TOLERANCE):
        risk = rounded_up(unbounded.most_needed / campaign.budget - 1)
        cures.append(f"put more at risk with max_overspend = {risk:g}")
    unspent = max(best_spent - spent, 0) / campaign.budget
    yield Advice(
        "notice_window",
        f"lost bids hold their money for {duration(window_s)}, "
        f"which will cost about {share(1 - value / best)} of "
        f"the delivery and leave {share(unspent)} of the budget unspent; {', or '.join(cures)}",
    )


def _penalty_advice(campaign: Campaign, schedule: Schedule) -> Iterator[Advice]:
    """A bid b at an overspend x is worth making while K·((x + b)² − x²) is under the win's value."""
    segments, penalty = Market(campaign).segments, campaign.overspend_penalty or math.inf
    spent = leap([fluid_policy(campaign)], campaign, schedule, None).totals[SPENT, 0]
    if not segments or spent < campaign.budget * (1 - TOLERANCE):
        return
    planned = max(spent - campaign.budget, 0.0)
    reach = math.sqrt(planned**2 + max(segment.value for segment in segments) / penalty)
    needed = min(reach, planned + campaign.max_bid / IMPRESSIONS_PER_CPM) / campaign.budget
    if needed > campaign.max_overspend:
        yield Advice(
            "max_overspend",
            f"overspend_penalty makes it worth going {share(needed)} over the budget, "
            f"and the service stops at max_overspend = {campaign.max_overspend:g}; "
            f"raise max_overspend to {rounded_up(needed):g}, or raise overspend_penalty",
        )
