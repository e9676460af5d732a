import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from typer.testing import CliRunner

from evenbid_service.cli.app import app
from evenbid_solver.errors import EvenbidError
from evenbid_solver.evaluation.backtest import hindsight as hindsight_module
from evenbid_solver.evaluation.backtest import scenario as scenario_module
from evenbid_solver.evaluation.backtest.run import POLICIES, make_bidder, run_policies
from evenbid_solver.evaluation.backtest.scenario import as_campaign, in_equal_episodes
from evenbid_solver.evaluation.backtest.scores import Scores
from evenbid_solver.evaluation.simulation import replay as replay_module
from evenbid_solver.evaluation.simulation.learned import LearningBidder
from evenbid_solver.evaluation.simulation.replay import replay
from evenbid_solver.io.reading import AuctionLog, read_histogram, read_log
from evenbid_solver.model.law_specs import Histogram
from evenbid_solver.policy import fluid_policy
from tests.solver.flights import campaign_of

ROWS = 2400
CAMPAIGN = """
[[campaign]]
id = "spring"
budget = 20
duration = "2d"
max_bid = 100
policy = "fluid"
{keys}
[[campaign.source]]
id = "web"
rate = 0.014
price = {{ law = "exponential", mean = 30 }}
"""


@pytest.fixture(autouse=True)
def short_tuning(monkeypatch):
    """The controllers replay their sample once for each set of gains, which would be most of a test."""
    monkeypatch.setattr(scenario_module, "SAMPLE_ROWS", 400)


def make_log(rows=ROWS):
    rng = np.random.default_rng(0)
    rates = rng.lognormal(-5, 0.6, rows)
    prices = np.ceil(rng.exponential(30, rows) * (rates / rates.mean()) ** 0.5)
    return AuctionLog(rows, price_cpm=prices, conversion_rate=rates, click=rng.random(rows) < 10 * rates)


def episodes(log, **keys):
    prior = Histogram(prices=range(1, 101), counts=np.exp(-np.arange(100) / 15))
    terms = {"episode": 200, "budget": 1.0, "max_bid": 100, "prior": prior, "prior_ctr": 0.008}
    return in_equal_episodes(log, **terms | keys)


def hindsight(scenario):
    return hindsight_module.Hindsight(scenario).purchases(0, scenario.auctions[:])


def play(name, log, **keys):
    scenario = episodes(log, **keys)
    if name == "evenbid":
        bidder = LearningBidder(scenario.campaign, scenario.schedule, fluid_policy, scenario.rules.flight_s)
    else:
        bidder = make_bidder(name, scenario)
    return replay(scenario.auctions, scenario.rules, bidder)


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize(
    "keys", [{}, {"prior": None, "prior_ctr": None, "train": 200}], ids=["prior", "train"]
)
def test_no_policy_sees_a_price_or_a_click_before_it_bids(name, keys):
    log, row = make_log(), 1400
    later = np.arange(ROWS) >= row
    altered = replace(
        log,
        price_cpm=np.where(later, 1.0, log.price_cpm),
        click=log.click ^ later,
        conversion_rate=np.where(np.arange(ROWS) > row, 0.1, log.conversion_rate),
    )
    first, second = (play(name, each, **keys).bid_cpm for each in (log, altered))
    unaffected = row - keys.get("train", 0) + 1
    assert (first[:unaffected] == second[:unaffected]).all()
    assert (first != second).any()


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize("auction", ["second_price", "first_price"])
def test_with_censored_feedback_no_policy_sees_a_hidden_price(name, auction):
    log = make_log()
    first = play(name, log, tells_prices=False, auction=auction)
    won_cpm = log.price_cpm / (2 if auction == "first_price" else 1)
    prices = np.where(np.isnan(first.paid_cpm), 3 * log.price_cpm, won_cpm)
    altered = replace(log, price_cpm=prices, click=log.click ^ np.isnan(first.paid_cpm))
    assert (play(name, altered, tells_prices=False, auction=auction).bid_cpm == first.bid_cpm).all()


@pytest.mark.parametrize("name", ["evenbid", "linear"])
def test_with_full_feedback_the_prices_of_lost_auctions_are_used(name):
    log = make_log()
    first = play(name, log)
    altered = replace(log, price_cpm=np.where(np.isnan(first.paid_cpm), 3, 1) * log.price_cpm)
    assert (play(name, altered).bid_cpm != first.bid_cpm).any()


