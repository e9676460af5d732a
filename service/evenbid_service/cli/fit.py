"""`evenbid fit`."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evenbid_service.cli import log_options as reading
from evenbid_service.cli.options import DEFAULT_STATE_DIR, JsonFlag, StateDir
from evenbid_service.console import print_json, progress_bar, stderr, stdout
from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.writable import check_can_write

if TYPE_CHECKING:
    from evenbid_service.cli.refit import CampaignsInFile, CampaignsOnService


def _option(metavar: str, help_text: str, *flags: str) -> object:
    return typer.Option(*flags, metavar=metavar, help=help_text)


def fit(
    log: reading.LogPath,
    output: Annotated[
        Path | None,
        _option(
            "FILE", "Write the configuration here. A file that you have edited is updated.", "--output", "-o"
        ),
    ] = None,
    update: Annotated[
        str | None,
        _option(
            "FILE|URL", "Refit the campaigns of a configuration or a running service, and keep the rest."
        ),
    ] = None,
    campaign: Annotated[
        str | None, _option("ID", "The campaign to fit, or its id where the log names none.")
    ] = None,
    budget: Annotated[
        float | None, _option("AMOUNT", "The campaign's budget. Default: a placeholder.")
    ] = None,
    duration: Annotated[str | None, _option("TIME", "The length of its flight. Default: 7d.")] = None,
    max_bid: Annotated[
        float | None, _option("CPM", "Its max_bid. Default: as high as the data reach.")
    ] = None,
    auction: Annotated[
        str | None, _option("TYPE", "first_price or second_price. Default: as the log shows.")
    ] = None,
    log_duration: Annotated[
        str | None, _option("TIME", "The time that the log covers, in place of its own times.")
    ] = None,
    sample: Annotated[float | None, _option("SHARE", "The share of all auctions that the log holds.")] = None,
    plot: Annotated[Path | None, _option("FILE", "Draw the fit, as .png, .svg or .pdf.")] = None,
    json: JsonFlag = False,
    state: StateDir = DEFAULT_STATE_DIR,
    price_unit: reading.PriceUnit = None,
    currency: reading.Currency = None,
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
        auction=auction,
        log_duration=log_duration,
        sample=sample,
        time_zone=time_zone,
    )
    if plot:
        check_can_plot(plot)
    if output:
        _check_output(output, log)
    existing = _existing(update, output, state, campaign)
    if existing:
        currency = reading.agreed_currency(currency, existing.currency, update or output)
    auctions = reading.read_with_progress(
        log,
        columns,
        price_unit=price_unit,
        currency=currency,
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        time_unit=time_unit,
        time_zone=time_zone,
    )
    console = stdout if (output or update) and not json else stderr
    reading.say(console, reading.reading_lines(auctions))
    with progress_bar("Fitting") as advance:
        fits = fit_log(auctions, settings, advance, existing.campaigns if existing else None)
    told = list(report.as_text(fits))
    if existing:
        stated = settings.model_dump(include={"budget", "duration", "max_bid"}, exclude_unset=True)
        changes = {one.campaign.id: one.change for one in fits if one.change}
        for change in changes.values():
            change.keys |= stated
        text = existing.update(changes)
        told += ["", f"updated {update or output}", *report.changes_as_text(changes)]
    else:
        text = configuration_text(fits, auctions)
        if output:
            output.write_text(text, encoding="utf-8")
    if plot:
        report.plot(fits, plot)
    if json:
        read = reading.reading_json(auctions)
        print_json({"campaigns": [report.as_json(one) for one in fits], "configuration": text, "read": read})
        return
    if text and not (output or update):
        sys.stdout.buffer.write(text.encode())
        sys.stdout.flush()
    reading.say(console, told)


def _check_output(output: Path, log: Path) -> None:
    check_can_write(output)
    if log.resolve() in (output.resolve(), output.resolve().parent):
        raise EvenbidError(f"{output}: this would write over the log, or into its folder; name another place")


def _existing(
    update: str | None, output: Path | None, state_dir: Path, campaign_id: str | None
) -> "CampaignsInFile | CampaignsOnService | None":
    """An output file that holds somebody's work is updated, and not replaced."""
    from evenbid_service.cli.refit import CampaignsInFile, CampaignsOnService
    from evenbid_solver.estimation.fitting.writing import is_as_fitted

    if update and output:
        raise EvenbidError("--update writes where it reads; remove --output, or update a copy")
    if update and re.match("https?://", update):
        return CampaignsOnService(update, state_dir, campaign_id)
    if update:
        check_can_write(Path(update))
        return CampaignsInFile(Path(update))
    if output and output.is_file():
        text = output.read_bytes().replace(b"\0", b"").decode(errors="replace")
        if re.search(
            r"(?mi)^\W*(?:\[(?:campaign|exchange|service)|campaigns? *=)", text
        ) and not is_as_fitted(text):
            try:
                return CampaignsInFile(output)
            except EvenbidError as error:
                raise EvenbidError(
                    f"{error}\n{output} is left as it is; to replace it, delete it first"
                ) from None
    return None
