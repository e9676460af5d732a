"""A campaign manager's work in Chromium, with no terminal."""

import csv
import html
import re
import socket

import pytest
from playwright.sync_api import expect

from tests.dashboard.pages import DESKTOP, PHONE, look, open_page, without_charts
from tests.dashboard.scene import Scene
from tests.harness import ADMIN_TOKEN, VIEWER_TOKEN
from tests.service.configs import campaign

EMPTY = 'currency = "USD"\n[[exchange]]\nid = "ssp"\n'
HOSTILE_APP = "=cmd|<img src=x onerror=alert(1)>"


def request(app="com.example.news", country="USA"):
    imp = {"id": "1", "banner": {"w": 300, "h": 250}}
    return {"id": "r", "at": 2, "imp": [imp], "app": {"bundle": app}, "device": {"geo": {"country": country}}}


def win(scene, price, **about):
    """Gives the ad's markup."""
    ask = lambda: scene.http.post("/openrtb2/ssp", json=request(**about))  # noqa: E731
    while (reply := ask()).headers.get("x-no-bid-reason") == "grant_pending":
        pass
    assert reply.status_code == 200, reply.headers
    bid = reply.json()["seatbid"][0]["bid"][0]
    for url in ("nurl", "burl"):
        scene.notify(bid[url], price).raise_for_status()
    return bid["adm"]


def label(scope, text):
    return scope.get_by_label(text, exact=True)


def button(scope, name):
    return scope.get_by_role("button", name=name, exact=True)


def link(scope, name):
    return scope.get_by_role("link", name=name, exact=True)


@pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["desktop", "phone"])
def test_from_an_empty_service_to_a_live_campaign_and_a_downloaded_report(page, tmp_path, size):
    with Scene(tmp_path, EMPTY) as scene:
        page.set_viewport_size(size)
        if size is PHONE:
            without_charts(page)
        page.goto(f"{scene.url}/dashboard")
        page.get_by_label("token").fill(ADMIN_TOKEN)
        button(page, "Open the dashboard").click()
        expect(page.get_by_text("No campaigns yet")).to_be_visible()
        look(page, "empty")

        link(page, "New campaign").click()
        label(page, "Campaign name").fill("autumn")
        label(page, "Budget, USD").fill("1,400")
        button(page, "Create campaign").click()
        expect(label(page, "Budget, USD")).to_be_focused()
        expect(label(page, "Budget, USD")).to_have_accessible_description(
            re.compile("'1,400' is not a number")
        )
        expect(label(page, "Highest bid, USD CPM")).to_have_accessible_description(re.compile("is needed"))
        look(page, "errors")

        label(page, "Budget, USD").fill("1400")
        label(page, "Highest bid, USD CPM").fill("8")
        label(page, "Time zone").select_option("Europe/Paris")
        label(page, "Start").fill("2027-01-15T09:00")  # The service's clock, in Paris.
        label(page, "End").fill("2027-01-29T00:00")
        forecast = page.get_by_role("region", name="Forecast")
        expect(forecast).to_contain_text("175,000 impressions or more")
        expect(page.locator("[aria-invalid]")).to_have_count(0)

        label(page, "Daily cap, USD").fill("150")
        button(page, "Limit the hours").click()
        label(page, "Last day").select_option("Saturday")
        label(page, "Countries").fill("US, ca")
        page.get_by_text("What you know of this market", exact=True).click()
        label(page, "Auctions a second").fill("20")
        label(page, "Rivals' prices").select_option("Around an average")
        label(page, "Average, USD CPM").fill("2")
        button(page, "Add a creative").click()
        label(page, "Image address").fill("https://cdn.example/autumn.png?a=1&b=2")
        label(page, "Landing page").fill("https://www.shop.example/autumn")
        expect(label(page, "Advertiser's domain")).to_have_value("shop.example")
        page.get_by_title("Preview of creative-1").scroll_into_view_if_needed()
        expect(page.frame_locator("iframe").frame_locator("iframe").get_by_text("autumn.png")).to_be_visible()
        button(page, "Add a frequency cap").click()
        label(page, "Impressions per person").fill("3")
        label(page, "In any").fill("24h")
        label(page, "When a person can't be recognised").select_option("Bid anyway")
        expect(forecast).to_contain_text("Average CPM")
        expect(forecast).not_to_have_attribute("aria-busy", "true")
        look(page, "form")

        button(page, "Create campaign").click()
        expect(page.get_by_text("Created.")).to_be_visible()
        expect(page.locator(".name .pill")).to_have_text("Active")
        saved = scene.campaign("autumn")["definition"]
        assert (saved["start"], saved["hours"]) == ("2027-01-15T09:00:00+01:00", ["mon-sat 9-17"])
        assert (saved["daily_cap"], saved["frequency_cap"]) == (150, [{"impressions": 3, "per": 86400}])
        assert saved["source"][0]["match"]["countries"] == ["USA", "CAN"]

        markup = win(scene, 0.5)
        win(scene, 0.25, app=HOSTILE_APP, country="CAN")
        clicked = scene.notify(html.unescape(re.search('href="(.*?)"', markup)[1]))
        assert clicked.headers["location"] == "https://www.shop.example/autumn"
        scene.round(1)
        link(page, "Campaigns").click()
        today = page.get_by_role("row", name="autumn").locator(".today")
        expect(today).to_have_text(["$0.000750", "2", "$0.375", "1"])
        look(page, "list")

        link(page, "Explain").click()
        button(page, "Use an example").click()
        button(page, "Explain").click()
        expect(page.get_by_role("row", name="autumn")).to_contain_text(re.compile(r"Bids \$[\d.]+ CPM"))
        look(page, "explain")

        link(page, "Reports").click()
        label(page, "Break down by").select_option("Site or app")
        expect(page.get_by_role("row", name="com.example.news")).to_contain_text("$0.000500")
        expect(page.locator("tfoot td")).to_have_text(["$0.000750", "2", "$0.375", "1", "50%", "0", "–"])
        assert page.locator("main img").count() == 0
        if size is DESKTOP:
            expect(page.locator(".plot .cartesianlayer")).to_have_count(2)
            assert page.get_by_role("img", name="Spend by day").evaluate("plot => plot.data[0].y") == [
                0
            ] * 6 + [0.00075]
        look(page, "report")
        with page.expect_download() as download:
            button(page, "Download CSV").click()
        assert download.value.suggested_filename == "all campaigns by site 2027-01-09 to 2027-01-15.csv"
        rows = list(csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines()))
        assert sorted((float(row["spent"]), row["clicks"]) for row in rows) == [(0.00025, "0"), (0.0005, "1")]
        assert not any(row["site"].startswith("=") for row in rows)

        label(page, "To").fill("2027-01-14")
        expect(page.get_by_text("Nothing was bought in this period")).to_be_visible()


