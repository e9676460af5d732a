import json
import re
import tomllib

import numpy as np
import pytest

from evenbid_service.config.campaign_warnings import campaign_warnings
from evenbid_service.config.service import load_service_config
from evenbid_solver.errors import EvenbidError
from tests.harness import ADMIN_TOKEN, InProcess
from tests.solver.test_fit_command import run

CONFIG = """\
# Ours, since spring.
currency = "EUR"  # the client's

[[exchange]]
id = "magnite"

[[exchange]]
id = "openx"

[[campaign]]
id = "spring"
budget = 50  # agreed by phone
duration = "7d"
max_bid = 9
policy = "fluid"

# The large one.
[[campaign.source]]
id = "web"
Rate = 1  # a guess
impression_value = 2
match = { exchanges = ["magnite"], countries = ["FRA"] }

[campaign.source.price]
law = "histogram"
# from last year
file = "prices.csv"

# The small one.
[[campaign.source]]
id = "openx"
rate = 1
auction = "first_price"
floor = 0.1
price = { law = "exponential", mean = 9 }
match = { exchanges = ["openx"] }

# Approved in May.
[[campaign.creative]]
id = "k"
width = 300
height = 250
markup = '''<b>
# not a comment</b>'''
adomain = ["a.example"]

# Another client.
[[campaign]]
id = "autumn"
budget = 5
duration = "1d"
max_bid = 3

# The end.
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An hour's log, with Magnite at 2/3 of an auction a second and a mean of 2, and OpenX at 1/3 and 1."""
    rng = np.random.default_rng(0)
    rows = [
        f"{1_800_000_000 + at},{'Magnite' if at % 3 else 'OpenX'},{rng.exponential(2 if at % 3 else 1):.5f}\n"
        for at in range(3600)
    ]
    (tmp_path / "log.csv").write_text("time,exchange,price\n" + "".join(rows))
    (tmp_path / "prices.csv").write_text("price,count\n7,1\n")
    (tmp_path / "c.toml").write_text(CONFIG)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def without_markets(config):
    return config.model_dump(exclude={"campaigns": {"__all__": {"sources": {"__all__": {"rate", "price"}}}}})


@pytest.mark.parametrize(("flag", "line_end"), [("--update", "\n"), ("-o", "\r\n")])
def test_a_refit_changes_the_market_and_nothing_else(folder, flag, line_end):
    (path := folder / "c.toml").write_text(CONFIG, newline=line_end)
    path.chmod(0o640)
    before = load_service_config(path)
    assert "source web: new price, rate" in run("fit", "log.csv", flag, path, "--campaign", "spring").stdout
    after, text = load_service_config(path), path.read_bytes().decode()
    web, openx = after.campaign("spring").sources
    assert (web.rate, openx.rate, web.price.mean, openx.price.mean) == pytest.approx(
        (2 / 3, 1 / 3, 2, 1), rel=0.06
    )
    assert without_markets(after) == without_markets(before)
    assert re.findall("#[^\r\n]*", text) == re.findall("#.*", CONFIG)
    assert f"# The small one.{line_end}[[campaign.source]]" in text
    assert path.stat().st_mode & 0o777 == 0o640
    run("fit", "log.csv", flag, path, "--campaign", "spring")
    assert path.read_bytes().decode() == text


def test_a_campaign_with_no_market_gets_one_from_all_the_rows(folder):
    run("fit", "log.csv", "--update", "c.toml", "--campaign", "autumn", "--budget", 6)
    campaign = load_service_config(folder / "c.toml").campaign("autumn")
    assert (campaign.budget, campaign.max_bid, campaign.sources[0].rate) == (6, 3, pytest.approx(1, rel=0.01))
    assert (folder / "c.toml").read_text().endswith("# The end.\n")


def test_a_log_without_times_leaves_the_rate(folder):
    run("fit", "log.csv", "--update", "c.toml", "--campaign", "spring", "--columns", "time=")
    assert [source.rate for source in load_service_config(folder / "c.toml").campaigns[0].sources] == [1, 1]


def test_a_log_of_one_busy_hour_gives_the_mean_rate_under_the_campaigns_own_profile(folder):
    busy_mornings = ([3] * 12 + [1] * 12) * 7
    (folder / "c.toml").write_text(CONFIG.replace("max_bid = 3", f"max_bid = 3\ntraffic = {busy_mornings}"))
    run("fit", "log.csv", "--update", "c.toml", "--campaign", "autumn")
    campaign = load_service_config(folder / "c.toml").campaign("autumn")
    assert list(campaign.traffic) == busy_mornings
    assert campaign.sources[0].rate == pytest.approx(1 / 1.5, rel=0.01)


def test_rows_in_hours_that_the_profile_calls_empty_do_not_raise_the_rate(folder):
    (folder / "c.toml").write_text(CONFIG.replace("max_bid = 3", f"max_bid = 3\ntraffic = {[0, 1] * 84}"))
    rows = (f"2027-03-01T{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}Z,1\n" for s in range(3000, 3660))
    (folder / "short.csv").write_text("time,price\n" + "".join(rows))
    run("fit", "short.csv", "--update", "c.toml", "--campaign", "autumn")
    campaign = load_service_config(folder / "c.toml").campaign("autumn")
    assert campaign.sources[0].rate == pytest.approx(0.5, rel=0.02)


