"""When to send a batch to the store.

A commit costs as much as dozens of the notices in it, on the core that also bids. So notices gather for as
long as more keep coming, up to a limit. But a sender that waits for each answer has nothing to add, and is
answered at once; and so is a request that waits for a grant.
"""

import asyncio
from math import inf

NOTICES_PER_BATCH = 500
_SLICE_S = 0.004
_LONGEST_GATHERING_S = 0.024
"""Elapsed time, not a count of slices: under overload each slice lasts two long turns of the loop."""
_TRY_GATHERING_EVERY = 16


class GroupCommit:
    """Told of work as it comes, it says when a batch is ripe."""

    def __init__(self) -> None:
        self._begun, self._ripe = asyncio.Event(), asyncio.Event()
        self._notices = 0
        self._urgent = False
        self._batches_of_one = 1
        self._gathering_since_s = inf

    def begin(self) -> None:
        """There is work that can wait a moment."""
        self._begun.set()

    def hurry(self) -> None:
        self._urgent = True
        self._begun.set()
        self._ripe.set()

    def add_notice(self) -> None:
        self._notices += 1
        if self._notices_are_ripe():
            self.hurry()
        else:
            self.begin()

    async def wait(self) -> None:
        loop = asyncio.get_running_loop()
        if not self._begun.is_set():
            await self._begun.wait()
            self._gathering_since_s = inf
        until_s = min(self._gathering_since_s, loop.time()) + _LONGEST_GATHERING_S
        while not self._urgent and loop.time() < until_s:
            notices = self._notices
            self._ripe.clear()
            timer = loop.call_later(_SLICE_S, self._ripe.set)
            await self._ripe.wait()
            timer.cancel()
            if self._notices == notices:
                break
        self._gathering_since_s = loop.time()  # What comes while this batch is out is gathering already.

    def sent(self, notices: int, notices_left: int, *, urgent: bool, more: bool) -> None:
        """A batch is back. `urgent` and `more` say what other work came meanwhile."""
        if notices:
            self._batches_of_one = self._batches_of_one + 1 if notices + notices_left == 1 else 0
        self._notices = notices_left
        self._urgent = urgent or self._notices_are_ripe()
        if not (notices_left or urgent or more):
            self._begun.clear()

    def _notices_are_ripe(self) -> bool:
        return self._notices >= (1 if self._batches_of_one % _TRY_GATHERING_EVERY else NOTICES_PER_BATCH)
