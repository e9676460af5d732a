"""The `evenbid` command."""

import errno
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from evenbid_service.cli import ledger
from evenbid_service.cli.backtest import backtest
from evenbid_service.cli.check import check
from evenbid_service.cli.demo import demo
from evenbid_service.cli.explain import explain
from evenbid_service.cli.figures import figures
from evenbid_service.cli.fit import fit
from evenbid_service.cli.plan import plan
from evenbid_service.cli.quote import quote
from evenbid_service.cli.reconcile import reconcile
from evenbid_service.cli.report import report
from evenbid_service.cli.serve import serve
from evenbid_service.cli.simulate import simulate
from evenbid_service.cli.solve import solve
from evenbid_service.console import stderr
from evenbid_solver.errors import EvenbidError

_CURES = {
    errno.ENOENT: "no such file; check the path",
    errno.EISDIR: "this is a folder; name a file",
    errno.ENOTDIR: "part of this path is a file, not a folder; check the path",
    errno.EACCES: "permission denied; change its permissions, or name another place",
    errno.EROFS: "the disk is read-only; name another place",
    errno.ENOSPC: "the disk is full; free some space",
}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        print(version("evenbid"), flush=True)
        raise typer.Exit


@app.callback()
def _root(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Bid in real-time ad auctions so that a budget buys the most."""


app.command()(demo)
app.command()(check)
app.command()(explain)
app.command()(serve)
app.command()(report)
app.command()(solve)
app.command()(quote)
app.command()(backtest)
app.command()(fit)
app.command()(plan)
app.command()(simulate)
app.command()(figures)
ledger.app.command()(reconcile)
app.add_typer(ledger.app, name="ledger")


def main() -> None:
    try:
        app(prog_name="evenbid")
    except EvenbidError as error:
        _fail(str(error))
    except OSError as error:
        cause = _CURES.get(error.errno or 0, error.strerror or str(error))
        _fail(f"{error.filename}: {cause}" if error.filename else cause)


def _fail(message: str) -> None:
    stderr.print(f"error: {message}", style="red", soft_wrap=True)
    sys.exit(2)
