import pytest

from tests.exchanges.market import open_market
from tests.openrtb.pipeline import banner_request
from tests.openrtb.served import rich_campaign

HOUR_S = 3600


@pytest.mark.parametrize(
    ("imp", "macros", "impressions"),
    [
        ({"qty": {"multiplier": 40}}, {"${AUCTION_MULTIPLIER}": "10.5"}, 10.5),
        ({"qty": {"multiplier": 40}}, {}, 40),
        ({"qty": {"multiplier": 40}}, {"${AUCTION_MULTIPLIER}": "${AUCTION_MULTIPLIER}"}, 40),
        ({"qty": {"multiplier": 40}}, {"${AUCTION_MULTIPLIER}": "55.5"}, 55.5),
        ({"ext": {"totalaud": 80.5}}, {"${TOTAL_IMP}": "60.25"}, 60.25),
    ],
)
def test_a_play_is_booked_at_the_confirmed_multiplier(tmp_path, imp, macros, impressions):
    with open_market(tmp_path, rich_campaign()) as market:
        (bid,) = market.auction(banner_request(imp))
        market.notify(bid["nurl"], {"${AUCTION_PRICE}": "2"})  # The audience is not known until the play.
        market.notify(bid["burl"], {"${AUCTION_PRICE}": "2", **macros})
        books = market.books()
        assert (books["spent"], books["impressions"]) == pytest.approx((impressions * 2 / 1000, impressions))


@pytest.mark.parametrize(("imp", "impressions"), [({"qty": {"multiplier": 40}}, 400), ({}, 1)])
def test_a_quantity_far_above_the_offer_is_disputed_and_flagged(tmp_path, imp, impressions):
    with open_market(tmp_path, rich_campaign()) as market:
        (bid,) = market.auction(banner_request(imp))
        url = bid["burl"] if imp else bid["burl"] + "&qty=4000"
        market.notify(url, {"${AUCTION_PRICE}": "2", "${AUCTION_MULTIPLIER}": "4000"})
        books = market.books()
        assert (books["spent_nanos"], books["impressions"]) == (impressions * 2_000_000, impressions)
        assert books["disputed"] == pytest.approx(8 - impressions * 0.002)
        concerns = market.admin("GET", "/dashboard/data/campaign?id=spring")["standing"]["concerns"]
        assert (concerns[0]["urgency"], concerns[0]["title"]) == (1, "Billed more than was booked")


@pytest.mark.parametrize(
    ("qty", "cpm", "impressions"), [("1e13", 2, 40), ("1e30", 2, 40), ("1e9", 50_000, 400)]
)
def test_no_quantity_is_so_large_that_it_lowers_the_price(tmp_path, qty, cpm, impressions):
    with open_market(tmp_path, rich_campaign(budget=1e9, max_bid=50_000)) as market:
        for number, kind in enumerate(["nurl", "burl"], 1):
            (bid,) = market.auction(banner_request({"qty": {"multiplier": 40}, "bidfloor": cpm}))
            market.notify(bid[kind], {"${AUCTION_PRICE}": str(cpm), "${AUCTION_MULTIPLIER}": qty})
            market.notify(bid["burl"])
            assert market.books()["spent_nanos"] == number * impressions * cpm * 10**6


@pytest.mark.parametrize(("limit", "title"), [("budget", "limit"), ("daily_cap", "daily cap")])
def test_a_play_that_passes_a_limit_is_flagged(tmp_path, limit, title):
    source = {"id": "all", "rate": 0.0001, "price": {"law": "exponential", "mean": 1}}
    with open_market(tmp_path, rich_campaign(source=[source], **{limit: 1})) as market:
        (bid,) = market.auction(banner_request({"qty": {"multiplier": 90}}))
        market.notify(bid["burl"], {"${AUCTION_PRICE}": "5", "${AUCTION_MULTIPLIER}": "900"})
        market.service.upkeep()
        assert market.books()["spent"] == 4.5
        listed = market.admin("GET", "/dashboard/data/overview")["campaigns"][0]
        alone = market.admin("GET", "/dashboard/data/campaign?id=spring")["standing"]
        assert (
            listed["concerns"][0]["title"] == alone["concerns"][0]["title"] == f"Spent more than its {title}"
        )


@pytest.mark.parametrize("is_announced", [False, True])
def test_a_play_is_held_until_it_is_shown_even_past_the_billing_window(tmp_path, is_announced):
    with open_market(tmp_path, rich_campaign(), exchange={"charge_on": "billing"}) as market:
        service = market.service
        shown_s = service.now_s + 9 * HOUR_S
        (bid,) = market.auction(banner_request({"qty": {"multiplier": 100}, "dt": shown_s * 1000}, dooh={}))
        if is_announced:
            market.notify(bid["nurl"], {"${AUCTION_PRICE}": "2"})
        service.advance_to(shown_s)
        service.upkeep()
        assert market.books()["held"] >= 0.2
        market.notify(bid["burl"], {"${AUCTION_PRICE}": "2"})
        assert (market.books()["spent"], market.books()["late_wins"]) == (pytest.approx(0.2), 0)
