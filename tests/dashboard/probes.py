"""Questions for a side process, which imports this module."""

import os

from evenbid_solver.errors import EvenbidError


class Unreadable(EvenbidError):
    """pickle cannot build it again, as it keeps only one of its arguments."""

    def __init__(self, message, _):
        super().__init__(message)


def whereabouts(_):
    return os.getpid(), os.nice(0)


def spin(_):
    while True:
        pass


def fail_unreadably(_):
    raise Unreadable("it failed", None)
