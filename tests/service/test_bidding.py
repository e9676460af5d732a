"""What is bid, by both routes, for each kind of campaign."""

import json
import math
from collections import Counter
from contextlib import closing
from datetime import datetime
from itertools import chain

import pytest
from scipy.optimize import brentq

from evenbid_service.config.service import load_service_config
from evenbid_service.ledger import open_store
from evenbid_solver.tables import publish
from tests.harness import Clock, InProcess, Sandboxed, evenbid
from tests.service.configs import EXPONENTIAL, banner_request, campaign, first_bid, flat, openrtb, reason

THIN = {"budget": 0.01, "flight": 'duration = "20s"'}


def solved(tmp_path, text):
    path = tmp_path / "evenbid.toml"
    path.write_text(text)
    for each in load_service_config(path).campaigns:
        publish(each, tmp_path / "state")
    return path


def fluid_bid_cpm(spend_cpm, mean=0.5):
    return brentq(lambda bid: mean - (bid + mean) * math.exp(-bid / mean) - spend_cpm, 0, 50)


def test_the_table_answers_as_quote_does_and_fluid_answers_beyond_it(tmp_path):
    path = solved(tmp_path, campaign("thin", **THIN) + campaign("large"))
    arguments = ["--campaign", "thin", "--time-left", "20", "--budget-left", "0.01", "--json", "--state"]
    quote = json.loads(evenbid("quote", path, *arguments, tmp_path / "state").stdout)
    with InProcess(tmp_path, path, Clock()) as service:
        thin, large = service.get_bid("thin"), service.get_bid("large")
        assert (thin["policy"], large["policy"]) == ("table", "fluid")
        assert thin["price"] == pytest.approx(0.2648, rel=0.01)
        assert thin["price"] == pytest.approx(quote["bids"]["web"], abs=1e-6)
        assert large["price"] == pytest.approx(fluid_bid_cpm(50_000 / 864_000), rel=1e-3)
        assert openrtb(service).headers["x-bid-policy"] == "fluid"
        assert service.metric("evenbid_bids_total", policy="table") == 1
        assert service.metric("evenbid_bids_total", policy="fluid") == 2


@pytest.mark.parametrize("fault", ["missing", "stale", "damaged", "cut short"])
def test_fluid_stands_in_for_a_table_that_is_not_sound(tmp_path, fault):
    earlier = campaign(**THIN, max_bid=9 if fault == "stale" else 10)
    solved(tmp_path, earlier)
    for path in (tmp_path / "state").rglob("*.npy"):
        content = path.read_bytes()
        if fault == "missing":
            path.unlink()
        elif fault != "stale":
            path.write_bytes(content[:-100] + (b"\x07" * 100 if fault == "damaged" else b""))
    with InProcess(tmp_path, campaign(**THIN), Clock()) as service:
        bid = service.get_bid("spring")
        assert (bid["policy"], bid["price"]) == ("fluid", pytest.approx(fluid_bid_cpm(0.05), rel=1e-3))
        assert service.metric("evenbid_campaign_table_missing") == 1


def test_sources_values_auction_types_and_floors(tmp_path):
    second = (
        f'{EXPONENTIAL}\n[[campaign.source]]\nid = "app"\n{EXPONENTIAL}\nconversion_value = 100\nfloor = 0.01'
    )
    with InProcess(tmp_path, campaign(source=second), Clock()) as service:

        def price(**keys):
            return service.get_bid("spring", **keys)["price"]

        plain = price()
        assert price(source="app", conversion_rate=0.02) == pytest.approx(3 * plain, rel=1e-3)
        shaded = price(auction="first_price")
        assert 0.4 * plain < shaded < 0.5 * plain
        assert price(auction="first_price", floor=round(0.9 * plain, 3)) == round(0.9 * plain, 3)
        assert price(floor="0.01") == pytest.approx(plain, rel=1e-3)
        assert reason(service.bid("spring", floor=1.01 * plain)) == "below_floor"
        assert first_bid(openrtb(service, banner_request(at=1)))["price"] == pytest.approx(shaded, rel=1e-3)


def test_a_campaign_with_only_a_budget_dates_and_a_ceiling_paces_by_feedback(tmp_path):
    with InProcess(tmp_path, '[[campaign]]\nid = "a"\nbudget = 5\nduration = "1h"\nmax_bid = 3') as service:
        bid = service.get_bid("a")
        assert bid["policy"] == "feedback"
        assert 0 < bid["price"] <= 3


def test_a_goal_is_served_until_it_is_reached(tmp_path):
    path = solved(tmp_path, campaign(**THIN, keys='objective = { kind = "reach_goal", goal = 3 }'))
    with InProcess(tmp_path, path, Clock()) as service:
        for _ in range(3):
            bid = service.get_bid("spring")
            assert bid["policy"] == "objective"
            service.notify(bid["win_url"], 0.01)
        assert reason(service.bid("spring")) == "goal_reached"


