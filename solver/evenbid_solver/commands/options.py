"""Arguments and output that the commands share."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import orjson
import typer
from rich.console import Console

from evenbid_solver.writable import check_is_folder

if TYPE_CHECKING:
    from evenbid_solver.campaign import Config

DEFAULT_STATE_DIR = Path(".evenbid")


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
        help="The home of tables, the embedded ledger and generated secrets.",
    ),
]
CampaignId = Annotated[
    str | None, typer.Option("--campaign", metavar="ID", help="The campaign, where there are several.")
]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]

# With markup off, a campaign named "[red]" prints as it is written.
stdout = Console(markup=False, highlight=False, emoji=False)
stderr = Console(markup=False, highlight=False, emoji=False, stderr=True)


def load(ctx: typer.Context, path: Path) -> "Config":
    """Read a configuration, as strictly as the program that hosts the command asks in `ctx.obj`."""
    from evenbid_solver.campaign import Config
    from evenbid_solver.config import load_config

    config: Config = (ctx.obj or load_config)(path)
    return config


def print_json(result: object) -> None:
    options = orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE
    sys.stdout.write(orjson.dumps(result, option=options).decode())
    sys.stdout.flush()  # A closed pipe is met here, where it is handled, and not at exit.


def warn(message: str) -> None:
    stderr.print(f"warning: {message}", style="yellow", soft_wrap=True)
