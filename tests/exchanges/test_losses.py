"""Loss reasons and Google's feedback, from the exchange's words to the next bid."""

import gzip
import json

import pytest

from evenbid_service.dashboard.snapshot import Snapshot
from evenbid_solver.io.reading import read_log
from tests.exchanges.market import open_market
from tests.openrtb.pipeline import banner_request, creative
from tests.openrtb.served import rich_campaign

GOOGLE = {"preset": "google", "price_macro": "${AUCTION_PRICE}", "notice_window": "2s"}
BIDS = 300


def learner():
    """Its model has it buy about a third of the auctions, at a first price."""
    price = {"law": "lognormal", "median": 2.0, "sigma": 0.5}
    source = {"id": "all", "rate": 10, "auction": "first_price", "price": price}
    return rich_campaign(budget=400, max_bid=50, learn=True, notice_window="2s", source=[source])


def feedback_on(bid, code, least=None):
    entry = {"creative_status_code": code, "event_notification_token": bid["ext"]["event_notification_token"]}
    return entry | ({} if least is None else {"minimum_bid_to_win": least})


def tell(market, *entries):
    """The feedback rides on a request that draws no bid."""
    assert not market.auction(banner_request({"banner": {"w": 1, "h": 1}}, ext={"bid_feedback": entries}))


def bid_after(tmp_path, answer, exchange=None):
    """The usual price of a bid after many that were answered so, against that of the first ones."""

    def middle_price():
        return sorted(market.auction(banner_request(at=1, test=1))[0]["price"] for _ in range(9))[4]

    tmp_path.mkdir(exist_ok=True)
    with open_market(tmp_path, learner(), exchange=exchange) as market:
        service, before = market.service, middle_price()
        for number in range(BIDS):
            service.advance_to(service.now_s + 0.1)
            answer(market, market.auction(banner_request(at=1, id=str(number)))[0])
        for _ in range(4):
            service.advance_to(service.now_s + 3)
            service.upkeep()
        return middle_price() / before


def by_notice(code, least=""):
    macros = {"${AUCTION_LOSS}": code, "${AUCTION_MIN_TO_WIN}": least}
    return lambda market, bid: market.notify(bid["lurl"], macros)


@pytest.mark.parametrize("is_final", [False, True])
def test_a_rejected_creative_is_not_learned_as_a_dear_market(tmp_path, is_final):
    exchange = {"losses_are_final": is_final}
    assert bid_after(tmp_path / "outbid", by_notice("102", "8"), exchange) > 1.5
    assert bid_after(tmp_path / "rejected", by_notice("202"), exchange) == pytest.approx(1, abs=0.15)


def test_feedback_teaches_the_price_to_beat(tmp_path):
    def after(name, code, least):
        return bid_after(
            tmp_path / name, lambda market, bid: tell(market, feedback_on(bid, code, least)), GOOGLE
        )

    assert after("dear", 79, 20) > 1.5 * after("cheaper", 79, 8) > 1.5 * 1.5
    assert after("filtered", 10, None) == pytest.approx(1, abs=0.15)


def test_feedback_on_a_win_teaches_what_a_first_price_bill_hides(tmp_path):
    def after(name, share):
        def answer(market, bid):
            tell(market, feedback_on(bid, 1, bid["price"] * share))
            market.notify(bid["burl"], {"${AUCTION_PRICE}": str(bid["price"])})

        return bid_after(tmp_path / name, answer, GOOGLE)

    assert after("far below", 0.1) < 0.7 * after("close", 0.9)


def losses(market):
    lines = market.service.request("GET", "/metrics").body.decode().splitlines()
    counted = (line.rpartition(" ") for line in lines if line.startswith("evenbid_campaign_losses_total"))
    return {labels.split('reason="')[1][:-2]: float(count) for labels, _, count in counted}


