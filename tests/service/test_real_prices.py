"""A campaign against iPinYou's prices, through the whole service."""

from itertools import islice

from tests.harness import Sandboxed
from tests.service.configs import campaign

AUCTIONS, FLIGHT_S = 20_000, 1000


def test_the_ledger_equals_the_prices_won_and_the_budget_is_spent(shared, tmp_path):
    with (shared / "data/ipinyou/2997.log.txt").open() as log:
        prices_cpm = [int(line.split()[1]) for line in islice(log, AUCTIONS)]
    budget_nanos = sum(prices_cpm) * 10**6 // 8
    histogram = shared / "data/ipinyou/2997.prices.csv"
    config = campaign(
        budget=budget_nanos / 10**9,
        flight=f"duration = {FLIGHT_S}",
        max_bid=300,
        keys=f"notice_window = {FLIGHT_S / 1000}",
        source=f"rate = 20\nprice = {{ law = 'histogram', file = '{histogram}' }}",
    )

    won_cpm = []
    with Sandboxed(tmp_path, config, solve_tables=True) as service:
        for price_cpm in prices_cpm:
            reply = service.sandbox.request("POST", "/v1/bid", {"campaign": "spring"})
            if reply.body and (bid := reply.json())["price"] >= price_cpm:
                service.sandbox.request("GET", bid["win_url"].replace("${AUCTION_PRICE}", str(price_cpm)))
                won_cpm.append(price_cpm)
            service.wait(FLIGHT_S / AUCTIONS)
        status = service.campaign("spring")
        assert service.metric("evenbid_bids_total", policy="table") > 0.9 * AUCTIONS

    assert (status["spent_nanos"], status["wins"]) == (sum(won_cpm) * 10**6, len(won_cpm))
    assert 0.95 * budget_nanos <= status["spent_nanos"] <= budget_nanos