RICH = f"traffic = {[1.5] * 168}"
RICH_CREATIVE = f"""
match = {{ domains = {[f"site{n}.example" for n in range(2001)]} }}
[[campaign.creative]]
id = "box"
width = 300
height = 250
markup = "<b>Spring</b>"
adomain = "example.com"
ext = {{ account = 9007199254740993, labels = ["a, b"] }}
"""


def test_an_edit_keeps_what_it_did_not_touch_and_never_overwrites_anothers(page, tmp_path):
    with Scene(tmp_path, campaign(keys=RICH).split("[[campaign.creative]]")[0] + RICH_CREATIVE) as scene:
        before = scene.campaign("spring")["definition"]
        without_charts(page)
        page.route("**/data/forecast*", lambda route: route.abort())
        open_page(page, scene, "spring", "edit")
        expect(button(page, "Show all 2,001 entries")).to_be_visible()
        label(page, "Budget, USD").fill("40")
        label(page, "Daily cap, USD").fill("9")
        label(page, "Markup").fill("<b>Summer</b>")

        page.once("dialog", lambda dialog: dialog.dismiss())
        link(page, "Reports").click()
        expect(page).to_have_url(re.compile("view=edit"))

        theirs = {"budget": 70, "max_bid": 7, "creative": [before["creative"][0] | {"adid": "theirs"}]}
        scene.admin("PATCH", "/spring", json=theirs).raise_for_status()
        button(page, "Save changes").click()
        expect(page.get_by_text("someone else changed this campaign")).to_be_visible()
        expect(page.locator(".differences li")).to_have_text(
            [
                "Budget, USD: 50 → 70 You changed this too.",
                "Highest bid, USD CPM: 10 → 7",
                re.compile("Ad id"),
            ]
        )
        assert scene.campaign("spring")["definition"] == before | theirs
        look(page, "conflict")

        button(page, "Use their values").click()
        expect(label(page, "Budget, USD")).to_have_value("70")
        button(page, "Save changes").click()
        expect(page.get_by_text("Saved.")).to_be_visible()
        both = (
            before
            | theirs
            | {"daily_cap": 9, "creative": [theirs["creative"][0] | {"markup": "<b>Summer</b>"}]}
        )
        assert scene.campaign("spring")["definition"] == both

        link(page, "Changes").click()
        changes = page.locator(".changes > li")
        expect(changes).to_contain_text(["<b>Spring</b> → <b>Summer</b>", "50 → 70", "configuration file"])
        look(page, "changes")

        link(page, "Copy").click()
        label(page, "Campaign name").fill("spring")
        expect(label(page, "Campaign name")).to_have_accessible_description(
            re.compile("has this name already")
        )
        label(page, "Campaign name").fill("summer")
        button(page, "Create campaign").click()
        expect(page.get_by_text("Created.")).to_be_visible()
        assert scene.campaign("summer")["definition"] == both | {"id": "summer"}


