"""The viewer token reads whatever the admin token reads, and changes nothing."""

import pytest

from evenbid_service.config.credentials import Credentials
from evenbid_solver.errors import EvenbidError
from tests.dashboard.scene import SandboxScene
from tests.harness import ADMIN, VIEWER_TOKEN
from tests.service.configs import flat

VIEWER = {"authorization": f"Bearer {VIEWER_TOKEN}"}


def test_on_every_documented_route_that_takes_a_token(tmp_path, monkeypatch):
    monkeypatch.setenv("EVENBID_VIEWER_TOKEN", VIEWER_TOKEN)
    with SandboxScene(tmp_path, flat()) as scene:
        before, tried = scene.campaign("spring"), set()
        for path, operations in scene.http.get("/openapi.json").json()["paths"].items():
            for method, operation in operations.items():
                if {"AdminToken": []} not in operation.get("security", []):
                    continue
                url = path.replace("{id}", "spring")
                reply = scene.http.request(method, url, headers=VIEWER, json={"amount": 1})
                if method == "get":
                    assert (reply.status_code, reply.text) == (200, scene.http.get(url, headers=ADMIN).text)
                else:
                    assert reply.status_code == 403, (method, path)
                tried.add(method)
        assert tried >= {"get", "post", "patch"}
        assert scene.campaign("spring") == before


def test_it_comes_from_the_environment_and_is_never_the_admin_token(tmp_path, monkeypatch):
    monkeypatch.setenv("EVENBID_ADMIN_TOKEN", "the same")
    for given, taken in ((" ", None), ("a client's\n", "a client's")):
        monkeypatch.setenv("EVENBID_VIEWER_TOKEN", given)
        assert Credentials.load(tmp_path).viewer_token == taken
    monkeypatch.setenv("EVENBID_VIEWER_TOKEN", "the same")
    with pytest.raises(EvenbidError, match="EVENBID_VIEWER_TOKEN is the admin token"):
        Credentials.load(tmp_path)
