"""The real service in one process, on a clock that the caller moves. For tests of an integration."""

import asyncio
import dataclasses
import os
import random
import selectors
import shutil
import tempfile
from collections.abc import Callable, Coroutine, Mapping
from contextlib import AsyncExitStack, ExitStack, closing, suppress
from itertools import cycle
from pathlib import Path
from typing import Any, Self, TypeVar
from urllib.parse import unquote, urlsplit

import orjson

from evenbid_service.api.app import attach_application
from evenbid_service.config.checks import load_for_serving
from evenbid_service.config.credentials import Credentials
from evenbid_service.http.messages import HTTPError, Reply, Request
from evenbid_service.keeper.history import History
from evenbid_service.keeper.solving import OnSolved, solve
from evenbid_service.keeper.upkeep import Keeper
from evenbid_service.ledger import StoreUnavailable
from evenbid_service.ledger.feeds import EVENTS_KEPT_S
from evenbid_service.process.supervisor import admit
from evenbid_service.runtime import Runtime
from evenbid_service.setup import Setup
from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.campaign import Campaign

__all__ = ["Sandbox", "SandboxReply"]

T = TypeVar("T")

_SECRET = "the sandbox's secret, which is no secret"
_RUNS_KEY = "sandbox/runs"
_EVERY_TIMER_S = 3600.0
"""Longer than any chore sleeps, so that moving the loop's time by this wakes each of them once."""
_SOONEST_TIMER_S = 0.001
_GRANTS_RETURN_WITHIN_S, _LONG_JUMP_S = 1.0, 15.0
"""A long jump stops once on the way, so that the ledger hears of the last bids when it would have."""


@dataclasses.dataclass(frozen=True, slots=True)
class SandboxReply:
    """An HTTP reply. Header names are in lower case."""

    status: int
    headers: dict[str, str]
    body: bytes

    def json(self) -> Any:
        return orjson.loads(self.body)


class Sandbox:
    """`evenbid serve` with no socket, no thread and no sleeping. The same calls give the same replies.

    Requests go round the `workers`. Sandboxes with one `ledger` URL and their own state folders are nodes
    of one service; move their clocks together. Without `solve_tables`, campaigns bid from the fluid limit.
    """

    def __init__(
        self,
        config_path: str | os.PathLike[str],
        state_dir: str | os.PathLike[str],
        start_s: float = 1_800_000_000.0,
        seed: int = 0,
        solve_tables: bool = False,
        *,
        workers: int = 1,
        ledger: str | None = None,
    ) -> None:
        if workers < 1:
            raise EvenbidError(f"a sandbox needs at least one worker, not {workers}")
        self._config_path, self._state_dir = Path(config_path), Path(state_dir).resolve()
        self._now_s, self._seed, self._solves_tables = float(start_s), seed, solve_tables
        self._worker_count, self._ledger_url = workers, ledger
        self._workers: list[Runtime] = []

    def __enter__(self) -> Self:
        config = load_for_serving(self._config_path)
        (self._state_dir / "run").mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            run_dir = Path(tempfile.mkdtemp(prefix="sandbox-", dir=self._state_dir / "run"))
            stack.callback(shutil.rmtree, run_dir, ignore_errors=True)
            credentials = _credentials(self._state_dir)
            setup = Setup(
                config, credentials, self._state_dir, run_dir, self._ledger_url, True, durable=False
            )
            self._setup = setup = admit(config, str(self._config_path), setup, self._clock)
            store = stack.enter_context(closing(setup.open_store(self._clock)))
            # A restart or a second node with the same seed must not repeat a bid's id.
            run = int(store.documents([_RUNS_KEY]).get(_RUNS_KEY, b"0")) + 1
            store.put_documents({_RUNS_KEY: b"%d" % run})

            self._keeper = Keeper(setup, store, self._clock, self._solve)
            self._history = History(setup, store, self._clock)
            stack.callback(self._keep_last_figures)
            self._loop = stack.enter_context(closing(_SteppedLoop()))
            running = AsyncExitStack()
            stack.callback(lambda: self._run(running.aclose()))
            stack.callback(self._flush)
            for index in range(self._worker_count):
                draw = random.Random(f"{self._seed}/{run}/{index}").random
                runtime = Runtime(setup, index, self._clock, draw)
                self._run(running.enter_async_context(runtime.running()))
                attach_application(runtime)
                self._workers.append(runtime)
            self._turns = cycle(self._workers)
            self.upkeep()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._stack.close()
        finally:
            self._workers = []

    @property
    def now_s(self) -> float:
        """The service's time, in seconds since the epoch."""
        return self._now_s

    @property
    def admin_headers(self) -> dict[str, str]:
        """What a request to the admin API needs."""
        return {"authorization": f"Bearer {self._setup.credentials.admin_token}"}

    def advance_to(self, now_s: float) -> None:
        """Move the clock forward. Grants renew or go back and holds lapse; nothing is pooled or learned."""
        if not now_s >= self._now_s:
            raise EvenbidError(f"the clock is at {self._now_s}, and cannot go back to {now_s}")
        if now_s > self._now_s + EVENTS_KEPT_S / 2 and self._workers:
            with suppress(StoreUnavailable):
                self._run(self._workers[0].write_events())
        if now_s > self._now_s + _LONG_JUMP_S:
            self._now_s += _GRANTS_RETURN_WITHIN_S
            self._flush()
        self._now_s = float(now_s)
        self._flush()
        for worker in self._workers:
            if worker.campaigns.caps:
                with suppress(StoreUnavailable):
                    self._run(worker.cap_follower.follow())

    def upkeep(self) -> None:
        """One round of the background work: pool what the workers saw, learn, solve, and follow changes."""
        self._require_open()
        self._loop.wake_every_timer()
        self._flush()
        with suppress(StoreUnavailable):
            self._keeper.step()
            self._history.follow()
            self._history.record()
            for worker in self._workers:
                self._run(worker.follow())

    def reload(self) -> None:
        """Read the configuration file again, as on SIGHUP. A file that is refused raises `EvenbidError`."""
        self._require_open()
        config = load_for_serving(self._config_path)
        self._setup = admit(config, str(self._config_path), self._setup, self._clock, reloading=True)
        for worker in self._workers:
            self._run(worker.reconfigure(self._setup))
        self.upkeep()

    def request(
        self, method: str, target: str, body: object = b"", headers: Mapping[str, str] | None = None
    ) -> SandboxReply:
        """Call any route. `target` is a path or a whole URL; a body that isn't bytes or text goes as JSON."""
        self._require_open()
        if not isinstance(body, bytes):
            body = b"" if body is None else body.encode() if isinstance(body, str) else orjson.dumps(body)
        sent = {b"host": b"127.0.0.1", b"content-length": b"%d" % len(body)}
        if body:
            sent[b"content-type"] = b"application/json"
        for name, value in (headers or {}).items():
            sent[name.lower().encode()] = value.encode("latin-1")
        if not target.startswith("/"):
            url = urlsplit(target)
            target = f"{url.path}?{url.query}"
        path, _, query = target.partition("?")
        request = Request(method.upper(), query.encode(), sent, body, unquote(path))
        return self._run(_answer(next(self._turns), request))

    def _clock(self) -> float:
        return self._now_s

    def _require_open(self) -> None:
        if not self._workers:
            raise EvenbidError("the sandbox is not running; use it in a `with` block")

    def _solve(self, campaign: Campaign, on_solved: OnSolved) -> None:
        if self._solves_tables:
            solve(campaign, self._state_dir, on_solved)

    def _keep_last_figures(self) -> None:
        with suppress(StoreUnavailable):
            self._keeper.step()
            self._keeper.save()
            self._history.record()

    def _flush(self) -> None:
        if self._workers:
            self._run(self._flush_ledgers())

    async def _flush_ledgers(self) -> None:
        for worker in self._workers:
            await worker.ledger.flush()

    def _run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        task = self._loop.create_task(coroutine)
        self._loop.run_until_idle()
        if not task.done():  # A notice waits for others to share its commit, or a route runs in a thread.
            self._loop.create_task(self._flush_ledgers())
            self._loop.run_until_idle()
        while not task.done():
            self._loop.run_until_idle(patient=True)
        return task.result()


