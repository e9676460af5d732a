"""The demo's configuration, and `evenbid serve` started on it as a user would start it."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import orjson

from evenbid_solver.errors import EvenbidError

CAMPAIGN = "spring-sale"
_BUDGET_A_SECOND = 0.01

_CONFIG = """\
currency = "USD"

[[exchange]]
id = "simulated"
losses_are_final = true

[[campaign]]
id = "{campaign}"
budget = {budget}
duration = {duration_s}
max_bid = 10.0
notice_window = "10s"

[[campaign.source]]
id = "open-web"
rate = 200
price = {{ law = "exponential", mean = 0.5 }}

[[campaign.creative]]
id = "spring-300x250"
width = 300
height = 250
markup = "<a href='https://example.com/spring'>Spring sale</a>"
adomain = ["example.com"]
"""


def write_config(state_dir: Path, duration_s: float) -> Path:
    path = state_dir / "demo.toml"
    budget = round(duration_s * _BUDGET_A_SECOND, 4)
    path.write_text(_CONFIG.format(campaign=CAMPAIGN, budget=budget, duration_s=duration_s))
    return path


@contextmanager
def serving(config_path: Path, state_dir: Path, port: int) -> Iterator[str]:
    """Gives the service's URL. It gets none of the user's settings, so it cannot reach a real ledger."""
    log_path = state_dir / "service.log"
    environment = {name: value for name, value in os.environ.items() if not name.startswith("EVENBID_")}
    command = [sys.executable, "-P", "-m", "evenbid_service", "serve", str(config_path)]
    with log_path.open("wb") as log:
        process = subprocess.Popen(
            [*command, "--state", str(state_dir), "--port", str(port)], stderr=log, env=environment
        )
    try:
        while (url := _served_url(log_path)) is None:
            if process.poll() is not None:
                raise EvenbidError(log_path.read_text().strip().removeprefix("error: "))
            time.sleep(0.02)
        yield url
    finally:
        process.terminate()
        process.wait()


def _served_url(log_path: Path) -> str | None:
    for line in log_path.read_bytes().split(b"\n")[:-1]:
        if b'"message":"serving"' in line:
            return str(orjson.loads(line)["url"])
    return None
