"""`evenbid ledger reconcile`."""

import time
from collections import defaultdict
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from evenbid_service.cli import log_options
from evenbid_service.cli.ledger import LedgerUrl, existing_store
from evenbid_service.cli.options import DEFAULT_STATE_DIR, JsonFlag, StateDir
from evenbid_service.console import print_columns, print_json, stdout, warn
from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.money import to_amount
from evenbid_solver.wording import listed

if TYPE_CHECKING:
    from evenbid_service.ledger.rows import Measures
    from evenbid_service.reporting.reconciling import Comparison, Reconciliation


class SpendUnit(StrEnum):
    """What a report's amounts count."""

    units = "units"
    cents = "cents"
    micros = "micros"
    nanos = "nanos"


def reconcile(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The exchange's report, by day or by hour.")],
    exchange: Annotated[str, typer.Option(metavar="ID", help="The exchange's id in the configuration.")],
    campaign: Annotated[str | None, typer.Option(metavar="ID", help="Compare this campaign alone.")] = None,
    book: Annotated[bool, typer.Option("--book", help="Post the differences as adjustments.")] = False,
    force: Annotated[bool, typer.Option("--force", help="With --book, post those in doubt too.")] = False,
    ledger: LedgerUrl = None,
    state: StateDir = DEFAULT_STATE_DIR,
    json: JsonFlag = False,
    columns: Annotated[
        str | None, typer.Option(metavar="NAMES", help="Which column is which, as in date=Day,spend=Cost.")
    ] = None,
    spend_unit: Annotated[
        SpendUnit | None, typer.Option(help="Default: as the heading says, or units.")
    ] = None,
    currency: Annotated[
        str | None,
        typer.Option(
            metavar="CODE",
            help="Confirm that the report is in the ledger's currency, where that is in doubt.",
        ),
    ] = None,
    time_zone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="The zone of the report's days. Default: each campaign's."),
    ] = None,
    encoding: log_options.Encoding = None,
    decimal: log_options.Decimal = None,
    date_order: log_options.DateOrder = None,
) -> None:
    """Show where an exchange's report differs from the books, and book the differences if asked."""
    from evenbid_service.campaigns.catalog import Catalog
    from evenbid_service.ledger import StoreUnavailable
    from evenbid_service.reporting.reconciling import Reconciliation
    from evenbid_solver.io.reading import ReadOptions
    from evenbid_solver.io.reading.spend_reports import read_spend_report

    if force and not book:
        raise EvenbidError("--force goes with --book; give both, or neither")
    with existing_store(ledger, state) as store:
        known = {id_: each.definition for id_, each in Catalog(store, time.time).all().items()}
        if not known or (campaign and campaign not in known):
            raise EvenbidError(
                f"the ledger has no campaign {campaign or ''!r}; it has {listed(known) or 'none'}"
            )
        is_confirmed = bool(currency)
        currency = log_options.agreed_currency(
            currency, store.identity().get("currency") or "USD", "the ledger"
        )
        options = log_options.checked_flags(
            ReadOptions,
            currency=currency,
            time_zone=time_zone,
            encoding=encoding,
            decimal=decimal,
            date_order=date_order,
        )
        report = read_spend_report(file, exchange, columns.split(",") if columns else (), options, spend_unit)
        if is_confirmed:
            report.currency_doubts.clear()
        found = Reconciliation(
            store, report, exchange, [known[campaign]] if campaign else list(known.values()), time.time()
        )
        if book:
            try:
                found.book(store, force)
            except StoreUnavailable as error:
                raise EvenbidError(f"{error}. Part may have been booked; run this again to finish") from None
    notes = [*report.notes, *found.notes]
    result = {
        "exchange": exchange,
        "currency": currency,
        "columns": report.columns,
        "notes": notes,
    } | _result(found)
    if json:
        print_json(result)
        return
    read = ", ".join(f"{name} from {heading!r}" for name, heading in report.columns.items())
    log_options.say(stdout, [f"read {file}: {read}", *(f"  note: {note}" for note in notes), ""])
    _print_table(result)
    _print_outcome(found.days, currency, book)


