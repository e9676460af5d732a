"""Logs drawn from known markets."""

import numpy as np

from evenbid_solver.estimation.fitting.campaigns import FitSettings, fit_log
from evenbid_solver.io.reading import AuctionLog
from evenbid_solver.model.law_specs import Cdf, Exponential, Histogram, Lognormal, Pareto, Uniform
from evenbid_solver.model.laws import make_law

LAWS = {
    "exponential": Exponential(mean=0.5),
    "lognormal": Lognormal(median=2.0, sigma=0.8),
    "pareto": Pareto(scale=0.3, shape=2.5),
    "uniform": Uniform(low=1.0, high=3.0),
    "histogram": Histogram(prices=(0.5, 1, 1.5, 2, 3, 5), counts=(10, 30, 5, 25, 20, 10)),
    "two humps and an atom": Cdf(
        prices=(0.2, 0.6, 1, 1, 2, 2.5, 6), probabilities=(0, 0.3, 0.35, 0.5, 0.55, 0.9, 1)
    ),
}
CENSORINGS = ("none", "right", "interval")


def seen_as(censoring, prices, bids, **columns):
    """The log of a bidder who sees every price, the prices of its wins, or only whether it won."""
    won = prices <= bids
    seen = {
        "none": {"price_cpm": prices},
        "right": {"price_cpm": np.where(won, prices, np.nan), "bid_cpm": bids, "won": won},
        "interval": {"bid_cpm": bids, "won": won},
    }
    return AuctionLog(len(prices), **seen[censoring], **columns)


def drawn_log(spec, censoring, rows, rng):
    """The bids are spread evenly from 0 to the law's 90th percentile."""
    law = make_law(spec)
    return seen_as(censoring, law.sample(rng, rows), rng.uniform(0, law.quantile(0.9), rows))


def fit_one(log, **settings):
    """The fit of a log's only campaign."""
    (fit,) = fit_log(log, FitSettings(**settings))
    return fit


def win_rate_errors(fitted, truth):
    """The fitted chance of a win less the true one, over the bids of `drawn_log`."""
    bids = np.linspace(0, make_law(truth).quantile(0.9), 1001)[:-1]
    return make_law(fitted).cdf(bids) - make_law(truth).cdf(bids)
