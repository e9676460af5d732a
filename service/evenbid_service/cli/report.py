"""`evenbid report`."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from evenbid_service.cli.ledger import LedgerUrl, existing_store
from evenbid_service.cli.options import DEFAULT_STATE_DIR, JsonFlag, StateDir
from evenbid_service.console import print_columns, print_json
from evenbid_service.reporting.query import DIMENSIONS, ReportQuery
from evenbid_solver.errors import EvenbidError
from evenbid_solver.wording import listed

if TYPE_CHECKING:
    from evenbid_service.reporting.report import Row

_BY = f"With commas between: {', '.join(DIMENSIONS)}."
_DAY = "YYYY-MM-DD, in each campaign's time zone."
_COLUMNS = {
    "impressions": ("impressions", ",.15g"),
    "clicks": ("clicks", ","),
    "conversions": ("conversions", ","),
    "spent": ("spent", ",.6f"),
    "cpm": ("CPM", ",.4f"),
    "ctr": ("CTR", ".3%"),
    "cpa": ("CPA", ",.4f"),
}


def report(
    by: Annotated[
        list[str] | None, typer.Option(metavar="DIMENSIONS", help=_BY, show_default="campaign")
    ] = None,
    campaign: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Repeat it for several.", show_default="all")
    ] = None,
    first: Annotated[str, typer.Option("--from", metavar="DAY", help=f"The first day: {_DAY}")] = "",
    last: Annotated[str, typer.Option("--to", metavar="DAY", help="The last day, which is included.")] = "",
    ledger: LedgerUrl = None,
    state: StateDir = DEFAULT_STATE_DIR,
    csv: Annotated[bool, typer.Option("--csv", help="Print the result as CSV.")] = False,
    json: JsonFlag = False,
) -> None:
    """Report impressions, clicks, conversions and spend from the ledger, whether or not a service runs."""
    from evenbid_service.reporting.formats import as_csv, as_document
    from evenbid_service.reporting.report import available_report, figures, rows_of, total_of

    if csv and json:
        raise EvenbidError("give --csv or --json, not both")
    query = ReportQuery.read(by or ["campaign"], campaign or (), first, last)
    with existing_store(ledger, state) as store:
        known, currency = store.campaign_ids(), store.identity().get("currency", "")
        if missing := sorted(set(query.campaign_ids) - set(known)):
            raise EvenbidError(f"the ledger has no campaign {missing[0]!r}; it has {listed(known) or 'none'}")
        found, missing = available_report(store, query, query.campaign_ids or known)
    if csv:
        sys.stdout.buffer.write(as_csv(found, query.by, currency, missing).encode())
        sys.stdout.flush()
    elif json:
        print_json(as_document(found, query.by, currency, missing))
    else:
        _print_table(query.by, rows_of(found, query.by), figures(total_of(found)), currency)
    if missing:
        raise EvenbidError(f"the report lacks {listed(missing)}, whose Redis primary is down")


def _print_table(by: tuple[str, ...], rows: "list[Row]", total: "Row", currency: str) -> None:
    headings = [
        f"spent {currency}".strip() if name == "spent" else text for name, (text, _) in _COLUMNS.items()
    ]
    lines = [[*by, *headings]]
    for row in (*(rows if by else ()), dict(zip(by, ["total"], strict=False)) | total):
        cells = [
            "-" if row[name] is None else format(row[name], form) for name, (_, form) in _COLUMNS.items()
        ]
        lines.append([*(row.get(name, "") for name in by), *cells])
    print_columns(lines, len(by))
