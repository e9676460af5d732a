"""`evenbid serve`: check everything, open the port, then keep the workers and the keeper running."""

import dataclasses
import ipaddress
import logging
import os
import resource
import shutil
import signal
import socket
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from evenbid_service.campaigns.file_sync import sync_file
from evenbid_service.config.checks import load_for_serving, require_keys, serving_warnings
from evenbid_service.config.credentials import Credentials, secret_warnings
from evenbid_service.config.service import ServiceConfig
from evenbid_service.ledger import StoreUnavailable
from evenbid_service.ledger.opening import recall_format_1
from evenbid_service.ledger.recovery import require_safe
from evenbid_service.process.child import Child
from evenbid_service.reporting.bill_delay import store_bill_delay
from evenbid_service.reporting.event_log import EventLog
from evenbid_service.setup import Setup
from evenbid_service.tokens import Signer
from evenbid_solver.errors import EvenbidError

log = logging.getLogger(__name__)

DRAIN_S = 20.0
_RESTART_AFTER_S = 1.0
_KEEPER_NICENESS = 10


@dataclasses.dataclass(frozen=True)
class ServeOptions:
    """The flags of `evenbid serve`."""

    config_path: Path
    state_dir: Path
    host: str
    port: int
    workers: int
    ledger_url: str | None = dataclasses.field(repr=False)
    accept_unsafe_ledger: bool
    allow_unauthenticated: bool
    admin_port: int | None = None


def admit(
    config: ServiceConfig,
    where: str,
    setup: Setup,
    clock: Callable[[], float] = time.time,
    *,
    reloading: bool = False,
) -> Setup:
    """Bring a checked configuration into the ledger, and return the setup that serves it."""
    if config.service.retention_s != setup.config.service.retention_s:
        raise EvenbidError("service.retention changes only with a restart")
    recall_format_1(setup.ledger_url, setup.state_dir)
    with closing(setup.open_store(clock, patient=False)) as store:
        require_safe(store)
        credentials = setup.credentials
        handover = Signer(credentials.secret, credentials.previous_secret).handover()
        store.join(
            credentials.secret_fingerprint, config.currency, credentials.previous_fingerprint, handover
        )
        store.guard.adopt(store.ledger_id(), store.name)
        log.info("using the ledger at %s", store.name, extra={"ledger": store.name})
        if settings := config.service.event_log:
            EventLog(settings, config.currency, store, setup.state_dir, clock).start()
        sync_file(config, where, store, setup.state_dir, clock, reloading=reloading)
        with suppress(StoreUnavailable):  # A full or halted store must not stop a start.
            store_bill_delay(store, config)
    return dataclasses.replace(setup, config=config.model_copy(update={"campaigns": ()}))


