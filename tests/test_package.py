"""The wheel, used outside the checkout, and rules that hold for all of the source."""

import json
import os
import re
import subprocess
import sys
import zipfile
from collections import Counter

import pytest

from tests.harness import ROOT, evenbid
from tests.test_json_keys import assert_keeps_its_keys


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        wheel.extractall(folder / "site")
    return folder / "site"


def test_the_wheel_holds_every_file_and_its_demo_keeps_the_budget(unpacked, tmp_path):
    for package in ("solver/evenbid_solver", "service/evenbid_service"):
        for path in (ROOT / package).rglob("*"):
            assert (
                "__pycache__" in path.parts or (unpacked / path.relative_to((ROOT / package).parent)).exists()
            )

    environment = os.environ | {"PYTHONPATH": str(unpacked), "EVENBID_LEDGER": "not-for-the-demo"}
    run = evenbid("demo", "--duration", "6s", "--json", cwd=tmp_path, env=environment)
    assert run.returncode == 0, run.stderr
    result = json.loads(run.stdout)
    assert_keeps_its_keys("evenbid demo", result)
    assert 0 < result["billed_by_exchange"] == result["spent"] <= result["budget"]
    assert result["forecast_impressions"] == pytest.approx(493, rel=0.01)
    assert [row["spent"] <= row["budget"] for row in result["campaigns"]] == [True] * 3
    assert "/dashboard#token=" in run.stderr
    assert list(tmp_path.iterdir()) == []


def test_the_solver_never_imports_the_service_and_a_worker_starts_without_heavy_libraries():
    assert [path for path in (ROOT / "solver").rglob("*.py") if "evenbid_service" in path.read_text()] == []
    heavy = {"matplotlib", "plotly", "scipy"}
    script = f"import sys, evenbid_service.process.worker; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_the_tests_never_reach_the_ledger_that_the_users_shell_names(tmp_path):
    theirs = {"EVENBID_LEDGER": str(tmp_path / "live.sqlite3"), "EVENBID_STATE": str(tmp_path)}
    script = "import tests.harness, os; os.system('env')"
    seen = subprocess.check_output(
        [sys.executable, "-c", script], cwd=ROOT, env=os.environ | theirs, text=True
    )
    assert theirs.keys() & {line.partition("=")[0] for line in seen.splitlines()} == set()
    assert "PATH=" in seen


def test_no_two_classes_share_a_name():
    sources = [
        path.read_text() for package in ("solver", "service") for path in (ROOT / package).rglob("*.py")
    ]
    names = Counter(re.findall(r"^ *class (\w+)[(:]", "\n".join(sources), re.MULTILINE))
    assert names["Pacer"] == 1
    assert [name for name, count in names.items() if count > 1] == []
