"""Solving tables in the order asked, in a thread, while the keeper goes on learning."""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.tables import publish

log = logging.getLogger(__name__)

_NICENESS = 19
"""The lowest priority. At the keeper's own, a solve takes a tenth of a core from a busy worker."""

OnSolved = Callable[[tuple[str, str]], None]
"""Gets a campaign's id, and a stamp that changes only when its table does."""


def solve(campaign: Campaign, state_dir: Path, on_solved: OnSolved) -> None:
    """Publish the campaign's table, unless it is there already. A failure is logged."""
    began_s = time.monotonic()
    about = {"campaign": campaign.id}
    try:
        report = publish(campaign, state_dir)
        if report.file:
            on_solved((campaign.id, f"{report.file.name}-{report.file.stat().st_mtime_ns}"))
    except Exception as error:
        expected = isinstance(error, EvenbidError | OSError)
        log.error("no table: %s", error, extra=about, exc_info=not expected)
        return
    if report.solved:
        for warning in report.warnings:
            log.warning(warning, extra=about)
        log.info("solved a table", extra={**about, "seconds": round(time.monotonic() - began_s, 2)})


class Solving:
    """A campaign waits at most once: a newer model takes the older one's place in the queue."""

    def __init__(self, state_dir: Path) -> None:
        self._state_dir = state_dir
        self._waiting: dict[str, tuple[Campaign, OnSolved]] = {}
        self._changed = threading.Condition()
        threading.Thread(target=self._solve_forever, name="solving", daemon=True).start()

    def ask(self, campaign: Campaign, on_solved: OnSolved) -> None:
        with self._changed:
            self._waiting[campaign.id] = campaign, on_solved
            self._changed.notify()

    def _solve_forever(self) -> None:
        if sys.platform == "linux":  # Elsewhere a thread has no priority of its own.
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _NICENESS)
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting)
                campaign, on_solved = self._waiting.pop(next(iter(self._waiting)))
            solve(campaign, self._state_dir, on_solved)