class Supervisor:
    """Restarts a process that dies, reloads on SIGHUP, and drains on SIGTERM."""

    def __init__(self, options: ServeOptions) -> None:
        self._options = options
        self._stopping = self._reloading = False
        self._config = config = load_for_serving(options.config_path)
        self._listener = _bind(options.host, options.port, "--port")
        self._listeners = [self._listener]
        if options.admin_port is not None:
            if options.admin_port == options.port != 0:
                raise EvenbidError("--admin-port is the same as --port; choose another")
            self._listeners.append(_bind(options.host, options.admin_port, "--admin-port"))
        self._require_keys(config)
        host, port = self._listener.getsockname()[:2]
        state_dir = options.state_dir.resolve()
        state_dir.mkdir(parents=True, exist_ok=True)
        run_dir = state_dir / "run" / f"{socket.gethostname()}-{host}-{port}"
        setup = Setup(
            config,
            Credentials.load(state_dir),
            state_dir,
            run_dir,
            options.ledger_url,
            options.accept_unsafe_ledger,
            options.allow_unauthenticated,
        )
        self._setup = admit(config, str(options.config_path), setup)

    def run(self) -> None:
        signal.signal(signal.SIGHUP, lambda *_: setattr(self, "_reloading", True))
        for stop in (signal.SIGTERM, signal.SIGINT):
            signal.signal(stop, lambda *_: setattr(self, "_stopping", True))
        _raise_open_file_limit()
        shutil.rmtree(self._setup.run_dir, ignore_errors=True)
        starters: list[Callable[[], Child]] = [
            partial(self._start_worker, index) for index in range(self._options.workers)
        ]
        children = [start() for start in starters]
        try:
            self._await_ready(children)
            starters.append(self._start_keeper)
            children.append(self._start_keeper())
            self._warn(self._config)
            while not self._stopping:
                self._replace_the_dead(children, starters)
                if self._reloading:
                    self._reloading = False
                    self._reload(children)
                time.sleep(0.1)
        finally:
            self._drain(children)

    def _start_worker(self, index: int) -> Child:
        descriptors = [listener.fileno() for listener in self._listeners]
        return Child("evenbid_service.process.worker", self._setup, (index, *descriptors), descriptors)

    def _start_keeper(self) -> Child:
        keeper = Child("evenbid_service.process.keeper", self._setup)
        # From its first import on, or it would take half a core from a worker that has begun to bid.
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, keeper.process.pid, os.nice(0) + _KEEPER_NICENESS)
        return keeper

    def _await_ready(self, workers: list[Child]) -> None:
        while not (self._stopping or all(worker.is_ready() for worker in workers)):
            if any(worker.process.poll() is not None and not worker.is_ready() for worker in workers):
                raise EvenbidError("a worker could not start; its log line above says why")
            time.sleep(0.02)
        urls = dict(zip(("url", "admin_url"), map(_url, self._listeners), strict=False))
        log.info("serving", extra={**urls, "workers": len(workers)})

    def _replace_the_dead(self, children: list[Child], starters: list[Callable[[], Child]]) -> None:
        for slot, child in enumerate(children):
            status = child.process.poll()
            if status is not None and time.monotonic() - child.started_s > _RESTART_AFTER_S:
                log.error("restarting a process that died", extra={"role": child.module, "status": status})
                child.dismiss()
                children[slot] = starters[slot]()

    def _reload(self, children: list[Child]) -> None:
        try:
            config = load_for_serving(self._options.config_path)
            self._require_keys(config)
            self._setup = admit(config, str(self._options.config_path), self._setup, reloading=True)
        except (EvenbidError, OSError) as error:
            log.error("reload refused; the old configuration keeps serving", extra={"cause": str(error)})
            return
        for child in children:
            child.send(self._setup)
        log.info("reloaded", extra={"campaigns": len(config.campaigns)})
        self._warn(config)

    def _warn(self, config: ServiceConfig) -> None:
        for warning in (*secret_warnings(), *serving_warnings(config)):
            log.warning(warning)
            if self._stopping or self._reloading:
                return

    def _require_keys(self, config: ServiceConfig) -> None:
        address = ipaddress.ip_address(self._listener.getsockname()[0])
        if address.is_loopback:
            return
        if not self._options.allow_unauthenticated:
            require_keys(config, self._options.host)
        if not (config.service.public_url or "").startswith("https:"):
            log.warning(
                "notice URLs are plain HTTP, which secure pages drop; set an https service.public_url"
            )

    def _drain(self, children: list[Child]) -> None:
        for listener in self._listeners:
            listener.close()
        for child in children:
            if not child.is_ready():
                child.process.terminate()  # It has nothing to finish, and is not yet reading its socket.
            child.dismiss()
        deadline_s = time.monotonic() + DRAIN_S
        for child in children:
            child.wait_or_kill(deadline_s)
        shutil.rmtree(self._setup.run_dir, ignore_errors=True)
        log.info("stopped")


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _bind(host: str, port: int, flag: str) -> socket.socket:
    """Bound, but not listening: nothing can connect until a worker is ready to answer."""
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        listener = socket.socket(family, kind, protocol)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", error)
        raise EvenbidError(
            f"cannot listen on {host}:{port}: {cause}; choose another --host or {flag}"
        ) from None
    return listener


def _raise_open_file_limit() -> None:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):  # macOS refuses its own "unlimited".
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
