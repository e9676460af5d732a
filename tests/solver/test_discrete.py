from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom

from evenbid_solver.errors import EvenbidError
from evenbid_solver.numerics.discrete import NO_BID, solve_discrete, solve_discrete_general

SCORES = {
    "wins": lambda n, wins, unspent: wins + 0 * unspent,
    "goal": lambda n, wins, unspent: wins >= 2,
    "least cost": lambda n, wins, unspent: -1 / np.maximum(wins, 0.5),
    "profit": lambda n, wins, unspent: 9 * wins + unspent,
    "leave exactly 7": lambda n, wins, unspent: wins / n - abs(unspent - 7),
}
laws = st.lists(st.sampled_from([0, 0, 1, 3, 10]), min_size=1, max_size=50).filter(any)


def by_the_definition(weights, auctions, score):
    """Equation (A.1): the value of a state, and that of one bid in it."""
    chances = np.array(weights) / sum(weights)

    def value_of_bid(left, wins, unspent, bid):
        return sum(
            chance
            * (value(left - 1, wins + 1, unspent - price) if price <= bid else value(left - 1, wins, unspent))
            for price, chance in enumerate(chances)
            if chance
        )

    @cache
    def value(left, wins, unspent):
        if not left:
            return float(score(auctions, wins, unspent))
        bids = [NO_BID, *np.flatnonzero(chances[: unspent + 1])]
        return max(value_of_bid(left, wins, unspent, bid) for bid in bids)

    return value, value_of_bid


@settings(derandomize=True, max_examples=40, deadline=None)
@given(laws, st.integers(1, 4), st.integers(0, 70), st.sampled_from(sorted(SCORES)))
def test_values_and_bids_are_those_of_the_definition(weights, auctions, budget, name):
    value, value_of_bid = by_the_definition(weights, auctions, SCORES[name])
    solution = solve_discrete_general(weights, auctions, budget, SCORES[name])
    best = pytest.approx(value(auctions, 0, budget))
    assert solution.value == best
    assert solution.bid(auctions, 0, budget) <= budget
    assert value_of_bid(auctions, 0, budget, solution.bid(auctions, 0, budget)) == best
    if name == "wins":
        linear = solve_discrete(weights, auctions, budget)
        assert linear.value == best
        assert value_of_bid(auctions, 0, budget, linear.bid(auctions, budget)) == best


@pytest.mark.parametrize("prices", [15, 16, 17, 32, 301])
def test_every_state_matches_a_loop_over_prices(prices):
    chances = np.random.default_rng(prices).dirichlet(np.ones(prices))
    values = solve_discrete(chances, 30, 500, worth=0.004).values
    for before, after in pairwise(values):
        expected = before.copy()
        for price, chance in enumerate(chances):
            expected[price:] += chance * np.maximum(0.004 + before[: 501 - price] - before[price:], 0)
        np.testing.assert_allclose(after, expected, rtol=1e-12)


def test_a_goal_at_one_affordable_price_is_binomial():
    weights = [0, 0, 3, *[0] * 30, 7]
    solution = solve_discrete_general(weights, 40, 24, lambda n, wins, _: wins >= 12, max_wins=12)
    assert solution.value == pytest.approx(binom.sf(11, 40, 0.3))


def test_a_better_impression_draws_a_higher_bid():
    solution = solve_discrete(np.ones(101), 50, 400)
    assert solution.bid(50, 400, worth=0.5) < solution.bid(50, 400) < solution.bid(50, 400, worth=2)
    assert solution.bid(1, 400) == 100
    assert solution.bid(1, 30) == 30


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve_discrete([0, 0], 1, 1), "not all 0"),
        (lambda: solve_discrete([1, -1], 1, 1), "none negative"),
        (lambda: solve_discrete([1], 1, 1.969), "budget is 1.969; give a whole number"),
        (lambda: solve_discrete([1], 10**6, 10**12), "larger money unit"),
        (lambda: solve_discrete([1], 2, 2).bid(0, 1), "give 1 to 2 auctions"),
        (lambda: solve_discrete([1], 2, 2).bid(1, -1), "0 to 2 units"),
        (lambda: solve_discrete_general([1], 2, 2, lambda n, i, s: np.where(i, 1, np.inf)), "at I = 0"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(EvenbidError, match=message):
        call()
