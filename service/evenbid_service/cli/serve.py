"""`evenbid serve`."""

from typing import Annotated

import typer

from evenbid_service.cli.ledger import AcceptUnsafe, LedgerUrl
from evenbid_service.cli.options import DEFAULT_STATE_DIR, ConfigPath, StateDir
from evenbid_solver.io.writable import check_can_fill


def serve(
    config: ConfigPath,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port; 0 takes a free one.")] = 8000,
    admin_port: Annotated[
        int | None,
        typer.Option(
            min=0, max=65535, help="Move the admin API, dashboard, /docs and /metrics to this port."
        ),
    ] = None,
    workers: Annotated[
        int, typer.Option(min=1, max=1024, help="Bidding processes. Leave one core free for the solver.")
    ] = 1,
    ledger: LedgerUrl = None,
    state: StateDir = DEFAULT_STATE_DIR,
    allow_unauthenticated: Annotated[
        bool,
        typer.Option(
            "--allow-unauthenticated",
            help="Answer bid requests with no key beyond loopback, or through a proxy.",
        ),
    ] = False,
    accept_unsafe_ledger: AcceptUnsafe = False,
) -> None:
    """Answer bid requests and settle their notices. SIGHUP reloads the file; SIGTERM drains."""
    from evenbid_service.process.supervisor import ServeOptions, Supervisor
    from evenbid_service.telemetry.logs import log_as_json

    check_can_fill(state, "--state")
    log_as_json()
    options = ServeOptions(
        config, state, host, port, workers, ledger, accept_unsafe_ledger, allow_unauthenticated, admin_port
    )
    Supervisor(options).run()
