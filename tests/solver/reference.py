"""A slow, plain solver that shares no code with the real one, and drawn cases to compare them on.

Prices are rounded up to a uniform grid of money, on which the equation is exact, and integrated by RK4.
Three grids are extrapolated to a step of 0. Atoms, floors and the budget must lie on the coarsest.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats
from scipy.interpolate import PchipInterpolator

from evenbid_solver.model.campaign import Campaign


def make_campaign(*sources, budget=1.0, duration=100, max_bid=10.0, **settings):
    defaults = {"rate": 2, "price": {"law": "exponential", "mean": 0.5}}
    sources = [{"id": f"s{index}", **defaults, **source} for index, source in enumerate(sources or [{}])]
    return Campaign.model_validate(
        {"id": "c", "budget": budget, "duration": duration, "max_bid": max_bid, "source": sources, **settings}
    )


def cdf(spec, prices):
    prices = prices * (1 + 1e-10)
    match spec.law:
        case "exponential":
            return stats.expon.cdf(prices, scale=spec.mean)
        case "lognormal":
            return stats.lognorm.cdf(prices, spec.sigma, scale=spec.median)
        case "pareto":
            return stats.pareto.cdf(prices, spec.shape, scale=spec.scale)
        case "uniform":
            return stats.uniform.cdf(prices, spec.low, spec.high - spec.low)
        case "cdf":
            return np.interp(prices, spec.prices, spec.probabilities, left=0)
    return (np.array(spec.prices) <= prices[:, None]) @ np.array(spec.counts) / sum(spec.counts)


def kinds(campaign):
    """Source index, rate, conversion rate, floor and law of each kind of auction."""
    for index, source in enumerate(campaign.sources):
        bands = [(b.share, b.conversion_rate, b.price) for b in source.conversion_rates]
        bands = bands or [(1, source.conversion_rate, None)]
        floors = [(b.share, b.floor) for b in source.floors] or [(1, 0)]
        total = sum(band[0] for band in bands) * sum(floor[0] for floor in floors)
        for band_share, conversion_rate, law in bands:
            for floor_share, floor in floors:
                rate = source.rate * band_share * floor_share / total
                yield index, rate, conversion_rate, max(floor, source.floor), law or source.price


def gains(source, floor, bids, chances, surplus):
    """The mean gain of each bid, given F at each and the surplus of paying each (along the last axis)."""
    result = chances * surplus
    if source.auction == "second_price":
        least = np.searchsorted(bids * (1 + 1e-10), max(floor, source.soft_floor))
        masses = np.diff(chances[least:], prepend=0)
        result[..., least:] = np.cumsum(masses * surplus[..., least:], axis=-1)
    result[..., bids * (1 + 1e-10) < floor] = 0
    return result


def worth(source, conversion_rate):
    return source.impression_value + conversion_rate * source.conversion_value


def _solve_on_grid(campaign, time_s, budget_cpm, step, depth_cpm):
    budgets = step * np.arange(-round(depth_cpm / step), round(budget_cpm / step) + 1)
    bids = step * np.arange(min(math.floor(campaign.max_bid / step + 1e-9) + 1, len(budgets)))
    auctions = [
        (campaign.sources[index], rate, conversion_rate, floor, cdf(law, bids))
        for index, rate, conversion_rate, floor, law in kinds(campaign)
    ]

    def slope(values):
        padded = np.concatenate([np.full(len(bids) - 1, -1e12), values])
        change = sliding_window_view(padded, len(bids))[:, ::-1] - values[:, None]
        return sum(
            rate * gains(source, floor, bids, chances, change + worth(source, nu)).max(axis=1, initial=0)
            for source, rate, nu, floor, chances in auctions
        )

    values = -(campaign.overspend_penalty or 0) * (np.minimum(budgets, 0) / 1000) ** 2
    steps = math.ceil(time_s * sum(auction[1] for auction in auctions) * 1.5) + 10
    for _ in range(steps):
        dt = time_s / steps
        k1 = slope(values)
        k2 = slope(values + dt / 2 * k1)
        k3 = slope(values + dt / 2 * k2)
        values = values + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(values + dt * k3))
    return budgets, values


class Reference:
    """V at one time, for budgets up to one. Money is in CPM. The step is split up to `finest` times."""

    def __init__(self, campaign, time_s, budget_cpm, step, depth_cpm=0.0, finest=4):
        self.campaign, self.time_s = campaign, time_s
        self.budgets, self.values = _solve_on_grid(campaign, time_s, budget_cpm, step, depth_cpm)
        self.value, self.uncertainty = self.values[-1], 0.0
        is_exact = all(law.law == "histogram" for *_, law in kinds(campaign))
        grids, split = [self.values], 1
        while not is_exact and (split < 4 or (self.uncertainty > 2e-4 and split < finest)):
            split *= 2
            self.budgets, self.values = _solve_on_grid(campaign, time_s, budget_cpm, step / split, depth_cpm)
            grids.append(self.values)
            if split >= 4:
                self.extrapolated = (8 * grids[-1][::4] - 6 * grids[-2][::2] + grids[-3]) / 3
                self.value = self.extrapolated[-1]
                self.uncertainty = abs(self.value / (2 * grids[-1][-1] - grids[-2][-1]) - 1)

    def gain_lost(self, index, conversion_rate, floor, law, price):
        """How much less than the best bid `price` gains. Off the grid it counts as its better neighbour."""
        source, bids = self.campaign.sources[index], self.budgets - self.budgets[0]
        bids = bids[bids <= self.campaign.max_bid * (1 + 1e-9)]
        surplus = worth(source, conversion_rate) - self.values[-1] + self.values[::-1][: len(bids)]
        mean_gains = gains(source, floor, bids, cdf(law, bids), surplus)
        under = np.searchsorted(bids, price * (1 + 1e-9), side="right") - 1
        own = mean_gains[under : under + (1 if law.law == "histogram" else 2)].max() if price else 0.0
        return max(mean_gains.max(), 0) - own

    def best_bid(self, index, conversion_rate, law):
        """For a market in which V is smooth."""
        source, budget = self.campaign.sources[index], self.budgets[-1]
        bids = np.linspace(0, min(self.campaign.max_bid, budget - self.budgets[0]), 10_001)
        surplus = worth(source, conversion_rate) - self.value
        surplus += PchipInterpolator(self.budgets[::4], self.extrapolated)(budget - bids)
        return bids[gains(source, 0, bids, cdf(law, bids), surplus).argmax()]


def draw_law(rng, unit, name):
    def price(low, high):
        return unit * int(rng.integers(low, high + 1))

    match name:
        case "exponential":
            return {"law": name, "mean": unit * rng.uniform(5, 12)}
        case "lognormal":
            return {"law": name, "median": unit * rng.uniform(5, 12), "sigma": rng.uniform(0.3, 1.5)}
        case "pareto":
            return {"law": name, "scale": price(3, 8), "shape": rng.uniform(0.8, 3.5)}
        case "uniform":
            return {"law": name, "low": price(0, 1) * int(rng.integers(2, 7)), "high": price(12, 25)}
        case "cdf":
            prices = [price(0, 3), *[price(5, 9)] * 2, price(11, 16), price(20, 40)]
            return {"law": name, "prices": prices, "probabilities": [0, *np.sort(rng.random(3)).tolist(), 1]}
    prices = unit * rng.choice(np.arange(2, 30), int(rng.integers(1, 9)), replace=False)
    return {"law": name, "prices": prices.tolist(), "counts": rng.integers(1, 20, len(prices)).tolist()}


def draw_case(seed, most_auctions=40, most_steps=80):
    """A campaign, the step of money on which it lies, and how far below 0 its budget can go."""
    rng = np.random.default_rng(seed)
    unit = float(rng.choice([1e-4, 0.002, 0.05, 0.1, 3.0, 2500.0]))
    sources = []
    for _ in range(rng.choice([1, 1, 1, 2, 3])):
        name = rng.choice(["exponential", "lognormal", "pareto", "uniform", "cdf", "histogram", "histogram"])
        source = {"rate": rng.uniform(0.3, 1), "price": draw_law(rng, unit, str(name))}
        source["impression_value"] = rng.uniform(0.5, 2)
        extras = {
            "auction": (0.35, "first_price"),
            "floor": (0.25, unit * int(rng.integers(2, 8))),
            "soft_floor": (0.2, unit * int(rng.integers(4, 12))),
            "floors": (0.12, [{"floor": unit * floor, "share": rng.uniform(0.2, 1)} for floor in (0, 4, 9)]),
            "conversion_rates": (0.15, [{"conversion_rate": rate, "share": 1} for rate in (0.001, 0.02)]),
        }
        source |= {key: setting for key, (chance, setting) in extras.items() if rng.random() < chance}
        sources.append({**source, "conversion_value": 100})
    auctions = math.exp(rng.uniform(0, math.log(most_auctions)))
    overspend = unit * rng.uniform(3, 10) if rng.random() < 0.15 else None
    campaign = make_campaign(
        *sources,
        budget=unit * round(math.exp(rng.uniform(math.log(12), math.log(most_steps)))) / 1000,
        duration=auctions / sum(source["rate"] for source in sources),
        max_bid=unit * int(rng.integers(15, 45)),
        overspend_penalty=overspend and (1000 / overspend) ** 2,
    )
    return campaign, unit, unit * math.ceil(8 * overspend / unit) if overspend else 0.0


def compare(campaign, policy, position, reference):
    """The policy's relative error in value; the share of the value that its bids lose; their worst error."""
    is_smooth = all(
        law.law in ("exponential", "lognormal") and not floor for *_, floor, law in kinds(campaign)
    )
    loss = bid_error = 0.0
    for index, rate, conversion_rate, floor, law in kinds(campaign):
        price = policy.bid(position, index, conversion_rate, floor).price_cpm
        loss += rate * reference.time_s * reference.gain_lost(index, conversion_rate, floor, law, price)
        if is_smooth:
            bid_error = max(bid_error, abs(price / reference.best_bid(index, conversion_rate, law) - 1))
    scale = abs(reference.value) or 1
    return (policy.expected_value(position) - reference.value) / scale, loss / scale, bid_error
