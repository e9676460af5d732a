import json

import pytest
from typer.testing import CliRunner

from evenbid_service.cli.app import app
from evenbid_solver.errors import EvenbidError
from tests.harness import evenbid

CAMPAIGN = """
[[campaign]]
id = "{id}"
budget = 0.002
duration = "10s"
max_bid = {max_bid}
{extra}
[[campaign.source]]
id = "web"
rate = 2
price = {{ law = "exponential", mean = 0.5 }}
conversion_value = 100
"""


@pytest.fixture
def run(tmp_path):
    def run(command, *flags, extra=""):
        config = tmp_path / "evenbid.toml"
        config.write_text(CAMPAIGN.format(id="[red]", max_bid=10, extra=extra))
        arguments = [command, str(config), "--state", str(tmp_path / "state"), *map(str, flags)]
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        return json.loads(result.stdout) if "--json" in flags else result.stdout

    return run


def test_quote_solves_if_need_be_and_solve_then_has_nothing_to_do(run):
    quote = run("quote", "--campaign", "[red]", "--time-left", 10, "--budget-left", 0.002, "--json")
    assert quote["policy"] == "table"
    assert quote["expected_value"] == pytest.approx(10.2087, rel=1e-3)
    assert quote["bids"] == {"web": pytest.approx(0.394, rel=0.01)}
    assert "[red]" in run("solve") and "up to date" in run("solve")
    assert "expected value: 10.2" in run("quote")


def test_quote_beyond_the_campaigns_own_time_and_budget(run):
    quote = run("quote", "--time-left", 100, "--budget-left", 0.01, "--json")
    assert (quote["policy"], quote["expected_value"]) == ("table", pytest.approx(81.1044, rel=1e-3))
    quote = run("quote", "--time-left", 1e6, "--budget-left", 1e4, "--json")
    assert (quote["policy"], quote["bids"]["web"]) == ("fluid", 10)


@pytest.mark.parametrize(
    ("time_left", "budget_left", "reason"), [(0, 0.001, "ended"), (5, 0, "budget_spent")]
)
def test_quote_with_nothing_left(run, time_left, budget_left, reason):
    quote = run("quote", "--time-left", time_left, "--budget-left", budget_left, "--json")
    assert (quote["expected_value"], quote["bids"], quote["no_bid_reasons"]) == (
        0,
        {"web": 0},
        {"web": reason},
    )


def test_quote_for_a_requests_own_terms(run):
    plain = run("quote", "--json")["bids"]["web"]
    assert run("quote", "--conversion-rate", 0.01, "--json")["bids"]["web"] > 1.5 * plain
    assert run("quote", "--auction", "first_price", "--json")["bids"]["web"] < 0.6 * plain
    assert run("quote", "--auction", "first_price", "--floor", 0.3, "--json")["bids"]["web"] == 0.3
    assert run("quote", "--floor", 0.5, "--json")["no_bid_reasons"] == {"web": "below_floor"}


@pytest.mark.parametrize("overspend", [0.005, 0.1])
def test_quote_with_a_penalty_below_zero(run, overspend):
    quote = run("quote", "--budget-left", -overspend, "--json", extra="overspend_penalty = 2e6")
    bid = quote["bids"]["web"] / 1000
    assert 2e6 * ((overspend + bid) ** 2 - overspend**2) == pytest.approx(1, rel=0.02)
    assert 0 < quote["expected_value"] + 2e6 * overspend**2 < 1.1


@pytest.mark.parametrize("flags", [("--time-left", -1), ("--budget-left", "nan"), ("--conversion-rate", 2)])
def test_quote_refuses_a_number_out_of_range(run, flags):
    with pytest.raises(EvenbidError, match=flags[0]):
        run("quote", *flags)


def test_solve_in_several_processes(tmp_path):
    config = tmp_path / "evenbid.toml"
    config.write_text("".join(CAMPAIGN.format(id=f"c{n}", max_bid=5 + n % 3, extra="") for n in range(4)))
    result = evenbid("solve", config, "--state", tmp_path, "--jobs", 2, "--json")
    reports = json.loads(result.stdout)["campaigns"]
    assert [(each["campaign"], each["solved"]) for each in reports] == [(f"c{n}", n < 3) for n in range(4)]
    assert reports[3]["file"] == reports[0]["file"]
