"""Prebid.js, as published on npm, against the service on loopback."""

import json
import subprocess
from pathlib import Path

import pytest

from tests.harness import InProcess, needs
from tests.openrtb.pipeline import creative
from tests.openrtb.served import config_text, rich_campaign

HERE = Path(__file__).parent
INSTALL = "cd tests/prebid && npm install --no-package-lock --ignore-scripts"
DIRECT, SERVER = "billow_rtb25BidAdapter", "prebidServerBidAdapter"


@pytest.fixture
def auction(tmp_path):
    node = needs("node", f"apt-get install nodejs npm; {INSTALL}")
    if not (HERE / "node_modules/prebid.js").is_dir():
        pytest.skip(f"needs Prebid.js: {INSTALL}")

    def run(adapter, media_type, origins=("https://news.example",)):
        config = config_text(
            rich_campaign(creative=[creative(kind, id=kind) for kind in ("banner", "video", "native")]),
            exchange=[{"id": "prebid", "auction": "first_price", "seat": "evenbid"}],
            service={"cors_origins": list(origins)},
        )
        with InProcess(tmp_path, config) as service:
            for _ in range(5):
                command = [node, HERE / "auction.cjs", f"{service.url}/openrtb2/prebid", adapter, media_type]
                ran = subprocess.run(command, capture_output=True, text=True, timeout=240)
                assert ran.returncode == 0, ran.stderr
                report = json.loads(ran.stdout)
                # On a busy machine the first grant can come too late for the first auction.
                if report["calls"][0]["status"] != 204:
                    break
            return report, service.campaign("spring")

    return run


def notices(report):
    return {call["url"].partition("?")[0].rpartition("/")[2]: call for call in report["calls"][1:]}


def test_a_banner_is_bought_shown_and_charged(auction):
    report, books = auction(DIRECT, "banner")
    asked, bid = report["calls"][0], report["bid"]
    assert asked["type"].startswith("text/plain")
    assert json.loads(asked["body"])["imp"][0]["secure"] == 1
    assert (bid["creativeId"], bid["width"], bid["height"], bid["ttl"]) == ("banner", 300, 250, 60)
    assert report["links"] == ["https://example.com/"]
    assert notices(report)["win"]["url"].endswith(f"&price={bid['cpm']:.10g}")
    assert (books["wins"], books["spent"]) == (1, pytest.approx(bid["cpm"] / 1000))


@pytest.mark.parametrize("media_type", ["banner", "video", "native"])
def test_the_server_adapter_bills_with_the_macro_unfilled_and_is_charged_once(auction, media_type):
    report, books = auction(SERVER, media_type)
    assert report["bid"]["mediaType"] == report["bid"]["creativeId"] == media_type
    billing = notices(report)["billing"]
    assert billing["status"] == 204 and "AUCTION_PRICE" in billing["url"]
    assert (books["wins"], books["spent"]) == (1, pytest.approx(report["bid"]["cpm"] / 1000))


def test_a_page_that_is_not_listed_cannot_read_the_bid(auction):
    report, books = auction(DIRECT, "banner", origins=["https://other.example"])
    assert report["calls"][0]["status"] == 200
    assert "bid" not in report and books["spent"] == 0
