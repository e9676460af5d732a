"""The reserve, lengthened windows, and pacing on bills that come late."""

import logging
from dataclasses import replace

import pytest

from benchmarks.late_notices import RESERVE, Market, fly
from evenbid_service.config.checks import serving_warnings
from evenbid_service.config.service import load_service_config
from evenbid_service.ledger.notices import MAX_NANOS
from evenbid_service.ledger.open_bids import OpenBids
from tests.harness import ADMIN, Sandboxed
from tests.service.configs import banner_request, campaign, first_bid, flat, openrtb, reason

TEN_BIDS = {"price": 2, "budget": 0.02}
SHORT_HOLD = 'notice_window = "10m"\nfull_hold = "10s"'


def all_bids(service, request=None, exchange="default"):
    bids = []
    while (reply := openrtb(service, request, exchange)).status_code == 200:
        bids.append(first_bid(reply))
    assert reason(reply) == "budget_held"
    return bids


def concerns(service):
    service.sandbox.upkeep()
    (standing,) = service.http.get("/dashboard/data/overview", headers=ADMIN).json()["campaigns"]
    return {concern["title"]: concern["advice"] for concern in standing["concerns"]}


@pytest.mark.parametrize("workers", [1, 3])
def test_with_no_evidence_a_bid_stays_covered_in_full_to_the_end_of_its_window(tmp_path, workers):
    with Sandboxed(tmp_path, flat(**TEN_BIDS, keys=SHORT_HOLD), workers=workers) as service:
        bids = []
        for _ in range(8):
            bids += all_bids(service)
            service.wait(60)
        status = service.campaign("spring")
        assert (len(bids), status["held"], status["reserved"]) == (10, 0, 0.02)
        for bid in bids:
            service.notify(bid["burl"], 2)
        status = service.campaign("spring")
        assert (status["spent"], status["reserved"], status["late_wins"]) == (0.02, 0, 0)


def bids_after_three_windows_of_losing(service, request=None, exchange="default", window_s=1030):
    for _ in range(3):
        all_bids(service, request, exchange)
        service.wait(window_s)
    first = all_bids(service, request, exchange)
    service.wait(15)
    return len(first), len(all_bids(service, request, exchange))


@pytest.mark.parametrize(
    ("keys", "exchange_keys", "imp", "is_reserved"),
    [
        ('notice_window = "10m"', "", {}, False),
        (SHORT_HOLD, "", {}, True),
        ('notice_window = "10m"', 'full_hold = "10s"', {}, True),
        ('notice_window = "10m"\nfull_hold = "5m"', 'full_hold = "10s"', {}, False),
        ("", "", {"exp": 1000}, False),
        ('full_hold = "10s"', "", {"exp": 1000}, True),
    ],
)
def test_full_hold_frees_money_once_bids_are_known_to_lose(tmp_path, keys, exchange_keys, imp, is_reserved):
    config = f'[[exchange]]\nid = "default"\n{exchange_keys}' + flat(price=2, budget=0.06, keys=keys)
    with Sandboxed(tmp_path, config) as service:
        first, later = bids_after_three_windows_of_losing(service, banner_request(imp))
    assert first == 30
    assert later >= 20 if is_reserved else later == 0


def test_a_window_covers_a_notice_sent_when_the_impression_is_shown(tmp_path):
    with Sandboxed(tmp_path, flat(**TEN_BIDS)) as service:
        shown_ms = 1000 * (service.sandbox.now_s + 3 * 3600)
        bid = first_bid(openrtb(service, banner_request({"dt": shown_ms})))
        assert first_bid(openrtb(service, banner_request({"dt": 5})))["exp"] == 60
        service.wait(3 * 3600 + 30)
        assert service.campaign("spring")["held"] == 0.002
        service.notify(bid["burl"], 1)
        assert service.campaign("spring")["late_wins"] == 0


def test_a_loss_that_is_not_final_shrinks_the_reserve_once(tmp_path):
    def bids_after(folder, losses):
        with Sandboxed(folder, flat(price=2, budget=0.2, keys=SHORT_HOLD)) as service:
            for bid in all_bids(service) * losses:
                service.notify(bid["lurl"])
            for _ in range(2):
                service.wait(12)
            return len(all_bids(service))

    none, once, twice = (bids_after(tmp_path / str(losses), losses) for losses in range(3))
    assert none == 0
    assert 20 < once == twice < 75


def test_the_reserve_delivers_at_a_low_win_rate_where_full_holds_do_not():
    market = Market(auctions=3000, flight_s=600, win_rate=0.03, delay_s=(1, 3))
    held, reserved = fly(market, 1), fly(replace(market, keys=RESERVE), 1, workers=2)
    assert held[0] < 0.5 < 0.85 < reserved[0]
    assert 0.9 < reserved[1] < 1.005
    assert reserved[2]["late_wins"] == 0


