"""Adding up the ledger's rows by the dimensions asked for."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import date
from functools import cache
from typing import Any

from evenbid_service.ledger import DaySpend, ReportStore
from evenbid_service.ledger.notices import MICROS
from evenbid_service.ledger.rows import KEY_FIELDS, UNKNOWN, Level, Measures, split_key
from evenbid_service.reporting.query import ReportQuery
from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM, to_amount

MOST_ROWS = 250_000
Key = tuple[str, ...]
Row = dict[str, Any]


def build_report(
    store: ReportStore,
    by: Sequence[str],
    campaign_ids: Iterable[str] | None = None,
    first_day: date | int | None = None,
    last_day: date | int | None = None,
) -> dict[Key, Measures]:
    """The measures for each combination of `by` that has any, in order. A day is a date or its ordinal."""
    ids = store.campaign_ids() if campaign_ids is None else campaign_ids
    return _add_up(store, by, store.spend_between(ids, *_span(first_day, last_day)))


def _add_up(store: ReportStore, by: Sequence[str], days: dict[str, list[DaySpend]]) -> dict[Key, Measures]:
    level: Level = "site_rows" if "site" in by else "rows"
    fields = ("campaign", "day", *KEY_FIELDS[level])
    places = [fields.index(name) for name in by]
    is_detailed = not {"campaign", "day", "source"}.issuperset(by)
    report: dict[Key, Measures] = {}
    for values, measures in _parts(store, days, level, is_detailed):
        key = tuple([values[place] for place in places])
        if key in report:
            report[key].add(measures)
        elif len(report) < MOST_ROWS:
            report[key] = measures
        else:
            raise EvenbidError(
                f"the report has over {MOST_ROWS:,} rows; ask for fewer dimensions or days, or one campaign"
            )
    return dict(sorted(report.items()))


def available_report(
    store: ReportStore, query: ReportQuery, campaign_ids: Collection[str]
) -> tuple[dict[Key, Measures], list[str]]:
    """The report on those whose books can be read, and the ids of the others."""
    span = _span(query.first_day, query.last_day)
    days, missing = store.read_available(lambda ids: store.spend_between(ids, *span), campaign_ids)
    return _add_up(store, query.by, days), missing


def rows_of(report: dict[Key, Measures], by: Sequence[str]) -> list[Row]:
    return [dict(zip(by, key, strict=True)) | figures(measures) for key, measures in report.items()]


def total_of(report: dict[Key, Measures]) -> Measures:
    total = Measures()
    for measures in report.values():
        total.add(measures)
    return total


def figures(measures: Measures) -> Row:
    """A ratio with nothing to divide by is None."""
    micros, spent = measures.impression_micros, to_amount(measures.spent_nanos)
    impressions = micros / MICROS if micros % MICROS else micros // MICROS
    return {
        "impressions": impressions,
        "clicks": measures.clicks,
        "conversions": measures.conversions,
        "spent": spent,
        "cpm": spent * IMPRESSIONS_PER_CPM / impressions if impressions > 0 else None,
        "ctr": measures.clicks / impressions if impressions > 0 else None,
        "cpa": spent / measures.conversions if measures.conversions else None,
        "wins": measures.wins,
        "spent_nanos": measures.spent_nanos,
    }


def _parts(
    store: ReportStore, days: dict[str, list[DaySpend]], level: Level, is_detailed: bool
) -> Iterator[tuple[Key, Measures]]:
    """Measures that add up to the days, each after its campaign, day and `KEY_FIELDS`."""
    unknown, day_text = (UNKNOWN,) * (len(KEY_FIELDS[level]) - 1), cache(_day_text)
    itemized: dict[tuple[str, int], None] = {}
    for campaign_id, rows in days.items():
        for row in rows:
            values = campaign_id, day_text(row.day), *unknown, row.source
            if row.has_unitemized():
                yield values, row.unitemized()
            if row.itemized and is_detailed:
                itemized[campaign_id, row.day] = None
            elif row.itemized:
                yield values, row.itemized
    for found in store.report_rows(level, itemized):
        for key, measures in found.rows.items():
            yield (found.campaign, day_text(found.day), *split_key(key, level)), measures


def _span(first_day: date | int | None, last_day: date | int | None) -> tuple[int, int]:
    return _ordinal(first_day or date.min), _ordinal(last_day or date.max)


def _ordinal(day: date | int) -> int:
    return day if isinstance(day, int) else day.toordinal()


def _day_text(ordinal: int) -> str:
    return date.fromordinal(ordinal).isoformat()
