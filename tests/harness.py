"""What tests and benchmarks use to start the real service and talk to it."""

import asyncio
import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("EVENBID_TEST_DATA") or ROOT.parent / "shared").resolve()
"""The folder of public data that is not in this repository. docs/testing.md gives its layout."""
# No test or benchmark may reach the ledger or the state folder that the user's shell names.
for _name in [name for name in os.environ if name.startswith("EVENBID_") and name != "EVENBID_TEST_DATA"]:
    del os.environ[_name]
EVENBID = [sys.executable, "-m", "evenbid_service"]
ADMIN_TOKEN = "test-admin-token"
VIEWER_TOKEN = "test-viewer-token"
SECRET = "test-secret"
ADMIN = {"authorization": f"Bearer {ADMIN_TOKEN}"}
_SEEDS = itertools.count(1)  # Workers on one ledger must not repeat a bid's id.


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


class Client:
    """Talks to a service at `self.url` over real HTTP."""

    def connect(self, port):
        self.port = port
        self.url = f"http://127.0.0.1:{port}"
        self.http = httpx.Client(base_url=self.url, timeout=60, trust_env=False, verify=False)

    def bid(self, campaign, **keys):
        """The raw reply of /v1/bid."""
        return self.http.post("/v1/bid", json={"campaign": campaign, **keys})

    def get_bid(self, campaign, **keys):
        """A bid, asking again while a busy machine makes the grant late."""
        while (reply := self.bid(campaign, **keys)).headers.get("x-no-bid-reason") == "grant_pending":
            pass
        assert reply.status_code == 200, (reply.status_code, reply.headers, reply.text)
        return reply.json()

    def notify(self, url, price="", method="GET"):
        """Fill in a notice URL and call it on this service, whichever one made it."""
        path = "/v1/notice/" + url.partition("/v1/notice/")[2]
        path = path.replace("${AUCTION_PRICE}", str(price)).replace("${AUCTION_MIN_TO_WIN}", "")
        return self.http.request(method, path)

    def admin(self, method, path="", **options):
        headers = ADMIN | options.pop("headers", {})
        return self.http.request(method, "/v1/campaigns" + path, headers=headers, **options)

    def campaign(self, campaign_id):
        return self.admin("GET", f"/{campaign_id}").raise_for_status().json()

    def metric(self, name, **labels):
        """The sum of the samples with this name and these labels."""
        families = text_string_to_metric_families(self.http.get("/metrics").text)
        samples = (sample for family in families for sample in family.samples if sample.name == name)
        return sum(sample.value for sample in samples if labels.items() <= sample.labels.items())


class Service(Client):
    """`evenbid serve` as its own processes. `with Service(tmp_path, toml, "--workers", 2) as service:`"""

    def __init__(self, folder, config, *flags, env=None, prefix=()):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.state = self.folder / "state"
        self.config_path = config if isinstance(config, Path) else self.folder / "evenbid.toml"
        if not isinstance(config, Path):
            self.config_path.write_text(config)
        self.log_path = self.folder / "service.log"
        self.flags, self.prefix = flags, prefix
        self.env = {**os.environ, "EVENBID_ADMIN_TOKEN": ADMIN_TOKEN, "EVENBID_SECRET": SECRET, **(env or {})}
        self.port = 0
        self.process = self.http = None

    def start(self):
        """Start, or start again on the same port and state."""
        started = len(self.logged("serving"))
        command = [
            *self.prefix,
            *EVENBID,
            "serve",
            self.config_path,
            "--state",
            self.state,
            "--port",
            self.port,
        ]
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(
                [*map(str, [*command, *self.flags])], stderr=log, env=self.env, start_new_session=True
            )
        eventually(lambda: self.process.poll() is not None or len(self.logged("serving")) > started, 180)
        assert self.process.poll() is None, self.log_path.read_text()
        if self.http:
            self.http.close()
        self.connect(int(self.logged("serving")[-1]["url"].rpartition(":")[2]))
        return self

    def logged(self, message=""):
        """The log's records whose message begins so."""
        lines = self.log_path.read_text().split("\n")[:-1] if self.log_path.exists() else []
        records = [json.loads(line) for line in lines if line.startswith("{")]
        return [record for record in records if record["message"].startswith(message)]

    def worker_pids(self):
        """Each slot's latest worker."""
        slots = {record["worker"]: record["pid"] for record in self.logged("worker ready")}
        return [pid for _, pid in sorted(slots.items())]

    def reload(self, config):
        """Change the file, send SIGHUP, and return the log's answer."""
        answered = len(self.logged("reload"))
        self.config_path.write_text(config)
        self.process.send_signal(signal.SIGHUP)
        return eventually(lambda: self.logged("reload")[answered:])[0]

    def stop(self):
        """SIGTERM. Gives the exit status."""
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        """kill -9 for every process of the service."""
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, *_):
        self.http.close()
        self.kill()


