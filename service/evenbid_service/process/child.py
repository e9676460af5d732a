"""A process started by the supervisor. It gets its setup over a socket, and stops when that closes."""

import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from os import environ
from typing import TYPE_CHECKING

from evenbid_service.telemetry.logs import log_as_json
from evenbid_solver.signals import signals_held

if TYPE_CHECKING:
    from evenbid_service.setup import Setup

# One core a process: BLAS threads would only take time from the workers.
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


class Child:
    """The supervisor's end."""

    def __init__(
        self, module: str, setup: "Setup", arguments: Sequence[int] = (), keep_fds: Sequence[int] = ()
    ) -> None:
        self.module = module
        self.started_s = time.monotonic()
        self._ready = False
        ours, theirs = socket.socketpair()
        with theirs, signals_held(signal.SIGINT, signal.SIGHUP):
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", module, *map(str, (theirs.fileno(), *arguments))],
                stdin=subprocess.DEVNULL,
                pass_fds=(theirs.fileno(), *keep_fds),
                env=_ONE_THREAD | dict(environ),
            )
        self._line = Connection(ours.detach())
        self.send(setup)

    def send(self, setup: "Setup") -> None:
        with suppress(OSError):  # It has died, and its replacement will get the new setup.
            self._line.send(setup)

    def is_ready(self) -> bool:
        with suppress(OSError, EOFError):
            self._ready = self._ready or (self._line.poll() and self._line.recv())
        return self._ready

    def dismiss(self) -> None:
        self._line.close()

    def wait_or_kill(self, deadline_s: float) -> None:
        try:
            self.process.wait(max(0.0, deadline_s - time.monotonic()))
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


class Parent:
    """The child's end."""

    def __init__(self) -> None:
        # A terminal sends these to the whole group; the supervisor alone acts on them.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        log_as_json()
        descriptor, *self.arguments = map(int, sys.argv[1:])
        self._line = Connection(descriptor)
        self.setup: Setup = self._line.recv()

    def report_ready(self) -> None:
        with suppress(OSError):
            self._line.send(True)

    def listen(self, on_setup: Callable[["Setup"], object], on_dismissed: Callable[[], object]) -> None:
        """Both are called from a thread. A supervisor that was killed dismisses its children too."""

        def listen() -> None:
            with suppress(EOFError, OSError):
                while True:
                    on_setup(self._line.recv())
            on_dismissed()

        threading.Thread(target=listen, name="supervisor", daemon=True).start()
