"""`evenbid quote`: what a campaign would bid, and expects to win, at one time and budget."""

from typing import Annotated

import typer

from evenbid_service.cli.options import (
    DEFAULT_STATE_DIR,
    AuctionType,
    CampaignId,
    ConfigPath,
    JsonFlag,
    StateDir,
    load,
)
from evenbid_service.console import print_json, stdout, warn
from evenbid_solver.errors import EvenbidError

_LARGEST = 1e15


def _check(flag: str, number: float | None, least: float, most: float = _LARGEST) -> None:
    if number is not None and not least <= number <= most:
        raise EvenbidError(f"{flag} is {number:g}; give a number from {least:g} to {most:g}")


def quote(
    config: ConfigPath,
    campaign_id: CampaignId = None,
    time_left_s: Annotated[
        float | None,
        typer.Option(
            "--time-left",
            metavar="SECONDS",
            help="At the sources' own rates. The default is the whole flight.",
        ),
    ] = None,
    budget_left: Annotated[
        float | None, typer.Option(metavar="AMOUNT", help="The default is the whole budget.")
    ] = None,
    conversion_rate: Annotated[
        float | None, typer.Option(metavar="RATE", help="The request's, in place of each source's own.")
    ] = None,
    floor_cpm: Annotated[float, typer.Option("--floor", metavar="CPM", help="The request's floor.")] = 0.0,
    auction: Annotated[
        AuctionType | None,
        typer.Option(case_sensitive=False, help="The request's, in place of each source's own."),
    ] = None,
    impressions: Annotated[
        int, typer.Option(min=0, max=10**15, help="Won so far. Objectives, cost caps and feedback use it.")
    ] = 0,
    conversions: Annotated[int, typer.Option(min=0, max=10**15, help="Counted so far.")] = 0,
    state_dir: StateDir = DEFAULT_STATE_DIR,
    as_json: JsonFlag = False,
) -> None:
    """Give a campaign's bid on each source, and the value that it expects, solving if need be."""
    from rich.table import Table

    from evenbid_solver.model.schedule import longest_flight_s
    from evenbid_solver.numerics.surface import WARNED_ERROR
    from evenbid_solver.policy import Position
    from evenbid_solver.policy.quoting import policy_at
    from evenbid_solver.tables.publishing import inaccuracy_warning, publish

    campaign = load(config).campaign(campaign_id)
    _check("--time-left", time_left_s, 0)
    _check("--budget-left", budget_left, -_LARGEST)
    _check("--conversion-rate", conversion_rate, 0, 1)
    _check("--floor", floor_cpm, 0)
    flight_s = longest_flight_s(campaign)
    position = Position(
        time_left_s=flight_s if time_left_s is None else time_left_s,
        budget_left=campaign.budget if budget_left is None else budget_left,
        flight_s=flight_s,
        budget=campaign.budget,
        impressions=impressions,
        conversions=conversions,
    )
    if impressions:
        position.spent = max(campaign.budget - position.budget_left, 0.0)
    if not campaign.uses_feedback:
        # With no budget to pace against, an atom that the service would ration is quoted as taken.
        position.budget = 0.0

    report = publish(campaign, state_dir)
    policy, error = policy_at(campaign, state_dir, position)
    warnings = report.warnings[:-1] if (report.estimated_error or 0) > WARNED_ERROR else report.warnings
    for warning in [*warnings, *([inaccuracy_warning(error)] if error and error > WARNED_ERROR else [])]:
        warn(f"campaign {campaign.id!r}: {warning}")

    first_price = None if auction is None else auction is AuctionType.FIRST_PRICE
    bids = {
        source.id: policy.bid(position, index, conversion_rate, floor_cpm, first_price)
        for index, source in enumerate(campaign.sources)
    }
    name, value = next(iter(bids.values())).policy, policy.expected_value(position)
    if as_json:
        print_json(
            {
                "campaign": campaign.id,
                "time_left": position.time_left_s,
                "budget_left": position.budget_left,
                "policy": name,
                "expected_value": value,
                "estimated_error": error,
                "bids": {id_: bid.price_cpm for id_, bid in bids.items()},
                "willingness": {id_: bid.willingness_cpm for id_, bid in bids.items()},
                "no_bid_reasons": {id_: bid.reason for id_, bid in bids.items() if bid.reason},
            }
        )
        return
    stdout.print(f"policy: {name}")
    if value is not None:
        stdout.print(f"expected value: {value:,.6g}" + (f" (estimated error {error:.3%})" if error else ""))
    table = Table("source", "bid (CPM)", "willingness (CPM)", box=None, pad_edge=False)
    for id_, bid in bids.items():
        price = f"none ({bid.reason})" if bid.reason else f"{bid.price_cpm:.6g}"
        table.add_row(id_, price, f"{bid.willingness_cpm:.6g}")
    stdout.print(table)
