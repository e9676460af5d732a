"""What `plan`, `simulate` and `figures` share."""

from datetime import datetime
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

import typer

from evenbid_solver.errors import EvenbidError

if TYPE_CHECKING:
    from rich.table import Table

    from evenbid_service.config.service import ServiceConfig
    from evenbid_solver.evaluation.simulation.rivals import Rivalry
    from evenbid_solver.model.campaign import Campaign
    from evenbid_solver.model.schedule import Schedule

A_MONDAY = "2027-01-04"
"""Where a seeded run starts a `duration`, so that its result does not depend on the day it is run."""

Start = Annotated[
    str | None,
    typer.Option(
        metavar="TIME", help="When a campaign with a duration starts, as in 2027-03-01T09:00, local time."
    ),
]
Alone = Annotated[bool, typer.Option("--alone", help="As if the file had no other campaigns.")]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same auctions.")]


def schedule_from(campaign: "Campaign", start: str | None) -> "Schedule":
    """The campaign's flight. A `duration` runs from `start`, or from this minute."""
    from evenbid_solver.model.schedule import Schedule

    zone = ZoneInfo(campaign.time_zone)
    try:
        begins = (
            datetime.fromisoformat(start) if start else datetime.now(zone).replace(second=0, microsecond=0)
        )
    except ValueError:
        begins = datetime.min
    if not 1970 < begins.year < 9900:
        raise EvenbidError(
            f"--start is {start!r}; write a time after 1970, as in 2027-03-01 or 2027-03-01T09:00"
        )
    return Schedule(campaign, *campaign.flight(begins.replace(tzinfo=begins.tzinfo or zone).timestamp()))


def rivalries_in(config: "ServiceConfig", start: str | None, wanted: list[str]) -> "dict[str, Rivalry]":
    """What the file's other campaigns take from each of those wanted."""
    from evenbid_service.config.reach import flights_of
    from evenbid_solver.evaluation.simulation.rivals import rivalries

    flights = flights_of((campaign, schedule_from(campaign, start)) for campaign in config.campaigns)
    return rivalries(flights, None if len(wanted) == len(flights) else wanted)


def text_table(headings: list[str], rows: list[list[str]]) -> "Table":
    """Numbers to the right, and a cell's second line dim."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for column, heading in enumerate(headings):
        table.add_column(Text(heading), justify="right" if column else "left", overflow="fold")
    for row in rows:
        lines = (cell.partition("\n") for cell in row)
        table.add_row(*(Text.assemble(first, (newline + second, "dim")) for first, newline, second in lines))
    return table
