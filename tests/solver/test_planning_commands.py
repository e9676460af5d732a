import csv
import json
import tomllib
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from typer.testing import CliRunner

from evenbid_service.cli.app import app
from evenbid_solver.errors import EvenbidError
from evenbid_solver.evaluation.figures import sample_path, surfaces
from evenbid_solver.policy import Position, fluid_policy
from tests.harness import ROOT
from tests.solver.flights import campaign_of, flight_of
from tests.test_json_keys import assert_keeps_its_keys

ODD_ID = "<script>[red]$5 or $10"
CAMPAIGN = f"""
[[campaign]]
id = "{ODD_ID}"
budget = 0.01
duration = "2d"
max_bid = 10
policy = "fluid"
"""
SOURCE = """
[[campaign.source]]
id = "<img src=x>"
rate = 0.001
price = { law = "exponential", mean = 0.5 }
"""
LAWLESS = CAMPAIGN.replace('policy = "fluid"', "")


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, *flags, config=CAMPAIGN + SOURCE):
        (tmp_path / "c.toml").write_text(config)
        result = CliRunner().invoke(app, [command, "c.toml", *flags], catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return run


def test_simulate_reports_what_its_paths_hold(run, tmp_path):
    flags = ["--runs", "3", "--policy", "fluid,constant"]
    result = json.loads(run("simulate", *flags, "--json", "--paths", "paths.csv", "--plot", "plot.svg"))
    with (tmp_path / "paths.csv").open() as file:
        ends = [row for row in csv.DictReader(file) if row["policy"] == "fluid" and row["time"] == "172800"]
    mean = np.mean([float(row["impressions"]) for row in ends])
    assert len(ends) == 3
    assert result["policies"]["fluid"]["impressions"]["mean"] == pytest.approx(mean)
    assert ElementTree.parse(tmp_path / "plot.svg").getroot().tag.endswith("svg")
    text = run("simulate", *flags)
    assert ODD_ID in text
    assert f"{mean:.2f}" in text


def test_simulate_takes_a_market_for_a_campaign_with_no_law(run, tmp_path):
    (tmp_path / "market.toml").write_text(CAMPAIGN + SOURCE)
    by_file = run("simulate", "--runs", "2", "--json", "--market", "market.toml", config=LAWLESS)
    assert by_file == run(
        "simulate", "--runs", "2", "--json", "--rate", "0.001", "--mean-price", "0.5", config=LAWLESS
    )
    assert json.loads(by_file)["policies"]["feedback"]["spent"]["mean"] > 0.008


def test_a_mean_price_replaces_the_laws_of_floors_too(run):
    flags = "simulate", "--runs", "2", "--json", "--mean-price", "0.5", "--policy", "hindsight"
    floors = CAMPAIGN + SOURCE + "floors = [{ floor = 0.01, share = 1%s }]"
    own_law = ', price = { law = "exponential", mean = 9 }'
    assert run(*flags, config=floors % own_law) == run(*flags, config=floors % "")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.attributes.update(name for name, _ in attrs)

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_has_charts_on_a_plain_install(run, tmp_path):
    result = json.loads(run("plan", "--start", "2027-03-01T12:00", "--json", "--html", "plan.html"))
    (campaign,) = result["campaigns"]
    assert [day["date"] for day in campaign["days"]] == ["2027-03-01", "2027-03-02", "2027-03-03"]
    page = Page((tmp_path / "plan.html").read_text(encoding="utf-8"))
    assert page.tags.count("svg") == 3
    assert not {"script", "img", "link"} & set(page.tags)
    assert not {"src", "href", "xlink:href"} & page.attributes
    assert ODD_ID in page.text
    assert f"{campaign['sources'][0]['opening_bid']:.4f}" in page.text
    assert "table" in page.tags
    plain_install = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert any(name.startswith("matplotlib") for name in plain_install)


@pytest.mark.parametrize(
    ("config", "words"),
    [
        (LAWLESS, "only the pace can be forecast"),
        (CAMPAIGN + 'hours = ["sun"]' + SOURCE, "warning: no hour of the flight is open"),
        (CAMPAIGN + SOURCE.replace("0.001", "0"), "would buy nothing more"),
    ],
)
def test_plan_says_when_there_is_little_to_forecast(run, config, words):
    text = run("plan", "--start", "2027-03-01", "--html", "plan.html", config=config)
    assert ODD_ID in text
    assert words in " ".join(text.split())


def test_check_warns_of_the_window_unless_losses_are_final(run):
    config = (CAMPAIGN + SOURCE).replace('"2d"', '"100s"').replace("0.001", "2")
    assert "will cost about" in json.loads(run("check", "--json", config=config))["warnings"][0]
    exchange = '[[exchange]]\nid = "x"\nlosses_are_final = true\n'
    assert "will cost about" not in run("check", "--json", config=config + exchange)


def test_figures_stay_in_their_folder(run, tmp_path):
    output = json.loads(run("figures", "--out", "out", "--json"))
    assert_keeps_its_keys("evenbid figures", output)
    written = output["figures"][ODD_ID]
    assert written == [f"out/_script__red__5_or__10-{name}.png" for name in ("value", "bid", "paths")]
    assert all((tmp_path / path).read_bytes().startswith(b"\x89PNG") for path in written)


@pytest.mark.parametrize("rate", [2, 1e6])
def test_the_figures_hold_the_policys_numbers(rate):
    campaign = campaign_of({"rate": rate}, budget=rate / 200)
    policy, start = fluid_policy(campaign), Position(100, campaign.budget)
    solved = surfaces(policy, campaign, 100, points=5)
    assert solved.values[0, -1] == policy.expected_value(start) == solved.values.max()
    assert solved.bids_cpm[0, 0, -1] == policy.bid(start, 0).price_cpm
    sample = sample_path(policy, campaign, flight_of(campaign), seed=0)
    assert 0.9 * campaign.budget < sample.spent[-1] <= campaign.budget * (1 + 1e-9)
    assert sample.impressions[-1] == pytest.approx(solved.values.max(), abs=3 * sample.impressions[-1] ** 0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "--policy", "objective"], "choose from: table"),
        (["simulate", "--runs", "99999999"], "ask for 2 to"),
        (["simulate", "--rate", "nan"], "--rate is nan"),
        (["simulate", "--plot", "plot.bmp"], "end the name with .png"),
        (["simulate", "--paths", "absent/paths.csv"], "there is no folder absent"),
        (["plan", "--start", "tomorrow"], "--start is 'tomorrow'"),
        (["plan", "--html", "."], "is a folder"),
    ],
)
def test_bad_flags_are_named(run, arguments, message):
    with pytest.raises(EvenbidError, match=message):
        run(*arguments)
