"""What the page asks of a side process: checks, forecasts and explanations."""

import asyncio
import os
from types import SimpleNamespace

import pytest

from evenbid_service.campaigns.model_cache import ModelCache
from evenbid_service.config.service import ServedCampaign
from evenbid_service.dashboard.side_process import NoAnswer, SideProcess, TooManyQuestions
from tests.dashboard import probes
from tests.dashboard.scene import SandboxScene
from tests.harness import ADMIN, ROOT
from tests.service.configs import banner_request, campaign, flat

NEW = {"budget": 100, "duration": "1d", "max_bid": 10}
US = {"id": "us", "match": {"countries": ["US"]}}


def forecast(scene, campaign_id="", **keys):
    reply = scene.http.post("/dashboard/data/forecast", params={"id": campaign_id}, json=keys, headers=ADMIN)
    return reply.raise_for_status().json()


def test_a_forecast_uses_the_best_known_market_and_says_which(tmp_path, no_side_process):
    with SandboxScene(tmp_path, "currency = 'USD'") as scene:
        blind = forecast(scene, **NEW)
        assert (blind["market"], blind["total"]["impressions"]) == ("unknown", None)
        assert blind["fewest_impressions"] == 10_000

        # Every auction costs 2 CPM, so 100 buys 50,000.
        priced = {"id": "web", "rate": 10, "price": {"law": "uniform", "low": 2, "high": 2}}
        given = forecast(scene, **NEW, source=[priced])
        assert (given["market"], given["total"]["impressions"]["mean"]) == (
            "given",
            pytest.approx(50_000, 0.01),
        )

        scene.admin("POST", json={"id": "spring", **NEW, "source": [priced]}).raise_for_status()
        configured = ServedCampaign.model_validate(scene.campaign("spring")["definition"])
        price = configured.sources[0].price.model_copy(update={"low": 4.0, "high": 4.0})
        dearer = configured.sources[0].model_copy(update={"price": price})
        ModelCache(scene.state).post_model(
            configured, configured.model_copy(update={"sources": (dearer,)}), []
        )
        for campaign_id, keys, market, lender in (
            ("spring", {}, "learned", None),
            ("", NEW, "same_targeting", "spring"),
            ("", NEW | {"source": [US]}, "other_targeting", "spring"),
        ):
            found = forecast(scene, campaign_id, **keys)
            assert (found["market"], found["borrowed_from"]) == (market, lender)
            assert found["total"]["impressions"]["mean"] == pytest.approx(25_000, 0.01)


def test_a_forecast_allows_for_the_other_campaigns_and_for_a_half_written_creative(tmp_path, no_side_process):
    scarce = {"id": "web", "rate": 0.5, "price": {"law": "uniform", "low": 2, "high": 2}}
    with SandboxScene(tmp_path, "currency = 'USD'") as scene:
        scene.admin("POST", json={"id": "spring", **NEW, "source": [scarce]}).raise_for_status()
        shared = forecast(scene, **NEW, source=[scarce], creative=[{"id": "unfinished"}])
        assert shared["total"]["impressions"]["mean"] == pytest.approx(43_200 / 2, 0.1)
        assert "to 'spring'" in shared["warnings"][0]["message"]
        scene.admin("POST", "/spring/pause")
        assert forecast(scene, **NEW, source=[scarce])["total"]["impressions"]["mean"] == pytest.approx(
            43_200, 0.01
        )


def test_a_running_campaign_is_forecast_for_what_is_left(tmp_path, no_side_process):
    with SandboxScene(tmp_path, flat(budget=1)) as scene:
        scene.buy("spring", 5, price=2)
        rest = forecast(scene, "spring", budget=0.5)
        assert (rest["is_rest"], rest["budget"]) == (True, 0.49)
        assert "budget is spent" in forecast(scene, "spring", budget=0.01)["nothing_left"]
        scene.round(2 * 86400)
        assert "end has passed" in forecast(scene, "spring")["nothing_left"]


def test_questions_change_nothing_and_their_errors_name_the_field(tmp_path):
    with SandboxScene(tmp_path, flat() + campaign("wide").replace("width = 300", "width = 728")) as scene:

        def ask(name, body, **query):
            return scene.http.post(f"/dashboard/data/{name}", json=body, params=query, headers=ADMIN)

        before = scene.campaign("spring")
        refused = ask(
            "check", {"creative": [{"id": "a", "markup": "ad", "width": 0, "height": 9}]}, id="spring"
        )
        assert [error["path"] for error in refused.json()["errors"]] == [["creative", 0, "width"]]
        assert "no market's price" in ask("check", {"max_bid": 1e7}, id="spring").json()["warnings"][0]
        assert ask("check", {}, id="autumn").status_code == 404

        (impression,) = ask("explain", banner_request()).json()["impressions"]
        verdicts = [
            (each["campaign"], each["bid"] and each["bid"]["price"], each["reason"])
            for each in impression["campaigns"]
        ]
        assert verdicts == [("spring", 2, None), ("wide", None, "no_creative")]
        assert "would refuse this request" in ask("explain", {"id": "r"}).json()["detail"]
        assert "the service has: default" in ask("explain", banner_request(), exchange="x").json()["detail"]
        assert (scene.campaign("spring"), scene.metric("evenbid_bids_total")) == (before, 0)


def test_a_side_process_has_a_low_priority_a_time_limit_and_a_short_queue(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")])))
    process = SideProcess("test", cpu_limit_s=0.2)

    async def ask(setup):
        pid, niceness = await process.ask(setup, probes.whereabouts)
        assert (pid != os.getpid(), niceness) == (True, min(os.nice(0) + 10, 19))
        questions = [probes.spin, *[probes.whereabouts] * 5]
        answers = await asyncio.gather(
            *(process.ask(setup, each) for each in questions), return_exceptions=True
        )
        assert (type(answers[0]), type(answers[-1])) == (NoAnswer, TooManyQuestions)
        assert answers[1][0] != pid
        with pytest.raises(NoAnswer):
            await process.ask(setup, probes.fail_unreadably)
        assert await process.ask(setup, probes.whereabouts)

    try:
        asyncio.run(ask(SimpleNamespace(state_dir=tmp_path)))
    finally:
        process.close()
