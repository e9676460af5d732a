"""A new user's slips get a short message and no traceback."""

import json
import os
import signal
import subprocess

import pytest
import typer
from typer.testing import CliRunner

from evenbid_service.cli.app import app
from tests.harness import EVENBID, ROOT, InProcess, eventually, needs

CONFIG = str(ROOT / "examples/first-bid.toml")


@pytest.fixture(scope="module")
def bound_by_permissions():
    """What to run a command under, so that root too is refused by a file's permissions."""
    if os.geteuid():
        return []
    prefix = [needs("setpriv", "apt-get install util-linux"), "--bounding-set=-dac_override"]
    if subprocess.run([*prefix, "true"], capture_output=True).returncode:
        pytest.skip("needs a user other than root, or the right to drop capabilities")
    return prefix


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["serve", CONFIG, "--port", "0", "--state", "locked/new"], "locked cannot be written; give --state"),
        (["demo", "--state", "locked"], "locked cannot be written; give --state"),
        (["solve", CONFIG, "--state", "locked"], "permission denied; change its permissions"),
        (["quote", CONFIG, "--state", "file/state"], "file is a file; give --state a folder"),
        (["figures", CONFIG, "--out", "locked"], "locked cannot be written; give --out"),
        (["simulate", CONFIG, "--paths", "locked/paths.csv"], "locked/paths.csv cannot be written"),
        (["simulate", CONFIG, "--plot", "locked/plot.png"], "locked/plot.png cannot be written"),
        (["explain", CONFIG, "locked"], "locked: this is a folder; name a file"),
    ],
)
def test_a_wrong_place_is_refused_with_its_cure(tmp_path, bound_by_permissions, arguments, message):
    (tmp_path / "locked").mkdir(mode=0o555)
    (tmp_path / "file").touch()
    command = [*bound_by_permissions, *EVENBID, *arguments]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert (run.returncode, run.stderr.count("\n")) == (2, 1), run.stderr
    assert message in run.stderr


@pytest.mark.parametrize("arguments", [["--version"], ["check", CONFIG], ["check", CONFIG, "--json"]])
def test_a_closed_pipe_is_met_in_silence(arguments):
    reading, writing = os.pipe()
    os.close(reading)
    buffered = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    with open(writing, "wb") as pipe:
        run = subprocess.run([*EVENBID, *arguments], stdout=pipe, stderr=subprocess.PIPE, env=buffered)
    assert (run.returncode, run.stderr) == (1, b"")


def test_ctrl_c_during_the_imports_is_met_in_silence(tmp_path):
    (tmp_path / "typer.py").write_text("raise KeyboardInterrupt")
    run = subprocess.run(EVENBID, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True)
    assert (run.returncode, run.stderr) == (130, b"")


def test_ctrl_c_while_a_worker_starts_stops_the_service_cleanly(tmp_path):
    # Python runs this file as it starts. It keeps the worker there until the signal has been sent.
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys, time\n"
        "if 'evenbid_service.process.worker' in sys.orig_argv:\n"
        "    os.mkdir('starting')\n"
        "    while not os.path.exists('sent'):\n"
        "        time.sleep(0.01)\n"
    )
    with subprocess.Popen(
        [*EVENBID, "serve", CONFIG, "--port", "0"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as service:
        try:
            eventually((tmp_path / "starting").exists)
        finally:
            os.killpg(service.pid, signal.SIGINT)
            (tmp_path / "sent").touch()
        log = service.communicate(timeout=120)[1]
    assert "Traceback" not in log
    assert (service.returncode, json.loads(log.splitlines()[-1])["message"]) == (0, "stopped")


def commands(group):
    for name, command in group.commands.items():
        yield from commands(command) if hasattr(command, "commands") else [(name, command)]


def test_results_come_as_json_and_a_configuration_comes_with_a_state_folder():
    for name, command in commands(typer.main.get_command(app)):
        flags = {flag for parameter in command.params for flag in parameter.opts}
        assert name == "serve" or "--json" in flags, name
        assert name == "fit" or "--state" in flags, name


def test_forgetting_the_secret_answers_in_json(tmp_path):
    with InProcess(tmp_path, ROOT / "examples/first-bid.toml"):
        state = next(tmp_path.rglob("ledger.sqlite3")).parent
    run = CliRunner().invoke(app, ["ledger", "forget-secret", "--state", str(state), "--json"])
    assert json.loads(run.stdout) == {"forgotten": True}
