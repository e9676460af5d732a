"""Arguments that the commands share."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.writable import check_is_folder

if TYPE_CHECKING:
    from evenbid_service.config.service import ServiceConfig

DEFAULT_STATE_DIR = Path(".evenbid")


class AuctionType(StrEnum):
    """The values of --auction."""

    FIRST_PRICE = "first_price"
    SECOND_PRICE = "second_price"


def _state_folder(path: Path) -> Path:
    check_is_folder(path, "--state")
    return path


ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file, in TOML.")]
StateDir = Annotated[
    Path,
    typer.Option(
        "--state",
        metavar="DIR",
        envvar="EVENBID_STATE",
        callback=_state_folder,
        help="The folder for tables, the SQLite ledger and generated secrets.",
    ),
]
CampaignId = Annotated[
    str | None, typer.Option("--campaign", metavar="ID", help="The campaign, where there are several.")
]
OnlyCampaign = Annotated[str | None, typer.Option("--campaign", metavar="ID", help="Only this campaign.")]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def check_positive(flag: str, number: float | None, most: float = 1e9) -> None:
    if number is not None and not 0 < number <= most:
        raise EvenbidError(f"{flag} is {number:g}; give a number above 0 and at most {most:,.0f}")


def load(path: Path) -> "ServiceConfig":
    from evenbid_service.config.service import load_service_config

    return load_service_config(path)
