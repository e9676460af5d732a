"""Write two example logs of one made-up market: python examples/make_logs.py FOLDER

The market has 0.05 auctions a second for a week, most of them in the evening. On `web`, prices are
lognormal with a median of 2 and a sigma of 0.8. On `app` they are exponential with a mean of 1.5, and a
third of the auctions have a floor of 0.5.
"""

import csv
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

START = datetime(2027, 3, 1, tzinfo=UTC)
WEEK_S = 7 * 86400
RATE = 0.05


def auctions(rng):
    """Time, source, floor, predicted click rate, our bid, and the price to beat."""
    for time_s in np.sort(rng.uniform(0, WEEK_S, rng.poisson(2 * RATE * WEEK_S))):
        if 2 * rng.random() < 1 + 0.6 * np.cos(2 * np.pi * (time_s / 3600 - 20) / 24):
            if rng.random() < 0.7:
                source, floor, price = "web", 0, rng.lognormal(np.log(2), 0.8)
            else:
                source, floor, price = "app", 0.5 * (rng.random() < 1 / 3), rng.exponential(1.5)
            time = f"{START + timedelta(seconds=time_s):%Y-%m-%dT%H:%M:%SZ}"
            pctr, bid = round(rng.lognormal(-6, 0.6), 6), round(rng.uniform(0.5, 3), 2)
            yield time, source, floor, pctr, bid, max(round(price, 4), floor)


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    with (
        open(folder / "second-price.csv", "w", newline="") as second_file,
        open(folder / "first-price.csv", "w", newline="") as first_file,
    ):
        second, first = csv.writer(second_file), csv.writer(first_file)
        second.writerow(["time", "source", "floor", "pctr", "bid", "price"])
        first.writerow(["time", "source", "floor", "pctr", "bid", "won"])
        for *request, bid, price in auctions(np.random.default_rng(0)):
            second.writerow([*request, bid, price if price <= bid else ""])
            first.writerow([*request, bid, int(price <= bid)])


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
