"""Questions for a side process, which imports this module."""

import os


def whereabouts(_):
    return os.getpid(), os.nice(0)


def spin(_):
    while True:
        pass
