"""What commands print, and where."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import orjson
from rich.console import Console

# With markup off, a campaign named "[red]" prints as it is written.
stdout = Console(markup=False, highlight=False, emoji=False)
stderr = Console(markup=False, highlight=False, emoji=False, stderr=True)
_PROGRESS_EVERY_S = 15


def print_json(result: object) -> None:
    options = orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE
    sys.stdout.write(orjson.dumps(result, option=options).decode())
    sys.stdout.flush()  # A closed pipe is met here, where it is handled, and not at exit.


def print_columns(lines: list[list[str]], labels: int) -> None:
    """So many columns of labels, then figures. A table that fits the terminal would cut figures off."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligned = [
        "  ".join(
            cell.ljust(width) if place < labels else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(line, widths, strict=True))
        )
        for line in lines
    ]
    stdout.out("\n".join(aligned))


def warn(message: str) -> None:
    stderr.print(f"warning: {message}", style="yellow", soft_wrap=True)


@contextmanager
def progress_bar(
    label: str, clock: Callable[[], float] = time.monotonic
) -> Iterator[Callable[[int, int], None]]:
    """A function to call with the work done and its total. Off a terminal, slow work prints lines."""
    if stderr.is_terminal:
        from rich.progress import Progress

        with Progress(console=stderr, transient=True) as bar:
            task = bar.add_task(label, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total or None)
        return
    due_s = clock() + _PROGRESS_EVERY_S

    def show(done: int, total: int) -> None:
        nonlocal due_s
        if clock() >= due_s:
            due_s = clock() + _PROGRESS_EVERY_S
            stderr.print(f"{label}: {done / total:.0%}" if total else f"{label}...")

    yield show
