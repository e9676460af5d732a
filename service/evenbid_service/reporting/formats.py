"""A report as JSON and as CSV."""

import csv
import io
from collections.abc import Sequence
from typing import Any

from evenbid_service.ledger.rows import Measures
from evenbid_service.reporting.report import Key, figures, rows_of, total_of
from evenbid_service.telemetry.auction_log import as_cell
from evenbid_solver.model.money import format_nanos


def as_document(
    report: dict[Key, Measures], by: Sequence[str], currency: str, unavailable: Sequence[str] = ()
) -> dict[str, Any]:
    rows, total = rows_of(report, by), figures(total_of(report))
    return {"by": by, "currency": currency, "rows": rows, "total": total, "unavailable": unavailable}


def as_csv(
    report: dict[Key, Measures], by: Sequence[str], currency: str, unavailable: Sequence[str] = ()
) -> str:
    """`spent` is exact. There is no row of totals, so that a column can be summed."""
    text = io.StringIO()
    writer = csv.writer(text)
    headings = *by, "impressions", "clicks", "conversions", "spent", "cpm", "ctr", "cpa", "currency"
    writer.writerow(headings)
    for campaign_id in unavailable:
        writer.writerow((f"(unavailable: {campaign_id})", *[""] * (len(headings) - 1)))
    for key, measures in report.items():
        row = figures(measures)
        counts = _decimal(row["impressions"]), measures.clicks, measures.conversions
        ratios = _decimal(row["cpm"]), _decimal(row["ctr"]), _decimal(row["cpa"])
        writer.writerow((*map(as_cell, key), *counts, format_nanos(measures.spent_nanos), *ratios, currency))
    return text.getvalue()


def _decimal(value: float | None) -> str:
    return "" if value is None else f"{value:.6f}".rstrip("0").rstrip(".")