@pytest.mark.parametrize("name", POLICIES)
def test_a_budget_that_can_buy_everything_does(name):
    log = make_log(100)
    assert (np.isfinite(play(name, log, budget=1e6, episode=40).paid_cpm) == (log.price_cpm <= 100)).all()


def test_hindsight_is_the_linear_programmes_optimum():
    log = make_log(200)
    bounds = [(0, float(price <= 100)) for price in log.price_cpm]
    best = linprog(-log.conversion_rate, [log.price_cpm], [1000], bounds=bounds)
    assert hindsight(episodes(log)).won @ log.conversion_rate == pytest.approx(-best.fun)


def test_intervals_cover_the_long_run_share_about_95_times_in_100():
    scenario = episodes(make_log(), episode=100)
    bound, rng, covered = hindsight(scenario), np.random.default_rng(0), 0
    for _ in range(400):
        half = replace(bound, won=bound.won * (rng.random(ROWS) < 0.5))
        (scores := Scores(scenario)).add(0, scenario.auctions[:], {"evenbid": half, "hindsight": bound})
        row = scores.by_policy()["evenbid"]
        covered += abs(row["share_of_hindsight"] - 0.5) <= row["share_of_hindsight_margin"]
    assert 365 <= covered <= 395


def published(shared, **keys):
    data = shared / "data/ipinyou"
    prices, counts = read_histogram(data / "2997.prices.csv")
    log = read_log(data / "2997.log.txt", ["click", "price", "pctr"])
    prior = Histogram(prices=prices, counts=counts)
    return in_equal_episodes(
        log, episode=1000, budget_share=1 / 32, prior=prior, prior_ctr=1386 / 312437, **keys
    )


def test_the_published_benchmark_is_reproduced_and_beaten(shared):
    scenario = published(shared, tells_prices=False)
    assert (scenario.rules.budget, scenario.rules.max_bid) == (1.969, 300)
    scores = run_policies(scenario, ["evenbid", "rlb", "linear"], linear_base_cpm=10).by_policy()
    rows = {name: (row["impressions"], row["clicks"], row["spent"]) for name, row in scores.items()}
    assert rows["rlb"] == (39_680, 78, 304.375)
    assert rows["linear"] == (32_208, 71, 203.610)
    assert scores["rlb"]["expected_clicks"] == pytest.approx(163.12, abs=0.005)
    assert scores["hindsight"]["expected_clicks"] == pytest.approx(170.29, abs=0.005)
    assert scores["evenbid"]["expected_clicks"] >= 166


