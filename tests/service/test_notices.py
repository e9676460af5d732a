"""The table of notices, over HTTP."""

import pytest

from tests.harness import Sandboxed
from tests.service.configs import banner_request, first_bid, flat, openrtb

EXCHANGES = """
currency_rates = { EUR = 1.25 }
[service]
retention = "1h"
[[exchange]]
id = "default"
[[exchange]]
id = "billed"
charge_on = "billing"
notice_window = "10m"
[[exchange]]
id = "final"
losses_are_final = true
"""


@pytest.fixture
def service(tmp_path):
    with Sandboxed(tmp_path, EXCHANGES + flat(price=2)) as service:
        yield service


def books(service, *keys):
    """After the grant in hand has been returned, so that `held` is the bids' own."""
    service.wait(1)
    status = service.campaign("spring")
    return tuple(status[key] for key in keys)


def outcome(reply):
    assert reply.status_code == 204
    return reply.headers["x-notice-outcome"]


def test_a_win_is_charged_once_by_get_or_post(service):
    url = service.get_bid("spring")["win_url"]
    assert books(service, "spent", "held") == (0, 0.002)
    outcomes = [
        outcome(service.notify(url, price, method)) for price, method in ((1.5, "POST"), (1.9, "GET"))
    ]
    assert outcomes == ["charged", "repeat"]
    assert books(service, "spent", "held", "wins") == (0.0015, 0, 1)


def test_a_loss_releases_the_hold_and_a_win_after_it_is_still_charged(service):
    bid = service.get_bid("spring")
    assert outcome(service.notify(bid["loss_url"], "${AUCTION_PRICE}")) == "released"
    assert books(service, "spent", "held") == (0, 0)
    service.notify(bid["win_url"], 1)
    assert books(service, "spent", "reversed_wins") == (0.001, 1)


@pytest.mark.parametrize(("exchange", "held"), [("default", 0.002), ("final", 0)])
def test_an_exchanges_loss_releases_only_if_final(service, exchange, held):
    service.notify(first_bid(openrtb(service, exchange=exchange))["lurl"])
    assert books(service, "held") == (held,)


@pytest.mark.parametrize("order", [("nurl", "burl"), ("burl", "nurl")])
def test_the_bills_price_stands_in_either_order(service, order):
    bid = first_bid(openrtb(service))
    for url in order:
        service.notify(bid[url], {"nurl": 1, "burl": 1.25}[url])
    assert books(service, "spent", "held", "wins") == (0.00125, 0, 1)


def test_an_exchange_that_charges_on_billing(service):
    bid = first_bid(openrtb(service, exchange="billed"))
    assert bid["exp"] == 600
    service.notify(bid["nurl"], 1)
    service.wait(500)
    assert books(service, "spent", "held") == (0, 0.002)
    service.notify(bid["burl"], 1)
    assert books(service, "spent", "held", "late_wins") == (0.001, 0, 0)


def test_an_impression_that_expires_late_is_held_that_long(service):
    bid = first_bid(openrtb(service, banner_request({"exp": 1800})))
    service.wait(1790)
    service.notify(bid["burl"], 1)
    assert bid["exp"] >= 1800
    assert books(service, "wins", "late_wins") == (1, 0)


@pytest.mark.parametrize("price", ["", "UNKNOWN", "${AUCTION_PRICE}", "%24%7BAUCTION_PRICE%7D"])
def test_no_price_is_charged_at_the_bid_until_one_comes(service, price):
    url = service.get_bid("spring")["win_url"]
    service.notify(url, price)
    assert books(service, "spent", "estimated_wins") == (0.002, 1)
    service.notify(url, 0.7)
    assert books(service, "spent", "estimated_wins", "wins") == (0.0007, 0, 1)


def test_an_audit_leaves_the_bid_open(service):
    url = service.get_bid("spring")["win_url"]
    assert outcome(service.notify(url, "AUDIT")) == "audit"
    assert books(service, "spent", "held") == (0, 0.002)
    assert outcome(service.notify(url, 1)) == "charged"


def test_a_test_request_holds_and_costs_nothing(service):
    assert outcome(service.notify(first_bid(openrtb(service, banner_request(test=1)))["burl"], 1)) == "test"
    assert books(service, "spent", "held", "wins") == (0, 0, 0)


def test_a_price_above_the_bid_is_disputed(service):
    service.notify(service.get_bid("spring")["win_url"], 5)
    assert books(service, "spent", "disputed") == (0.002, 0.003)


def test_a_foreign_price_is_charged_at_the_bids_rate_and_multiplier(service):
    bid = first_bid(openrtb(service, banner_request({"qty": {"multiplier": 30.3}}, cur=["EUR"])))
    assert bid["price"] == 1.6
    assert books(service, "held") == (0.0606,)
    service.notify(bid["burl"], 1)
    assert books(service, "spent", "impressions") == (0.037875, 30.3)


def test_an_unreadable_price_is_charged_at_the_bid_counted_and_logged(service, caplog):
    for price in ("-1", "NaN", "inf", "undefined", "1e999", "1,50", "%ff"):
        assert outcome(service.notify(url := service.get_bid("spring")["win_url"], price)) == "charged"
    assert books(service, "spent", "estimated_wins") == (0.014, 7)
    assert service.metric("evenbid_notices_total", outcome="bad_price") == 7
    assert caplog.text.count("can't be read") == 1
    assert outcome(service.notify(url, 1)) == "repriced"
    assert books(service, "spent", "estimated_wins") == (0.013, 6)


def test_forgeries_are_counted_and_change_nothing(service):
    bid = service.get_bid("spring")
    for url in (
        bid["win_url"].replace("/win", "/loss"),
        bid["win_url"].replace("t=2", "t=2A"),
        "/v1/notice/win",
    ):
        assert service.notify(url, 1).status_code == 403
    assert books(service, "spent", "held") == (0, 0.002)
    assert service.metric("evenbid_notices_total", outcome="forged") == 3


def test_a_late_win_is_charged_and_one_past_retention_is_logged(service, caplog):
    late, lost = service.get_bid("spring"), service.get_bid("spring")
    service.wait(120)
    assert books(service, "held") == (0,)
    assert outcome(service.notify(late["win_url"], 1)) == "charged"
    service.wait(3600)
    assert outcome(service.notify(lost["win_url"], 1)) == "expired"
    assert books(service, "spent", "late_wins", "expired_wins") == (0.001, 1, 1)
    assert lost["id"] in caplog.text


def test_a_conversion_is_recorded_once(service):
    bid = service.get_bid("spring")
    service.notify(bid["win_url"], 1)
    assert [outcome(service.notify(bid["conversion_url"])) for _ in range(2)] == ["converted", "repeat"]
    assert books(service, "conversions", "spent") == (1, 0.001)
