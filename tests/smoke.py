"""A use of each dependency. `.ci/lowest-versions` runs this on the lowest versions that are allowed."""

import importlib
import pkgutil
import random

import pytest
from typer.testing import CliRunner

import evenbid_service
import evenbid_solver
from evenbid_service.cli.app import app
from tests.harness import ADMIN, ROOT, Service, evenbid
from tests.redis_server import RedisServer
from tests.service.configs import first_bid, flat, openrtb


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def test_every_module_imports_and_every_command_has_help():
    for package in (evenbid_solver, evenbid_service):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    assert "serve" in run("--help")
    for command in app.registered_commands:
        assert "Usage" in run(command.name or command.callback.__name__, "--help")
    assert "Usage" in run("ledger", "export", "--help")
    slip = evenbid("serve", "--prot", 1)
    assert (slip.returncode, "Traceback" in slip.stderr, "--prot" in slip.stderr) == (2, False, True)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_log_is_fitted(tmp_path, ending):
    import pyarrow.csv
    import pyarrow.parquet

    draw = random.Random(1)
    rows = (f"{1_700_000_000 + second},{draw.expovariate(1):.4f}\n" for second in range(500))
    (tmp_path / "log.csv").write_text("timestamp,price\n" + "".join(rows))
    pyarrow.parquet.write_table(pyarrow.csv.read_csv(tmp_path / "log.csv"), tmp_path / "log.parquet")
    run("fit", tmp_path / f"log.{ending}", "-o", tmp_path / "fitted.toml")
    assert "is valid" in run("check", tmp_path / "fitted.toml")


def test_a_campaign_is_solved_simulated_and_drawn(tmp_path):
    config, state = ROOT / "examples/paper.toml", ("--campaign", "thin", "--state", tmp_path)
    run("solve", config, *state)
    run("simulate", config, *state, "--runs", 2, "--plot", tmp_path / "paths.png")
    assert (tmp_path / "paths.png").read_bytes().startswith(b"\x89PNG")


def test_the_service_bids_charges_and_reports_on_redis(tmp_path):
    with (
        RedisServer(tmp_path / "redis") as redis,
        Service(tmp_path, flat(), "--ledger", redis.url) as service,
    ):
        assert service.notify(first_bid(openrtb(service))["burl"], 1).headers["x-notice-outcome"] == "charged"
        assert service.admin("PATCH", "/spring", json={"budget": 9}).json()["spent"] == 0.001
        assert service.admin("PATCH", "/spring", json={"budget": -1}).status_code == 422
        assert service.admin("GET", "/spring/history").json()["changes"][0]["fields"][0]["to"] == 9
        for path in ("/openapi.json", "/docs", "/metrics", "/dashboard", "/v1/campaigns/spring/spend.csv"):
            assert service.http.get(path, headers=ADMIN).status_code == 200, path
        assert service.stop() == 0
        assert [record for record in service.logged() if record["level"] == "error"] == []
