"""`/v1/report`, its CSV, and `evenbid report`."""

import csv
import html
import io
import json
import re
from itertools import combinations

import pytest

from evenbid_service.reporting.query import DIMENSIONS
from tests.service.configs import flat
from tests.service.shop import Shop
from tests.solver.test_fit_command import run

MARKUP = """markup = "<a href='${EVENBID_CLICK_URL}'><img src='${EVENBID_CONVERSION_URL}'></a>"
landing_url = "https://example.com/offer\""""
CONFIG = '[[exchange]]\nid = "a"\n[[exchange]]\nid = "b"\n' + re.sub(
    "markup = .*", MARKUP, flat(flight='duration = "3d"', keys='time_zone = "Asia/Tokyo"')
)
CONFIG += flat("direct", price=1, flight='duration = "3d"').partition("[[campaign.creative]]")[0]
FORMULA = '=cmd|"/c calc"!A1,\t<b>'


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """It starts at 17:00 on 15 January 2027 in Tokyo."""
    with Shop(tmp_path_factory.mktemp("reports"), CONFIG, workers=2) as shop:
        bid = shop.bid("a", site={"page": "https://WWW.News.example/a?b"}, device={"geo": {"country": "fr"}})
        click, conversion = map(html.unescape, re.findall("'(http.*?)'", bid["adm"]))
        for url, price in [(bid["nurl"], 1.9), (bid["burl"], 1.5), (click, ""), (conversion, "")] * 2:
            shop.notify(url, price)
        late = shop.bid("a", site={"domain": "news.example"}, user={"geo": {"country": "FRA"}})
        shop.wait(6.99 * 3600)
        before_midnight = shop.bid("b", {"qty": {"multiplier": 2.5}}, app={"bundle": "id123"})
        shop.wait(40)
        shop.notify(before_midnight["burl"], 1)
        assert shop.notify(late["burl"], 1) == "expired"
        shop.notify(shop.bid("b", site={"domain": FORMULA})["burl"], 0.000001)
        shop.notify(
            shop.bid("a", site={"domain": "news.example"}, user={"geo": {"country": "FRA"}})["burl"], 1
        )
        shop.notify(shop.request("POST", "/v1/bid", {"campaign": "direct"}).json()["win_url"], 0.5)
        yield shop


def test_a_row_has_its_dimensions_then_its_figures(shop):
    report = shop.get("/v1/report?by=site,country&campaign=spring&from=2027-01-15&to=2027-01-15").json()
    assert list(report["rows"][1].items())[:9] == [
        *[
            ("site", "news.example"),
            ("country", "FRA"),
            ("impressions", 1),
            ("clicks", 1),
            ("conversions", 1),
        ],
        *[("spent", 0.0015), ("cpm", 1.5), ("ctr", 1), ("cpa", 0.0015)],
    ]
    app = report["rows"][0]
    assert (app["site"], app["country"], app["impressions"], app["cpa"]) == ("123", "(none)", 2.5, None)
    assert (report["currency"], report["total"]["spent"]) == ("USD", 0.004)


def test_a_win_is_reported_on_the_local_day_of_its_bid(shop):
    assert shop.report(
        "by=campaign,day,exchange&campaign=&from=&to=", "campaign", "day", "exchange", "wins"
    ) == [
        ("direct", "2027-01-15", "(direct)", 1),
        *[("spring", f"2027-01-{day}", exchange, 1) for day in (15, 16) for exchange in "ab"],
    ]
    assert shop.report("by=day&from=2027-01-17", "day") == []


def test_every_report_sums_to_the_ledger(shop):
    keys = "spent_nanos", "impressions", "clicks", "conversions"
    books = [shop.books(*keys, campaign=name) for name in ("spring", "direct")]
    for by in [(), *combinations(DIMENSIONS, 1), *combinations(DIMENSIONS, 2), DIMENSIONS]:
        rows = shop.report(f"by={','.join(by)}", *keys)
        assert list(map(sum, zip(*rows, strict=True))) == list(map(sum, zip(*books, strict=True)))


def test_a_sellers_text_stays_text_in_a_spreadsheet(shop):
    rows = list(csv.DictReader(io.StringIO(shop.get("/v1/report.csv?by=site").body.decode())))
    row = next(row for row in rows if "calc" in row["site"])
    assert (row["site"], row["spent"], row["cpa"]) == (
        "'" + FORMULA.replace("\t", "\ufffd"),
        "0.000000001",
        "",
    )


@pytest.mark.parametrize(
    ("path", "status", "said"),
    [
        ("/v1/report?by=browser", 422, "not a dimension"),
        ("/v1/report.csv?group=site", 422, "no parameter 'group'"),
        ("/v1/report?from=15/01/2027", 422, "YYYY-MM-DD"),
        ("/v1/report?to=2027-02-30", 422, "YYYY-MM-DD"),
        ("/v1/report?from=2027-01-16&to=2027-01-15", 422, "after"),
        ("/v1/report?to=2027-01-16&to=2027-01-15", 422, "more than once"),
        ("/v1/report?campaign=autumn", 404, "autumn"),
        ("/v1/campaigns/spring/spend.csv?by=creative", 422, "/v1/report.csv"),
    ],
)
def test_what_cannot_be_answered_is_refused(shop, path, status, said):
    reply = shop.get(path)
    assert (reply.status, said in reply.json()["detail"]) == (status, True)
    assert shop.request("GET", path).status == 401


def test_the_command_gives_what_the_routes_give(shop):
    flags = ("--by", "day,site", "--campaign", "spring", "--from", "2027-01-16")
    asked = ("report", "--state", shop.state, *flags)
    query = "?by=day,site&campaign=spring&from=2027-01-16"
    assert json.loads(run(*asked, "--json").stdout) == shop.get(f"/v1/report{query}").json()
    assert run(*asked, "--csv").stdout.splitlines() == (
        shop.get(f"/v1/report.csv{query}").body.decode().splitlines()
    )
    total = run("report", "--state", shop.state).stdout.splitlines()[-1]
    assert total.split()[:5] == ["total", "6.5", "1", "1", "0.005500"]