def _result(found: "Reconciliation") -> dict[str, Any]:
    from evenbid_service.ledger.rows import Measures
    from evenbid_service.reporting.report import figures

    def compared(report: "Measures", books: "Measures") -> dict[str, Any]:
        nanos = report.spent_nanos - books.spent_nanos
        return {
            "books": to_amount(books.spent_nanos),
            "report": to_amount(report.spent_nanos),
            "difference": to_amount(nanos),
            "difference_nanos": nanos,
            "percent": 100 * nanos / books.spent_nanos if books.spent_nanos else None if nanos else 0.0,
            "books_impressions": figures(books)["impressions"],
            "report_impressions": figures(report)["impressions"] if found.has_impressions else None,
        }

    rows, report, books = [], Measures(), Measures()
    for each in found.days:
        report.add(each.report)
        books.add(each.books)
        adjustments = {id_: to_amount(lack.spent_nanos) for id_, lack in each.adjustments.items()}
        rows.append(
            {"day": each.day.isoformat(), "campaign": each.campaign}
            | compared(each.report, each.books)
            | {
                "adjustments": adjustments,
                "booked": each.is_booked,
                "doubt": ". And ".join(each.doubts) or None,
                "booked_nanos": each.posted.spent_nanos,
                "caution": None if each.doubts else each.caution,
            }
        )
    return {"rows": rows, "total": compared(report, books)}


def _print_table(result: dict[str, Any]) -> None:
    rows = result["rows"]
    labels = ["day", "campaign"] if rows[0]["campaign"] else ["day"]
    forms = {"books": ",.6f", "report": ",.6f", "difference": "+,.6f", "percent": "+,.2f"}
    forms |= {"books_impressions": ",.10g", "report_impressions": ",.10g"}
    lines = [[*labels, *(name.replace("_", " ") for name in forms)]]
    for row in (*rows, result["total"] | {"day": "total", "campaign": ""}):
        cells = [
            "-" if row[name] is None else format(row[name], form) + "%" * (name == "percent")
            for name, form in forms.items()
        ]
        lines.append([*(row[name] for name in labels), *cells])
    print_columns(lines, len(labels))


def _print_outcome(days: "list[Comparison]", currency: str, book: bool) -> None:
    from evenbid_service.reporting.reconciling import CONFIRM_CURRENCY, CROSSED, OVERTAKEN

    warnings: defaultdict[str, dict[str, None]] = defaultdict(dict)
    for each in days:
        for doubt in each.doubts:
            has_its_cure = doubt.endswith((OVERTAKEN, CROSSED, CONFIRM_CURRENCY))
            ending = "" if has_its_cure else ". It is booked only with --book --force"
            warnings[doubt + ending][each.day.isoformat()] = None
        if each.caution and not each.doubts:
            warnings[each.caution][each.day.isoformat()] = None
    for text, dates in warnings.items():
        warn(listed(dates).replace("'", "") + f": {text}")
    if book:
        due = [each for each in days if each.posted.spent_nanos or each.posted.impression_micros]
        nanos = sum(each.posted.spent_nanos for each in due)
    else:
        due = [each for each in days if each.adjustments and not each.doubts]
        nanos = sum(each.difference_nanos for each in due)
    if not due:
        is_in_doubt = any(each.doubts for each in days)
        stdout.print("\nNothing was booked." if is_in_doubt else "\nThe books agree with the report.")
        return
    whose = ", shared among the campaigns as they spent" * any(len(each.adjustments) > 1 for each in due)
    if any(each.doubts for each in due):
        whose = ", but see the warning: a day may have only some campaigns' shares"
    was_adjusted = not book and any(each.was_adjusted for each in due)
    unless = ", except for any day's figure that was booked before" * was_adjusted
    verb = "Booked" if book else "With --book, this books"
    stdout.print(f"\n{verb} {to_amount(nanos):+,.6f} {currency}{whose}{unless}.", soft_wrap=True)
