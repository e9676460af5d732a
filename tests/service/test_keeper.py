import sqlite3
from contextlib import closing
from types import SimpleNamespace

from tests.dashboard.scene import Scene
from tests.harness import Service, eventually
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


def test_the_last_round_is_recorded_even_just_after_a_change(tmp_path):
    def dismissed(wait_s):
        if wait_s:
            scene.admin("POST", "/spring/pause").raise_for_status()
        return bool(wait_s)

    with Scene(tmp_path, campaign(keys='policy = "fluid"')) as scene:
        scene.history.run(SimpleNamespace(wait=dismissed))
        assert scene.data("overview")["campaigns"][0]["state"] == "paused"