def test_a_log_of_dates_alone_keeps_all_its_rows_under_a_profile_with_empty_hours(folder):
    (folder / "c.toml").write_text(CONFIG.replace("max_bid = 3", f"max_bid = 3\ntraffic = {[0, 1] * 84}"))
    (folder / "days.csv").write_text("time,price\n" + "2027-03-01,1\n2027-03-02,2\n" * 864)
    run("fit", "days.csv", "--update", "c.toml", "--campaign", "autumn")
    campaign = load_service_config(folder / "c.toml").campaign("autumn")
    assert campaign.sources[0].rate == pytest.approx(0.01, rel=0.02)


def test_each_fitted_exchange_can_be_reached_and_only_an_unedited_file_is_replaced(folder):
    run("fit", "log.csv", "-o", "new.toml", "--budget", 5)
    run("fit", "log.csv", "-o", "new.toml", "--campaign", "b")
    config = load_service_config(path := folder / "new.toml")
    assert [source.match.exchanges for source in config.campaign("b").sources] == [("Magnite",), ("OpenX",)]
    assert "reach" not in " ".join(campaign_warnings(config.campaign(), config))
    assert "placeholder" in path.read_text()
    path.write_text(path.read_text().replace('"7d"', '"9d"'))
    run("fit", "log.csv", "-o", path)
    assert tomllib.loads(path.read_text())["campaign"][0]["duration"] == "9d"
    assert "placeholder" not in path.read_text()


def test_bands_with_their_own_laws_are_replaced_whole(folder):
    rng = np.random.default_rng(0)
    rows = [f"{rate},{rng.exponential(1000 * rate):.5f}\n" for rate in [0.001, 0.004] * 500]
    (folder / "rates.csv").write_text("pctr,price\n" + "".join(rows))
    run("fit", "rates.csv", "-o", path := folder / "new.toml")
    fitted = load_service_config(path)
    assert all(band.price for band in fitted.campaign().sources[0].conversion_rates)
    run("fit", "rates.csv", "--update", path)
    assert load_service_config(path) == fitted
    run("fit", "log.csv", "--update", path)
    bands = load_service_config(path).campaign().sources[0].conversion_rates
    assert [(band.conversion_rate, band.price) for band in bands] == [(0.001, None), (0.004, None)]


def test_a_log_without_floors_replaces_the_laws_of_the_configured_floors(folder):
    (path := folder / "floors.toml").write_text(
        '[[campaign]]\nid = "a"\nbudget = 1\nduration = "1d"\nmax_bid = 9\n[[campaign.source]]\nid = "s"\n'
        'rate = 1\nprice = { law = "exponential", mean = 5 }\n'
        'floors = [{ floor = 0.1, share = 1, price = { law = "exponential", mean = 7 } }]\n'
    )
    (folder / "prices.csv").write_text("price\n" + "0.5\n1.5\n" * 200)
    run("fit", "prices.csv", "--update", path)
    [band] = load_service_config(path).campaign().sources[0].floors
    assert (band.floor, band.price) == (0.1, None)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--update c.toml", "name one with --campaign"),
        ("--update c.toml --campaign winter", "no campaign 'winter' to update"),
        ("--update c.toml --campaign spring --currency USD", "is in EUR"),
        ("--update c.toml --campaign spring --columns source=", "has the sources 'web', 'openx'"),
        ("--update c.toml -o other.toml", "remove --output"),
        ("--update c.toml --campaign spring --budget 1e12", "budget"),
    ],
)
def test_a_refit_that_cannot_be_done_leaves_the_file(folder, flags, message):
    with pytest.raises(EvenbidError, match=message):
        run("fit", "log.csv", *flags.split())
    assert (folder / "c.toml").read_text() == CONFIG


def test_a_configuration_with_a_slip_is_not_written_over(folder):
    (folder / "c.toml").write_text(CONFIG + "oops")
    with pytest.raises(EvenbidError, match="left as it is"):
        run("fit", "log.csv", "-o", "c.toml")


def test_a_running_service_gets_the_new_market(folder, monkeypatch):
    with InProcess(folder, folder / "c.toml") as service:
        before = service.campaign("spring")["definition"]
        monkeypatch.setenv("EVENBID_ADMIN_TOKEN", "wrong")
        with pytest.raises(EvenbidError, match="answered 401"):
            run("fit", "log.csv", "--update", service.url, "--campaign", "spring")
        monkeypatch.setenv("EVENBID_ADMIN_TOKEN", ADMIN_TOKEN)
        result = run("fit", "log.csv", "--update", service.url, "--campaign", "spring", "--json")
        after = service.campaign("spring")["definition"]
    assert json.loads(result.stdout)["read"]["currency"] == "EUR"
    assert after["source"][0]["price"] == {"law": "exponential", "mean": pytest.approx(2, rel=0.06)}
    for source in (*before["source"], *after["source"]):
        del source["rate"], source["price"]
    assert after == before
    with pytest.raises(EvenbidError, match="cannot be reached"):
        run("fit", "log.csv", "--update", service.url)
