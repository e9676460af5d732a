"""Servers on one core, and wrk on the other."""

import os
import re
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.harness import ROOT, Service, evenbid, eventually, free_port

SERVER_CORE, LOAD_CORE = sorted(os.sched_getaffinity(0))[0], sorted(os.sched_getaffinity(0))[-1]
ON_SERVER_CORE = ("taskset", "-c", str(SERVER_CORE))
ON_LOAD_CORE = ("taskset", "-c", str(LOAD_CORE))
PATH = "/openrtb2/default"
BID, NO_BID = "bid", "no-bid"

_UVICORN = (
    "uvicorn {app} --port {port} --loop uvloop --http httptools --no-access-log "
    "--log-level error --no-proxy-headers --no-server-header --timeout-keep-alive 600"
)


def _is_listening(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


@contextmanager
def asgi_server(app):
    """Serves an application such as "benchmarks.baselines:bare", and gives its port."""
    port = free_port()
    command = [*ON_SERVER_CORE, sys.executable, "-m", *_UVICORN.format(app=app, port=port).split()]
    process = subprocess.Popen(command, cwd=ROOT, start_new_session=True)
    try:
        eventually(lambda: _is_listening(port))
        yield port
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def service(config, *flags):
    """The real service, with its tables solved. Its keeper shares the worker's core."""
    with tempfile.TemporaryDirectory() as folder:
        running = Service(folder, config, *flags, prefix=ON_SERVER_CORE)
        evenbid("solve", running.config_path, "--state", running.state).check_returncode()
        with running:
            settle(running)
            yield running


def settle(running):
    """Wait until the service has nothing left to load or solve."""
    pid = running.process.pid

    def ticks():
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        stats = (Path(f"/proc/{child}/stat").read_text().split() for child in (pid, *children))
        return sum(int(stat[13]) + int(stat[14]) for stat in stats)

    def is_idle():
        before = ticks()
        time.sleep(0.5)
        return ticks() - before < 10

    eventually(is_idle, 300)


@contextmanager
def alone(running, others):
    """Stop the other services, whose background work would be charged to the one being measured."""
    paused = [other.process.pid for other in others if other is not running]
    for group in paused:
        os.killpg(group, signal.SIGSTOP)
    try:
        yield
    finally:
        for group in paused:
            os.killpg(group, signal.SIGCONT)


def right_replies_a_second(port, bodies, expected=BID, seconds=3, connections=64):
    """Closed loop. A wrong reply takes its time and is not counted."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(b"\n".join(bodies))
        file.flush()
        script = Path(__file__).with_name("check.lua")
        options = f"wrk -t1 -c{connections} -d{seconds}s -s {script} http://127.0.0.1:{port}{PATH}"
        command = [*ON_LOAD_CORE, *options.split(), "--", file.name, expected]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return float(re.search(r"right a second: (\S+)", report)[1])


def median_ratio(measured, baseline):
    """The median over rounds of each round's own ratio, and the range."""
    ratios = [ours / theirs for ours, theirs in zip(measured, baseline, strict=True)]
    return f"{statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def resident_mb(pid, kinds=("RssAnon", "RssFile", "RssShmem")):
    status = Path(f"/proc/{pid}/status").read_text()
    return sum(int(re.search(rf"{kind}:\s+(\d+)", status)[1]) for kind in kinds) * 1024 / 1e6
