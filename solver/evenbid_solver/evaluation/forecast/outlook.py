"""The forecast: the campaign's own policy, run many times in steps on its own model of the market."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from evenbid_solver.errors import EvenbidError
from evenbid_solver.evaluation.forecast.advice import Advice, market_advice, rivalry_advice
from evenbid_solver.evaluation.forecast.frequency import frequency_advice, under_caps
from evenbid_solver.evaluation.forecast.window import serving_advice
from evenbid_solver.evaluation.simulation.paths import EXPECTED_CONVERSIONS, IMPRESSIONS, SPENT, Paths
from evenbid_solver.evaluation.simulation.rivals import Rivalry
from evenbid_solver.evaluation.simulation.setting import as_linear, has_law, opening, ready_policy
from evenbid_solver.evaluation.simulation.tau_leaping import leap
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import Market, total_rate
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.numerics.objective.size import fluid_count
from evenbid_solver.policy import Policy, feedback_policy, fluid_policy

Advance = Callable[[float], None] | None
MORE_BUDGET = 0.1
_BIDS_IN_ALL_RUNS = 200_000
_FEWEST_RUNS, _MOST_RUNS = 20, 300
_WINS_THAT_NEED_NO_TABLE = 50_000


@dataclass(frozen=True)
class Range:
    """A mean, and the bounds within which nine flights in ten fall."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, samples: Floats, mean: float | None = None) -> "Range":
        """Rare flights can pull the mean outside the bounds, which then widen to hold it."""
        mean = float(samples.mean() if mean is None else mean)
        low, high = np.quantile(samples, [0.05, 0.95], method="weibull").tolist()
        return cls(mean, min(low, mean), max(high, mean))

    @classmethod
    def ratio(cls, amounts: Floats, counts: Floats, total: float | None = None) -> "Range | None":
        """Total over total, with the bounds of the runs that have a count. None if no run has."""
        if not counts.any() or total == 0:
            return None
        return cls.of(amounts[counts > 0] / counts[counts > 0], amounts.sum() / (total or counts.sum()))


@dataclass(frozen=True)
class Delivery:
    """What a campaign or one of its sources buys. With no price law, only spend is known."""

    id: str
    spent: Range
    auctions: float | None = None
    impressions: Range | None = None
    conversions: Range | None = None
    cpm: Range | None = None
    cpa: Range | None = None
    win_rate: Range | None = None
    opening_bid: float | None = None
    """For a request at the source's mean conversion rate and its own floor. 0 is no bid."""


@dataclass(frozen=True)
class DayOutlook:
    """One local day."""

    date: date
    spent: Range
    spent_by_source: dict[str, Range] = field(default_factory=dict)
    impressions: Range | None = None


@dataclass(frozen=True)
class MoreBudget:
    """What a larger budget would add, and the score that it would make in all."""

    budget: float
    spent: float
    impressions: float
    conversions: float
    cpm: float | None
    expected_score: float


@dataclass(frozen=True)
class Forecast:
    """One campaign's plan. Amounts are currency units, and prices CPM."""

    id: str
    budget: float
    start: datetime
    end: datetime
    policy: str
    objective: str
    expected_score: float | None
    """Value less any penalty, the chance of the goal, or E[1/I]."""
    total: Delivery
    sources: list[Delivery]
    days: list[DayOutlook]
    more_budget: MoreBudget | None
    warnings: list[Advice]
    path: list[tuple[float, Range]]
    """Spend so far, at seconds from the start."""
    lost_to: dict[str, float] = field(default_factory=dict)
    """By campaign id: the share of this one's auctions that go to that one."""


def forecast(
    campaign: Campaign,
    schedule: Schedule,
    window_s: float | None,
    state_dir: Path | None = None,
    rivalry: Rivalry | None = None,
    *,
    quick: bool = False,
    advance: Advance = None,
) -> Forecast:
    """`window_s` is how long a lost bid holds its money, or None if loss notices release it.

    `quick` solves no table for a linear objective, takes the fewest runs, and leaves out `more_budget`.
    `advance` is told each step's share of its run; there are two runs, with and without more budget.
    """
    rivalry, offered = rivalry or Rivalry(), campaign
    uncapped = rivalry.thinned(campaign)
    campaign = under_caps(uncapped, schedule)
    zone = ZoneInfo(campaign.time_zone)
    start, end = (datetime.fromtimestamp(edge_s, zone) for edge_s in (schedule.start_s, schedule.end_s))
    warnings = [
        *rivalry_advice(rivalry),
        *frequency_advice(uncapped, campaign, schedule),
        *market_advice(campaign, schedule),
        *serving_advice(campaign, schedule, window_s),
    ]
    heading = (campaign.id, campaign.budget, start, end)
    if not has_law(campaign):
        days, path = _even_spend(campaign, schedule)
        total = Delivery(campaign.id, path[-1][1])
        return Forecast(
            *heading, "feedback", "value", None, total, [], days, None, warnings, path, rivalry.lost_to
        )

    is_plain = quick and campaign.objective.kind == "value" and not campaign.uses_feedback
    policy = fluid_policy(campaign) if is_plain else _policy(campaign, state_dir)
    paths = _run(policy, campaign, schedule, _FEWEST_RUNS if quick else _runs(campaign, schedule), advance)
    position = opening(campaign, schedule)
    bids = [policy.bid(position, index) for index in range(len(campaign.sources))]
    sources = [
        _delivery(
            source.id, paths.by_source[:, :, index], (source.rate or 0) * schedule.flight_s, bid.price_cpm
        )
        for index, (source, bid) in enumerate(zip(offered.sources, bids, strict=True))
    ]
    total = _delivery(campaign.id, paths.totals, total_rate(offered) * schedule.flight_s, None)
    return Forecast(
        *heading,
        bids[0].policy,
        campaign.objective.kind,
        _score(policy, campaign, schedule, paths),
        total,
        sources,
        _days(campaign, schedule, paths),
        None if quick else _more_budget(uncapped, schedule, paths, advance),
        warnings,
        [
            (now_s - schedule.start_s, Range.of(spent))
            for now_s, spent in zip(paths.time_s.tolist(), paths.so_far[SPENT].T, strict=True)
        ],
        rivalry.lost_to,
    )


