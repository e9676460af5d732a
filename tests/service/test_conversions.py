"""Conversions that come late, cost caps that allow for them, and rates that learn."""

import heapq
import random

import pytest

from tests.harness import Sandboxed
from tests.service.configs import EXPONENTIAL, banner_request, campaign, first_bid, flat, openrtb, reason
from tests.service.test_late_notices import concerns

VALUED = f"{EXPONENTIAL}\nimpression_value = 0\nconversion_value = 1\nconversion_rate = 0.2"
TWO_SOURCES = campaign(source=f'{VALUED}\n[[campaign.source]]\nid = "app"\n{VALUED}').replace(
    "learn = false", ""
)


def buy(service, source, count, converts_every=0):
    for index in range(count):
        service.wait(0.05)
        bid = service.get_bid("spring", source=source)
        service.notify(bid["win_url"], round(0.6 * bid["price"], 6))
        if converts_every and index % converts_every == 0:
            service.notify(bid["conversion_url"])


def price_ratio(service, **keys):
    web, app = (service.get_bid("spring", source=source, **keys)["price"] for source in ("web", "app"))
    return web / app


def test_rates_learn_from_conversions_on_every_worker_and_survive_a_restart(tmp_path):
    with Sandboxed(tmp_path, TWO_SOURCES, workers=2) as service:
        assert price_ratio(service) == pytest.approx(1, rel=0.01)
        buy(service, "web", 150, converts_every=2)
        buy(service, "app", 150, converts_every=10)
        service.wait(60)
        assert "`web` converts at 2." in concerns(service)["Conversion rates corrected"]
        factors = service.campaign("spring")["conversion_outlook"]["factors"]
        assert factors == {"web": pytest.approx(2.5, rel=0.15), "app": pytest.approx(0.5, rel=0.2)}
        for keys in ({}, {"conversion_rate": 0.1}):
            assert price_ratio(service, **keys) == pytest.approx(factors["web"] / factors["app"], rel=0.03)
    (service.state / "models" / "conversions.json").unlink()
    with Sandboxed(tmp_path, TWO_SOURCES, start_s=service.sandbox.now_s) as service:
        assert service.campaign("spring")["conversion_outlook"]["factors"] == factors


def test_rates_stand_where_no_conversion_was_ever_reported_and_the_dashboard_says_so(tmp_path):
    with Sandboxed(tmp_path, TWO_SOURCES) as service:
        buy(service, "web", 80)
        service.wait(3600)
        assert "No conversion has been reported" in concerns(service)
        assert service.campaign("spring")["conversion_outlook"]["factors"] == {}


@pytest.mark.parametrize(("converts_every", "is_shown"), [(2, False), (50, True)])
def test_a_cost_per_conversion_well_over_the_cap_is_shown(tmp_path, converts_every, is_shown):
    with Sandboxed(tmp_path, campaign(keys="max_cpa = 0.002", source=VALUED)) as service:
        buy(service, "web", 160, converts_every)
        service.wait(86000)
        status = service.campaign("spring")
        assert (status["spent"] / status["conversions"] > 0.003) == is_shown
        assert ("Conversions cost more than the cap" in concerns(service)) == is_shown


def test_a_conversion_past_its_window_is_counted_apart_and_shown(tmp_path):
    with Sandboxed(tmp_path, flat(keys='conversion_window = "2d"', flight='duration = "7d"')) as service:
        bids = [service.get_bid("spring") for _ in range(2)]
        for bid in bids:
            service.notify(bid["win_url"], 1)
        for bid in bids:
            service.wait(1.5 * 86400)
            service.sandbox.upkeep()
            service.notify(bid["conversion_url"])
        status = service.campaign("spring")
        assert (status["conversions"], status["late_conversions"]) == (1, 1)
        assert service.metric("evenbid_campaign_late_conversions_total") == 1
        assert "`conversion_window`" in concerns(service)["Conversions come too late"]


@pytest.mark.parametrize(
    ("ext", "winner"),
    [
        ({"conversion_rate": 0.1, "conversion_rates": {"a": 0.5}}, "a"),
        ({"conversion_rate": 0.1, "conversion_rates": {"a": 0, "other": 1}}, "b"),
        ({"conversion_rates": {"a": None, "b": "0.9"}}, "b"),
        ({"conversion_rates": {"b": 1.5}}, "invalid_impression"),
    ],
)
def test_a_request_may_give_each_campaign_its_own_rate(tmp_path, ext, winner):
    with Sandboxed(tmp_path, campaign("a", source=VALUED) + campaign("b", source=VALUED)) as service:
        reply = openrtb(service, banner_request({"ext": ext}))
        assert (reason(reply) or first_bid(reply)["cid"]) == winner


def test_a_cost_cap_keeps_buying_while_conversions_take_a_day_and_ends_at_the_cap(tmp_path):
    auctions, week_s, draw = 1600, 7 * 86400, random.Random(1)
    source = VALUED.replace("rate = 10", f"rate = {auctions / week_s}").replace("0.2", "0.5")
    config = campaign(budget=10, flight='duration = "7d"', keys="max_cpa = 0.0006", source=source)
    with Sandboxed(tmp_path, config) as service:
        sandbox, due, converted = service.sandbox, [], 0
        for index in range(auctions):
            service.wait(week_s / (auctions + 1))
            while due and due[0][0] < sandbox.now_s:
                sandbox.request("GET", heapq.heappop(due)[1])
            if index % 32 == 0:
                sandbox.upkeep()
            reply, price_cpm = sandbox.request("POST", "/v1/bid", {"campaign": "spring"}), draw.expovariate(2)
            if reply.body and (bid := reply.json())["price"] >= price_cpm:
                sandbox.request("GET", bid["win_url"].replace("${AUCTION_PRICE}", f"{price_cpm:.6f}"))
                if draw.random() < 0.5:
                    converted += 1
                    heapq.heappush(due, (sandbox.now_s + draw.expovariate(1 / 86400), bid["conversion_url"]))
        status = service.campaign("spring")
    # A bid of 0.8 CPM wins 80% of these auctions, at the mean of 0.3 that the cap allows.
    assert status["wins"] > 0.7 * auctions
    assert status["spent"] / converted == pytest.approx(0.0006, rel=0.05)
    assert status["conversion_outlook"]["to_come"] == pytest.approx(len(due), rel=0.3)
    assert status["conversion_outlook"]["median_delay_s"] == pytest.approx(0.693 * 86400, rel=0.2)
