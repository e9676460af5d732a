"""Prebid.js, as published on npm, against the service on loopback."""

import json
import subprocess
from pathlib import Path
from urllib.parse import quote

import pytest

from evenbid_service.exchanges.settings import Exchange
from evenbid_service.exchanges.tracking import with_click_macro
from tests.harness import InProcess, eventually, needs
from tests.openrtb.pipeline import banner_request, creative
from tests.openrtb.served import config_text, post, rich_campaign

HERE = Path(__file__).parent
INSTALL = "cd tests/prebid && npm install --no-package-lock --ignore-scripts"
DIRECT, SERVER = "billow_rtb25BidAdapter", "prebidServerBidAdapter"


@pytest.fixture
def node():
    found = needs("node", f"apt-get install nodejs npm; {INSTALL}")
    if not (HERE / "node_modules/prebid.js").is_dir():
        pytest.skip(f"needs Prebid.js: {INSTALL}")

    def run(script, *arguments):
        ran = subprocess.run([found, HERE / script, *arguments], capture_output=True, text=True, timeout=240)
        assert ran.returncode == 0, ran.stderr
        return json.loads(ran.stdout)

    return run


def serving(tmp_path, origin="https://news.example", ad=None, **keys):
    creatives = [creative(kind, id=kind, **(ad or {})) for kind in ("banner", "video", "native")]
    exchange = {"id": "prebid", "preset": "prebid"}
    campaign = rich_campaign(creative=creatives, **keys)
    return InProcess(tmp_path, config_text(campaign, exchange=[exchange], service={"cors_origins": [origin]}))


def visit(node, service, adapter=DIRECT, media_type="banner", **page):
    """On a busy machine, the first auctions can come before the service is ready for them."""
    for _ in range(10):
        report = node("auction.cjs", f"{service.url}/openrtb2/prebid", adapter, media_type, json.dumps(page))
        if report["reason"] not in ("grant_pending", "overloaded", "frequency_unknown"):
            break
    return report


@pytest.fixture
def auction(tmp_path, node):
    def run(adapter, media_type, origin="https://news.example", **page):
        with serving(tmp_path, origin) as service:
            return visit(node, service, adapter, media_type, **page), service.campaign("spring")

    return run


def notices(report):
    return {call["url"].partition("?")[0].rpartition("/")[2]: call for call in report["calls"][1:]}


def test_a_banner_is_bought_shown_and_charged_its_bid_whatever_the_page_adjusts_it_to(auction):
    report, books = auction(DIRECT, "banner", adjustment=0.5)
    asked, bid = report["calls"][0], report["bid"]
    assert asked["type"].startswith("text/plain")
    assert json.loads(asked["body"])["imp"][0]["secure"] == 1
    assert (bid["creativeId"], bid["width"], bid["height"], bid["ttl"]) == ("banner", 300, 250, 60)
    assert report["links"] == ["https://example.com/"]
    assert notices(report)["win"]["url"].endswith(f"&price={2 * bid['cpm']:.10g}")
    assert (books["wins"], books["spent"]) == (1, pytest.approx(2 * bid["cpm"] / 1000))


@pytest.mark.parametrize("media_type", ["banner", "video", "native"])
def test_the_server_adapter_bills_with_the_macro_unfilled_and_is_charged_once(auction, media_type):
    report, books = auction(SERVER, media_type)
    assert report["bid"]["mediaType"] == report["bid"]["creativeId"] == media_type
    billing = notices(report)["billing"]
    assert billing["status"] == 204 and "AUCTION_PRICE" in billing["url"]
    assert (books["wins"], books["spent"]) == (1, pytest.approx(report["bid"]["cpm"] / 1000))


def test_a_page_that_is_not_listed_cannot_read_the_bid(auction):
    report, books = auction(DIRECT, "banner", origin="https://other.example")
    assert report["calls"][0]["status"] == 200
    assert "bid" not in report and books["spent"] == 0


def test_a_page_that_requires_dsa_data_gets_it_or_no_bid(tmp_path, node):
    def requiring(pubrender):
        return {"regs": {"ext": {"dsa": {"dsarequired": 2, "pubrender": pubrender}}}}

    dsa = {"behalf": "Example", "paid": "Example Ltd"}
    with serving(tmp_path, ad={"dsa": dsa}) as service:
        assert visit(node, service, ortb2=requiring(2))["bid"]["dsa"] == dsa | {"adrender": 0}
        unshown = visit(node, service, SERVER, ortb2=requiring(0))
        assert (unshown["reason"], "bid" in unshown, service.campaign("spring")["wins"]) == (
            "no_dsa",
            False,
            1,
        )


def test_a_page_puts_an_encoded_click_macro_in_front_of_the_click_url(node):
    ours, theirs = "https://bidder.example/v1/notice/click?t=a.b", "https://seller.example/click?n=1&to="
    html, script = with_click_macro(
        "<a href='${EVENBID_CLICK_URL}'></a>", Exchange(id="x", preset="bidswitch")
    )
    markup, macro = html.replace("${EVENBID_CLICK_URL}", ours) + script, "${CLICK_URL:URLENCODE}"
    filled = [markup.replace(macro, value) for value in (quote(theirs, safe=""), "", macro)]
    assert node("links.cjs", *filled) == [theirs + quote(ours, safe=""), ours, ours]


def test_a_capped_user_gets_no_more_bids_and_another_does(tmp_path, node):
    def reason(user_id):
        request = banner_request(test=1, user={"id": user_id})
        return post(service, request, "prebid").headers.get("x-no-bid-reason")

    page = {"user": {"id": "first"}}
    with serving(tmp_path, frequency_cap={"impressions": 1, "per": "24h"}) as service:
        assert "bid" in visit(node, service, ortb2=page)
        eventually(lambda: reason("first") == "frequency_cap")
        again = visit(node, service, ortb2=page)
        assert (again["reason"], "bid" in again) == ("frequency_cap", False)
        eventually(lambda: reason("second") is None)
        assert service.campaign("spring")["wins"] == 1
