import numpy as np
import pytest
from scipy import optimize, stats

from evenbid_solver.estimation.fitting.evidence import (
    ABOVE,
    AT_MOST,
    EXACT,
    Evidence,
    PriceGrid,
    likeliest_cdf,
)
from evenbid_solver.estimation.fitting.named_laws import fit_named_laws
from evenbid_solver.io.reading import AuctionLog
from evenbid_solver.model.laws import make_law
from tests.solver.drawn_logs import CENSORINGS, LAWS, drawn_log, fit_one, seen_as, win_rate_errors


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def counted(kinds, values):
    grid = PriceGrid.covering(kinds, values)
    counts = np.zeros((3, len(grid.knots)))
    np.add.at(counts, (kinds, grid.place(kinds, values)), 1)
    return Evidence(grid, counts)


def test_with_losses_alone_the_estimate_is_scipys_kaplan_meier(rng):
    prices, bids = rng.integers(1, 30, (2, 500)).astype(float)
    lost, values = prices > bids, np.minimum(prices, bids)
    evidence = counted(np.where(lost, ABOVE, EXACT), values)
    scipys = stats.ecdf(stats.CensoredData.right_censored(values, lost)).cdf
    assert likeliest_cdf(evidence) == pytest.approx(scipys.evaluate(evidence.grid.knots))


@pytest.mark.parametrize("exact_share", [0, 0.02, 0.5])
def test_no_distribution_is_likelier_than_the_estimate(rng, exact_share):
    prices, bids = rng.integers(1, 9, (2, 400)).astype(float)
    is_exact = rng.random(400) < exact_share
    kinds = np.select([is_exact, prices <= bids], [EXACT, AT_MOST], ABOVE)
    evidence = counted(kinds, np.where(is_exact, prices, bids))
    searched = optimize.minimize(
        lambda roots: -evidence.log_likelihood(np.cumsum(roots**2)[:-1] / np.sum(roots**2)), np.ones(9)
    )
    assert evidence.log_likelihood(likeliest_cdf(evidence)) == pytest.approx(-searched.fun, abs=0.01)


def test_a_fit_to_counts_is_scipys_fit_to_the_rows(rng):
    prices, bids = rng.lognormal(0.5, 0.8, 3000), rng.uniform(0, 4, 3000)
    won, told = prices <= bids, rng.random(3000) < 0.5
    evidence = counted(
        np.select([won & told, won], [EXACT, AT_MOST], ABOVE), np.where(won & told, prices, bids)
    )
    rows = stats.CensoredData(prices[won & told], left=bids[won & ~told], right=bids[~won])
    sigma, _, median = stats.lognorm.fit(rows, floc=0)
    lognormal = fit_named_laws(evidence, likeliest_cdf(evidence))[1]
    assert (lognormal.median, lognormal.sigma) == pytest.approx((median, sigma), rel=0.005)


@pytest.mark.parametrize("censoring", CENSORINGS)
@pytest.mark.parametrize("name", LAWS)
def test_a_known_law_is_recovered_from_each_kind_of_log(rng, name, censoring):
    fit = fit_one(drawn_log(LAWS[name], censoring, 20_000, rng))
    source, found = fit.campaign.sources[0], fit.sources["default"]
    assert np.abs(win_rate_errors(source.price, LAWS[name])).mean() < (
        0.015 if censoring == "interval" else 0.006
    )
    assert source.price.law == LAWS[name].law or (name, censoring) == ("histogram", "interval")
    assert (found.censoring, source.auction == "first_price") == (censoring, censoring == "interval")
    assert found.held_out.rows == pytest.approx(4000, rel=0.1)
    assert found.held_out.largest_gap < 1.5 * found.held_out.chance_gap
    assert not found.notes


@pytest.mark.parametrize("scale", [1e-3, 1e5])
def test_the_scale_of_prices_does_not_matter(rng, scale):
    log = seen_as("right", rng.exponential(scale, 5000), np.full(5000, scale))
    assert fit_one(log).campaign.sources[0].price.mean == pytest.approx(scale, rel=0.05)


