"""Telling when a worker has more requests than it can price in time."""

import asyncio
import time

MIN_BACKLOG = 128
MAX_WAIT_S = 0.02
_WATCH_EVERY = 16
"""Watching a turn costs another, so only every so many requests start a watch."""


class Backlog:
    """Counts the requests taken in one turn of the event loop.

    A turn serves every socket that was ready when it began, so a request met late in a long turn has
    waited at least that long. The count keeps a lone request from being shed after a pause of the process.
    """

    __slots__ = ("_began_s", "_taken")

    def __init__(self) -> None:
        self._taken = -_WATCH_EVERY
        self._began_s = 0.0

    def is_too_long(self) -> bool:
        """Count one request, and say whether to shed it."""
        self._taken = taken = self._taken + 1
        if taken == 0:
            self._began_s = time.monotonic()
            asyncio.get_running_loop().call_soon(self._end_turn)
        return taken > MIN_BACKLOG and time.monotonic() - self._began_s > MAX_WAIT_S

    def _end_turn(self) -> None:
        self._taken = -_WATCH_EVERY