def test_bills_that_keep_coming_after_the_window_are_paced_for_and_warned_of(caplog):
    market = Market('notice_window = "3s"', auctions=3000, flight_s=600, win_rate=0.3, delay_s=(100, 200))
    with caplog.at_level(logging.WARNING):
        _, spent, status = fly(market, 1)
    assert spent == pytest.approx(1, abs=0.05)
    assert status["late_wins"] == status["wins"]
    assert sum("after their notice_window" in record.message for record in caplog.records) == 1


def test_a_won_bid_lowers_the_next_as_its_bill_would_and_less_where_wins_go_unbilled(tmp_path):
    config = '[[exchange]]\nid = "default"\ncharge_on = "billing"\nbilling_window = "10m"' + campaign(
        budget=0.05
    )

    def price_after(name, url, unbilled=0):
        with Sandboxed(tmp_path / name, config) as service:
            for _ in range(unbilled):
                service.notify(first_bid(openrtb(service))["nurl"], 0.001)
            service.wait(700)
            for _ in range(100):
                bid = first_bid(openrtb(service))
                service.notify(bid[url], 0.001 if url == "lurl" else bid["price"])
            service.wait(70)
            return first_bid(openrtb(service))["price"]

    billed, won, lost = (price_after(url, url) for url in ("burl", "nurl", "lurl"))
    assert won == pytest.approx(billed, rel=0.002)
    assert won < 0.995 * lost
    assert price_after("unbilled", "nurl", unbilled=300) > won * 1.002


def test_the_dashboard_says_when_won_bids_that_are_held_in_full_refuse_others(tmp_path):
    config = '[[exchange]]\nid = "default"\ncharge_on = "billing"\n' + flat(price=2, budget=0.01)
    with Sandboxed(tmp_path, config) as service:
        for _ in range(5):
            service.notify(first_bid(openrtb(service))["nurl"], 0.1)
        for _ in range(2):
            service.wait(70)
            assert {openrtb(service).status_code for _ in range(100)} == {204}
            service.sandbox.upkeep()
        assert "Won bids are held in full" in concerns(service)["Holds cost delivery"]


def test_the_dashboard_names_full_hold_when_holds_refuse_bids(tmp_path):
    with Sandboxed(tmp_path, flat(price=2, budget=0.1, flight='duration = "1h"')) as service:
        assert "Holds cost delivery" not in concerns(service)
        for _ in range(2):
            for _ in range(100):
                openrtb(service)
            service.wait(30)
            service.sandbox.upkeep()
        service.wait(5)
        service.notify(first_bid(openrtb(service))["burl"], 2)
        assert "`full_hold" in concerns(service)["Holds cost delivery"]


def test_check_names_full_hold_until_it_is_set(tmp_path):
    def warnings(keys):
        (path := tmp_path / "evenbid.toml").write_text(
            campaign(budget=0.05, keys=f'notice_window = "30m"\n{keys}')
        )
        return " ".join(serving_warnings(load_service_config(path)))

    assert "full_hold" in warnings("")
    assert "hold" not in warnings('full_hold = "1s"')


def steady(open_bids, sums, from_s, to_s, win_every):
    """A bid of 1,000 nanos each second; some win at that price, and are told of 20 seconds later."""
    for now_s in range(from_s, to_s):
        open_bids.offered_nanos, open_bids.squared_nanos, open_bids.expected_nanos = 1000, 10**6, 10
        if now_s >= 20 and now_s % win_every == 0:
            open_bids.note_win(20, 1000, late=False)
        for key, amount in open_bids.take_unsent().items():
            sums[key] = sums.get(key, 0) + amount
        open_bids.see(dict(sums), now_s)


def test_the_reserve_is_the_open_bids_mean_cost_and_a_margin_and_follows_a_fall_in_prices():
    open_bids, sums = OpenBids(), {}
    open_bids.see({}, -1)
    steady(open_bids, sums, 0, 19, 100)
    assert open_bids.reserve_nanos(19, 600, 19_000, 0) == MAX_NANOS
    steady(open_bids, sums, 19, 40_000, 100)
    assert open_bids.pending_nanos(39_999) == pytest.approx(20 * 10, rel=0.15)
    usual_nanos = open_bids.reserve_nanos(39_999, 600, 600_000, 0)
    assert 200 + 3 * (200 * 1000) ** 0.5 < usual_nanos < 2200
    steady(open_bids, sums, 40_000, 40_040, 2)
    assert open_bids.reserve_nanos(40_039, 600, 600_000, 0) > 20 * 500

    restarted = OpenBids()
    restarted.see(sums, 0)
    assert restarted.pending_nanos(0) is None
    assert restarted.reserve_nanos(0, 600, 600_000, 0) > 600_000 / 100