def _credentials(state_dir: Path) -> Credentials:
    """The service's own, or else a fixed secret. That is never saved, so no real service comes to use it."""
    path = state_dir / "secret"
    had_file = path.exists()
    credentials = Credentials.load(state_dir)
    if had_file or not path.exists():
        return credentials
    path.unlink()
    return dataclasses.replace(credentials, secret=_SECRET)


async def _answer(runtime: Runtime, request: Request) -> SandboxReply:
    try:
        runtime.router.check_size(request.path, request.headers, len(request.body))
    except HTTPError as error:
        reply = runtime.router.refuse(request.path, error)
    else:
        answer = runtime.router.answer(request)
        reply = answer if isinstance(answer, Reply) else await answer
    headers = {name.decode().lower(): value.decode("latin-1") for name, value in reply.headers}
    return SandboxReply(reply.status, headers, b"" if request.method == "HEAD" else reply.body)


class _IdleSelector(selectors.SelectSelector):
    """Says when its loop has nothing left to do, in place of waiting."""

    on_idle: Callable[[], None]
    patient = False

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is not None and timeout <= 0:
            return []
        if self.patient:
            self.patient = False
            return super().select(_SOONEST_TIMER_S)
        self.on_idle()
        return []


class _SteppedLoop(asyncio.SelectorEventLoop):
    """An event loop whose timers fire only when told, and which does a thread's work on the spot."""

    def __init__(self) -> None:
        self._time_s, self._idle = 0.0, _IdleSelector()
        self._idle.on_idle = self.stop
        super().__init__(self._idle)

    def time(self) -> float:
        return self._time_s

    def call_at(self, when: float, *args: Any, **options: Any) -> asyncio.TimerHandle:  # type: ignore[override]
        # A deadline worked out from the machine's own clock may have passed, but only on a busy machine.
        return super().call_at(max(when, self._time_s + _SOONEST_TIMER_S), *args, **options)

    def run_in_executor(self, executor: Any, func: Callable[..., T], *args: Any) -> asyncio.Future[T]:  # type: ignore[override]
        future: asyncio.Future[T] = self.create_future()
        try:
            future.set_result(func(*args))
        except Exception as error:
            future.set_exception(error)
        return future

    def run_until_idle(self, *, patient: bool = False) -> None:
        """With `patient`, first wait a moment for word from a real thread."""
        self._idle.patient = patient
        callers_loop = asyncio._get_running_loop()  # The caller may be an async test.
        asyncio._set_running_loop(None)
        try:
            self.run_forever()
        finally:
            asyncio._set_running_loop(callers_loop)

    def wake_every_timer(self) -> None:
        self._time_s += _EVERY_TIMER_S
        self.run_until_idle()