def test_it_says_where_the_bids_never_went_and_bids_no_higher(rng):
    log = seen_as("interval", rng.exponential(1, 20_000), rng.choice([0.5, 2.0], 20_000))
    fit = fit_one(log)
    unknown = fit.sources["default"].unknown
    assert [(part.low, part.high) for part in unknown] == [(0, 0.5), (0.5, 2), (2, None)]
    assert [part.share for part in unknown] == pytest.approx([0.393, 0.471, 0.135], abs=0.01)
    assert fit.campaign.max_bid == 2
    assert not fit_one(drawn_log(LAWS["lognormal"], "none", 2000, rng)).sources["default"].unknown


def test_the_latest_rows_show_that_prices_moved(rng):
    time_s = np.arange(5000.0)
    log = AuctionLog(5000, time_s, price_cpm=rng.exponential(np.where(time_s < 4000, 1, 2)))
    found = fit_one(log).sources["default"]
    assert (found.held_out.chosen_by, found.held_out.largest_gap) == ("latest", pytest.approx(0.25, abs=0.04))
    assert "prices move" in found.notes[0]


def test_floors_are_kept_apart_from_rivals_prices(rng):
    prices, floors = rng.exponential(1, 20_000), rng.choice([0, 0.5, 2], 20_000, p=[0.5, 0.3, 0.2])
    log = seen_as("right", np.maximum(prices, floors), rng.uniform(0, 3, 20_000), floor_cpm=floors)
    (source,) = fit_one(log).campaign.sources
    assert source.price.mean == pytest.approx(1, rel=0.03)
    assert {band.floor: band.share for band in source.floors} == pytest.approx(
        {0: 0.5, 0.5: 0.3, 2: 0.2}, abs=0.01
    )


def test_many_floors_become_a_few_with_the_same_mean(rng):
    floors = np.where(rng.random(5000) < 0.4, 0.25, rng.exponential(1, 5000))
    (source,) = fit_one(AuctionLog(5000, price_cpm=floors + 1, floor_cpm=floors)).campaign.sources
    shares = {band.floor: band.share for band in source.floors}
    assert (len(shares), shares[0.25]) == (12, pytest.approx(0.4, abs=0.02))
    assert sum(floor * share for floor, share in shares.items()) == pytest.approx(floors.mean(), rel=1e-3)


def test_bands_share_a_law_unless_prices_follow_value(rng):
    rates = rng.lognormal(-6, 0.7, 20_000)
    log = seen_as("right", rng.exponential(1, 20_000), 400 * rates, conversion_rate=rates)
    (source,) = fit_one(log).campaign.sources
    assert [band.price for band in source.conversion_rates] == [None] * 8
    assert source.mean_conversion_rate == pytest.approx(rates.mean(), rel=1e-3)
    assert (source.impression_value, source.conversion_value) == (0, 1)


def test_prices_and_bids_that_both_follow_value_do_not_bias_the_law(rng):
    rates = rng.choice([0.001, 0.004], 20_000)
    log = seen_as("right", rng.exponential(1000 * rates), 500 * rates, conversion_rate=rates)
    (source,) = fit_one(log).campaign.sources
    assert [band.price.mean for band in source.conversion_rates] == pytest.approx([1, 4], rel=0.05)
    # Kaplan and Meier's estimate from all rows gives 0.56.
    assert make_law(source.price).cdf(2.0) == pytest.approx(1 - (np.exp(-2) + np.exp(-0.5)) / 2, abs=0.02)


def test_a_log_too_long_to_lay_out_is_still_counted_whole(rng):
    prices = rng.exponential(1, 600_000)
    found = fit_one(AuctionLog(600_000, price_cpm=prices)).sources["default"]
    assert (found.evidence["exact"], found.price.mean) == (600_000, pytest.approx(prices.mean(), rel=1e-3))
