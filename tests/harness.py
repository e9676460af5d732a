"""What tests and benchmarks use to start the real service and talk to it."""

import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
EVENBID = [sys.executable, "-m", "evenbid_service"]


def needs(program, install):
    """The program's path, or a skip that says how to install it."""
    return shutil.which(program) or pytest.skip(f"needs {program}: {install}")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def eventually(check, timeout_s=60):
    """Poll until `check()` is true, and return what it gave."""
    deadline = time.monotonic() + timeout_s
    while not (result := check()):
        assert time.monotonic() < deadline, f"not true within {timeout_s} s"
        time.sleep(0.02)
    return result


def evenbid(*arguments, **options):
    """Run the command as a user would."""
    return subprocess.run(
        [*EVENBID, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )
