"""Every key that docs/json.md promises is in the real output of its command or route."""

import json
import random
import re

import pytest
from typer.testing import CliRunner

from evenbid_service.cli.app import app
from evenbid_service.testing import Sandbox
from tests.harness import ROOT

CONFIG = """
[[campaign]]
id = "spring"
budget = 0.01
duration = "200s"
max_bid = 0.6
policy = "fluid"

[[campaign.source]]
id = "web"
rate = 1
price = { law = "exponential", mean = 0.5 }
conversion_rate = 0.01
conversion_value = 10

[[campaign.creative]]
id = "banner"
width = 300
height = 250
markup = "<b>Spring</b>"
adomain = ["example.com"]
"""
REQUEST = {
    "id": "1",
    "imp": [{"id": "1", "banner": {"w": 300, "h": 250}}, {"id": "2", "banner": {"w": 1, "h": 1}}],
}


def promised():
    """By heading, the rows of its table: the path of an object, and that object's keys."""
    sections = re.findall(r"^### `(.*)`\n((?:(?!#).*\n)*)", (ROOT / "docs/json.md").read_text(), re.M)
    return {
        heading: [
            (path, re.findall(r"`(\w+)`", keys))
            for path, keys in re.findall(r"^\| `(.+?)` \| (.+?) \|", text, re.M)
        ]
        for heading, text in sections
    }


def objects_at(output, path):
    found = [output]
    for step in re.findall(r"\w+|\[\]|\*", path):
        if step == "[]":
            found = [entry for each in found for entry in each]
        elif step == "*":
            found = [entry for each in found for entry in each.values()]
        else:
            found = [each[step] for each in found if each.get(step) is not None]
    return found


def assert_keeps_its_keys(heading, output):
    rows = promised()[heading]
    assert rows
    for path, keys in rows:
        present = {key for each in objects_at(output, path) for key in each}
        assert keys and [key for key in keys if key not in present] == [], f"{heading}: {path}"


def route_outputs(config, state):
    with Sandbox(config, state) as service:

        def call(method, path, body=b""):
            return service.request(method, path, body, service.admin_headers).json()

        bid = call("POST", "/v1/bid", {"campaign": "spring"})
        service.request("GET", bid["win_url"].replace("${AUCTION_PRICE}", "0.01"))
        sent = call("POST", "/openrtb2/default", REQUEST)["seatbid"][0]["bid"][0]
        service.request("GET", sent["burl"].replace("${AUCTION_PRICE}", "0.01"))
        service.advance_to(service.now_s + 5)
        service.upkeep()
        call("POST", "/v1/campaigns/spring/top-up", {"amount": 0.01})
        return {
            "POST /v1/bid": bid,
            "GET /v1/campaigns": call("GET", "/v1/campaigns"),
            "GET /v1/campaigns/{id}": call("GET", "/v1/campaigns/spring"),
            "GET /v1/campaigns/{id}/history": call("GET", "/v1/campaigns/spring/history"),
            "PATCH /v1/campaigns/{id}": call("PATCH", "/v1/campaigns/spring", {"budget": -1}),
            "GET /v1/report": call("GET", "/v1/report?by=day"),
        }


def command_outputs(config, state, day):
    folder, draw = config.parent, random.Random(1)
    rows = (f"{1_700_000_000 + second},{draw.expovariate(2):.2f},0.01\n" for second in range(300))
    (folder / "log.csv").write_text("time,price,pctr\n" + "".join(rows))
    (folder / "request.json").write_text(json.dumps(REQUEST))
    (folder / "invoice.csv").write_text(f"Date,Impressions,Spend\n{day},2,0.00002\n")
    ours, theirs = ["--state", state], ["--state", folder / "restored"]
    arguments = {
        "check": [config, *ours],
        "solve": [config, *ours, "--jobs", 1],
        "quote": [config, *ours],
        "plan": [config, *ours],
        "simulate": [config, *ours, "--runs", 2, "--policy", "fluid,constant"],
        "explain": [config, folder / "request.json", *theirs],
        "fit": [folder / "log.csv"],
        "backtest": [folder / "log.csv", "--episode", 50, "--budget", 0.001],
        "report": ours,
        "ledger reconcile": [folder / "invoice.csv", "--exchange", "default", *ours],
        "ledger verify": ours,
        "ledger export": [folder / "books.jsonl", *ours],
        "ledger import": [folder / "books.jsonl", *theirs],
        "ledger resume": ours,
        "ledger adopt": ours,
        "ledger forget-secret": ours,
    }
    outputs = {}
    for command, rest in arguments.items():
        result = CliRunner().invoke(
            app, [*command.split(), *map(str, rest), "--json"], catch_exceptions=False
        )
        outputs[f"evenbid {command}"] = json.loads(result.stdout)
    return outputs


@pytest.fixture
def outputs(tmp_path):
    config, state = tmp_path / "spring.toml", tmp_path / "state"
    config.write_text(CONFIG)
    routes = route_outputs(config, state)
    return routes | command_outputs(config, state, routes["GET /v1/report"]["rows"][0]["day"])


def test_the_promised_keys_are_there(outputs):
    # These two are slow, so the tests that run them anyway check their keys.
    assert promised().keys() - outputs.keys() == {"evenbid demo", "evenbid figures"}
    for heading, output in outputs.items():
        assert_keeps_its_keys(heading, output)