def test_a_viewer_previews_creatives_which_reach_no_host_and_run_no_script(page, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as tracker:
        url = f"http://127.0.0.1:{tracker.getsockname()[1]}"
        markup = (
            f'<link rel="preconnect" href="{url}"><link rel="stylesheet" href="{url}/a.css">'
            f'<meta http-equiv="refresh" content="0;url={url}"><style>@import "{url}/b.css";</style>'
            f'<a href="${{EVENBID_CLICK_URL}}" ping="{url}" '
            f'style="color: rgb(1, 2, 3); background: url({url}/c)">Buy</a>'
            f'<img src="{url}/art.png" width=50 height=50><img src="{url}/p" width=1 height=1>'
            f'<img src="${{EVENBID_BILLING_URL}}"><iframe src="{url}"></iframe>'
            f'<video poster="{url}/v"></video>'
            "<script>document.body.textContent = 'ran'</script>"
        )
        vast = (
            f'<VAST version="3.0"><Ad><InLine><AdTitle>A film</AdTitle><Impression>{url}</Impression><Linear>'
            f'<Duration>00:00:15</Duration><MediaFile type="video/mp4">{url}/film.mp4</MediaFile>'
            "</Linear></InLine></Ad></VAST>"
        )
        assets = {"title": "A headline", "images": [{"url": f"{url}/n.jpg", "width": 600, "height": 300}]}
        creatives = [
            {"id": "banner", "width": 300, "height": 250, "markup": markup},
            {"id": "film", "format": "video", "markup": vast},
            {"id": "story", "format": "native", "native": assets | {"impression_trackers": url}},
        ]
        with Scene(tmp_path, campaign()) as scene:
            keys = {"creative": [each | {"landing_url": url, "adomain": "a.example"} for each in creatives]}
            scene.admin("PATCH", "/spring", json=keys).raise_for_status()
            open_page(page, scene, "spring", "creatives", VIEWER_TOKEN)

            def shown(creative):
                return page.get_by_title(f"Preview of {creative}").content_frame.frame_locator("iframe")

            expect(shown("banner").get_by_text("Buy")).to_have_css("color", "rgb(1, 2, 3)")
            shown("banner").get_by_text("Buy").click()
            expect(shown("banner").locator("body")).to_contain_text("art.png")
            expect(shown("film").locator("body")).to_contain_text(re.compile("A film.*00:00:15"))
            expect(shown("story").locator("body")).to_contain_text("A headline")
            expect(page.get_by_text("Its scripts and frames are not run")).to_have_count(1)
            look(page, "creatives")

            expect(page.get_by_text("View only")).to_be_visible()
            expect(page.locator("main").get_by_role("button")).to_have_count(0)
            open_page(page, scene, "spring", "edit", VIEWER_TOKEN)
            expect(page.get_by_text("This token only reads")).to_be_visible()
            assert scene.metric("evenbid_notices_total") == 0
        tracker.setblocking(False)
        with pytest.raises(BlockingIOError):
            tracker.accept()
