"""`evenbid demo`."""

import signal
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from evenbid_service.cli.options import JsonFlag
from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.writable import check_can_fill


def demo(
    duration: Annotated[str, typer.Option(metavar="TIME", help="The length of the flight.")] = "45s",
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port; 0 takes a free one.")] = 0,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the auctions.")] = 1,
    stay: Annotated[bool, typer.Option("--stay", help="Keep the auctions going after the flight.")] = False,
    state: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder to keep the demo's files in.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Serve several campaigns, and spend their budgets against a simulated exchange."""
    from pydantic import TypeAdapter, ValidationError

    from evenbid_service.demo.show import show
    from evenbid_solver.model.fields import Seconds

    try:
        duration_s = TypeAdapter(Seconds).validate_python(f"{duration}s" if duration.isdigit() else duration)
    except ValidationError:
        duration_s = 0
    if duration_s < 1:
        raise EvenbidError('--duration is a time from a second to ten years, such as "45s" or "10m"')
    if state:
        check_can_fill(state, "--state")
    if state and state.exists() and any(state.iterdir()):
        raise EvenbidError(f"{state} is not empty, and the demo keeps books of its own; name a new folder")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="evenbid-demo-") as scratch:
        state_dir = state or Path(scratch)
        state_dir.mkdir(parents=True, exist_ok=True)
        show(state_dir, duration_s, port, seed, stay=stay, as_json=as_json)
