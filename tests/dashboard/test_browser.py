"""The page in Chromium, used as a person would use it."""

import os
import re
import time
from urllib.parse import quote

import orjson
import pytest
from playwright.sync_api import expect

from evenbid_service.dashboard.snapshot import Snapshot, pack_overview
from evenbid_service.dashboard.standing import CampaignHealth, Concern, Urgency
from tests.dashboard.pages import PHONE, fits_its_window, look, open_page, without_charts
from tests.dashboard.scene import Scene
from tests.harness import ADMIN_TOKEN
from tests.redis_server import RedisServer
from tests.service.configs import campaign, flat, openrtb

MARKUP_ID = '<img src=x onerror=alert(1)> &amp; "a+b" #?%2F `é`'
LONG_ID = "W" * 64


def tab_to(page, target):
    for _ in range(40):
        page.keyboard.press("Tab")
        if target.evaluate("node => node === document.activeElement"):
            return
    pytest.fail("the keyboard does not reach it")


def test_signing_in_and_the_first_campaign(page, tmp_path):
    with Scene(tmp_path, 'currency = "EUR"') as scene:
        page.goto(f"{scene.url}/dashboard")
        for token, answer in (
            ("wrong €", "refused that token"),
            (ADMIN_TOKEN, "No campaigns yet"),
        ):
            expect(page.get_by_label("Admin or viewer token")).to_be_focused()
            page.keyboard.type(token + "\n")
            expect(page.get_by_text(answer)).to_be_visible()
        scene.round()
        expect(page.get_by_text("No campaigns yet")).to_be_visible()
        scene.admin("POST", json={"id": "autumn", "budget": 5, "duration": "1h", "max_bid": 3})
        scene.round()
        expect(page.get_by_role("row", name="autumn")).to_contain_text("€0.00 of €5.00")

        page.get_by_role("button", name="Sign out").click()
        page.reload()
        expect(page.get_by_label("Admin or viewer token")).to_be_visible()
        open_page(page, scene, "winter")
        expect(page.get_by_text("There is no such campaign")).to_be_visible()
        assert page.url == f"{scene.url}/dashboard#campaign=winter"


def test_the_charts_show_the_flight_and_follow_it_live(page, tmp_path):
    def plotted(title, trace=0):
        return page.get_by_role("img", name=title).evaluate(f"plot => plot.data?.[{trace}].y")

    with Scene(tmp_path, campaign(budget=1, max_bid=2, flight='duration = "60s"')) as scene:
        scene.round()
        for _ in range(2):
            scene.buy("spring", 3, price=1)
            scene.get_bid("spring")
            scene.bid("spring", floor=5)
            scene.round(2)
        open_page(page, scene, "spring")
        expect(page.locator(".plot .cartesianlayer")).to_have_count(6)
        assert plotted("Spend against plan")[-1] == 0.006
        assert [plotted("Bid and price paid", trace) for trace in (0, 1)] == [[2, 2], [pytest.approx(1)] * 2]
        assert [plotted("Bid rate and win rate", trace) for trace in (0, 1)] == [[0.8] * 2, [0.75] * 2]
        assert plotted("bid surface", 2) == [1 - 0.006]
        steps = ["Requests to the service10", "matched10", "Floor too high220%", "Bids880%", "Wins675%"]
        expect(page.locator(".funnel li")).to_contain_text(steps)

        scene.buy("spring", 4)
        scene.round(2)
        expect(page.locator(".funnel li").last).to_contain_text("Wins10")
        card = page.locator("section", has_text="Spend against plan")
        card.get_by_text("Table").press("Enter")
        expect(card.get_by_role("cell", name="0.01", exact=True).first).to_be_visible()
        page.set_viewport_size(PHONE)
        expect(card.locator("svg").first).to_have_attribute("width", re.compile(r"^3\d\d$"))
        assert fits_its_window(page)


def test_pause_resume_and_top_up_by_keyboard_on_a_phone_with_markup_in_names(page, tmp_path):
    sources = f"[[campaign.source]]\nid = '{MARKUP_ID}'\n[[campaign.source]]\nid = '{LONG_ID}'\n"
    with Scene(tmp_path, campaign(MARKUP_ID, keys=sources, source="") + flat(LONG_ID)) as scene:
        scene.round()
        without_charts(page)
        page.set_viewport_size(PHONE)
        open_page(page, scene)
        link = page.get_by_role("link", name=MARKUP_ID, exact=True)
        expect(link).to_be_visible()
        assert fits_its_window(page)
        tab_to(page, link)
        page.keyboard.press("Enter")
        expect(page.get_by_role("heading", name=MARKUP_ID, exact=True)).to_be_focused()
        expect(page.get_by_role("option")).to_have_text([MARKUP_ID, LONG_ID, "web"])
        expect(page.get_by_text("The chart library did not load")).to_be_visible()
        assert page.locator("main img").count() == 0
        assert fits_its_window(page)

        tab_to(page, page.get_by_role("button", name="Pause"))
        for button, state in (("Resume", "paused"), ("Pause", "active")):
            page.keyboard.press("Enter")
            expect(page.get_by_role("button", name=button)).to_be_focused()
            assert scene.campaign(quote(MARKUP_ID))["state"] == state

        def lose_the_reply(route):
            route.fetch()
            route.abort()

        page.route("**/top-up", lose_the_reply, times=1)
        tab_to(page, page.get_by_role("button", name="Top up"))
        page.keyboard.press("Enter")
        page.keyboard.type("12.5\n")
        expect(page.get_by_text("Not confirmed")).to_be_visible()
        page.keyboard.press("Enter")
        expect(page.get_by_text("Added $12.50")).to_be_visible()
        expect(page.get_by_role("button", name="Top up")).to_be_focused()
        assert scene.campaign(quote(MARKUP_ID))["budget"] == 62.5


