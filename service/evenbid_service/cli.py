"""The `evenbid` command."""

import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer

from evenbid_service.commands import ledger
from evenbid_service.commands.check import check
from evenbid_service.commands.demo import demo
from evenbid_service.commands.explain import explain
from evenbid_service.commands.serve import serve
from evenbid_solver.commands.backtest import backtest
from evenbid_solver.commands.figures import figures
from evenbid_solver.commands.fit import fit
from evenbid_solver.commands.options import stderr
from evenbid_solver.commands.plan import plan
from evenbid_solver.commands.quote import quote
from evenbid_solver.commands.simulate import simulate
from evenbid_solver.commands.solve import solve
from evenbid_solver.errors import EvenbidError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _load_in_full(path: Path) -> object:
    from evenbid_service.config import load_service_config

    return load_service_config(path)


def _print_version(asked: bool) -> None:
    if asked:
        print(version("evenbid"))
        raise typer.Exit


@app.callback()
def _root(
    ctx: typer.Context,
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Bid in real-time ad auctions so that a budget buys the most, and is never overspent."""
    ctx.obj = _load_in_full


app.command()(demo)
app.command()(check)
app.command()(explain)
app.command()(serve)
app.command()(solve)
app.command()(quote)
app.command()(backtest)
app.command()(fit)
app.command()(plan)
app.command()(simulate)
app.command()(figures)
app.add_typer(ledger.app, name="ledger")


def main() -> None:
    try:
        app(prog_name="evenbid")
    except EvenbidError as error:
        _fail(str(error))
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))


def _fail(message: str) -> None:
    stderr.print(f"error: {message}", style="red", soft_wrap=True)
    sys.exit(2)
