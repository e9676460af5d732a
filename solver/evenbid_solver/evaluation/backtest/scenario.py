"""From a log, and either episodes or a configured campaign, to what is replayed."""

from dataclasses import dataclass, replace
from math import floor

import numpy as np

from evenbid_solver.errors import EvenbidError
from evenbid_solver.evaluation.backtest.stream import AuctionStream, as_auctions
from evenbid_solver.evaluation.simulation.auctions import AuctionGenerator, Auctions, WallClock
from evenbid_solver.evaluation.simulation.replay import EPISODE_RATE, Rules, in_episodes
from evenbid_solver.evaluation.simulation.setting import has_law
from evenbid_solver.io.reading import AuctionLog
from evenbid_solver.model.campaign import Campaign, Source
from evenbid_solver.model.law_specs import Cdf, Histogram
from evenbid_solver.model.laws import make_law
from evenbid_solver.model.market import total_rate
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM, MAX_AMOUNT
from evenbid_solver.model.schedule import Schedule

SAMPLE_ROWS = 5000
"""How many earlier auctions the baselines are tuned on."""

_MOST_ATOMS = 400
_MOST_TRAINING_ROWS = 400_000


@dataclass(frozen=True)
class Scenario:
    """`auctions` are the ones to bid on. All else is known before the first of them."""

    auctions: AuctionStream
    rules: Rules
    campaign: Campaign
    schedule: Schedule
    earlier: Auctions
    """Auctions to tune on: the log's first rows, or draws from the prior."""
    prior: Histogram
    mean_value: float
    notes: tuple[str, ...] = ()


def _own_rows(log: AuctionLog, campaign_id: str | None) -> AuctionLog:
    if log.counts_impressions:
        raise EvenbidError(
            "the rows are counts of impressions, and a backtest replays auctions; export log-level data"
        )
    if log.campaign is None or len(log.campaign_ids) < 2:
        return log
    if campaign_id not in log.campaign_ids:
        problem = "name one with --campaign" if campaign_id is None else f"none is {campaign_id!r}"
        raise EvenbidError(
            f"the log has several campaigns, and {problem}: {', '.join(log.campaign_ids[:20])}"
        )
    return log.take(np.flatnonzero(log.campaign == log.campaign_ids.index(campaign_id)))