def test_a_campaign_shows_whom_it_loses_to_and_what_was_charged_as_an_estimate(page, tmp_path):
    with Scene(tmp_path, flat() + flat(MARKUP_ID)) as scene:
        scene.round()
        for _ in range(64):
            openrtb(scene)
        scene.notify(scene.get_bid("spring")["win_url"], "undefined").raise_for_status()
        scene.round(2)
        without_charts(page)
        open_page(page, scene, "spring")
        expect(page.locator(".rivals").get_by_role("link")).to_have_text([MARKUP_ID])
        expect(page.get_by_text("Bills charged as estimates")).to_be_visible()
        expect(page.locator(".books")).to_contain_text("charged at the bid: $0.00200 in all")


def test_a_thousand_campaigns_are_paged_searched_and_led_by_those_in_trouble(page, tmp_path):
    def publish(trouble):
        rows = [
            CampaignHealth(f"c{n}", "active", 0, 100, 10, n / 100, 5, 9, 10, None, trouble.get(n, []))
            for n in range(1000)
        ]
        Snapshot(scene.state).write(scene.clock(), pack_overview(50, "USD", rows, {}), {})

    behind, stopped = (Concern(urgency, urgency.name, "") for urgency in (Urgency.WARNING, Urgency.STOPPED))
    with Scene(tmp_path, "currency = 'USD'") as scene:
        publish({700: [behind], 900: [stopped]})
        open_page(page, scene)
        names = page.get_by_role("rowheader")
        expect(names).to_have_text(["c900", "c700", *(f"c{n}" for n in range(48))])

        page.get_by_role("link", name="c5", exact=True).focus()
        publish({5: [stopped]})
        expect(names.first).to_have_text("c5")
        expect(names.first.get_by_role("link")).to_be_focused()

        page.get_by_role("button", name="Next").click()
        expect(page.get_by_text("51–100 of 1,000")).to_be_visible()
        page.get_by_role("button", name="Spent", exact=True).click()
        expect(names.first).to_have_text("c999")
        page.get_by_role("searchbox").fill("C123")
        expect(names).to_have_text(["c123"])
        page.get_by_role("button", name="Need attention 1").click()
        expect(page.get_by_text("None matches")).to_be_visible()


def test_missing_campaigns_and_old_files_are_named(page, tmp_path):
    rows = [CampaignHealth("spring", "active", 0, 100, 10, 1, 5, 9, 10, None, [])]
    warning = "On node-2, /etc/evenbid.toml is out of date"
    with Scene(tmp_path, flat()) as scene:
        overview = pack_overview(50, "USD", rows, {}, ["autumn", LONG_ID], [warning])
        Snapshot(scene.state).write(scene.clock(), overview, {})
        page.set_viewport_size(PHONE)
        without_charts(page)
        open_page(page, scene)
        expect(page.get_by_text("left out of the figures here: autumn, WWW")).to_be_visible()
        expect(page.get_by_text(warning)).to_be_visible()
        expect(page.get_by_role("link", name="spring")).to_be_visible()
        look(page, "notices")
        page.route(
            "**/v1/report?*", lambda route: route.fulfill(json={"rows": [], "unavailable": ["winter"]})
        )
        page.get_by_role("link", name="Reports").click()
        expect(page.get_by_text("left out of the figures here: winter")).to_be_visible()


def test_it_says_when_it_is_loading_stale_cut_off_or_without_its_ledger(page, tmp_path):
    with RedisServer(tmp_path / "redis") as redis, Scene(tmp_path, flat(), time.time, redis.url) as scene:
        scene.history.follow()
        scene.history.record()
        status, banner, waiting = page.locator("#connection"), page.locator("#banner"), []
        page.route("**/data/overview*", lambda route: waiting.append(route), times=1)
        with page.expect_request("**/data/overview*"):
            open_page(page, scene)
        expect(status).to_have_text("Connecting…")
        expect(page.get_by_text("Loading…")).to_be_visible()
        waiting[0].continue_()
        expect(status).to_have_text("Live")

        os.utime(scene.state / "dashboard" / "overview.json.gz", (0, time.time() - 3 * 3600))
        expect(banner).to_contain_text("counts are 3 hours old")
        scene.history.record()

        page.context.set_offline(True)
        expect(banner).to_contain_text(re.compile("Disconnected.*figures below are from"))
        expect(page.get_by_role("link", name="spring")).to_be_visible()
        page.context.set_offline(False)
        expect(banner).not_to_contain_text("Disconnected")

        redis.kill()
        expect(banner).to_contain_text("The ledger is unavailable")


def test_the_api_page_needs_no_other_host(page, tmp_path):
    with Scene(tmp_path, flat()) as scene:
        page.goto(f"{scene.url}/docs")
        page.get_by_role("button", name="Authorize", exact=True).click()
        page.get_by_label("auth-bearer-value").fill(ADMIN_TOKEN)
        page.get_by_role("button", name="Apply credentials").click()
        page.get_by_role("button", name="Close", exact=True).last.click()
        page.get_by_text("List Campaigns").click()
        page.get_by_role("button", name="Try it out").click()
        with page.expect_response("**/v1/campaigns") as reply:
            page.get_by_role("button", name="Execute").click()
        assert orjson.loads(reply.value.body())[0]["id"] == "spring"
