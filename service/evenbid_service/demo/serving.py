"""`evenbid serve`, started as a user would start it."""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import orjson

from evenbid_solver.errors import EvenbidError


@contextmanager
def serving(config_path: Path, state_dir: Path, port: int) -> Iterator[str]:
    """Gives the service's URL."""
    log_path = state_dir / "service.log"
    command = [sys.executable, "-P", "-m", "evenbid_service", "serve", str(config_path)]
    with log_path.open("wb") as log:
        process = subprocess.Popen([*command, "--state", str(state_dir), "--port", str(port)], stderr=log)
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
