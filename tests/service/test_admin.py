import re
import subprocess
import sys
from datetime import datetime

import pytest

from evenbid_solver.errors import EvenbidError
from tests.harness import ADMIN_TOKEN, Clock, InProcess
from tests.service.configs import first_bid, flat, openrtb, reason

LAW = {"law": "exponential", "mean": 1}
NEW = {"id": "autumn", "budget": 5, "duration": "1h", "max_bid": 3}


@pytest.fixture
def service(tmp_path):
    with InProcess(tmp_path, flat(), Clock()) as service:
        yield service


def test_every_campaign_route_needs_the_token(service):
    paths = service.http.get("/openapi.json").json()["paths"]
    guarded = [(method, path) for path in paths if path.startswith("/v1/campaigns") for method in paths[path]]
    assert len(guarded) >= 10
    for method, path in guarded:
        for headers in ({}, {"authorization": "Bearer wrong"}, {"authorization": "Bearer é".encode()}):
            assert service.http.request(method, path.format(id="spring"), headers=headers).status_code == 401
    assert {"/v1/bid", "/openrtb2/{exchange}", "/v1/notice/{kind}"} <= paths.keys()
    assert [service.http.get(path).status_code for path in ("/docs", "/healthz", "/readyz")] == [200] * 3


def test_a_created_campaign_bids_at_once_and_is_listed(service):
    assert service.admin("POST", json=NEW).status_code == 201
    assert service.get_bid("autumn")["price"] <= 3
    assert service.admin("POST", json=NEW).status_code == 409
    assert [row["id"] for row in service.admin("GET").json()] == ["autumn", "spring"]


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ({"budgte": 5}, "budget"),
        ({"budget": 9.1e9}, "budget"),
        ({"overspend_penalty": 1, "source": [{"id": "s", "rate": 1, "price": LAW}]}, "max_overspend"),
        ({"source": [{"id": "s", "rate": 1, "price": {"law": "histogram", "file": "prices.csv"}}]}, "file"),
    ],
)
def test_a_wrong_campaign_is_refused_with_the_key(service, keys, told):
    for reply in (service.admin("POST", json=NEW | keys), service.admin("PATCH", "/spring", json=keys)):
        assert reply.status_code == 422
        assert told in reply.json()["detail"]
    assert service.admin("POST", content=b"{").status_code == 400
    assert service.admin("GET", "/autumn").status_code == 404


def test_pause_archive_and_resume_keep_settling(service):
    win_url = first_bid(openrtb(service))["nurl"]
    assert service.admin("POST", "/spring/pause").json()["state"] == "paused"
    assert (reason(service.bid("spring")), reason(openrtb(service))) == ("paused", "paused")
    service.admin("POST", "/spring/archive")
    assert (reason(service.bid("spring")), reason(openrtb(service))) == ("archived", "no_match")
    service.notify(win_url, 1)
    assert service.admin("POST", "/spring/resume").json()["spent"] == 0.001
    assert first_bid(openrtb(service))["price"] == 2


def test_a_top_up_is_exact_and_safe_to_retry(service):
    for key in ("a", "a", "b", "", ""):
        status = service.admin(
            "POST", "/spring/top-up", json={"amount": 0.1}, headers={"idempotency-key": key}
        )
    assert status.json()["budget"] == 50.4
    assert service.admin("POST", "/spring/top-up", json={"amount": -1}).status_code == 422


def test_moving_the_end_keeps_the_start_and_the_spend(service):
    service.notify(service.get_bid("spring")["win_url"], 1)
    before = service.campaign("spring")
    service.clock.now_s += 2 * 86400
    assert reason(service.bid("spring")) == "ended"
    after = service.admin("PATCH", "/spring", json={"end": "2027-02-01T00:00:00Z", "max_bid": 1}).json()
    assert (after["start"], after["end"], after["spent"]) == (before["start"], "2027-02-01T00:00:00Z", 0.001)
    assert service.get_bid("spring")["price"] == 1


def test_a_definition_can_be_sent_back_as_it_came(service):
    before = service.campaign("spring")
    assert service.admin("PATCH", "/spring", json=before["definition"]).json() == before


def test_the_export_keeps_a_formula_as_text(tmp_path):
    with InProcess(tmp_path, flat("=1+1,x"), Clock()) as service:
        service.notify(service.get_bid("=1+1,x")["win_url"], 1.234567)
        assert service.admin("GET", "/=1+1,x/spend.csv").text.splitlines() == [
            "campaign,day,source,spent,currency,wins,conversions",
            '"\'=1+1,x",2027-01-15,web,0.001234567,USD,1,0',
        ]


def test_key_by_key_the_latest_of_file_and_api_wins(tmp_path):
    clock = Clock()
    with InProcess(tmp_path, flat() + flat("gone"), clock) as service:
        service.admin("POST", "/spring/top-up", json={"amount": 10})
        service.admin("POST", "/spring/pause")
        service.admin("POST", json=NEW)
    clock.now_s += 100
    with InProcess(tmp_path, flat(price=4), clock) as service:
        spring = service.campaign("spring")
        assert (spring["budget"], spring["definition"]["max_bid"], spring["state"]) == (60, 4, "paused")
        assert datetime.fromisoformat(spring["start"]).timestamp() == clock.now_s - 100
        assert [service.campaign(id_)["state"] for id_ in ("autumn", "gone")] == ["active", "archived"]
    with InProcess(tmp_path, flat(budget=70) + flat("gone"), clock) as service:
        assert (service.campaign("spring")["budget"], service.campaign("gone")["state"]) == (70, "active")


def test_a_file_that_clashes_with_the_api_changes_nothing(tmp_path):
    with InProcess(tmp_path, flat("a") + flat("b", keys="max_overspend = 0.1")) as service:
        service.admin("PATCH", "/b", json={"overspend_penalty": 5}).raise_for_status()
        with pytest.raises(EvenbidError, match="max_overspend"):
            InProcess(tmp_path, flat("a", budget=99) + flat("b"))
        assert service.campaign("a")["budget"] == 50


def test_schemathesis_finds_no_fault(service, tmp_path):
    # The schema cannot state rules between keys, and the checker reads "5" as 5, so those two checks are off.
    options = (
        "--include-path-regex ^/v1/campaigns --checks all --max-examples 15 --seed 1 --no-color "
        "--phases examples,fuzzing --generation-database none --suppress-health-check all "
        "--exclude-checks positive_data_acceptance,negative_data_rejection"
    )
    command = [
        sys.executable,
        "-m",
        "schemathesis.cli",
        "run",
        f"{service.url}/openapi.json",
        *options.split(),
    ]
    header = ["--header", f"Authorization: Bearer {ADMIN_TOKEN}"]
    run = subprocess.run([*command, *header], capture_output=True, text=True, cwd=tmp_path, timeout=300)
    assert run.returncode == 0, run.stdout + run.stderr
    assert re.search(r"Selected: \d\d/", run.stdout)