def _split(log: AuctionLog, train: int | None, needed: bool) -> tuple[AuctionLog, AuctionLog]:
    """The rows to learn from, and those to replay."""
    if train is None:
        train = min(max(len(log) // 10, 1), SAMPLE_ROWS) if needed else 0
    if train >= len(log):
        raise EvenbidError(f"the log has {len(log):,} auctions, too few to train on {train:,} and replay")
    if needed and not train:
        raise EvenbidError(
            "with --train 0 nothing is known beforehand; "
            "give --prior and --prior-ctr, or a --config whose sources have a price and a rate above 0"
        )
    later = log.take(np.arange(train, len(log), dtype=np.int32)) if train else log
    return log.part(max(train - _MOST_TRAINING_ROWS, 0), train), later


def _histogram(earlier: Auctions) -> Histogram:
    known_cpm = earlier.to_beat_cpm[np.isfinite(earlier.to_beat_cpm)]
    if not known_cpm.any():
        raise EvenbidError("the first rows show no price above 0; give --prior, or a larger --train")
    prices, counts = np.unique(np.minimum(earlier.to_beat_cpm, 2 * known_cpm.max()), return_counts=True)
    return Histogram(prices=prices.tolist(), counts=counts.tolist())


def _draw(campaign: Campaign) -> Auctions:
    return AuctionGenerator(campaign).draw(np.random.default_rng(0), *np.zeros((2, SAMPLE_ROWS)))


def _valued(auctions: Auctions, usual_rate: float, by_rate: bool) -> Auctions:
    rates = np.nan_to_num(auctions.conversion_rate, nan=usual_rate)
    return replace(auctions, convert_chance=rates, value=rates if by_rate else auctions.value)


def in_equal_episodes(
    log: AuctionLog,
    *,
    episode: int | None = None,
    budget: float | None = None,
    budget_share: float | None = None,
    max_bid: float | None = None,
    prior: Histogram | None = None,
    prior_ctr: float | None = None,
    train: int | None = None,
    auction: str | None = None,
    campaign_id: str | None = None,
    tells_prices: bool = True,
) -> Scenario:
    """The rows in file order, as one source. A win is worth its pCTR, or 1 if the log has none."""
    has_rates = log.conversion_rate is not None
    source = Source.model_validate({"id": "log", "auction": auction or "second_price"})
    first_rows, log = _split(
        _own_rows(log, campaign_id), train, prior is None or (has_rates and prior_ctr is None)
    )
    earlier = as_auctions(first_rows, (source,), None, auction)
    if prior_ctr is None:
        known = earlier.conversion_rate[~np.isnan(earlier.conversion_rate)]
        prior_ctr = float(known.mean()) if len(known) else 0.0
    # Pacing on values that are all 0 is no test of anything.
    has_rates = has_rates and prior_ctr > 0
    earlier, rows = _valued(earlier, prior_ctr, has_rates), episode or len(log)

    def make(start: int, stop: int) -> Auctions:
        part = as_auctions(log.part(start, stop), (source,), None, auction)
        return in_episodes(_valued(part, prior_ctr, has_rates), rows, start)

    auctions = AuctionStream(len(log), make)

    prior = prior or _histogram(earlier)
    law = make_law(prior)
    if law.mean <= 0:
        raise EvenbidError("every price in the prior is 0; give a histogram of what auctions have cost")
    if budget is None:
        budget_cpm = (budget_share or 0.0) * rows * law.mean
        is_whole = budget_cpm >= 100 and all(price.is_integer() for price in prior.prices)
        budget = (floor(budget_cpm) if is_whole else budget_cpm) / IMPRESSIONS_PER_CPM
    max_bid = max_bid or max(prior.prices)
    if not (0 < budget <= MAX_AMOUNT and 0 < max_bid <= 1e9):
        raise EvenbidError(
            f"a budget of {budget:g} with bids up to {max_bid:g} cannot be replayed; change them"
        )

    levels = np.linspace(0, 1, 65)
    is_long = len(prior.prices) > _MOST_ATOMS
    is_first_price = (earlier if len(earlier) else auctions[:1]).first_price.mean() > 0.5
    model = {
        "rate": EPISODE_RATE,
        "auction": "first_price" if is_first_price else "second_price",
        "price": Cdf(prices=law.quantile(levels).tolist(), probabilities=levels.tolist())
        if is_long
        else prior,
        "impression_value": float(not has_rates),
        "conversion_value": float(has_rates),
        "conversion_rate": prior_ctr,
    }
    flight_s = rows / EPISODE_RATE
    campaign = Campaign.model_validate(
        {"id": "backtest", "budget": budget, "duration": flight_s, "max_bid": max_bid, "notice_window": 1}
        | {"source": [source.model_copy(update=model)]}
    )
    return Scenario(
        auctions=auctions,
        rules=Rules(budget, flight_s, EPISODE_RATE, max_bid, tells_prices, rows),
        campaign=campaign,
        schedule=Schedule(campaign, 0.0, max(len(auctions), rows) / EPISODE_RATE),
        earlier=earlier[-SAMPLE_ROWS:] if len(earlier) else _draw(campaign),
        prior=prior,
        mean_value=prior_ctr if has_rates else 1.0,
    )


def _source_codes(log: AuctionLog, campaign: Campaign) -> np.ndarray | None:
    ids = [source.id for source in campaign.sources]
    if len(ids) == 1:
        return None
    if log.source is None:
        raise EvenbidError(f"campaign {campaign.id!r} has several sources; give the log a source column")
    for code in np.unique(log.source):
        if log.source_ids[code] not in ids:
            raise EvenbidError(
                f"the log has the source {log.source_ids[code]!r}; add it to campaign {campaign.id!r}, "
                f"which has: {', '.join(ids[:20])}"
            )
    return np.array([ids.index(id_) if id_ in ids else 0 for id_ in log.source_ids], np.intp)


def _scaled(campaign: Campaign, sample: float, flight_share: float, auction: str | None) -> Campaign:
    sources = tuple(
        source.model_copy(
            update={"rate": source.rate and source.rate * sample, "auction": auction or source.auction}
        )
        for source in campaign.sources
    )
    amounts = {
        "budget": campaign.budget * sample * flight_share,
        "daily_cap": campaign.daily_cap and campaign.daily_cap * sample,
    }
    return campaign.model_copy(update={"sources": sources, "overspend_penalty": None, **amounts})


def _in_open_hours(log: AuctionLog, schedule: Schedule, start_s: float, end_s: float) -> AuctionLog:
    def is_open(part: AuctionLog) -> list[bool]:
        assert part.time_s is not None
        return [start_s <= now_s < end_s and schedule.is_open(now_s) for now_s in part.time_s.tolist()]

    kept = np.concatenate([np.array(is_open(part)) for part in log.parts()])
    return log if kept.all() else log.take(np.flatnonzero(kept))


def as_campaign(
    log: AuctionLog,
    campaign: Campaign,
    *,
    train: int | None = None,
    auction: str | None = None,
    tells_prices: bool = True,
) -> Scenario:
    """One flight of a configured campaign, on the log's own clock if it has one."""
    log, notes = _own_rows(log, campaign.id), []
    sources, by_label = _scaled(campaign, 1, 1, auction).sources, _source_codes(log, campaign)
    sample = 1.0 if log.weight is None else 1 / float(log.weight.mean(dtype=float))
    if log.time_s is not None and (log.time_s[1:] < log.time_s[:-1]).any():
        log = log.take(np.argsort(log.time_s, kind="stable"))
    first_rows, log = _split(log, train, not (has_law(campaign) and total_rate(campaign)))
    earlier = as_auctions(first_rows, sources, by_label, auction)

    first_s, last_s = (0.0, 0.0) if log.time_s is None else log.time_s[[0, -1]].tolist()
    start_s, end_s = campaign.flight(first_s)
    schedule, flight_share = Schedule(campaign, start_s, end_s), 1.0
    has_clock = last_s > first_s
    if has_clock:
        assert log.time_s is not None
        if last_s < start_s or first_s >= end_s:
            start_s, end_s = first_s, first_s + end_s - start_s
            notes.append("the log lies outside the campaign's dates, so the flight starts at its first row")
        whole_s = Schedule(campaign, start_s, end_s).flight_s
        # The last rows' time stamp stands for an interval as long as the others do.
        last_s += (last_s - first_s) / np.count_nonzero(log.time_s[1:] != log.time_s[:-1])
        schedule = Schedule(campaign, max(start_s, first_s), min(end_s, last_s))
        log = _in_open_hours(log, schedule, start_s, end_s)
        flight_share = schedule.flight_s / whole_s if whole_s else 0.0
        if flight_share < 0.99:
            notes.append(
                f"the log covers {flight_share:.2%} of the flight, and gets that share of the budget"
            )

    def make(start: int, stop: int) -> Auctions:
        part = as_auctions(log.part(start, stop), sources, by_label, auction)
        if has_clock:
            return replace(part, time_left_s=np.array(list(map(schedule.time_left_s, part.time_s.tolist()))))
        time_left_s = schedule.flight_s * (1 - (np.arange(start, stop) + 0.5) / len(log))
        return replace(part, time_s=WallClock(schedule).instants_s(time_left_s), time_left_s=time_left_s)

    auctions = AuctionStream(len(log), make)
    if not len(auctions) or not schedule.flight_s:
        raise EvenbidError(f"no auction of the log falls in the flight and hours of campaign {campaign.id!r}")

    if sample < 0.999:
        notes.append(f"the log is a {sample:.2%} sample, so the budget and the rates are scaled to match")
    campaign = _scaled(campaign, sample, flight_share, auction)
    # With no configured rate, the baselines are told the log's own.
    rate = total_rate(campaign) or len(auctions) / schedule.flight_s
    daily_cap = (schedule, campaign.daily_cap) if campaign.daily_cap else None
    earlier = earlier[-SAMPLE_ROWS:] if len(earlier) else _draw(campaign)
    return Scenario(
        auctions=auctions,
        rules=Rules(
            campaign.budget, schedule.flight_s, rate, campaign.max_bid, tells_prices, None, daily_cap
        ),
        campaign=campaign,
        schedule=schedule,
        earlier=earlier,
        prior=_histogram(earlier),
        mean_value=float(earlier.value.mean()) or 1.0,
        notes=tuple(notes),
    )
