"""What holds cost at a low win rate, and what the reserve risks in their place.

A flight of 48 minutes has 24,000 second-price auctions at lognormal prices, and a budget for the cheapest 1%.
No loss is reported. The window is a minute, and wins are told after 2 to 10 seconds: a day with a window of
half an hour, thirty times faster. In "a fall", prices drop to a third for the last 3% of the flight.

Run: python -m benchmarks.late_notices [--flights 10] [--workers 1]
"""

import argparse
import heapq
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from evenbid_service.testing import Sandbox

MEDIAN_CPM, SIGMA = 2.0, 0.7
UPKEEPS = 50


@dataclass(frozen=True)
class Market:
    keys: str = ""
    auctions: int = 24_000
    flight_s: float = 2880.0
    win_rate: float = 0.01
    delay_s: tuple[float, float] = (2.0, 10.0)
    fall: float = 1.0


def fly(market, seed, workers=1):
    """Wins within the budget over the most that it could buy, the share of it spent, and the final status."""
    rng = np.random.default_rng(seed)
    times_s = np.sort(rng.uniform(0, market.flight_s, market.auctions))
    prices_cpm = MEDIAN_CPM * rng.lognormal(0, SIGMA, market.auctions)
    budget_cpm = np.sort(prices_cpm)[: int(market.win_rate * market.auctions)].sum()
    prices_cpm = np.where(times_s > 0.97 * market.flight_s, market.fall * prices_cpm, prices_cpm).round(6)
    delays_s, notices, paid_cpm = rng.uniform(*market.delay_s, market.auctions), [], []

    def advance_to(time_s):
        while notices and notices[0][0] <= time_s:
            service.advance_to(start_s + notices[0][0])
            assert service.request("GET", heapq.heappop(notices)[1]).status == 204
        service.advance_to(start_s + time_s)

    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.path.isdir("/dev/shm") else None) as folder:
        (path := Path(folder, "evenbid.toml")).write_text(f"""
            [[campaign]]
            id = "c"
            budget = {budget_cpm / 1000:.9f}
            duration = {market.flight_s}
            max_bid = 20
            policy = "fluid"
            {market.keys}
            [[campaign.source]]
            id = "s"
            rate = {market.auctions / market.flight_s}
            price = {{ law = "lognormal", median = {MEDIAN_CPM}, sigma = {SIGMA} }}
        """)
        with Sandbox(path, folder, seed=seed, workers=workers) as service:
            start_s = service.now_s
            for index, (time_s, price_cpm) in enumerate(
                zip(times_s.tolist(), prices_cpm.tolist(), strict=True)
            ):
                advance_to(time_s)
                if index % (market.auctions // UPKEEPS) == 0:
                    service.upkeep()
                reply = service.request("POST", "/v1/bid", {"campaign": "c"})
                if reply.body and (bid := reply.json())["price"] >= price_cpm:
                    paid_cpm.append(price_cpm)
                    url = bid["win_url"].replace("${AUCTION_PRICE}", f"{price_cpm:.6f}")
                    heapq.heappush(notices, (time_s + delays_s[index], url))
            advance_to(2 * market.flight_s)
            status = service.request("GET", "/v1/campaigns/c", headers=service.admin_headers).json()
    assert status["wins"] == len(paid_cpm), status
    wins, most = ((np.cumsum(each) <= budget_cpm + 1e-6).sum() for each in (paid_cpm, np.sort(prices_cpm)))
    return wins / most, sum(paid_cpm) / budget_cpm, status


RESERVE, NO_HOLDS = 'full_hold = "1s"', 'notice_window = "0.1s"'
MARKETS = {
    "full holds": Market(),
    "the reserve": Market(RESERVE),
    "the reserve, and a fall": Market(RESERVE, fall=1 / 3),
    "no holds": Market(NO_HOLDS),
    "no holds, and a fall": Market(NO_HOLDS, fall=1 / 3),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--flights", type=int, default=10)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("names", nargs="*", default=list(MARKETS), help="only these rows")
    options = parser.parse_args()
    print(f"{'':26}   wins  mean spent  most spent  over budget")
    for name in options.names:
        flights = [fly(MARKETS[name], seed, options.workers)[:2] for seed in range(options.flights)]
        wins, spent = np.array(flights).T
        over = f"{(spent > 1 + 1e-9).sum()} of {len(spent)}"
        print(f"{name:26} {wins.mean():6.1%} {spent.mean():11.1%} {spent.max():11.2%} {over:>12}", flush=True)


if __name__ == "__main__":
    main()
