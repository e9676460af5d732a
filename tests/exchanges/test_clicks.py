import json
import re
from urllib.parse import parse_qs, unquote, urlsplit
from xml.etree import ElementTree

import pytest

from evenbid_service.ledger import StoreUnavailable
from tests.exchanges.market import PUBLIC_URL, open_market
from tests.openrtb.pipeline import banner_request, creative, vast
from tests.openrtb.served import rich_campaign

PAGE = "https://example.com/offer?from=ad&n=1#top"
CLICK = "${EVENBID_CLICK_URL}"


def campaign(landing_url=PAGE, **changes):
    return rich_campaign(
        creative=[creative(markup=f"<a href='{CLICK}'>…</a>", landing_url=landing_url)], **changes
    )


def won_link(market, request=None):
    (bid,) = market.auction(request)
    market.notify(bid["nurl"], {"${AUCTION_PRICE}": "1"})
    return re.search("href='([^']*)", bid["adm"])[1]


def follow(market, url, method="GET"):
    reply = market.service.request(method, url)
    return reply.headers["location"] if reply.status == 302 else reply.status


def clicks(market):
    return market.books()["clicks"]


@pytest.mark.parametrize(
    ("exchange", "trackers"),
    [
        ({}, []),
        ({"click_macro": "%%CLICK_URL_UNESC%%"}, ["%%CLICK_URL_UNESC%%"]),
        ({"click_macro": "${CLICK_URL:URLENCODE}", "click_macro_is_encoded": True}, []),
    ],
)
def test_each_format_leads_to_the_page_and_counts_once_a_bid(tmp_path, exchange, trackers):
    film = vast().replace(
        "<MediaFiles>", f"<VideoClicks><ClickThrough>{CLICK}</ClickThrough></VideoClicks><MediaFiles>"
    )
    creatives = [
        creative(id="tag", markup="<script src='//t.example?c=${EVENBID_CLICK_URL_ENC}'>", landing_url=PAGE),
        creative("video", id="film", markup=film, landing_url=PAGE),
        creative("native", id="story", native={"title": "T"}, landing_url=PAGE),
    ]
    imps = [{"banner": {}}, {"video": {}}, {"native": {"request": {"assets": [{"title": {}}]}}}]
    with open_market(tmp_path, rich_campaign(creative=creatives), exchange=exchange) as market:
        bids = market.auction({"id": "r", "imp": [imp | {"id": str(n)} for n, imp in enumerate(imps)]})
        links = [
            unquote(re.search(r"\?c=([^']*)", bids[0]["adm"])[1]),
            ElementTree.fromstring(bids[1]["adm"]).findtext(".//{*}ClickThrough"),
            json.loads(bids[2]["adm"])["link"]["url"],
        ]
        in_vast = ElementTree.fromstring(bids[1]["adm"]).findall(".//{*}VideoClicks/{*}ClickTracking")
        in_native = json.loads(bids[2]["adm"])["link"].get("clicktrackers", [])
        assert [each.text for each in in_vast] == in_native == trackers
        for count, (bid, link) in enumerate(zip(bids, links, strict=True)):
            market.notify(bid["nurl"], {"${AUCTION_PRICE}": "1"})
            assert link.startswith(PUBLIC_URL) and follow(market, link, "HEAD") == PAGE
            assert clicks(market) == count
            assert [follow(market, link), follow(market, link)] == [PAGE, PAGE]
            assert clicks(market) == count + 1


@pytest.mark.parametrize("added", ["&t=1800000000", "?cb=5"])
def test_a_cache_buster_loses_no_visitor_click_or_win(tmp_path, added):
    with open_market(tmp_path, campaign()) as market:
        (bid,) = market.auction()
        assert market.notify(bid["nurl"] + added).headers["x-notice-outcome"] == "charged"
        assert follow(market, re.search("href='([^']*)", bid["adm"])[1] + added) == PAGE
        assert clicks(market) == 1


