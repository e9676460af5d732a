import json
from functools import cache

import numpy as np
import pytest
from scipy.stats import poisson

from evenbid_solver.numerics.hjb import solve
from evenbid_solver.policy import Position, fluid_policy, solve_policy
from evenbid_solver.tables import publish
from tests.solver.pacing import fly_with
from tests.solver.reference import Reference, compare, draw_case, make_campaign


@cache
def paper_policy():
    return solve_policy(make_campaign({"rate": 500}))


@pytest.mark.parametrize("number", range(11))
def test_reference_values(shared, number):
    if not (path := shared / "reference/values.json").exists():
        pytest.skip("needs the optional reference/values.json in EVENBID_TEST_DATA")
    case = json.loads(path.read_text())[number]
    campaign = make_campaign(
        *case["sources"],
        budget=case["budget_left"],
        duration=case["time_left"],
        max_bid=case["max_bid"],
        overspend_penalty=case.get("overspend_penalty"),
    )
    policy, position = solve_policy(campaign), Position(case["time_left"], case["budget_left"])
    bids = [policy.bid(position, index) for index in range(len(campaign.sources))]
    assert policy.expected_value(position) == pytest.approx(case["expected_value"], rel=1e-3)
    assert {bid.policy for bid in bids} == {"table"}
    tolerance = 0.03 if "thin" in case["name"] else 0.01
    assert [bid.price_cpm for bid in bids] == pytest.approx(case["bids"], rel=tolerance)


@pytest.mark.parametrize("seed", [1, 2, 3, 7, 8, 11, 12, 15, 18, 24, 26])
def test_drawn_cases_match_a_plain_solver(seed):
    """benchmarks/accuracy.py runs more of them, and larger."""
    campaign, step, depth = draw_case(seed, most_auctions=15, most_steps=40)
    reference = Reference(campaign, campaign.duration_s, campaign.budget * 1000, step, depth)
    position = Position(campaign.duration_s, campaign.budget)
    value_error, value_lost, bid_error = compare(campaign, solve_policy(campaign), position, reference)
    assert abs(value_error) < 1e-3
    assert value_lost < 1e-3
    assert bid_error < 0.01


@pytest.mark.parametrize("auction", ["second_price", "first_price"])
def test_one_atom_buys_the_lesser_of_what_comes_and_what_it_affords(auction):
    price = {"law": "histogram", "prices": [0.3], "counts": [1]}
    policy = solve_policy(make_campaign({"price": price, "auction": auction, "rate": 1}, budget=0.03))
    for auctions, budget, affords in [(2, 0.0003, 1), (100, 0.00089, 2), (40, 0.0121, 40), (100, 0.03, 100)]:
        position = Position(auctions, budget)
        assert policy.expected_value(position) == pytest.approx(
            poisson.sf(range(affords), auctions).sum(), 1e-3
        )
        assert policy.bid(position, 0).price_cpm >= 0.3
    assert policy.expected_value(Position(100, 0.00029)) == 0


def test_value_rises_with_time_and_budget_and_stays_under_the_fluid_value():
    surface, fluid = paper_policy().surface, fluid_policy(make_campaign({"rate": 1}))
    auctions, budgets = np.geomspace(0.1, 50_000, 40), np.geomspace(0.01, 1000, 40)
    values = np.array([surface.along(n, budgets) for n in auctions])
    limits = np.array([[fluid.expected_value(Position(n, s / 1000)) for s in budgets] for n in auctions])
    assert (np.diff(values, axis=0) > 0).all()
    assert (np.diff(values, axis=1) >= -1e-12).all()
    assert (values <= limits * (1 + 1e-4)).all()


def test_the_bid_tends_to_the_fluid_bid_as_the_market_grows():
    fluid = fluid_policy(make_campaign({"rate": 500}))
    positions = [Position(0.04 * scale, 0.002 * scale) for scale in (1, 8, 400)]
    gaps = [abs(paper_policy().bid(p, 0).price_cpm / fluid.bid(p, 0).price_cpm - 1) for p in positions]
    assert gaps[0] > 4 * gaps[1] > 16 * gaps[2]
    assert gaps[2] < 1e-3


def test_a_requests_value_is_priced_on_the_table_and_not_by_scaling():
    campaign = make_campaign({"conversion_value": 100}, budget=0.002, duration=10)
    policy, position = solve_policy(campaign), Position(10, 0.002)
    for conversion_rate in (0.0, 0.013, 0.05):
        bid = policy.bid(position, 0, conversion_rate).price_cpm
        drop = policy.expected_value(position) - policy.expected_value(Position(10, 0.002 - bid / 1000))
        assert drop == pytest.approx(1 + 100 * conversion_rate, rel=1e-4)
    assert bid < 0.8 * 6 * policy.bid(position, 0).price_cpm


def test_first_price_bids_are_under_the_willingness_and_the_second_price_bid():
    for time_s in np.geomspace(0.001, 100, 12):
        for budget in np.geomspace(1e-5, 1, 12):
            bid = paper_policy().bid(Position(time_s, budget), 0, first_price=True)
            assert (
                0 < bid.price_cpm <= bid.willingness_cpm == paper_policy().bid(Position(time_s, budget), 0)[0]
            )


def test_the_table_keeps_the_liquid_market_on_the_even_line():
    campaign = make_campaign({"rate": 500})
    flown = fly_with(campaign, paper_policy())
    assert flown.off_the_line < 0.02
    assert flown.value == pytest.approx(13456, rel=0.015)


def test_beyond_the_table_the_value_keeps_its_rounded_corner():
    position = Position(2 * 1100 / 500, 1.1)
    assert paper_policy().bid(position, 0).policy == "fluid"
    assert paper_policy().expected_value(position) == pytest.approx(2193.7, rel=1.2e-3)


def test_a_grid_that_is_too_coarse_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(solve, "_MOST_WORK", 0)
    campaign = make_campaign({"floor": 0.2}, budget=0.008, duration=60)
    report = publish(campaign, tmp_path)
    assert report.estimated_error > 1e-3
    assert "may be off by" in report.warnings[0]
