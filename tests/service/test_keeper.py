import sqlite3
from contextlib import closing
from types import SimpleNamespace

from evenbid_service.campaigns.model_cache import ModelCache
from evenbid_service.config.service import ServedCampaign
from evenbid_service.keeper.conversions import ConversionLearners
from evenbid_service.ledger import StoreUnavailable
from tests.dashboard.scene import Scene
from tests.harness import Sandboxed, Service, eventually
from tests.service.configs import campaign


def test_a_query_that_fails_in_the_keeper_is_logged_once_and_so_is_its_recovery(tmp_path):
    def rename(old, new):
        with closing(sqlite3.connect(service.state / "ledger-history.sqlite3", timeout=60)) as database:
            database.execute(f"ALTER TABLE {old} RENAME TO {new}")

    with Service(tmp_path, campaign(keys='policy = "fluid"')) as service:
        rename("reports", "aside")
        eventually(lambda: service.logged("learning and solving has stopped"))
        rename("aside", "reports")
        eventually(lambda: service.logged("learning and solving works again"))
        (failure,) = service.logged("learning and solving has stopped")
        assert "no such table: reports" in failure["message"]


def test_a_revised_model_is_put_into_use_after_a_round_that_the_store_cut_short(tmp_path, monkeypatch):
    def fail(*_):
        raise StoreUnavailable("the ledger is down")

    with Sandboxed(tmp_path, campaign().replace("learn = false", "")) as service:
        configured = ServedCampaign.model_validate(service.campaign("spring")["definition"])
        for _ in range(150):
            service.wait(0.05)
            bid = service.get_bid("spring")
            service.notify(bid["win_url"], round(0.1 * bid["price"], 6))
        service.wait(120)  # Short of the check of tables, which would put any model into use.
        with monkeypatch.context() as outage:
            outage.setattr(ConversionLearners, "revise", fail)
            service.sandbox.upkeep()
        service.sandbox.upkeep()
        model, _ = ModelCache(service.state).model(configured)
        assert model.sources[0].price != configured.sources[0].price


def test_the_last_round_is_recorded_even_just_after_a_change(tmp_path):
    def dismissed(wait_s):
        if wait_s:
            scene.admin("POST", "/spring/pause").raise_for_status()
        return bool(wait_s)

    with Scene(tmp_path, campaign(keys='policy = "fluid"')) as scene:
        scene.history.run(SimpleNamespace(wait=dismissed))
        assert scene.data("overview")["campaigns"][0]["state"] == "paused"
