"""Warnings about a campaign's market, each with its fix."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from evenbid_solver.evaluation.simulation.paths import SPENT
from evenbid_solver.evaluation.simulation.rivals import Rivalry
from evenbid_solver.evaluation.simulation.setting import as_linear, has_law, opening
from evenbid_solver.evaluation.simulation.tau_leaping import leap
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.market import Market, MarketSegment, floor_bands
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.numerics.fluid import spend_curve
from evenbid_solver.policy import fluid_policy
from evenbid_solver.wording import number, rounded_up, share

TOLERANCE = 0.01
"""A loss of less than this share is not worth a warning."""
_FLOOR_BINDS = 0.25
_MOST_NAMED = 5
_RAISES = (1.25, 1.5, 2, 3, 5, 10, 30, 100, 1000)


@dataclass(frozen=True)
class Advice:
    """One warning."""

    kind: str
    """One of those in docs/planning.md, such as max_bid or competition."""
    message: str


def rivalry_advice(rivalry: Rivalry) -> Iterator[Advice]:
    def listed(names: list[str]) -> str:
        others = f", and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
        return ", ".join(names[:_MOST_NAMED]) + others

    if (lost := sum(rivalry.lost_to.values())) >= TOLERANCE:
        takers = listed([f"{share(part)} to {id_!r}" for id_, part in rivalry.lost_to.items()])
        yield Advice(
            "competition",
            f"it competes with other campaigns for the same auctions, and {share(lost)} of them go to those "
            f"({takers}); the figures allow for that. To buy for less, separate their targeting or dates",
        )
    if rivalry.unmeasured:
        yield Advice(
            "competition",
            f"it may compete with {listed(list(map(repr, rivalry.unmeasured)))}, but how far their auctions "
            "overlap is not known, so the figures may be too high; give the part that they share a source "
            "of its own in each, with one match, rate and price",
        )


def market_advice(campaign: Campaign, schedule: Schedule) -> Iterator[Advice]:
    campaign = as_linear(campaign)
    if not schedule.flight_s:
        cure = "widen hours, or move the dates to where the traffic profile is above 0"
        yield Advice(
            "no_traffic", f"no hour of the flight is open and has traffic, so nothing is bought; {cure}"
        )
        return
    open_days = sum(day.traffic_s > 0 for day in schedule.days())
    spendable = min(campaign.budget, (campaign.daily_cap or np.inf) * open_days)
    if spendable < campaign.budget * (1 - TOLERANCE):
        yield Advice(
            "daily_cap",
            f"daily_cap lets only {number(spendable)} of the budget of {number(campaign.budget)} be spent; "
            f"raise it to {rounded_up(campaign.budget / open_days):g} or more, or lengthen the flight",
        )
    yield from _unreachable_floors(campaign)
    if has_law(campaign):
        yield from _supply(campaign, schedule, spendable)
        yield from _binding_floors(campaign, schedule)


def _fluid_outcome(campaign: Campaign, schedule: Schedule) -> tuple[float, float]:
    """Spend and value in the fluid limit, under the daily cap and a hard budget."""
    market = Market(campaign)
    _, values, spends, _ = spend_curve(market)
    auctions = market.rate * np.array([day.traffic_s for day in schedule.days() if day.traffic_s])
    if not auctions.any():
        return 0.0, 0.0
    most = np.minimum(spends[-1], (campaign.daily_cap or np.inf) * IMPRESSIONS_PER_CPM / auctions)
    levels = np.unique([0, *most])
    totals = np.minimum(levels[:, None], most) @ auctions
    paces = np.minimum(np.interp(campaign.budget * IMPRESSIONS_PER_CPM, totals, levels), most)
    return float(paces @ auctions) / IMPRESSIONS_PER_CPM, float(np.interp(paces, spends, values) @ auctions)


def _supply(campaign: Campaign, schedule: Schedule, spendable: float) -> Iterator[Advice]:
    def with_max_bid(factor: float) -> tuple[float, float]:
        raised = campaign.model_copy(update={"max_bid": rounded_up(campaign.max_bid * factor)})
        return _fluid_outcome(raised, schedule)

    spent, value = _fluid_outcome(campaign, schedule)
    most_spent, most_value = spent, with_max_bid(_RAISES[-1])[1]
    if value < most_value * (1 - TOLERANCE):
        enough = next(
            factor for factor in _RAISES if with_max_bid(factor)[1] >= most_value * (1 - TOLERANCE / 2)
        )
        most_spent, most_value = with_max_bid(enough)
        unspent = f" and leaves {share(1 - spent / spendable)} of the budget unspent"
        yield Advice(
            "max_bid",
            f"max_bid binds: it costs {share(1 - value / most_value)} of the value"
            f"{unspent if spent < most_spent * (1 - TOLERANCE) else ''}; "
            f"raise it from {campaign.max_bid:g} to {rounded_up(campaign.max_bid * enough):g}",
        )
    if most_spent < spendable * (1 - TOLERANCE):
        capped = ", raise daily_cap" if campaign.daily_cap else ""
        yield Advice(
            "market",
            f"the market can absorb only {number(most_spent)} of the budget of {number(campaign.budget)}, "
            f"winning all that has value; add sources, widen the targeting or hours{capped}, "
            "lengthen the flight, or lower the budget",
        )
    if caps := [key for key in ("max_cpm", "max_cpa") if getattr(campaign, key)]:
        capped_spent = leap([fluid_policy(campaign)], campaign, schedule, None).totals[SPENT, 0]
        if capped_spent < spent * (1 - TOLERANCE):
            yield Advice(
                "cost_cap",
                f"{' with '.join(caps)} holds spend to {number(capped_spent)} of the budget of "
                f"{number(campaign.budget)}; raise the cap, add cheaper sources, or lower the budget",
            )


def _unreachable_floors(campaign: Campaign) -> Iterator[Advice]:
    for source in campaign.sources:
        above = {floor: part for floor, part in floor_bands(source).items() if floor > campaign.max_bid}
        if sum(above.values()) >= 5 * TOLERANCE:
            yield Advice(
                "floor",
                f"source {source.id!r}: {share(sum(above.values()))} "
                "of its auctions have a floor above max_bid, "
                f"and get no bid; raise max_bid to {min(above):g} or more, or drop them",
            )


def _binding_floors(campaign: Campaign, schedule: Schedule) -> Iterator[Advice]:
    """A floor binds where, of the auctions that the opening willingness beats, it blocks or prices many."""
    segments = Market(campaign).segments
    policy, position = fluid_policy(campaign), opening(campaign, schedule)

    def beaten(segment: MarketSegment) -> tuple[float, float]:
        willing_cpm = policy.bid(position, segment.source, segment.conversion_rate).willingness_cpm
        under_cpm = min(willing_cpm, max(segment.floor, campaign.sources[segment.source].soft_floor))
        chances = segment.share * segment.law.cdf([willing_cpm, under_cpm * (1 - 1e-9)])
        return chances[0], chances[1] * (under_cpm > 0)

    for index, source in enumerate(campaign.sources):
        pairs = [beaten(segment) for segment in segments if segment.source == index]
        wins, floored = np.sum(pairs, axis=0) if pairs else (0.0, 0.0)
        if (
            wins
            and floored >= _FLOOR_BINDS * wins
            and (source.floor or source.floors or source.auction != "first_price")
        ):
            yield Advice(
                "floor",
                f"source {source.id!r}: a floor binds, "
                f"as it blocks or sets the price of {share(floored / wins)} "
                "of the auctions in which the other bids are beaten; seek a deal with a lower floor, or add "
                "a source without one",
            )
