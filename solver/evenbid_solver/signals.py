"""Keep a terminal's signals from a process that is still starting."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def signals_held(*signals: signal.Signals) -> Iterator[None]:
    """A child started in this block inherits the mask, so Ctrl-C cannot break into its imports.

    This process gets whatever was sent when the block ends.
    """
    before = signal.pthread_sigmask(signal.SIG_BLOCK, signals)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
