"""A campaign against iPinYou's prices, over HTTP."""

from contextlib import closing
from itertools import islice

from evenbid_service.config.service import load_service_config
from evenbid_service.demo.exchange import Caller
from evenbid_solver.tables import publish
from tests.harness import Clock, InProcess
from tests.service.configs import campaign

AUCTIONS, FLIGHT_S = 20_000, 1000


def test_the_ledger_equals_the_prices_won_and_the_budget_is_spent(shared, tmp_path):
    with (shared / "data/ipinyou/2997.log.txt").open() as log:
        prices_cpm = [int(line.split()[1]) for line in islice(log, AUCTIONS)]
    budget_nanos = sum(prices_cpm) * 10**6 // 8
    path, histogram = tmp_path / "ipinyou.toml", shared / "data/ipinyou/2997.prices.csv"
    path.write_text(
        campaign(
            budget=budget_nanos / 10**9,
            flight=f"duration = {FLIGHT_S}",
            max_bid=300,
            keys=f"notice_window = {FLIGHT_S / 1000}",
            source=f"rate = 20\nprice = {{ law = 'histogram', file = '{histogram}' }}",
        )
    )
    publish(load_service_config(path).campaign(), tmp_path / "state")

    won_cpm = []
    with InProcess(tmp_path, path, Clock()) as service, closing(Caller(service.url)) as caller:
        for price_cpm in prices_cpm:
            bid = caller.call("/v1/bid", b'{"campaign": "spring"}')
            if bid and bid["price"] >= price_cpm:
                caller.call(bid["win_url"].replace("${AUCTION_PRICE}", str(price_cpm)))
                won_cpm.append(price_cpm)
            service.clock.now_s += FLIGHT_S / AUCTIONS
        status = service.campaign("spring")
        assert service.metric("evenbid_bids_total", policy="table") > 0.9 * AUCTIONS

    assert (status["spent_nanos"], status["wins"]) == (sum(won_cpm) * 10**6, len(won_cpm))
    assert 0.95 * budget_nanos <= status["spent_nanos"] <= budget_nanos