def test_feedback_counts_once_never_bills_and_must_be_ours(tmp_path):
    with open_market(tmp_path, learner() | {"id": "é" * 64}, exchange=GOOGLE) as market:
        first, second, third = (market.auction()[0] for _ in range(3))
        payload = first["ext"]["event_notification_token"]["payload"]
        assert len(payload.encode()) <= 64
        altered = {"payload": payload[:20] + ("A" if payload[20] != "A" else "B") + payload[21:]}
        junk = [
            None,
            7,
            {},
            {"creative_status_code": "x"},
            feedback_on(third, 79) | {"event_notification_token": altered},
        ]
        tell(market, *junk, feedback_on(first, 10), feedback_on(first, 10), feedback_on(second, "1", "0.5"))
        assert losses(market) == {"creative_rejected": 1}
        assert market.books("é" * 64)["spent"] == 0

        (later,) = market.auction()
        tell(market, feedback_on(later, 79, 9))
        market.notify(later["lurl"], {"${AUCTION_LOSS}": "102"})
        assert losses(market) == {"creative_rejected": 1, "outbid": 1}


def test_a_rejection_shows_in_the_metrics_the_dashboard_the_log_and_the_auction_log(tmp_path, caplog):
    with open_market(tmp_path, rich_campaign(), service={"auction_log_sample": 1}) as market:
        for code in ("202", "202", "202", "201", "102", "", "${AUCTION_LOSS}", "9" * 5000):
            (bid,) = market.auction()
            for _ in range(2):
                assert market.notify(bid["lurl"], {"${AUCTION_LOSS}": code}).status == 204
        market.service.advance_to(market.service.now_s + 1)
        market.service.upkeep()
        assert losses(market) == {"creative_rejected": 3, "creative_pending": 1, "outbid": 1}
        (standing,) = json.loads(gzip.decompress(Snapshot(tmp_path / "state").overview()))["campaigns"]
    first, second = standing["concerns"][:2]
    assert (first["title"], first["urgency"]) == ("Creative rejected: ad", 1)
    assert "`x` has lately refused 3 " in first["advice"] and second["title"] == "Creative awaits review: ad"
    assert sum("refused a bid with creative 'ad'" in line for line in caplog.messages) == 1
    assert sum(bid_cpm > 0 for bid_cpm in read_log(tmp_path / "state" / "auctions").bid_cpm) == 4


def creatives_bid(market, seconds, answer):
    """What is bid on one request a second. `answer` is given each bid."""
    chosen = []
    for _ in range(seconds):
        market.service.advance_to(market.service.now_s + 1)
        market.service.upkeep()
        chosen += [bid["crid"] for bid in market.auction() if [answer(market, bid)]] or [market.reason]
    return chosen


@pytest.mark.parametrize("exchange", [{}, GOOGLE])
def test_a_rejected_creative_is_held_back_retried_and_flagged_until_it_is_accepted(tmp_path, exchange):
    def told(code, googles_code):
        return (
            (lambda market, bid: tell(market, feedback_on(bid, googles_code)))
            if exchange
            else by_notice(code)
        )

    with open_market(tmp_path, rich_campaign(), exchange=exchange) as market:
        rest = ["exchange_rule"] * 29
        assert creatives_bid(market, 130, told("202", 10)) == ["ad"] * 61 + [*rest, "ad"] * 2 + rest[:9]
        concern = market.admin("GET", "/dashboard/data/overview")["campaigns"][0]["concerns"][0]
        assert (concern["title"], concern["urgency"]) == ("Creative rejected: ad", 2)
        assert creatives_bid(market, 30, told("102", 79)) == rest[9:] + ["ad"] * 10
        assert creatives_bid(market, 5, told("202", 10)) == ["ad"] * 5


@pytest.mark.parametrize(("code", "last"), [("201", "spare"), ("205", "ad")])
def test_another_creative_takes_its_place_unless_the_refusal_may_be_one_sellers(tmp_path, code, last):
    def answer(market, bid):
        by_notice(code if bid["crid"] == "ad" else "102")(market, bid)

    with open_market(tmp_path, rich_campaign(creative=[creative(id="spare"), creative()])) as market:
        assert creatives_bid(market, 80, answer) == ["ad"] * 61 + [last] * 19
