"""How much of a campaign's traffic its frequency caps leave.

A user's auctions come as a Poisson stream, and users' rates follow a gamma law. If the bids would win a
share w of the auctions, a user is offered a wins in one period of a cap of k. Over the first period the user
takes E[min(Poisson(a), k)] of them. After that the cap is a loss system of k servers with a fixed service
time, and Erlang's formula gives the share that it turns away. Less traffic raises the bids, and so w: the
answer is the share of traffic at which the two agree.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import brentq
from scipy.special import gammainc, gammaincinv

from evenbid_solver.evaluation.forecast.advice import TOLERANCE, Advice
from evenbid_solver.evaluation.simulation.paths import IMPRESSIONS, SPENT
from evenbid_solver.evaluation.simulation.setting import as_linear, has_law
from evenbid_solver.evaluation.simulation.tau_leaping import leap
from evenbid_solver.model.campaign import Audience, Campaign, FrequencyCap
from evenbid_solver.model.laws import Floats
from evenbid_solver.model.market import total_rate
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import fluid_policy
from evenbid_solver.wording import number, share

_KINDS_OF_USER = 200
_LEAST_SHARE = 1e-9


def under_caps(campaign: Campaign, schedule: Schedule) -> Campaign:
    """The campaign with only the traffic that it may bid on, and no caps. It needs an `audience`."""
    audience = campaign.audience
    if not (campaign.frequency_caps and audience and has_law(campaign) and schedule.flight_s):
        return campaign
    auctions = total_rate(campaign) * schedule.flight_s
    uncounted = (1 - audience.with_id) * (campaign.without_user_id == "bid")

    def excess(log_left: float) -> float:
        """The log of the share of the users' auctions that the caps leave, over the share supposed."""
        open_share = uncounted + audience.with_id * np.exp(log_left)
        win_rate = _fluid_run(_thinned(campaign, open_share), schedule)[0] / (auctions * open_share)
        offered = auctions * audience.with_id * win_rate / audience.users
        left = share_taken(campaign.frequency_caps, audience, offered, schedule.end_s - schedule.start_s)
        return float(np.log(max(left, _LEAST_SHARE))) - log_left

    is_bound = auctions and excess(0.0) < -1e-4
    left = np.exp(brentq(excess, np.log(_LEAST_SHARE) - 1, 0.0, xtol=1e-3)) if is_bound else 1.0
    return _thinned(campaign, uncounted + audience.with_id * float(left))


def share_taken(caps: tuple[FrequencyCap, ...], audience: Audience, offered: float, flight_s: float) -> float:
    """Of the wins that users are offered, `offered` each on average in all, the share within the caps."""
    if offered <= 0:
        return 1.0
    each = offered * _activity(audience.spread)
    return float(np.min([_taken(cap, each, flight_s) for cap in caps], axis=0).mean() / offered)


def frequency_advice(campaign: Campaign, capped: Campaign, schedule: Schedule) -> Iterator[Advice]:
    """`capped` is the campaign `under_caps`."""
    if not (campaign.frequency_caps and has_law(campaign) and schedule.flight_s):
        return
    free_wins, free_spent = _fluid_run(campaign, schedule)
    if campaign.audience is None:
        flight_s = schedule.end_s - schedule.start_s
        most = min(cap.impressions * np.ceil(flight_s / cap.per_s) for cap in campaign.frequency_caps)
        yield Advice(
            "frequency_cap",
            f"the forecast leaves out frequency_cap, under which {number(free_wins)} impressions need at "
            f"least {number(np.ceil(free_wins / most))} users; say how many there are, as in "
            "audience = { users = 100000, with_id = 0.8 }",
        )
        return
    wins, spent = _fluid_run(capped, schedule)
    if wins < free_wins * (1 - TOLERANCE):
        unspent = f" and {share(1 - spent / free_spent)} of the spend" * (
            spent < free_spent * (1 - TOLERANCE)
        )
        skips = campaign.audience.with_id < 1 and campaign.without_user_id == "skip"
        yield Advice(
            "frequency_cap",
            f"frequency_cap removes {share(1 - total_rate(capped) / total_rate(campaign))} of the auctions, "
            f"which costs {share(1 - wins / free_wins)} of the impressions{unspent}; loosen it, "
            + 'set without_user_id = "bid", ' * skips
            + "or widen the targeting",
        )


def _thinned(campaign: Campaign, open_share: float) -> Campaign:
    sources = tuple(
        each.model_copy(update={"rate": (each.rate or 0) * open_share}) for each in campaign.sources
    )
    return campaign.model_copy(update={"sources": sources, "frequency_caps": ()})


def _fluid_run(campaign: Campaign, schedule: Schedule) -> tuple[float, float]:
    """Impressions and spend."""
    campaign = as_linear(campaign)
    totals = leap([fluid_policy(campaign)], campaign, schedule, None).totals
    return float(totals[IMPRESSIONS, 0]), float(totals[SPENT, 0])


def _activity(spread: float) -> Floats:
    """The mean rate of each equal group of users, from the quietest, over the mean of all."""
    if spread < 0.01:
        return np.ones(1)
    shape = spread**-2
    edges = gammaincinv(shape, np.linspace(0, 1, _KINDS_OF_USER + 1))
    return np.diff(np.asarray(gammainc(shape + 1, edges), float)) * _KINDS_OF_USER


def _taken(cap: FrequencyCap, offered: Floats, flight_s: float) -> Floats:
    periods = max(flight_s / cap.per_s, 1.0)
    load = offered / periods
    # E[min(N, k)] is the sum over n ≤ k of P(N ≥ n).
    first = gammainc(np.arange(1, cap.impressions + 1)[:, None], load).sum(axis=0)
    turned_away = np.ones_like(load)
    for servers in range(1, cap.impressions + 1):
        turned_away = load * turned_away / (servers + load * turned_away)
    return np.asarray(first + (periods - 1) * load * (1 - turned_away))
