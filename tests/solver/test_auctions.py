import numpy as np
import pytest

from evenbid_solver.evaluation.simulation.auctions import AuctionGenerator
from evenbid_solver.model.market import Market
from tests.solver.flights import TWO_RATES, campaign_of, flight_of

ONE_PRICE = {"law": "uniform", "low": 0.3, "high": 0.3}


def whole_flight(campaign, seed=0):
    return AuctionGenerator(campaign).whole_flight(flight_of(campaign), np.random.default_rng(seed))


@pytest.mark.parametrize(
    ("rules", "bid", "paid"),
    [
        ({}, 1.0, 0.3),
        ({}, 0.3, 0.3),
        ({}, 0.29, None),
        ({"auction": "first_price"}, 1.0, 1.0),
        ({"floor": 0.5}, 1.0, 0.5),
        ({"floor": 0.5}, 0.4, None),
        ({"soft_floor": 0.5}, 1.0, 0.5),
        ({"soft_floor": 0.5}, 0.4, 0.4),
        ({"soft_floor": 0.2}, 0.4, 0.3),
        ({"price": {"law": "histogram", "prices": [0], "counts": [1]}}, 0.0, None),
    ],
)
def test_the_clearing_rule(rules, bid, paid):
    auctions = whole_flight(campaign_of({"price": ONE_PRICE, **rules}))[:1]
    won, paid_cpm = auctions.clear([bid])
    assert next(iter(auctions)).clear(bid) == paid
    assert (won[0], paid_cpm[0]) == (paid is not None, paid or 0)


def test_draws_have_the_moments_that_the_solver_integrates():
    dear = {"law": "lognormal", "median": 1.0, "sigma": 0.5}
    campaign = campaign_of(
        {"rate": 1500, "soft_floor": 0.4, "floors": [{"floor": 0, "share": 2}, {"floor": 0.5, "share": 1}]},
        {
            "rate": 500,
            "auction": "first_price",
            "conversion_rates": [TWO_RATES[0], {**TWO_RATES[1], "price": dear}],
        },
        {"rate": 0},
    )
    auctions = whole_flight(campaign)
    assert len(auctions) == pytest.approx(200_000, rel=0.01)
    assert np.isnan(auctions.conversion_rate[auctions.source == 0]).all()
    for bid in (0.3, 0.45, 1.2):
        won, paid = auctions.clear(bid)
        expected = sum(
            segment.share * np.append(outcome := segment.outcome(bid), outcome[0] * segment.conversion_rate)
            for segment in Market(campaign).segments
        )
        drawn = np.array([won, paid, paid**2, won & auctions.converts])
        assert (abs(drawn.mean(axis=1) - expected) < 4 * drawn.std(axis=1) / len(auctions) ** 0.5).all()


def test_batches_keep_to_the_hours_and_to_the_order_of_time():
    campaign = campaign_of({"rate": 0.05}, duration="3d", hours=["9-17"], time_zone="Asia/Kathmandu")
    schedule = flight_of(campaign)
    batches = list(AuctionGenerator(campaign).flight(schedule, np.random.default_rng(0), batch=500))
    auctions = [auction for batch in batches for auction in batch]
    assert max(map(len, batches)) < 600
    assert len(auctions) == pytest.approx(0.05 * 24 * 3600, rel=0.06)
    assert [auction.time_s for auction in auctions] == sorted(auction.time_s for auction in auctions)
    for auction in auctions:
        assert schedule.is_open(auction.time_s)
        assert schedule.time_left_s(auction.time_s) == pytest.approx(auction.time_left_s, abs=1e-3)