def test_no_caller_chooses_the_page(tmp_path):
    with open_market(tmp_path, campaign()) as market:
        link = won_link(market)
        start, _, parameter = link.partition("t=")
        page, _, token = parameter.partition(".")
        other_page = page[:16] + "aHR0cHM6Ly9vdGhlci5leGFtcGxlLw"  # https://other.example/
        assert follow(market, f"{start}t={other_page}.") == follow(market, start) == 404
        assert follow(market, f"{start}t=%ff.%00") == 404
        assert follow(market, f"{start}t={other_page}.{token[:-3]}") in (PAGE, 404)
        assert follow(market, link[:-1] + ("A" if link[-1] != "A" else "B")) == PAGE
        assert clicks(market) == 0
        assert follow(market, f"{start}t={other_page}.{token}") == PAGE
        assert follow(market, f"{link}&url=https://other.example/&landing_url=//other.example") == PAGE


def test_the_page_is_reached_after_an_edit_a_removal_and_a_year(tmp_path):
    with open_market(tmp_path, campaign()) as market:
        link = won_link(market)
        mended = campaign("https://example.com/mended")["creative"]
        for creatives, page in ((mended, "https://example.com/mended"), ([], PAGE)):
            market.admin("PATCH", "/v1/campaigns/spring", {"creative": creatives})
            market.service.upkeep()
            assert follow(market, link) == page
        market.service.advance_to(market.service.now_s + 366 * 86400)
        market.service.upkeep()
        assert follow(market, link) == PAGE


def test_the_page_is_reached_under_another_secret(tmp_path, monkeypatch):
    for name in ("old", "new"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("EVENBID_SECRET", "the secret of last year, long enough")
    with open_market(tmp_path / "old", campaign()) as market:
        link = won_link(market)
    monkeypatch.setenv("EVENBID_SECRET", "the secret of this year, long enough")
    with open_market(tmp_path / "new", campaign()) as market:
        assert (follow(market, link), clicks(market)) == (PAGE, 0)


def test_the_page_is_reached_while_the_ledger_is_down_and_the_exchange_is_told_to_wait(tmp_path, monkeypatch):
    def unavailable(*_):
        raise StoreUnavailable("it is down")

    with open_market(tmp_path, campaign(), exchange={"preset": "xandr", "seat": "1", "key": None}) as market:
        link, service = won_link(market), market.service
        with monkeypatch.context() as outage:
            outage.setattr("evenbid_service.ledger.sqlite_store.store.SqliteStore.transact", unavailable)
            assert follow(market, link) == PAGE
            ready = service.request("GET", "/openrtb2/x/ready")
            assert ready.status == 503 and b"1" not in ready.body
        for _ in range(3):
            service.advance_to(service.now_s + 5)
            service.upkeep()
        assert clicks(market) == 1
        assert service.request("GET", "/openrtb2/x/ready").body == b"1"


def test_the_ready_check_needs_no_key_and_names_an_exchange(tmp_path):
    with open_market(tmp_path, campaign(), exchange={"key": "hush"}) as market:
        assert market.service.request("GET", "/openrtb2/x/ready").status == 200
        assert market.service.request("GET", "/openrtb2/y/ready").status == 404


def test_the_page_can_be_handed_the_conversion_url(tmp_path):
    with open_market(tmp_path, campaign("https://example.com/?done=${EVENBID_CONVERSION_URL_ENC}")) as market:
        (url,) = parse_qs(urlsplit(follow(market, won_link(market))).query)["done"]
        assert market.notify(url).headers["x-notice-outcome"] == "converted"
        assert (clicks(market), market.books()["conversions"]) == (1, 1)


@pytest.mark.parametrize(
    ("written", "sent"),
    [
        ("https://bücher.example/für?q=%20&a[]=é", "https://xn--bcher-kva.example/f%C3%BCr?q=%20&a[]=%C3%A9"),
        ("market://details?id=example.app", "market://details?id=example.app"),
    ],
)
def test_the_location_is_a_valid_header(tmp_path, written, sent):
    with open_market(tmp_path, campaign(written)) as market:
        assert follow(market, won_link(market)) == sent


def test_a_test_auction_leads_to_the_page_and_counts_nothing(tmp_path):
    with open_market(tmp_path, campaign()) as market:
        assert (follow(market, won_link(market, banner_request(test=1))), clicks(market)) == (PAGE, 0)