def test_a_penalty_spends_past_the_budget_but_not_past_max_overspend(tmp_path):
    keys = 'overspend_penalty = 1.0\nmax_overspend = 0.5\nnotice_window = "1s"'
    with InProcess(tmp_path, campaign(**THIN, max_bid=1, keys=keys), Clock()) as service:
        while (reply := service.bid("spring")).status_code == 200 or reason(reply) == "grant_pending":
            if reply.status_code == 200:
                service.notify(reply.json()["win_url"], 1)
        assert (reason(reply), service.campaign("spring")["spent"]) == ("budget_spent", 0.015)


def test_each_no_bid_says_why_in_a_header_and_a_counter(tmp_path):
    config = "".join(
        [
            flat("early", flight="start = 2030-01-01T00:00:00Z\nend = 2030-01-02T00:00:00Z"),
            flat("late", flight="start = 2020-01-01T00:00:00Z\nend = 2020-01-02T00:00:00Z"),
            flat("night", keys='hours = ["0-1"]'),
            flat("small", budget=0.002),
        ]
    )
    with InProcess(tmp_path, config, Clock()) as service:
        win_url = service.get_bid("small")["win_url"]
        replies = [service.bid(id_) for id_ in ("nobody", "early", "late", "night", "small")]
        service.notify(win_url, 2)
        service.clock.now_s += 30
        replies += [service.bid("small"), service.bid("small", source="nowhere")]
        expected = "unknown_campaign not_started ended outside_hours budget_held budget_spent unknown_source"
        assert [(reply.status_code, reason(reply)) for reply in replies] == [
            (204, why) for why in expected.split()
        ]
        assert [service.metric("evenbid_no_bids_total", reason=why) for why in expected.split()] == [1] * 7
        assert service.metric("evenbid_campaign_no_bids_total", campaign="early", reason="not_started") == 1


def test_an_impression_goes_to_the_best_bid_whose_money_can_be_held(tmp_path):
    config = flat("low", price=1) + flat("high", price=2, budget=0.002)
    with InProcess(tmp_path, config, Clock()) as service:
        assert [first_bid(openrtb(service))["cid"] for _ in range(2)] == ["high", "low"]
        assert (
            service.metric("evenbid_campaign_no_bids_total", campaign="low", reason="outbid_internally") == 1
        )


def test_an_outbid_quote_stands_only_on_the_same_terms_and_only_for_a_moment(tmp_path):
    config = campaign("small", budget=20) + campaign("large", budget=40)
    with InProcess(tmp_path, config, Clock()) as service:

        def small_campaigns_price(seconds_later=0, **keys):
            service.admin("POST", "/large/resume")
            assert first_bid(openrtb(service))["cid"] == "large"
            service.admin("POST", "/large/pause")
            service.clock.now_s += seconds_later
            reply = openrtb(service, banner_request(**keys))
            return reason(reply) or first_bid(reply)["price"]

        usual = small_campaigns_price()
        assert usual == pytest.approx(fluid_bid_cpm(20_000 / 864_000), rel=1e-3)
        assert small_campaigns_price(at=1) < 0.6 * usual
        assert small_campaigns_price(imp={"bidfloor": 1.01 * usual}) == "below_floor"
        assert small_campaigns_price(seconds_later=43_200) > 1.4 * usual


def test_an_outbid_campaign_still_learns_its_traffic(tmp_path):
    config = (flat("low", price=1) + flat("high", price=2)).replace("learn = false", "")
    with Sandboxed(tmp_path, config) as service:
        for _ in range(800):
            service.wait(0.01)
            openrtb(service)
    with closing(open_store(None, service.state)) as store:
        batches = store.read_reports(None, 1000)[1]
    seen = Counter()
    for campaign_id, report in chain.from_iterable(map(json.loads, batches)):
        seen[campaign_id] += sum(auctions for _, auctions, _ in report["sources"]["web"]["values"])
    assert seen == {"low": seen["high"], "high": pytest.approx(800, abs=40)}


@pytest.mark.parametrize(("day", "hours"), [("2027-03-14T00:00-05:00", 23), ("2027-11-07T00:00-04:00", 25)])
def test_a_daily_cap_follows_the_local_day_and_a_win_counts_on_the_day_of_its_bid(tmp_path, day, hours):
    midnight_s = datetime.fromisoformat(day).timestamp()
    keys = 'daily_cap = 0.004\ntime_zone = "America/New_York"'
    with InProcess(tmp_path, flat(flight='duration = "3d"', keys=keys), Clock(midnight_s + 1)) as service:
        service.notify(service.get_bid("spring")["win_url"], 2)
        service.clock.now_s = midnight_s + hours * 3600 - 20
        last = service.get_bid("spring")
        assert last["price"] == 2
        service.clock.now_s += 15
        assert reason(service.bid("spring")) in ("daily_cap", "budget_held")
        service.clock.now_s += 10
        service.notify(last["win_url"], 2)
        service.notify(service.get_bid("spring")["win_url"], 1)
        rows = [line.split(",") for line in service.admin("GET", "/spring/spend.csv").text.splitlines()[1:]]
        assert [row[3] for row in rows] == ["0.004000000", "0.001000000"]
        assert rows[0][1] == day[:10]
