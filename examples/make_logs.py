"""Write three example logs of one made-up market: python examples/make_logs.py FOLDER

The market has 0.05 auctions a second for a week, most of them in the evening. On `web`, prices are
lognormal with a median of 2 and a sigma of 0.8. On `app` they are exponential with a mean of 1.5, and a
third of the auctions have a floor of 0.5. export.zip has the same auctions as a platform might export them.
"""

import csv
import sys
import zipfile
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


def write_export(path, drawn):
    """In micros of euros, with exchanges for sources, a footer and a stray file."""
    lines = ["Auction ID,Bid Time (UTC),Exchange,Bid Price (EUR),Clearing Price (EUR CPM micros)"]
    for id_, (time, source, _, _, bid, price) in enumerate(drawn):
        exchange, micros = {"web": "north", "app": "south"}[source], round(price * 1e6)
        lines.append(f"{id_},{time},{exchange},{bid},{micros if price <= bid else ''}")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("bids.csv", "\n".join([*lines, "", "Report time:,2027-03-08", ""]))
        archive.writestr("README.txt", "One week of bids.")


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    drawn = list(auctions(np.random.default_rng(0)))
    write_export(folder / "export.zip", drawn)
    with (
        open(folder / "second-price.csv", "w", newline="") as second_file,
        open(folder / "first-price.csv", "w", newline="") as first_file,
    ):
        second, first = csv.writer(second_file), csv.writer(first_file)
        second.writerow(["time", "source", "floor", "pctr", "bid", "price"])
        first.writerow(["time", "source", "floor", "pctr", "bid", "won"])
        for *request, bid, price in drawn:
            second.writerow([*request, bid, price if price <= bid else ""])
            first.writerow([*request, bid, int(price <= bid)])


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
