"""The arguments of commands that read a log, and the reading itself, with a progress bar."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer
from rich.console import Console

from evenbid_service.console import progress_bar
from evenbid_solver.errors import EvenbidError

if TYPE_CHECKING:
    from pydantic import BaseModel

    from evenbid_solver.io.reading import AuctionLog

M = TypeVar("M", bound="BaseModel")
_PANEL = "Reading the log"


def _option(flag: str, metavar: str, help_text: str) -> object:
    return typer.Option(flag, metavar=metavar, help=help_text, rich_help_panel=_PANEL)


LogPath = Annotated[
    Path, typer.Argument(metavar="LOG", help="A log of auctions, or a folder or archive of them.")
]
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
PriceUnit = Annotated[
    str | None,
    _option(
        "--price-unit",
        "UNIT",
        "cpm, cpm_micros, impression, impression_micros or impression_nanos. Default: as the log shows.",
    ),
]
Currency = Annotated[
    str | None,
    _option("--currency", "CODE", "The currency of the prices. Default: as the log shows, or USD."),
]


def checked_flags(model: type[M], **flags: object) -> M:
    """Check flags as the keys of a configuration are checked, and name them as flags."""
    from evenbid_solver.io.config import validate

    try:
        return validate(model, {key: value for key, value in flags.items() if value is not None}, "")
    except EvenbidError as error:
        message = re.sub(r"(?m)^key (\w+)", lambda key: f"--{key[1].replace('_', '-')}", str(error))
        raise EvenbidError(message) from None


def read_with_progress(
    path: Path, columns: str | None, *, on_disk: bool = False, **options: str | None
) -> "AuctionLog":
    """`options` are the flags above, under the names that `ReadOptions` gives them."""
    from evenbid_solver.io.reading import ReadOptions, read_log

    checked = checked_flags(ReadOptions, **options)
    with progress_bar("Reading") as advance:
        return read_log(path, columns.split(",") if columns else None, checked, advance, on_disk=on_disk)


def reading_lines(log: "AuctionLog") -> list[str]:
    return list(log.reading.lines(len(log))) if log.reading else []


def reading_json(log: "AuctionLog") -> dict[str, object]:
    return (asdict(log.reading) if log.reading else {}) | {"rows": len(log), "currency": log.currency}


def say(console: Console, lines: list[str]) -> None:
    """Letters that the terminal lacks are spelled out."""
    text = "\n".join(lines)
    console.print(text.encode(console.encoding, "backslashreplace").decode(console.encoding), soft_wrap=True)


def agreed_currency(flag: str | None, configured: str, where: object) -> str:
    if flag and flag.upper() != configured:
        raise EvenbidError(f"--currency is {flag}, but {where} is in {configured}; nothing is converted")
    return configured
