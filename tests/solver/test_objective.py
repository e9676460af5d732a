import math

import numpy as np
import pytest
from scipy.stats import poisson

from evenbid_solver.errors import EvenbidError
from evenbid_solver.evaluation.simulation.compare import compare
from evenbid_solver.numerics.discrete import solve_discrete_general
from evenbid_solver.numerics.objective import check_size, grid
from evenbid_solver.policy import Position, open_policy, solve_policy
from evenbid_solver.tables import publish
from tests.solver.flights import TWO_RATES, campaign_of, flight_of, standard_error

ONE_PRICE = {"law": "uniform", "low": 0.5, "high": 0.5}
THREE_PRICES = {"law": "histogram", "prices": [0.1, 0.3, 0.7], "counts": [1, 2, 3]}
LEAST_COST = {"kind": "least_cost"}


def goal(count, **keys):
    return {"kind": "reach_goal", "goal": count, **keys}


def solved_value(campaign):
    return solve_policy(campaign).expected_value(Position(campaign.duration_s, campaign.budget))


@pytest.mark.parametrize(("budget", "chance"), [(0.005, poisson.sf(9, 12)), (0.00499, 0)])
def test_a_goal_at_one_price_is_a_poisson_tail(budget, chance):
    campaign = campaign_of({"price": ONE_PRICE}, duration=6, budget=budget, objective=goal(10))
    assert solved_value(campaign) == pytest.approx(chance, abs=1e-4)


def test_one_win_is_the_first_affordable_auction():
    campaign = campaign_of(duration=1.5, budget=0.0002, objective=goal(1))
    assert solved_value(campaign) == pytest.approx(1 - math.exp(-3 * (1 - math.exp(-0.4))), abs=2e-4)


@pytest.mark.parametrize("of", ["impressions", "conversions"])
def test_least_cost_with_money_to_spare_is_a_poisson_mean(of):
    objective = {**LEAST_COST, "of": of, "zero_cost": 5}
    campaign = campaign_of(
        {"price": ONE_PRICE, "conversion_rate": 0.25}, duration=4, budget=0.05, objective=objective
    )
    counts = np.arange(100)
    expected = poisson.pmf(counts, 8 if of == "impressions" else 2) @ np.append(5, 1 / counts[1:])
    assert solved_value(campaign) == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("objective", "score", "sign"),
    [
        (goal(5), lambda n, wins, _: wins >= 5, 1),
        (LEAST_COST, lambda n, wins, _: -1 / np.maximum(wins, 0.5), -1),
    ],
)
def test_the_value_is_the_limit_of_the_discrete_model(objective, score, sign):
    def in_slots(slots):
        """Each slot has an auction with chance 8 / slots, and otherwise a price above the budget."""
        weights = np.zeros(17)
        weights[[1, 3, 7]] = np.array([1, 2, 3]) / 6 * 8 / slots
        weights[-1] = 1 - weights.sum()
        return sign * solve_discrete_general(weights, slots, 15, score, max_wins=15).value

    campaign = campaign_of({"price": THREE_PRICES}, duration=4, budget=0.0015, objective=objective)
    assert solved_value(campaign) == pytest.approx(2 * in_slots(200) - in_slots(100), rel=2e-3)


@pytest.mark.parametrize(
    ("source", "objective"),
    [
        ({}, goal(4)),
        (
            {"auction": "first_price", "floors": [{"floor": 0, "share": 1}, {"floor": 0.3, "share": 1}]},
            goal(3),
        ),
        ({"soft_floor": 0.2}, goal(4)),
        ({"price": THREE_PRICES, "conversion_rates": TWO_RATES}, {**LEAST_COST, "of": "conversions"}),
    ],
)
def test_the_served_bids_earn_the_solved_value(source, objective):
    campaign = campaign_of(source, duration=3, budget=0.0008, objective=objective)
    comparison = compare(campaign, flight_of(campaign), names=["objective"], runs=1000)
    scores = comparison.paths["objective"].scores(campaign)
    assert abs(scores.mean() - comparison.expected_scores["objective"]) < 3 * standard_error(scores)