def _policy(campaign: Campaign, state_dir: Path | None, quick: bool = False) -> Policy:
    is_linear = campaign.objective.kind == "value" and not campaign.uses_feedback
    if is_linear and fluid_count(campaign, "impressions") > _WINS_THAT_NEED_NO_TABLE:
        return fluid_policy(campaign)
    return ready_policy(campaign, state_dir, quick=quick)


def _score(policy: Policy, campaign: Campaign, schedule: Schedule, paths: Paths) -> float:
    """An objective's own table knows its score better than a few hundred runs do."""
    is_solved = campaign.objective.kind != "value" and not (
        campaign.daily_cap or campaign.max_cpm or campaign.max_cpa
    )
    position = opening(campaign, schedule)
    solved = (
        policy.expected_value(position)
        if is_solved and policy.bid(position, 0).policy == "objective"
        else None
    )
    return float(paths.scores(campaign).mean()) if solved is None else solved


def _runs(campaign: Campaign, schedule: Schedule) -> int:
    steps = 250 + (25 if campaign.daily_cap else 1) * (schedule.end_s - schedule.start_s) / 86400
    slowness = 10 if campaign.uses_feedback else 2 if campaign.objective.kind != "value" else 1
    bids_a_run = steps * slowness * max(len(Market(as_linear(campaign)).segments), 1)
    return int(np.clip(_BIDS_IN_ALL_RUNS / bids_a_run, _FEWEST_RUNS, _MOST_RUNS))


def _run(policy: Policy, campaign: Campaign, schedule: Schedule, runs: int, advance: Advance) -> Paths:
    policies = [feedback_policy(campaign) if campaign.uses_feedback else policy for _ in range(runs)]
    return leap(policies, campaign, schedule, seed=0, is_feedback=campaign.uses_feedback, advance=advance)


def _delivery(id_: str, totals: Floats, auctions: float, opening_bid: float | None) -> Delivery:
    spent, impressions, conversions, expected_conversions, _ = totals
    # A flight with no conversion has no CPA of its own, and leaving it out would keep only the lucky ones.
    counted = np.where(conversions > 0, conversions, np.minimum(expected_conversions, 1))
    win_rate = Range.ratio(impressions, np.full_like(impressions, auctions))
    return Delivery(
        id_,
        Range.of(spent),
        auctions,
        Range.of(impressions),
        Range.of(conversions, expected_conversions.mean()),
        Range.ratio(spent * IMPRESSIONS_PER_CPM, impressions),
        Range.ratio(spent, counted, expected_conversions.sum()),
        # A flight may bring more auctions than expected, but none is won twice.
        win_rate and Range(min(win_rate.mean, 1.0), min(win_rate.low, 1.0), min(win_rate.high, 1.0)),
        opening_bid,
    )


def _days(campaign: Campaign, schedule: Schedule, paths: Paths) -> list[DayOutlook]:
    by_day = paths.by_day(schedule)
    return [
        DayOutlook(
            date.fromordinal(day.ordinal),
            Range.of(by_day[SPENT, :, index].sum(axis=1)),
            {
                source.id: Range.of(by_day[SPENT, :, index, column])
                for column, source in enumerate(campaign.sources)
            },
            Range.of(by_day[IMPRESSIONS, :, index].sum(axis=1)),
        )
        for index, day in enumerate(schedule.days())
    ]


def _more_budget(campaign: Campaign, schedule: Schedule, paths: Paths, advance: Advance) -> MoreBudget:
    richer = campaign.model_copy(update={"budget": campaign.budget * (1 + MORE_BUDGET)})
    richer = under_caps(richer, schedule)
    try:
        policy = _policy(richer, None, quick=True)
    except EvenbidError:
        # The larger budget takes the objective past the size that is solved.
        policy = fluid_policy(richer)
    more = _run(policy, richer, schedule, paths.gained.shape[1], advance)
    added = (more.totals - paths.totals).mean(axis=1)
    spent, impressions, conversions = added[[SPENT, IMPRESSIONS, EXPECTED_CONVERSIONS]].tolist()
    buys = impressions >= 0.01 and spent >= (richer.budget - campaign.budget) / 100
    cpm = spent * IMPRESSIONS_PER_CPM / impressions if buys else None
    score = _score(policy, richer, schedule, more)
    return MoreBudget(richer.budget - campaign.budget, spent, impressions, conversions, cpm, score)


def _even_spend(campaign: Campaign, schedule: Schedule) -> tuple[list[DayOutlook], list[tuple[float, Range]]]:
    """What pacing aims at, which needs no law."""
    days, spent = [], 0.0
    path = [(0.0, Range(0.0, 0.0, 0.0))]
    for day in schedule.days():
        today = 0.0
        if day.traffic_s:
            left = campaign.budget - spent
            paced = schedule.paced_budget_left(day.start_s, left, campaign.daily_cap or left)
            today = paced * day.traffic_s / schedule.time_left_s(day.start_s)
        spent += today
        days.append(DayOutlook(date.fromordinal(day.ordinal), Range(today, today, today)))
        path.append((day.end_s - schedule.start_s, Range(spent, spent, spent)))
    return days, path
