import pytest

from tests.exchanges.market import open_market
from tests.openrtb.pipeline import banner_request, creative, vast
from tests.openrtb.served import rich_campaign

CHEAP = {"id": "open", "rate": 100, "price": {"law": "uniform", "low": 1.0, "high": 4.0}}
NAMED = {"id": "deal", "rate": 0.01, "price": CHEAP["price"], "match": {"deals": ["pg", "other"]}}
GUARANTEED = {"id": "pg", "at": 3, "bidfloor": 3.5, "guar": 1}


def frugal(**changes):
    """Its budget is too small for it to choose to pay 3.5."""
    return rich_campaign(**{"budget": 0.02, "max_bid": 4, "source": [NAMED, CHEAP], **changes})


def on_deals(*deals):
    return banner_request({"pmp": {"private_auction": 1, "deals": deals}})


@pytest.mark.parametrize(
    ("changes", "wins", "reason"),
    [({}, 5, "budget"), ({"daily_cap": 0.008}, 2, "daily_cap"), ({"max_cpm": 2}, 5, "budget")],
)
def test_a_guaranteed_deal_is_bought_while_there_is_money(tmp_path, changes, wins, reason):
    with open_market(tmp_path, frugal(**changes)) as market:
        assert not market.auction(on_deals(GUARANTEED | {"guar": 0}))
        for _ in range(wins):
            (bid,) = market.auction(on_deals(GUARANTEED))
            assert (bid["dealid"], bid["price"]) == ("pg", 3.5)
            market.notify(bid["burl"], {"${AUCTION_PRICE}": "3.5"})
        assert not market.auction(on_deals(GUARANTEED)) and market.reason.startswith(reason)
        assert market.books()["spent"] == pytest.approx(wins * 0.0035)


@pytest.mark.parametrize(
    ("deals", "price"),
    [
        ([{"id": "pg", "bidfloor": 3.5, "at": 1, "ext": {"guaranteed": 1}}], 3.5),
        ([{"id": "other", "bidfloor": 3}, GUARANTEED], 3.5),
        ([GUARANTEED | {"bidfloor": 4.01}], None),
        ([GUARANTEED | {"id": "one that no source names"}], None),
    ],
)
def test_what_counts_as_a_guarantee(tmp_path, deals, price):
    with open_market(tmp_path, frugal()) as market:
        assert [bid["price"] for bid in market.auction(on_deals(*deals))] == [price] * bool(price)


def test_a_guarantee_does_not_overrule_a_pause(tmp_path):
    with open_market(tmp_path, frugal()) as market:
        market.admin("POST", "/v1/campaigns/spring/pause")
        market.service.upkeep()
        assert (market.auction(on_deals(GUARANTEED)), market.reason) == ([], "paused")


def test_campaigns_that_name_one_guaranteed_deal_keep_buying_it(tmp_path):
    with open_market(tmp_path, frugal(), frugal(id="autumn")) as market:
        for number in range(10):
            (bid,) = market.auction(on_deals(GUARANTEED) | {"id": str(number)})
            market.notify(bid["burl"], {"${AUCTION_PRICE}": "3.5"})
        assert not market.auction(on_deals(GUARANTEED))


def film(id_, file="", **facts):
    return creative("video", id=id_, markup=vast().replace("/ad<", f"/{file or id_}<"), **facts)


def pod(slots, **player):
    imps = [{"id": str(slot), "video": {"podid": "p", **player}} for slot in range(slots)]
    return {"id": "break", "imp": imps}


TEA = [film("a", cat="IAB8"), film("b", "a", cat="IAB8"), film("c", cat="IAB9")]
RAIL = [film("d", adomain="rail.example", cat="IAB9")]


@pytest.mark.parametrize(
    ("codes", "bids"), [([], 5), ([5], 5), ([3], 4), ([4], 3), ([2], 2), ([1], 2), ([3, 4], 3)]
)
def test_a_pod_holds_no_duplicate_and_no_money_is_held_for_one(tmp_path, codes, bids):
    campaigns = rich_campaign(creative=TEA), rich_campaign(id="rail", creative=RAIL, max_bid=5)
    with open_market(tmp_path, *campaigns) as market:
        found = market.auction(pod(5, poddedupe=codes))
        assert len(found) == bids
        assert bids == 5 or len({bid["crid"] for bid in found}) == bids
        for _ in range(3):  # Until unused grants have gone back.
            market.service.advance_to(market.service.now_s + 5)
            market.service.upkeep()
        held = market.books()["held"] + market.books("rail")["held"]
        assert held == pytest.approx(sum(bid["price"] for bid in found) / 1000)


def test_pods_are_apart_and_a_rule_on_one_slot_holds_for_its_pod(tmp_path):
    request = pod(4)
    request["imp"][0]["video"]["poddedupe"] = [3]
    request["imp"][3]["video"] |= {"podid": "later", "poddedupe": [3]}
    with open_market(tmp_path, rich_campaign(creative=RAIL)) as market:
        assert [bid["impid"] for bid in market.auction(request)] == ["0", "3"]
        metrics = market.service.request("GET", "/metrics").body.decode()
        assert 'campaign="spring",reason="pod_duplicate"} 2' in metrics


def test_another_creative_takes_a_slot_only_at_its_own_floor(tmp_path):
    creatives = [film("short"), film("long", duration=30), film("longest", duration=60)]
    with open_market(tmp_path, rich_campaign(creative=creatives)) as market:
        assert [bid["crid"] for bid in market.auction(pod(3, poddedupe=[3], mincpmpersec=0.2))] == [
            "short",
            "long",
        ]


def test_a_guarantee_does_not_overrule_a_frequency_cap(tmp_path):
    request = on_deals(GUARANTEED) | {"user": {"id": "u"}}
    with open_market(tmp_path, frugal(frequency_cap={"impressions": 1, "per": "1d"})) as market:
        market.notify(market.auction(request)[0]["burl"])
        market.service.advance_to(market.service.now_s + 2)
        market.service.upkeep()
        assert (market.auction(request), market.reason) == ([], "frequency_cap")


@pytest.mark.parametrize("requests", [1, 80], ids=["idle", "busy"])
def test_a_campaign_that_takes_any_deal_leaves_a_guarantee_to_the_one_that_names_it(tmp_path, requests):
    with open_market(tmp_path, frugal(budget=0.5, max_cpm=2), rich_campaign(id="other")) as market:
        for number in range(requests):
            assert [bid["cid"] for bid in market.auction(on_deals(GUARANTEED) | {"id": str(number)})] == [
                "spring"
            ]
