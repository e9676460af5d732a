import json
import random
from collections import Counter

import pytest
from typer.testing import CliRunner

from evenbid_service.bidding.dry_run import DryRun
from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.cli.app import app
from evenbid_service.config.service import load_service_config
from evenbid_service.testing import Sandbox
from evenbid_solver.errors import EvenbidError
from tests.harness import ROOT, Clock, InProcess
from tests.openrtb.generate import random_campaign, random_request
from tests.openrtb.pipeline import RATES, banner_request, bids_of, creative
from tests.openrtb.served import config_text, post, rich_campaign

FLIGHT = {"duration": None, "start": "2027-01-15T00:00:00Z", "end": "2027-01-16T00:00:00Z"}
DURING = "2027-01-15T08:00:00Z"


@pytest.fixture
def explain(tmp_path):
    def run(config, request, *flags):
        (tmp_path / "evenbid.toml").write_text(config)
        (tmp_path / "request.json").write_text(request if isinstance(request, str) else json.dumps(request))
        paths = [tmp_path / "evenbid.toml", tmp_path / "request.json", "--state", tmp_path / "state"]
        return CliRunner().invoke(app, ["explain", *map(str, paths), *flags], catch_exceptions=False).stdout

    return run


def verdicts(output):
    (impression,) = json.loads(output)["impressions"]
    return {verdict["campaign"]: verdict for verdict in impression["campaigns"]}


def test_the_example_runs_as_documented(explain):
    output = explain(
        *((ROOT / "examples" / name).read_text() for name in ("exchange.toml", "requests/mixed.json"))
    )
    for words in (
        "with sleeper-film",
        "with sleeper-story",
        "bids 2 EUR on deal rail-masthead",
        "audio.maxduration",
    ):
        assert words in output


def test_each_campaign_bids_or_names_its_rule(explain):
    config = config_text(
        rich_campaign(id="high", max_bid=5),
        rich_campaign(id="low", max_bid=4),
        rich_campaign(id="cheap", max_bid=1),
        rich_campaign(id="rival", creative=[creative(adomain="rival.example")]),
        rich_campaign(id="over", duration=None, start="2020-01-01T00:00:00Z", end="2020-01-02T00:00:00Z"),
    )
    found = verdicts(explain(config, banner_request({"bidfloor": 2}, badv=["rival.example"]), "--json"))
    assert found["high"]["bid"]["price"] == 5
    assert {name: (found[name]["reason"], found[name]["rule"]) for name in found} == {
        "high": (None, None),
        "low": ("outbid_internally", "would bid 4 USD, but high ranks no lower"),
        "cheap": ("below_floor", "floor 2, willingness 1 USD"),
        "rival": ("blocked", "badv"),
        "over": ("ended", "end or duration"),
    }


def test_it_gives_the_services_own_price_after_spend_and_sees_a_pause(explain, tmp_path):
    config = config_text(rich_campaign(budget=0.05, **FLIGHT), currency_rates=RATES)
    request = banner_request({"qty": {"multiplier": 100}}, at=1, cur=["EUR"])
    opening = verdicts(explain(config, request, "--json", "--at", DURING))["spring"]["bid"]["price"]
    clock = Clock(1_800_000_000.0)  # DURING
    with InProcess(tmp_path, config, clock) as service:
        (bid,) = bids_of(post(service, request).json())
        assert bid["price"] == opening
        service.notify(bid["burl"], bid["price"]).raise_for_status()
        later = verdicts(explain(config, request, "--json", "--at", DURING))["spring"]["bid"]["price"]
        assert later < opening * 0.99
        service.admin("POST", "/spring/pause").raise_for_status()
        assert verdicts(explain(config, request, "--json", "--at", DURING))["spring"]["reason"] == "paused"


def test_a_senders_text_stays_text(explain):
    output = explain(config_text(rich_campaign()), banner_request({"id": "[red]\x1b[2J"}))
    assert "Impression [red]\\x1b[2J" in output


@pytest.mark.parametrize(
    ("request_", "flags", "message"),
    [
        ("{", [], "not valid JSON"),
        (" " * 2**20, [], "over 1,000,000 bytes"),
        (banner_request(), ["--exchange", "x"], "has: default"),
        (banner_request(), ["--campaign", "x"], "there are: spring"),
        (banner_request(), ["--at", "noon"], "2027-03-01T09:00Z"),
    ],
    ids=range(5),
)
def test_bad_input_is_named(explain, request_, flags, message):
    with pytest.raises(EvenbidError, match=message):
        explain(config_text(rich_campaign()), request_, *flags)


def sandbox(tmp_path, config):
    (tmp_path / "evenbid.toml").write_text(config)
    return Sandbox(tmp_path / "evenbid.toml", tmp_path / "state")


@pytest.mark.parametrize("request_id", ["{}", "always the same"])
def test_tied_campaigns_share_the_wins(tmp_path, request_id):
    with sandbox(tmp_path, config_text(*(rich_campaign(id=name) for name in "abc"))) as service:
        requests = (banner_request() | {"id": request_id.format(n)} for n in range(300))
        replies = (service.request("POST", "/openrtb2/default", request) for request in requests)
        wins = Counter(bids_of(reply.json())[0]["cid"] for reply in replies)
    assert wins.keys() == set("abc") and min(wins.values()) > 75


@pytest.mark.parametrize("seed", range(4))
def test_explain_and_the_service_agree(tmp_path, seed):
    rng, campaigns = random.Random(seed), []
    for number in range(6):
        drawn = random_campaign(rng, number) | {"budget": 10**6, "learn": False, "policy": "fluid"}
        drawn["max_bid"] = rng.choice([2, 5, 5])
        for source in drawn["source"]:
            source |= {"rate": 1, "price": {"law": "exponential", "mean": 2.0}}
        campaigns += [drawn, drawn | {"id": f"twin-{number}"}][: rng.randint(1, 2)]
    seen = Counter()
    with sandbox(tmp_path, config_text(*campaigns, currency_rates=RATES)) as service:
        config = load_service_config(tmp_path / "evenbid.toml")
        stored = [StoredCampaign(definition=campaign) for campaign in config.campaigns]
        for number in range(80):
            service.advance_to(service.now_s + 1)
            service.upkeep()
            body = json.dumps(random_request(rng) | {"id": str(number)}).encode()
            dry_run = DryRun(config, config.exchanges[0], stored, None, tmp_path / "state", service.now_s)
            said = [
                (imp_id, verdict) for imp_id, verdicts in dry_run.explain(body)[1] for verdict in verdicts
            ]
            reply = service.request("POST", "/openrtb2/default", body)
            sent = bids_of(reply.json()) if reply.status == 200 else []
            assert sorted((b["impid"], b["cid"], b["price"], b.get("dealid", "")) for b in sent) == sorted(
                (imp_id, v.campaign, v.bid.price, v.bid.deal or "") for imp_id, v in said if v.bid
            )
            reasons = {verdict.reason for _, verdict in said}
            assert sent or reply.headers["x-no-bid-reason"] in reasons
            seen.update(reasons)
    assert min(seen[None], seen["outbid_internally"], seen["blocked"]) > 3
