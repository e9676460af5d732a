"""`evenbid fit`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from evenbid_service.cli import log_options as reading
from evenbid_service.cli.options import JsonFlag
from evenbid_service.console import print_json, stderr, stdout
from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.writable import check_can_write


def _option(metavar: str, help_text: str, *flags: str) -> object:
    return typer.Option(*flags, metavar=metavar, help=help_text)


def fit(
    log: reading.LogPath,
    output: Annotated[
        Path | None,
        _option("FILE", "Write the configuration here, not to standard output.", "--output", "-o"),
    ] = None,
    campaign: Annotated[
        str | None, _option("ID", "The campaign to fit, or its id where the log names none.")
    ] = None,
    budget: Annotated[float | None, _option("AMOUNT", "The campaign's budget; else a placeholder.")] = None,
    duration: Annotated[str, _option("TIME", "The length of its flight.")] = "7d",
    max_bid: Annotated[float | None, _option("CPM", "Its max_bid; else as high as the data reach.")] = None,
    currency: Annotated[str, _option("CODE", "The currency of the log's prices.")] = "USD",
    auction: Annotated[
        str | None, _option("TYPE", "first_price or second_price; else as the log shows.")
    ] = None,
    log_duration: Annotated[
        str | None, _option("TIME", "The time that the log covers, in place of its own times.")
    ] = None,
    sample: Annotated[float | None, _option("SHARE", "The share of all auctions that the log holds.")] = None,
    plot: Annotated[Path | None, _option("FILE", "Draw the fit, as .png, .svg or .pdf.")] = None,
    json: JsonFlag = False,
    columns: reading.Columns = None,
    encoding: reading.Encoding = None,
    decimal: reading.Decimal = None,
    date_order: reading.DateOrder = None,
    time_unit: reading.TimeUnit = None,
    time_zone: reading.TimeZone = "UTC",
) -> None:
    """Turn a log of auctions into a configuration, and report how well it fits."""
    from evenbid_solver.estimation.fitting import report
    from evenbid_solver.estimation.fitting.campaigns import FitSettings, fit_log
    from evenbid_solver.estimation.fitting.writing import configuration_text
    from evenbid_solver.io.plotting import check_can_plot

    settings = reading.checked_flags(
        FitSettings,
        campaign=campaign,
        budget=budget,
        duration=duration,
        max_bid=max_bid,
        currency=currency,
        auction=auction,
        log_duration=log_duration,
        sample=sample,
        time_zone=time_zone,
    )
    if plot:
        check_can_plot(plot)
    if output:
        _check_output(output, log)
    auctions = reading.read_with_progress(
        log,
        columns,
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        time_unit=time_unit,
        time_zone=time_zone,
    )
    with reading.progress_bar("Fitting") as advance:
        fits = fit_log(auctions, settings, advance)
    text = configuration_text(fits, settings.currency)
    if output:
        output.write_text(text, encoding="utf-8")
    if plot:
        report.plot(fits, plot)
    if json:
        print_json({"campaigns": [report.as_json(one) for one in fits], "configuration": text})
        return
    if not output:
        sys.stdout.buffer.write(text.encode())
        sys.stdout.flush()
    console = stdout if output else stderr
    told = "\n".join(report.as_text(fits))
    console.print(told.encode(console.encoding, "backslashreplace").decode(console.encoding), soft_wrap=True)


def _check_output(output: Path, log: Path) -> None:
    check_can_write(output)
    if log.resolve() in (output.resolve(), output.resolve().parent):
        raise EvenbidError(f"{output}: this would write over the log, or into its folder; name another place")
