"""Competing campaigns, a cold start and first-price learning, through the whole service."""

import random
from collections import Counter
from dataclasses import replace

import pytest

from benchmarks.markets.flying import serve
from benchmarks.markets.situations import SITUATIONS, Flight
from evenbid_service.campaigns.model_cache import ModelCache
from evenbid_service.config.service import load_service_config
from evenbid_service.telemetry import rivals
from evenbid_solver.model.laws import make_law
from tests.service.configs import banner_request, campaign, flat
from tests.service.shop import Shop

DAY_S = 86400


def learning(*arguments, **keys):
    return campaign(*arguments, **keys).replace("learn = false", "")


def learned(shop, campaign_id="spring"):
    return ModelCache(shop.state).model(load_service_config(shop.file).campaign(campaign_id))[0].sources[0]


def metric(shop, name):
    lines = shop.get("/metrics").body.decode().splitlines()
    return {
        line.rsplit(" ", 1)[0].removeprefix(name): float(line.split()[-1])
        for line in lines
        if line.startswith(name)
    }


def test_campaigns_on_two_workers_all_deliver_though_one_has_a_low_max_bid():
    flight = Flight(replace(SITUATIONS["a low max_bid"], window_s=20.0), 2000, seed=1)
    bought = serve(flight, workers=2)
    assert bought.spent_cpm / flight.budgets_cpm == pytest.approx([0.985] * 3, abs=0.015)
    assert bought.values.sum() > 0.92 * flight.hindsight()


def test_a_campaign_learns_the_outside_price_from_bids_that_others_sent(tmp_path):
    wrong = 'rate = 0.1\nprice = { law = "exponential", mean = 0.1 }'
    config = learning("quiet", source=f"{wrong}\nimpression_value = 0") + flat("sender", budget=1000)
    rng = random.Random(0)
    with Shop(tmp_path, config, workers=2) as shop:
        for number in range(400):
            shop.wait(10)
            bid = shop.bid()
            assert bid["cid"] == "sender"
            if (price_cpm := rng.expovariate(1)) <= bid["price"]:
                shop.notify(bid["burl"], f"{price_cpm:.6f}")
            if number % 50 == 49:
                shop.upkeep()
        assert make_law(learned(shop, "quiet").price).cdf(1.0) == pytest.approx(0.63, abs=0.08)


def test_a_busy_worker_shares_as_a_quiet_one_does_and_counts_who_lost_to_whom(tmp_path):
    with Shop(tmp_path, "".join(flat(name, budget=10**4) for name in "abc")) as shop:
        sent = Counter(shop.bid(id=str(number))["cid"] for number in range(3000))
        shop.upkeep()
        no_bids, lost = (
            metric(shop, "evenbid_campaign_no_bids_total"),
            metric(shop, "evenbid_campaign_lost_to_total"),
        )
    assert sent == pytest.approx(dict.fromkeys("abc", 1000), rel=0.3)
    assert no_bids == {
        f'{{campaign="{name}",reason="outbid_internally"}}': 3000 - sent[name] for name in "abc"
    }
    assert len(lost) == 6 and sum(lost.values()) == pytest.approx(6000, rel=0.3)


def test_a_busy_worker_passes_the_impression_on_when_the_leader_runs_out_of_money(tmp_path):
    config = flat("leader", price=9, budget=0.9) + flat("next", budget=10**4)
    with Shop(tmp_path, config) as shop:
        sent = Counter(shop.bid()["cid"] for _ in range(600))
    assert sent == {"leader": 100, "next": 500}


def test_rivals_past_the_first_few_are_counted_together(tmp_path):
    counts = rivals.RivalCounts(tmp_path, 0)
    for number in range(100):
        counts.add("spring", f"rival-{number}", 2)
    totals = rivals.rival_totals(tmp_path)
    assert len(totals) == rivals.MOST_RIVALS + 1 and sum(totals.values()) == 200


@pytest.mark.parametrize(("keys", "last"), [("", "fluid"), ('policy = "feedback"', "feedback")])
def test_a_campaign_with_no_law_hands_over_with_no_jump_in_spend(tmp_path, keys, last):
    rng, policies, spent_cpm = random.Random(0), [], [0.0] * 3
    with Shop(tmp_path, learning(budget=2, source="", keys=keys)) as shop:
        for number in range(900):
            shop.wait(DAY_S / 8000)
            reply = shop.request("POST", "/openrtb2/default", banner_request())
            policies.append(reply.headers["x-bid-policy"])
            bid = reply.json()["seatbid"][0]["bid"][0]
            if (price_cpm := rng.expovariate(1)) <= bid["price"]:
                shop.notify(bid["burl"], f"{price_cpm:.6f}")
                spent_cpm[number // 300] += price_cpm
            if number % 30 == 0:
                shop.upkeep()
    assert policies[0] == "feedback" and set(policies[300:]) == {last}
    assert spent_cpm[1:] == pytest.approx([2000 * 300 / 8000] * 2, rel=0.2)
    with Shop(tmp_path, learning(budget=2, source="", keys=keys), start_s=shop.now_s) as restarted:
        restarted.upkeep()
        assert (
            restarted.request("POST", "/openrtb2/default", banner_request()).headers["x-bid-policy"] == last
        )


FIRST_PRICE = 'rate = 0.1\nauction = "first_price"\nprice = { law = "lognormal", median = 2, sigma = 0.5 }'
OPEN_LOSSES = '[[exchange]]\nid = "default"\nlosses_are_final = false\n'


def test_a_loss_that_is_not_final_teaches_its_minimum_to_win(tmp_path):
    def median_after(min_to_win):
        with Shop(
            tmp_path, OPEN_LOSSES + learning(budget=4, max_bid=100, source=FIRST_PRICE), str(min_to_win)
        ) as shop:
            for _ in range(350):
                shop.wait(10)
                shop.notify(shop.bid(at=1)["lurl"], loss=102, min_to_win=min_to_win)
            shop.upkeep()
            return make_law(learned(shop).price).quantile(0.5)

    assert [median_after(price_cpm) for price_cpm in (4, 8, 80)] == pytest.approx([4, 8, 80], rel=0.1)


def test_a_bill_teaches_the_minimum_to_win_that_the_win_notice_left_out(tmp_path):
    with Shop(tmp_path, learning(budget=4, source=FIRST_PRICE)) as shop:
        for _ in range(150):
            shop.wait(10)
            bid = shop.bid(at=1)
            shop.notify(bid["nurl"], bid["price"], min_to_win="")
            for _ in range(2):
                shop.notify(bid["burl"], bid["price"], min_to_win=0.05)
        shop.wait(10)
        shop.upkeep()
        assert make_law(learned(shop).price).quantile(0.5) == pytest.approx(0.05, rel=0.1)