def backtest(*arguments):
    return CliRunner().invoke(app, ["backtest", *map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def log_path(tmp_path):
    """One auction every 72 s, for two days from a midnight."""
    log = make_log()
    columns = [1_799_971_200 + 72 * np.arange(ROWS), log.click, log.price_cpm, log.conversion_rate]
    path = tmp_path / "log.csv"
    np.savetxt(path, np.transpose(columns), "%.10g", ",", header="time,click,price,pctr", comments="")
    return path


def with_config(log_path, keys="", text=CAMPAIGN):
    (config := log_path.with_suffix(".toml")).write_text(text.format(keys=keys))
    outcome = backtest(log_path, "--config", config, "--json")
    return json.loads(outcome.stdout), outcome.stderr


def test_the_command_reports_every_policy_and_plots(log_path, tmp_path):
    picture = tmp_path / "backtest.png"
    flags = "--episode", 100, "--budget", 0.4, "--train", 1800, "--plot", picture
    result = json.loads(backtest(log_path, *flags, "--json").stdout)
    assert (result["auctions"], result["episodes"]) == (600, 6)
    assert list(result["policies"]) == [*POLICIES, "hindsight"]
    for row in result["policies"].values():
        assert row["clicks"] < row["impressions"] and 1.5 < row["spent"] <= 2.4
        assert 0.7 < row["expected_clicks"] / result["policies"]["hindsight"]["expected_clicks"] <= 1
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_a_configured_campaign_runs_on_the_logs_clock_within_its_caps(log_path):
    result, _ = with_config(log_path, 'daily_cap = 3\nhours = ["8-20"]')
    assert result["auctions"] == ROWS / 2
    assert all(row["spent"] <= 6 for row in result["policies"].values())
    assert result["policies"]["evenbid"]["spent"] > 5.8


@pytest.mark.parametrize("keys", ["", "daily_cap = 3"])
def test_a_long_shuffled_log_in_micros_is_replayed_in_parts_to_the_same_result(log_path, monkeypatch, keys):
    text = CAMPAIGN + "impression_value = 0\nconversion_value = 1\nconversion_rate = 0.008\n"
    whole = with_config(log_path, keys, text)[0]["policies"]
    rows = np.random.default_rng(0).permutation(np.loadtxt(log_path, delimiter=",", skiprows=1))
    np.savetxt(
        log_path, rows * [1, 1, 1e6, 1], "%.12g", ",", header="time,click,price_micros,pctr", comments=""
    )
    monkeypatch.setattr(replay_module, "_CHUNK", 700)
    monkeypatch.setattr(hindsight_module, "MOST_EXACT_ROWS", 1000)
    parts = with_config(log_path, keys, text)[0]["policies"]
    for key in ("value", "spent"):
        assert [row[key] for row in parts.values()] == pytest.approx(
            [row[key] for row in whole.values()], rel=1e-5
        )


def test_a_campaign_whose_rate_is_0_is_tuned_on_the_first_rows():
    campaign = campaign_of({"rate": 0}, budget=1, max_bid=100)
    scenario = as_campaign(log := make_log(100), campaign)
    assert len(scenario.auctions) == 90
    assert (scenario.earlier.to_beat_cpm == log.price_cpm[:10]).all()


def test_a_report_of_counts_is_not_replayed(tmp_path):
    (tmp_path / "log.csv").write_text("impressions,cpm\n" + "1000,2\n" * 50)
    with pytest.raises(EvenbidError, match="counts of impressions"):
        backtest(tmp_path / "log.csv", "--budget", 1)


def test_a_log_shorter_than_the_flight_gets_its_share_of_the_budget(log_path):
    result, warnings = with_config(log_path, text=CAMPAIGN.replace("2d", "8d"))
    assert result["budget"] == pytest.approx(5)
    assert "covers 25.00% of the flight" in warnings


def test_the_services_log_is_replayed_as_a_sample_and_unknown_outcomes_are_losses(tmp_path):
    lines = ["time,campaign,source,auction,floor,conversion_rate,bid_id,event,bid,price,sample"]
    for index in range(400):
        start = f"{1_800_000_000 + 432 * index},spring,web"
        lines.append(f"{start},second_price,0,,{index + 1},auction,20,,0.5")
        if index % 4 == 0:
            lines.append(f"{start},,,,{index + 1},win,,10,0.5")
    (path := tmp_path / "auctions.csv").write_text("\n".join(lines) + "\n")
    result, warnings = with_config(path)
    assert (result["budget"], result["unpriced_auctions"]) == (pytest.approx(10), 300)
    assert (
        result["policies"]["hindsight"]["impressions"] == result["policies"]["evenbid"]["impressions"] == 100
    )
    assert "300 auctions were not won" in warnings


def test_a_log_without_clicks_is_not_shown_as_having_none(tmp_path):
    np.savetxt(path := tmp_path / "log.csv", make_log().price_cpm[:300], header="price", comments="")
    rows = [line.split() for line in backtest(path, "--budget", 0.1).stdout.splitlines()]
    assert [row[2] for row in rows if row[:1] in (["constant"], ["hindsight"])] == ["-", "-"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "give one of --budget"),
        ("--budget 1 --budget-share 1/8", "give one of --budget"),
        ("--budget nan", "--budget is nan"),
        ("--budget -1", "--budget is -1"),
        ("--budget-share 1/0", "a fraction"),
        ("--budget 1 --prior-ctr 2", "--prior-ctr is 2"),
        ("--budget 1 --train 2400", "too few"),
        ("--budget 1 --train 0", "give --prior"),
        ("--budget 1 --config evenbid.toml", "--config sets the budget"),
        ("--budget 1 --plot picture.txt", "not a kind of picture"),
    ],
)
def test_wrong_flags_are_refused_with_the_cure(log_path, flags, message):
    with pytest.raises(EvenbidError, match=message):
        backtest(log_path, *flags.split())
