"""`plan` and `simulate` among the file's other campaigns."""

import json
import random

import pytest
from typer.testing import CliRunner

from evenbid_service.cli.app import app
from evenbid_service.config.reach import flights_of
from evenbid_service.config.service import load_service_config
from evenbid_solver.evaluation.forecast.outlook import forecast
from evenbid_solver.evaluation.simulation.rivals import rivalries
from evenbid_solver.model.schedule import Schedule
from tests.harness import Sandboxed
from tests.service.configs import EXPONENTIAL, banner_request, campaign

DAY = "start = 2027-03-01\nend = 2027-03-02"


def rival(id_, match="", rate=10, flight=DAY, budget=100, **keys):
    source = f"{EXPONENTIAL.replace('10', str(rate))}\nmatch = {{ {match} }}"
    return campaign(id_, budget=budget, flight=flight, source=source, **keys)


def planned(tmp_path, text):
    (path := tmp_path / "evenbid.toml").write_text(text)
    flights = flights_of((c, Schedule(c, *c.flight(1.8e9))) for c in load_service_config(path).campaigns)
    return flights, rivalries(flights)


@pytest.mark.parametrize(
    ("one", "other", "lost", "is_unmeasured"),
    [
        (rival("a"), rival("b"), 0.5, False),
        (rival("a"), rival("b", budget=300), 0.75, False),
        (rival("a"), rival("b", flight="start = 2027-03-02\nend = 2027-03-03"), 0, False),
        (rival("a", keys='hours = ["0-12"]'), rival("b", keys='hours = ["12-24"]'), 0, False),
        (rival("a", 'countries = ["FR"]'), rival("b", 'countries = ["DE"]'), 0, False),
        (rival("a", 'domains = ["a.example"]'), rival("b", 'bundles = ["com.app"]'), 0, False),
        (rival("a", 'domains = ["x.a.example"]'), rival("b", 'blocked_domains = ["a.example"]'), 0, False),
        (rival("a"), rival("b").replace("300", "728"), 0, False),
        (rival("a", 'domains = ["x.a.example"]'), rival("b", 'domains = ["a.example"]'), 0.5, False),
        (rival("a", 'countries = ["FR"]'), rival("b", 'device_types = ["phone"]'), 0, True),
        (rival("a"), campaign("b", budget=100, flight=DAY, source=""), 0.5, False),
    ],
    ids=range(11),
)
def test_which_campaigns_compete_and_how_they_share(tmp_path, one, other, lost, is_unmeasured):
    rivalry = planned(tmp_path, one + other)[1].get("a")
    assert (rivalry.lost_to.get("b", 0) if rivalry else 0) == pytest.approx(lost, abs=0.02)
    assert bool(rivalry and rivalry.unmeasured) == is_unmeasured


def test_a_narrow_campaign_takes_only_its_part_of_a_wide_one(tmp_path):
    _, found = planned(
        tmp_path, rival("wide", budget=50) + rival("narrow", 'countries = ["FR"]', rate=2, budget=40)
    )
    assert found["narrow"].kept["web"] > 0.97
    assert found["wide"].lost_to["narrow"] == pytest.approx(0.2, abs=0.02)


def test_a_great_many_campaigns_share_no_more_than_there_is(tmp_path):
    _, found = planned(tmp_path, "".join(rival(f"c{n}", budget=n) for n in range(1, 51)))
    assert sum(rivalry.kept["web"] for rivalry in found.values()) == pytest.approx(1)


def test_the_plan_is_what_the_service_then_buys(tmp_path):
    keys, draw = {"flight": 'duration = "200s"'}, random.Random(1)
    text = rival("a", budget=0.075, **keys) + rival("b", budget=0.225, **keys)
    flights, found = planned(tmp_path, text)
    with Sandboxed(tmp_path, text) as service:
        for _ in range(1999):
            service.wait(0.1)
            reply, price_cpm = (
                service.sandbox.request("POST", "/openrtb2/default", banner_request()),
                draw.expovariate(2),
            )
            if reply.body and (bid := reply.json()["seatbid"][0]["bid"][0])["price"] >= price_cpm:
                service.sandbox.request("GET", bid["burl"].replace("${AUCTION_PRICE}", f"{price_cpm:.6f}"))
        bought = {id_: service.campaign(id_) for id_ in "ab"}
    for flight in flights:
        plan = forecast(
            flight.campaign, flight.schedule, None, None, found[flight.campaign.id], quick=True
        ).total
        status = bought[flight.campaign.id]
        assert status["spent"] / status["wins"] == pytest.approx(plan.cpm.mean / 1000, rel=0.08)


def test_plan_and_simulate_allow_for_the_others_unless_told_not_to(tmp_path):
    (path := tmp_path / "evenbid.toml").write_text(rival("a", budget=150) + rival("b", budget=150))

    def run(*arguments):
        flags = [str(path), "--campaign", "a", "--json", "--state", str(tmp_path)]
        return json.loads(CliRunner().invoke(app, [*arguments, *flags], catch_exceptions=False).stdout)

    (plan,) = run("plan")["campaigns"]
    assert plan["total"]["auctions"] == 864_000
    assert plan["total"]["impressions"]["mean"] == pytest.approx(393_300, rel=0.01)
    assert plan["lost_to"] == {"b": pytest.approx(0.5, abs=0.01)}
    assert plan["warnings"][0]["kind"] == "competition"
    for flags, impressions in (([], 393_300), (["--alone"], 610_800)):
        result = run("simulate", "--policy", "fluid", "--runs", "2", *flags)
        assert result["policies"]["fluid"]["impressions"]["mean"] == pytest.approx(impressions, rel=0.01)
