"""Running a coroutine with no task, as nearly every bid is answered without waiting for anything."""

from collections.abc import Coroutine, Generator
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Suspended(Generic[T]):
    """A coroutine that has begun to wait. Awaiting this, in a task, carries it on."""

    def __init__(self, coroutine: Coroutine[Any, Any, T], waits_for: object) -> None:
        self._coroutine, self._waits_for = coroutine, waits_for

    def __await__(self) -> Generator[Any, None, T]:
        try:
            yield self._waits_for
        except BaseException:
            self._coroutine.close()
            raise
        return (yield from self._coroutine.__await__())


def start(coroutine: Coroutine[Any, Any, T]) -> T | Suspended[T]:
    """Its result, if it has one at once. Until it first waits it must not need a current task."""
    try:
        return Suspended(coroutine, coroutine.send(None))
    except StopIteration as finished:
        result: T = finished.value
        return result