def test_it_reaches_a_goal_more_often_than_the_linear_policy():
    campaign = campaign_of({"price": THREE_PRICES}, duration=10, budget=0.002, objective=goal(8))
    policies = compare(campaign, flight_of(campaign), names=["table", "objective"], runs=500).summary()[
        "policies"
    ]
    assert policies["objective"]["difference"]["low"] > 0


def test_published_tables_bid_and_the_fluid_formula_stands_in(tmp_path):
    campaign = campaign_of({"price": THREE_PRICES}, duration=10, budget=0.002, objective=goal(8))
    start, done = Position(10, 0.002), Position(5, 0.001, impressions=8)
    unsolved = open_policy(campaign, tmp_path)
    assert (unsolved.table_missing, unsolved.bid(start, 0).policy) == (True, "fluid")
    publish(campaign, tmp_path)
    policy = open_policy(campaign, tmp_path)
    assert policy.bid(start, 0) == solve_policy(campaign).bid(start, 0)
    assert (policy.table_missing, policy.bid(start, 0).policy) == (False, "objective")
    assert policy.bid(Position(20, 0.002), 0).policy == policy.bid(Position(10, 0.004), 0).policy == "fluid"
    assert unsolved.bid(done, 0).reason == policy.bid(done, 0).reason == "goal_reached"


@pytest.mark.parametrize(
    "source",
    [{"price": THREE_PRICES}, {"floor": 11}, {"rate": 0}, {"auction": "first_price", "soft_floor": 0.2}],
)
@pytest.mark.parametrize("objective", [goal(3), LEAST_COST])
def test_every_bid_keeps_the_rules(source, objective):
    policy = solve_policy(campaign_of(source, duration=1, budget=0.001, objective=objective))
    rng = np.random.default_rng(0)
    for _ in range(200):
        position = Position(rng.choice([0, 1e-9, 0.4, 1, 3]), rng.choice([-1, 0, 1e-9, 3e-4, 1e-3, 1.05e-3]))
        position.impressions, floor = int(rng.choice([0, 1, 2, 500])), rng.choice([0, 0.2, 0.9])
        price = policy.bid(position, 0, None, floor, bool(rng.integers(2))).price_cpm
        assert price == 0 or floor <= price <= 1000 * position.budget_left * (1 + 1e-12)
        assert 0 <= (policy.expected_value(position) or 0) <= 2


def test_sure_and_hopeless_goals_still_draw_sensible_bids():
    sure = solve_policy(campaign_of({"price": THREE_PRICES}, duration=250, budget=0.0012, objective=goal(4)))
    assert 0.1 <= sure.bid(Position(250, 0.0012), 0).price_cpm < 1
    hopeless = solve_policy(
        campaign_of({"price": THREE_PRICES}, duration=50, budget=0.001, objective=goal(40))
    )
    assert 0.1 <= hopeless.bid(Position(50, 0.001), 0).price_cpm < 0.3


def test_the_size_limit():
    check_size(campaign_of(duration=1000, budget=0.005, objective=goal(150)))
    check_size(campaign_of(duration=1000, budget=0.002, objective=LEAST_COST))
    for keys, excess in [
        ({"duration": 1001, "objective": goal(5)}, "2,000 auctions, and the flight has 2,002"),
        ({"objective": goal(151)}, "150 impressions, and the goal is 151"),
        ({"budget": 1, "objective": LEAST_COST}, "150 impressions, and the budget buys"),
    ]:
        with pytest.raises(EvenbidError, match=f'{excess}.*kind = "value", with impression_value = 1'):
            solve_policy(campaign_of(**keys))


def test_the_error_estimate_is_near_the_change_on_a_much_finer_grid(tmp_path, monkeypatch):
    campaign = campaign_of(duration=30, budget=0.002, objective=goal(20))
    chances = []
    for steps in (1024, 64):
        monkeypatch.setattr(grid, "_LEAST_BUDGET_STEPS", steps)
        report = publish(campaign, tmp_path / str(steps))
        chances.append(open_policy(campaign, tmp_path / str(steps)).expected_value(Position(30, 0.002)))
    assert report.estimated_error == pytest.approx(abs(chances[0] - chances[1]), rel=0.5)
    assert "may be off" in report.warnings[0]
