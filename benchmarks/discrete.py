"""Time the discrete model on 1,000 auctions and 301 prices, against a loop over prices in numpy.

Run: python -m benchmarks.discrete
"""

import os
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from evenbid_solver.io.reading import read_histogram
from evenbid_solver.numerics.discrete import solve_discrete
from tests.harness import SHARED

AUCTIONS = 1000
BUDGETS = (1969, 7877)
IPINYOU_PRICES = SHARED / "data/ipinyou/2997.prices.csv"


def price_weights():
    if IPINYOU_PRICES.exists():
        print("prices: iPinYou campaign 2997, with 1 added to each count")
        return np.array(read_histogram(IPINYOU_PRICES)[1]) + 1
    print("prices: geometric with mean 60, as EVENBID_TEST_DATA has no iPinYou prices")
    return np.exp(-np.arange(301) / 60)


def loop_over_prices(weights, auctions, budget):
    values = np.zeros(budget + 1)
    for _ in range(auctions):
        gain = np.zeros_like(values)
        for price, chance in enumerate(weights / weights.sum()):
            gain[price:] += chance * np.maximum(1 + values[: budget + 1 - price] - values[price:], 0)
        values += gain
    return values[-1]


def cpu_seconds(work, *arguments):
    began_s = time.process_time()
    result = work(*arguments)
    return time.process_time() - began_s, result


def main():
    weights = price_weights()
    print(f"{'budget':>7} {'CPU s':>7} {'loop s':>7} {'ratio':>6} {'value':>10}")
    for budget in BUDGETS:
        runs = [cpu_seconds(lambda *a: solve_discrete(*a).value, weights, AUCTIONS, budget) for _ in range(3)]
        took_s, value = sorted(runs)[1]
        loop_s, expected = cpu_seconds(loop_over_prices, weights, AUCTIONS, budget)
        if not np.isclose(value, expected, rtol=1e-10):
            raise SystemExit(f"the solver gives {value}, and the loop {expected}")
        print(f"{budget:7} {took_s:7.2f} {loop_s:7.2f} {loop_s / took_s:6.1f} {value:10.4f}")


if __name__ == "__main__":
    main()
