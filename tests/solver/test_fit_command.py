import json
import os
import pty
import runpy
import subprocess
from contextlib import suppress

import numpy as np
import pytest
from typer.testing import CliRunner

from evenbid_service.cli.app import app
from evenbid_service.config.service import load_service_config
from evenbid_solver.errors import EvenbidError
from evenbid_solver.estimation.fitting.campaigns import MOST_SOURCES
from evenbid_solver.model.laws import make_law
from tests.harness import EVENBID, ROOT, Clock, InProcess


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    runpy.run_path(str(ROOT / "examples/make_logs.py"))["main"](folder)
    return folder


@pytest.fixture
def fit(tmp_path):
    """The report on a log, or on a log's text, and the configuration as the service loads it."""

    def fit(log, *flags):
        if isinstance(log, str):
            (tmp_path / "log.csv").write_text(log, encoding="utf-8")
            log = tmp_path / "log.csv"
        report = json.loads(run("fit", log, "-o", tmp_path / "fitted.toml", "--json", *flags).stdout)
        assert report["configuration"] == (tmp_path / "fitted.toml").read_text(encoding="utf-8")
        return report["campaigns"], load_service_config(tmp_path / "fitted.toml")

    return fit


@pytest.mark.parametrize("auction", ["second_price", "first_price"])
def test_the_example_market_is_recovered_and_served(fit, logs, tmp_path, auction):
    plot = tmp_path / "fit.svg"
    (report,), config = fit(logs / f"{auction.replace('_', '-')}.csv", "--budget", 5, "--plot", plot)
    app_source, web = config.campaign().sources
    assert web.auction == auction
    assert (web.rate, app_source.rate) == pytest.approx((0.035, 0.015), rel=0.03)
    assert (web.price.median, web.price.sigma, app_source.price.mean) == pytest.approx(
        (2, 0.8, 1.5), rel=0.04
    )
    assert [band.share for band in app_source.floors] == pytest.approx([2 / 3, 1 / 3], abs=0.02)
    evening = 1 + 0.6 * np.cos(2 * np.pi * (np.arange(168) + 0.5 - 20) / 24)
    assert config.campaign().traffic == pytest.approx(evening, abs=0.12)
    assert report["sources"][1]["unknown"][-1] == {
        "low": 3,
        "high": None,
        "share": pytest.approx(0.306, abs=0.02),
    }
    assert "held-out rows" in plot.read_text()
    with InProcess(tmp_path, tmp_path / "fitted.toml") as service:
        low, high = (service.get_bid("fitted", source="web", conversion_rate=rate) for rate in (0.002, 0.004))
    assert 0 < low["price"] < high["price"] <= 3


def test_standard_output_is_a_configuration_that_solves(tmp_path):
    prices = np.random.default_rng(0).exponential(0.5, 5000)
    np.savetxt(tmp_path / "prices.txt", prices)
    result = run("fit", tmp_path / "prices.txt", "--log-duration", "10s", "--duration", "100s")
    assert "exponential, mean 0.5" in result.stderr
    (config := tmp_path / "fitted.toml").write_text(result.stdout)
    assert load_service_config(config).campaign().budget == pytest.approx(0.1 * 50_000 * 0.0005, rel=0.05)
    flags = ["--time-left", 100, "--budget-left", 1, "--state", tmp_path, "--json"]
    quote = json.loads(run("quote", config, *flags).stdout)
    assert quote["bids"]["default"] == pytest.approx(0.156783, rel=0.02)


def test_the_services_own_log_gives_back_its_market(fit, tmp_path):
    config = (ROOT / "examples/first-bid.toml").read_text().replace("50.0", "250.0")
    clock, rng = Clock(), np.random.default_rng(0)
    with InProcess(
        tmp_path / "service", config + "\n[service]\nauction_log_sample = 0.5\n", clock
    ) as service:
        for price in rng.exponential(1.0, 800).round(5):
            clock.now_s += 0.1
            if price <= (bid := service.get_bid("spring"))["price"]:
                service.notify(bid["win_url"], price).raise_for_status()
    (report,), fitted = fit(service.state / "auctions")
    (source,) = fitted.campaign("spring").sources
    assert (source.id, report["sources"][0]["censoring"]) == ("open-web", "right")
    assert source.rate == pytest.approx(10, rel=0.12)
    assert make_law(source.price).cdf(0.7) == pytest.approx(1 - np.exp(-0.7), abs=0.07)