class Clock:
    """A clock that moves only when told."""

    def __init__(self, now_s=1_800_000_000.0):
        self.now_s = now_s

    def __call__(self):
        return self.now_s


class Sandboxed(Client):
    """The public `Sandbox` behind the same client. `with Sandboxed(tmp_path, toml, workers=2) as service:`"""

    def __init__(self, folder, config, **options):
        from evenbid_service.testing import Sandbox

        self.state, self.config_path = Path(folder) / "state", Path(folder) / "evenbid.toml"
        self.state.mkdir(parents=True, exist_ok=True)
        self.config_path.write_text(config)
        (self.state / "admin-token").write_text(ADMIN_TOKEN)
        (self.state / "secret").write_text(SECRET)
        self.sandbox, self.url = Sandbox(self.config_path, self.state, **options), "http://127.0.0.1"

    def wait(self, seconds):
        self.sandbox.advance_to(self.sandbox.now_s + seconds)

    def _answer(self, request):
        reply = self.sandbox.request(request.method, str(request.url), request.read(), request.headers)
        return httpx.Response(reply.status, headers=reply.headers, content=reply.body)

    def __enter__(self):
        self.sandbox.__enter__()
        self.http = httpx.Client(base_url=self.url, transport=httpx.MockTransport(self._answer))
        return self

    def __exit__(self, *_):
        self.http.close()
        self.sandbox.__exit__()


class InProcess(Client):
    """One worker on a real socket, in a thread: quick to start, and it takes a clock.

    No keeper runs, so there is a table only if the test publishes one into `state` first.
    """

    def __init__(self, folder, config, clock=time.time, ledger_url=None):
        from evenbid_service.config.checks import load_for_serving
        from evenbid_service.config.credentials import Credentials
        from evenbid_service.process.supervisor import admit
        from evenbid_service.setup import Setup

        folder = Path(folder)
        self.state = folder / "state"
        self.state.mkdir(parents=True, exist_ok=True)
        if not isinstance(config, Path):
            (folder / "evenbid.toml").write_text(config)
            config = folder / "evenbid.toml"
        self.config, self.clock = load_for_serving(config), clock
        credentials = Credentials(ADMIN_TOKEN, SECRET, viewer_token=VIEWER_TOKEN)
        run_dir = self.state / "run" / os.urandom(4).hex()
        setup = Setup(self.config, credentials, self.state, run_dir, ledger_url, accept_unsafe_ledger=True)
        self.setup = admit(self.config, str(config), setup, clock)

    def call(self, coroutine):
        """Run a coroutine on the worker's loop, such as `runtime.ledger.flush()` or `runtime.report()`."""
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    def __enter__(self):
        import random

        import uvloop

        from evenbid_service.api.app import attach_application
        from evenbid_service.http.server import serving
        from evenbid_service.runtime import Runtime

        self.runtime = Runtime(self.setup, 0, self.clock, random.Random(next(_SEEDS)).random)
        attach_application(self.runtime)
        listener = socket.socket(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        listener.bind(("127.0.0.1", 0))
        self._loop, self._stop = None, asyncio.Event()

        async def serve():
            async with self.runtime.running(), serving(self.runtime.router, listener):
                self._loop = asyncio.get_running_loop()
                await self._stop.wait()

        self.connect(listener.getsockname()[1])
        self._thread = threading.Thread(target=lambda: uvloop.run(serve()), daemon=True)
        self._thread.start()
        eventually(lambda: self._loop or not self._thread.is_alive())
        assert self._loop
        return self

    def __exit__(self, *_):
        self.http.close()
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(60)
