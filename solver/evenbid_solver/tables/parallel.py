"""Publish many campaigns' tables, in several processes when there is enough to do."""

import multiprocessing
import os
import signal
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.signals import signals_held
from evenbid_solver.tables.keys import fingerprint
from evenbid_solver.tables.publishing import SolveReport, is_published, publish

_FEWEST_FOR_A_POOL = 3
"""Starting processes takes about as long as solving a table."""


def publish_all(
    campaigns: Sequence[Campaign], state_dir: Path, jobs: int | None, advance: Callable[[int], object]
) -> list[SolveReport]:
    """Reports in the campaigns' order. `advance` is told how many more are done."""
    reports: list[SolveReport] = []
    by_model: dict[str, list[Campaign]] = defaultdict(list)
    for campaign in campaigns:
        if is_published(campaign, state_dir):
            reports.append(publish(campaign, state_dir))
            advance(1)
        else:
            # One process takes all the campaigns of a model, so that a shared table is solved once.
            by_model[fingerprint(campaign)].append(campaign)

    jobs = min(jobs or _cores(), len(by_model))
    if jobs < 2 or len(by_model) < _FEWEST_FOR_A_POOL:
        for group in by_model.values():
            reports += _publish_each(group, state_dir)
            advance(len(group))
    else:
        reports += _publish_in_pool(list(by_model.values()), state_dir, jobs, advance)
    by_id = {report.campaign: report for report in reports}
    return [by_id[campaign.id] for campaign in campaigns]


def _publish_in_pool(
    groups: list[list[Campaign]], state_dir: Path, jobs: int, advance: Callable[[int], object]
) -> list[SolveReport]:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Spawned, as a fork would copy the progress bar's thread's locks. Ctrl-C is for the parent to handle.
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(jobs, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))
    reports: list[SolveReport] = []
    try:
        with signals_held(signal.SIGINT):
            solves = [pool.submit(_publish_each, group, state_dir) for group in groups]
        for done in as_completed(solves):
            reports += done.result()
            advance(len(done.result()))
    except BrokenProcessPool:
        raise EvenbidError(
            "a solving process was killed, perhaps because memory ran out; try --jobs 1"
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)
    return reports


def _publish_each(campaigns: list[Campaign], state_dir: Path) -> list[SolveReport]:
    return [publish(campaign, state_dir) for campaign in campaigns]


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
