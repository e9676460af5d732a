"""A low-priority process for what the page asks and a worker must not compute: a thread would share its GIL.

It starts with the first question, answers one at a time within a time limit, and stops when it is idle.
"""

import asyncio
import atexit
import fcntl
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from evenbid_service.telemetry.logs import log_as_json
from evenbid_solver.errors import EvenbidError

if TYPE_CHECKING:
    from evenbid_service.setup import Setup

_NICENESS = 10
_CPU_LIMIT_S = 20.0
_WAIT_LIMIT_S = 90
_IDLE_S = 120.0
_MOST_WAITING = 3

_Question = tuple["Setup", Callable[..., Any], tuple[Any, ...], Future[Any]]


class TooManyQuestions(Exception):
    """Others are waiting already."""


class NoAnswer(Exception):
    """The process passed its time limit, or failed."""


class SideProcess:
    """Those with one `name` take turns across a machine's workers, so together they use one core at most."""

    def __init__(self, name: str, cpu_limit_s: float = _CPU_LIMIT_S) -> None:
        self._name, self._cpu_limit_s = name, cpu_limit_s
        self._questions: queue.Queue[_Question] = queue.Queue(_MOST_WAITING)
        self._process: subprocess.Popen[bytes] | None = None
        self._sent_setup: Setup | None = None
        self._starting = threading.Lock()
        self._thread: threading.Thread | None = None
        atexit.register(self.close)

    async def ask(self, setup: "Setup", function: Callable[..., Any], *arguments: Any) -> Any:
        """What `function(setup, *arguments)` gives there. An `EvenbidError` is raised here."""
        answer: Future[Any] = Future()
        with self._starting:
            try:
                self._questions.put_nowait((setup, function, arguments, answer))
            except queue.Full:
                raise TooManyQuestions from None
            if self._thread is None:
                self._thread = threading.Thread(target=self._pass_on, name=self._name, daemon=True)
                self._thread.start()
        if isinstance(result := await asyncio.wrap_future(answer), EvenbidError):
            raise result
        return result

    def close(self) -> None:
        if process := self._process:
            process.kill()

    def _pass_on(self) -> None:
        while True:
            try:
                *question, answer = self._questions.get(timeout=_IDLE_S)
            except queue.Empty:
                self._stop()
                with self._starting:
                    if self._questions.empty():
                        self._thread = None
                        return
                continue
            if answer.set_running_or_notify_cancel():
                try:
                    answer.set_result(self._exchange(*question))
                except Exception:  # Unpickling may raise anything, and later questions need this thread.
                    self._stop()
                    answer.set_exception(NoAnswer())

    def _exchange(self, setup: Any, function: Any, arguments: Any) -> Any:
        if self._process is None or self._process.poll() is not None:
            self._stop()
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, self._name, str(self._cpu_limit_s)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
                process_group=0,  # A terminal's Ctrl-C is for the supervisor. This ends with its pipe.
            )
            os.setpriority(os.PRIO_PROCESS, self._process.pid, os.nice(0) + _NICENESS)
        assert self._process.stdin and self._process.stdout
        pickle.dump((None if setup is self._sent_setup else setup, function, arguments), self._process.stdin)
        self._process.stdin.flush()
        self._sent_setup = setup
        return pickle.load(self._process.stdout)

    def _stop(self) -> None:
        process, self._process, self._sent_setup = self._process, None, None
        if process:
            with suppress(OSError), process:
                process.kill()


def _answer_questions(name: str, cpu_limit_s: float) -> None:
    """Either timer's signal ends the process, even inside a numerical kernel."""
    log_as_json()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    setup: Any = None
    with suppress(EOFError, BrokenPipeError):
        while True:
            newer, function, arguments = pickle.load(sys.stdin.buffer)
            setup = newer or setup
            signal.alarm(_WAIT_LIMIT_S)
            signal.setitimer(signal.ITIMER_PROF, cpu_limit_s)
            with (setup.state_dir / f"{name}.lock").open("ab") as turn:
                fcntl.flock(turn, fcntl.LOCK_EX)
                try:
                    answer = function(setup, *arguments)
                except EvenbidError as error:
                    answer = error
            signal.alarm(0)
            signal.setitimer(signal.ITIMER_PROF, 0)
            pickle.dump(answer, answers)
            answers.flush()


if __name__ == "__main__":
    _answer_questions(sys.argv[1], float(sys.argv[2]))
