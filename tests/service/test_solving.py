import os
import queue
import sys
import threading

import pytest

from evenbid_service.keeper.solving import Solving
from tests.solver.reference import make_campaign


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux gives a thread its own priority")
def test_tables_are_solved_at_the_lowest_priority_and_nothing_else_is_slowed(tmp_path):
    before, seen = os.nice(0), queue.Queue()
    Solving(tmp_path).ask(
        make_campaign(budget=0.001, duration=1),
        lambda _: seen.put(os.getpriority(os.PRIO_PROCESS, threading.get_native_id())),
    )
    assert (seen.get(timeout=120), os.nice(0)) == (19, before)
