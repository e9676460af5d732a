"""What `plan` expects of a frequency cap, against users played one win at a time."""

import numpy as np
import pytest

from evenbid_solver.evaluation.forecast.frequency import share_taken
from evenbid_solver.evaluation.forecast.outlook import forecast
from evenbid_solver.model.campaign import Audience, Campaign, FrequencyCap
from evenbid_solver.model.schedule import Schedule

DAY_S = 86400


@pytest.mark.parametrize(
    ("limits", "days", "offered", "spread"),
    [
        ([(3, 1)], 0.5, 2, 0),
        ([(3, 1)], 1, 4, 1),
        ([(1, 1)], 7, 10, 0),
        ([(3, 1)], 7, 20, 2),
        ([(2, 1), (5, 7)], 7, 8, 1),
    ],
)
def test_the_share_of_wins_that_a_cap_lets_through(limits, days, offered, spread):
    random, users = np.random.default_rng(1), 3000
    rates = random.gamma(spread**-2, spread**2, users) if spread else np.ones(users)
    counts, taken = random.poisson(offered * rates / rates.mean()), 0
    for count in counts:
        wins = []
        for at in np.sort(random.uniform(0, days, count)).tolist():
            if all(len(wins) < most or at - wins[-most] >= per for most, per in limits):
                wins.append(at)
        taken += len(wins)
    caps = tuple(FrequencyCap(impressions=most, per=per * DAY_S) for most, per in limits)
    expected = share_taken(caps, Audience(users=users, spread=spread), offered, days * DAY_S)
    assert expected == pytest.approx(taken / counts.sum(), rel=0.05)


def plan(quick=True, **keys):
    """With no cap it wins a tenth of 864,000 auctions."""
    source = {"id": "s", "rate": 10, "price": {"law": "uniform", "low": 0, "high": 10}}
    terms = {
        "id": "c",
        "budget": 43.2,
        "duration": "1d",
        "max_bid": 10,
        "policy": "fluid",
        "source": [source],
    }
    campaign = Campaign(**terms | keys)
    found = forecast(campaign, Schedule(campaign, 0, DAY_S), None, quick=quick)
    return found, " ".join(advice.message for advice in found.warnings if advice.kind == "frequency_cap")


def test_plan_allows_for_the_traffic_that_a_cap_removes():
    cap = {"frequency_cap": {"impressions": 2, "per": "1d"}}
    blind, advice = plan(**cap)
    assert blind.total.impressions.mean == pytest.approx(86_400, rel=0.01)
    assert "leaves out frequency_cap" in advice and "at least 43," in advice

    # A thousand users take two each, at the mean of all prices.
    few, advice = plan(quick=False, **cap, audience={"users": 1000, "spread": 0})
    assert (few.total.impressions.mean, few.total.spent.mean) == pytest.approx((2000, 10), rel=0.03)
    assert "76.9% of the spend" in advice and few.more_budget.cpm is None

    # With a quarter of the auctions, a win costs twice as much.
    many = {"users": 1e9, "with_id": 0.25}
    skipping, advice = plan(**cap, audience=many)
    assert skipping.total.impressions.mean == pytest.approx(43_200, rel=0.01)
    assert "removes 75.0% of the auctions" in advice and "without_user_id" in advice
    assert plan(**cap, audience=many, without_user_id="bid")[1] == ""