def test_labels_become_valid_ids_and_stay_text(fit):
    labels = ["a/b", "a_b", '[red]"x\\', "line\nbreak", "", "x" * 99, "Web", "web", "..", "東京"]
    rows = ["{},1\n".format('"' + label.replace('"', '""') + '"') for label in labels]
    (report,), config = fit("source,price\n" + "".join(rows))
    expected = {"a_b", "a_b-2", '[red]"x\\', "line break", "unlabelled", "x" * 64, "Web", "web", "_", "東京"}
    assert {source.id for source in config.campaign().sources} == expected
    assert any("'Web' and 'web' are separate sources" in note for note in report["notes"])


def test_each_campaign_is_fitted_or_only_the_one_named(fit):
    log = "campaign,bid,price\n" + "a,2,1\nb,5,3\nidle,1,\n" * 50
    reports, config = fit(log)
    assert [(one.id, one.sources[0].price.prices) for one in config.campaigns] == [("a", (1,)), ("b", (3,))]
    assert "'idle' has no price and no win" in reports[0]["notes"][-1]
    assert [campaign.id for campaign in fit(log, "--campaign", "b")[1].campaigns] == ["b"]


def test_small_sources_are_merged_and_borrow_a_law(fit):
    rows = ["big,2\n"] * 100 + [f"s{at},7\n" for at in range(40)]
    _, config = fit("source,price\n" + "".join(rows), "--log-duration", "10s", "--sample", 0.1)
    sources = config.campaign().sources
    assert (len(sources), sum(source.rate for source in sources)) == (MOST_SOURCES, 140)
    assert {source.price.prices for source in sources} == {(2,)}


def test_winners_who_pay_their_bids_show_a_first_price_auction(fit):
    rng = np.random.default_rng(0)
    rows = [f"{bid},{bid if rng.exponential() <= bid else ''}\n" for bid in rng.uniform(0, 3, 4000)]
    (source,) = fit("bid,price\n" + "".join(rows))[1].campaign().sources
    assert (source.auction, source.price.mean) == ("first_price", pytest.approx(1, rel=0.07))


@pytest.mark.parametrize(
    "log",
    ["price\n0\n", "price\n3\n", "bid,won\n1,1\n", "price,pctr,floor\n0,0,0\n0,0,9\n", "price\n1e-9\n1e12\n"],
)
def test_the_least_of_logs_gives_a_configuration_and_a_warning(fit, log):
    (report,), config = fit(log, "--price-unit", "cpm")
    assert config.campaign().budget > 0
    assert "the law is rough" in " ".join(report["sources"][0]["notes"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "no price and no win"),
        (["--max-bid", -1], "--max-bid: -1.0 is too small"),
        (["--duration", "soon"], "--duration: 'soon' is not a duration"),
        (["--sample", 10], "--sample is the share"),
        (["--date-order", "ymd"], "--date-order: 'ymd' is not known"),
        (["--encoding", "ansi-7"], "--encoding: 'ansi-7' is not an encoding"),
        (["--campaign", "b"], "no campaign 'b'; choose one of: a"),
        (["-o", "log.csv"], "write over the log"),
        (["-o", "absent/x.toml"], "a folder that exists"),
    ],
)
def test_what_cannot_be_done_is_refused(tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_text("campaign,bid,won\na,1,0\n")
    with pytest.raises(EvenbidError, match=message):
        run("fit", "log.csv", *flags)


def test_a_piped_log_is_read_and_a_terminal_shows_progress():
    screen, terminal = pty.openpty()
    options = {"stdout": subprocess.PIPE, "stderr": terminal, "env": {"TERM": "xterm", "LC_ALL": "C"}}
    with subprocess.Popen([*EVENBID, "fit", "/dev/stdin"], stdin=subprocess.PIPE, **options) as process:
        os.close(terminal)
        process.stdin.write("source,price\ncafé,1\n".encode())
        process.stdin.close()
        shown = b""
        with suppress(OSError), open(screen, "rb", buffering=0) as output:
            while part := output.read(4096):
                shown += part
        assert 'id = "café"' in process.stdout.read().decode()
    assert b"Reading" in shown and b"Fitting" in shown


def test_the_public_floors_are_fitted(fit, shared):
    (report,), config = fit(shared / "data/ipinyou/2259.floors.csv", "--sample", 0.01)
    first, second, third = config.campaign().sources
    assert (first.floors, first.floor) == ((), 0)
    assert {band.floor: band.share for band in second.floors}[5] == pytest.approx(1798 / 2876, abs=1e-3)
    assert {band.floor: band.share for band in third.floors}[70] == pytest.approx(835 / 2468, abs=1e-3)
    assert "every row is a win" in report["sources"][0]["notes"][0]
