"""The arguments of commands that read a log, and the reading itself, with a progress bar."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from evenbid_service.console import stderr
from evenbid_solver.errors import EvenbidError

if TYPE_CHECKING:
    from pydantic import BaseModel

    from evenbid_solver.io.reading import AuctionLog

M = TypeVar("M", bound="BaseModel")
_PANEL = "Reading the log"


def _option(flag: str, metavar: str, help_text: str) -> object:
    return typer.Option(flag, metavar=metavar, help=help_text, rich_help_panel=_PANEL)


LogPath = Annotated[Path, typer.Argument(metavar="LOG", help="A log of auctions, or a folder of them.")]
Columns = Annotated[
    str | None,
    _option("--columns", "NAMES", "Every column in order, as in click,price,pctr; or renamings: price=Cost."),
]
Encoding = Annotated[str | None, _option("--encoding", "NAME", "A legacy code page, such as cp1252.")]
Decimal = Annotated[
    str | None, _option("--decimal", ".|,", "The decimal mark, where the file leaves it open.")
]
DateOrder = Annotated[str | None, _option("--date-order", "dmy|mdy", "How to read 01/02/2027.")]
TimeUnit = Annotated[
    str | None, _option("--time-unit", "s|ms|us|ns|days", "The unit of times that are numbers.")
]
TimeZone = Annotated[str, _option("--time-zone", "ZONE", "The zone of times that have no offset.")]


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A function to call with the work done and its total. The bar shows only on a terminal."""
    from rich.progress import Progress

    with Progress(console=stderr, transient=True, disable=not stderr.is_terminal) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total or None)


def checked_flags(model: type[M], **flags: object) -> M:
    """Check flags as the keys of a configuration are checked, and name them as flags."""
    from evenbid_solver.io.config import validate

    try:
        return validate(model, flags, "")
    except EvenbidError as error:
        message = re.sub(r"(?m)^key (\w+)", lambda key: f"--{key[1].replace('_', '-')}", str(error))
        raise EvenbidError(message) from None


def read_with_progress(path: Path, columns: str | None, **options: str | None) -> "AuctionLog":
    """`options` are the flags above, under the names that `ReadOptions` gives them."""
    from evenbid_solver.io.reading import ReadOptions, read_log

    checked = checked_flags(ReadOptions, **options)
    with progress_bar("Reading") as advance:
        return read_log(path, columns.split(",") if columns else None, checked, advance)
