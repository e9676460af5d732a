"""`evenbid plan`: what each campaign's budget will buy, and what would stop it."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evenbid_service.cli.flight_options import Alone, Start, rivalries_in, schedule_from, text_table
from evenbid_service.cli.options import DEFAULT_STATE_DIR, ConfigPath, JsonFlag, OnlyCampaign, StateDir, load
from evenbid_service.console import print_json, progress_bar, stderr, stdout
from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.writable import check_can_write

if TYPE_CHECKING:
    from evenbid_solver.evaluation.forecast.outlook import Forecast

_MOST_DAYS_PRINTED = 62


def plan(
    config: ConfigPath,
    campaign_id: OnlyCampaign = None,
    start: Start = None,
    alone: Alone = False,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write a self-contained report with charts.")
    ] = None,
    state_dir: StateDir = DEFAULT_STATE_DIR,
    as_json: JsonFlag = False,
) -> None:
    """Forecast each campaign's impressions, conversions, prices and daily spend, and warn of what binds."""
    from evenbid_solver.evaluation.forecast.outlook import forecast
    from evenbid_solver.evaluation.forecast.report import report
    from evenbid_solver.evaluation.forecast.tables import RANGES_NOTE
    from evenbid_solver.evaluation.forecast.window import holding_window_s

    loaded = load(config)
    campaigns = loaded.campaigns if campaign_id is None else (loaded.campaign(campaign_id),)
    if not campaigns:
        raise EvenbidError(f"{config} has no campaign to plan; add a [[campaign]]")
    check_can_write(html)
    forecasts: list[Forecast] = []
    runs_done = 0.0

    def advance(share: float) -> None:
        nonlocal runs_done
        runs_done += share
        show(round(500 * runs_done), 1000 * len(campaigns))

    with progress_bar("Forecasting") as show:
        rivalries = {} if alone else rivalries_in(loaded, start, [campaign.id for campaign in campaigns])
        for campaign in campaigns:
            runs_done = 2.0 * len(forecasts)
            advance(0)
            window_s = holding_window_s(campaign, loaded)
            schedule, rivalry = schedule_from(campaign, start), rivalries.get(campaign.id)
            forecasts.append(forecast(campaign, schedule, window_s, state_dir, rivalry, advance=advance))

    if html:
        html.write_text(report(forecasts, loaded.currency), encoding="utf-8")
        stderr.print(f"wrote {html}", soft_wrap=True)
    if as_json:
        campaigns_json = [{k: v for k, v in asdict(each).items() if k != "path"} for each in forecasts]
        print_json({"currency": loaded.currency, "campaigns": campaigns_json})
        return
    for each in forecasts:
        _print(each, loaded.currency)
    stdout.print(RANGES_NOTE, style="dim")


def _print(forecast: "Forecast", currency: str) -> None:
    from evenbid_solver.evaluation.forecast.tables import day_table, delivery_list, describe_flight, remarks

    stdout.print(forecast.id, style="bold")
    stdout.print(describe_flight(forecast, currency), end="\n\n")
    stdout.print(text_table(*delivery_list(forecast)), "")
    headings, days = day_table(forecast)
    stdout.print(text_table(headings, days[:_MOST_DAYS_PRINTED]), "")
    if len(days) > _MOST_DAYS_PRINTED:
        stdout.print(f"--json and --html give all {len(days):,} days.")
    for line in remarks(forecast, currency):
        stdout.print(line)
    for advice in forecast.warnings:
        stdout.print(f"warning: {advice.message}", style="yellow")
    stdout.print()
