"""Running a coroutine with no task, as nearly every bid is answered without waiting for anything."""

from asyncio import CancelledError, Future
from collections.abc import Coroutine, Generator
from contextlib import suppress
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Suspended(Generic[T]):
    """A coroutine that has begun to wait. Awaiting this, in a task, carries it on."""

    def __init__(self, coroutine: Coroutine[Any, Any, T], waits_for: Future[Any] | None) -> None:
        self._coroutine, self._waits_for = coroutine, waits_for
        if waits_for is not None:
            waits_for._asyncio_future_blocking = False  # As a task does, so that it can be awaited again.

    def __await__(self) -> Generator[Any, None, T]:
        # The coroutine's own `await` raises whatever the future ended with.
        with suppress(Exception, CancelledError):
            yield from self._waits_for or (None,)
        return (yield from self._coroutine.__await__())


def start(coroutine: Coroutine[Any, Any, T]) -> T | Suspended[T]:
    """Its result, if it has one at once. Until it first waits it must not need a current task."""
    try:
        return Suspended(coroutine, coroutine.send(None))
    except StopIteration as finished:
        result: T = finished.value
        return result
