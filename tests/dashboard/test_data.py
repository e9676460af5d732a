import math

import pytest

from evenbid_service.api import dashboard as data
from evenbid_service.campaigns.model_cache import ModelCache
from evenbid_service.config.checks import load_for_serving
from evenbid_solver.policy import Position, open_policy
from tests.dashboard.scene import SandboxScene, Scene
from tests.harness import ADMIN, ADMIN_TOKEN, VIEWER_TOKEN
from tests.service.configs import banner_request, campaign, flat

CONFIG = campaign().replace("learn = false", "") + campaign("lawless", source="")


@pytest.fixture
def scene(tmp_path, monkeypatch):
    monkeypatch.setenv("EVENBID_VIEWER_TOKEN", VIEWER_TOKEN)
    with SandboxScene(tmp_path, CONFIG) as scene:
        yield scene


@pytest.fixture
def unkept(tmp_path):
    with Scene(tmp_path, CONFIG) as scene:
        yield scene


def test_every_figure_needs_the_token_and_the_page_holds_none(scene, no_side_process):
    scene.round()
    for route in data.router.routes:
        (method,) = route.methods
        for token, status in ((None, 401), ("wrong", 401), (ADMIN_TOKEN, 200), (VIEWER_TOKEN, 200)):
            headers = {"authorization": f"Bearer {token}"} if token else {}
            body = banner_request() if route.name == "explain" else {}
            reply = scene.http.request(method, f"{route.path}?id=lawless", headers=headers, json=body)
            assert reply.status_code == status, (route.path, reply.text)
    page = scene.http.get("/dashboard/", follow_redirects=True)
    assert (page.status_code, "spring" in page.text) == (200, False)
    assert "default-src 'none'; script-src 'self';" in page.headers["content-security-policy"]


def test_only_the_pages_own_files_are_served(scene):
    for name in ("..%2Fdata.py", "%2E%2E", "__init__.py", "widgetbundle.js", "%00"):
        assert scene.http.get(f"/dashboard/files/{name}").status_code == 404
    script = scene.http.get("/dashboard/files/app.js")
    unchanged = {"if-none-match": script.headers["etag"]}
    assert scene.http.get("/dashboard/files/app.js", headers=unchanged).status_code == 304


def test_a_client_without_gzip_gets_the_same(scene):
    scene.round()
    for path in ("/dashboard/data/overview", "/dashboard/files/app.js"):
        plain = scene.http.get(path, headers=ADMIN | {"accept-encoding": "identity"})
        assert "content-encoding" not in plain.headers
        assert plain.content == scene.http.get(path, headers=ADMIN).content


def test_a_campaign_is_current_before_the_keeper_has_been_round(unkept):
    unkept.buy("spring", 2, price=0.1)
    assert [row["spent"] for row in unkept.data("overview")["campaigns"] if row["id"] == "spring"] == [0.0002]
    detail = unkept.data("campaign", id="spring", span="no such span")
    assert (detail["standing"]["spent"], detail["latest"], detail["span"]) == (0.0002, None, "flight")
    assert detail["target"]["spent"][::60] == pytest.approx([0, 25, 50])
    assert unkept.http.get("/dashboard/data/campaign?id=autumn", headers=ADMIN).status_code == 404


@pytest.mark.parametrize("has_been_round", [False, True])
def test_with_a_starved_keeper_the_list_is_called_stale_and_still_flags_what_is_behind(
    unkept, has_been_round
):
    def overview():
        reply = unkept.http.get("/dashboard/data/overview", headers=ADMIN)
        titles = [concern["title"] for row in reply.json()["campaigns"] for concern in row["concerns"]]
        return int(reply.headers["x-stale-for"]), titles

    if has_been_round:
        unkept.round()
    assert overview() == (0, [])
    unkept.clock.now_s += 0.44 * 86400
    assert overview() == (0.44 * 86400, ["Behind plan"] * 2)
    unkept.round()
    assert overview()[0] == 0


def test_today_is_each_campaigns_own_day(tmp_path):
    config = flat("london") + flat("auckland", keys='time_zone = "Pacific/Auckland"')
    with SandboxScene(tmp_path, config) as scene:  # It is 08:00 in London, and 21:00 in Auckland.
        for after_s in (4 * 3600, 0):
            for id_ in ("london", "auckland"):
                scene.buy(id_, 2, price=1)
            scene.round(after_s)
        assert scene.data("overview")["today"] == {
            "london": {"spent": 0.004, "impressions": 4, "clicks": 0},
            "auckland": {"spent": 0.002, "impressions": 2, "clicks": 0},
        }


def test_learned_prices_stand_beside_the_configured_ones(scene):
    assert scene.data("market", id="spring")["prices"]["learned"] is None
    configured = load_for_serving(scene.config_path).campaign("spring")
    source = configured.sources[0]
    dearer = source.model_copy(update={"rate": 7.0, "price": source.price.model_copy(update={"mean": 1.5})})
    ModelCache(scene.state).post_model(configured, configured.model_copy(update={"sources": (dearer,)}), [])

    prices = scene.data("market", id="spring")["prices"]
    for name, rate, mean in (("configured", 10, 0.5), ("learned", 7, 1.5)):
        expected = [1 - math.exp(-price / mean) for price in prices["prices_cpm"]]
        assert prices[name] == {"rate": rate, "share_won": pytest.approx(expected, abs=1e-4)}


def test_a_campaign_with_no_law_shows_the_market_that_it_has_learned(tmp_path):
    with SandboxScene(tmp_path, campaign(source="").replace("learn = false", "")) as scene:
        configured = load_for_serving(scene.config_path).campaign("spring")
        source = type(configured.sources[0])(id="web", rate=7, price={"law": "exponential", "mean": 1})
        ModelCache(scene.state).post_model(
            configured, configured.model_copy(update={"sources": (source,)}), []
        )
        market = scene.data("market", id="spring")
        assert (market["prices"]["configured"], market["prices"]["learned"]["rate"]) == (None, 7)
        assert "surface" in market


def test_the_surface_holds_the_policys_own_bids(scene):
    surface = scene.data("market", id="spring")["surface"]
    policy = open_policy(load_for_serving(scene.config_path).campaign("spring"), None)
    for column, row in ((0, 23), (16, 12), (31, 0)):
        time_left_s = scene.sandbox.now_s + 86400 - surface["times_s"][column]
        bid = policy.bid(Position(time_left_s, surface["budgets_left"][row]), 0)
        assert surface["bids_cpm_by_time"][column][row] == pytest.approx(bid.price_cpm)
    assert scene.data("market", id="lawless") == {"source": "web", "learns": False, "prices": None}
