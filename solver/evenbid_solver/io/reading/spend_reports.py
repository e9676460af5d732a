"""Read an exchange's report of what it bills: spend by day or hour, and perhaps impressions and campaigns."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.cells import Batch, rows_where
from evenbid_solver.io.reading.files import Inputs
from evenbid_solver.io.reading.headings import legible, read_heading
from evenbid_solver.io.reading.layout import plain_name
from evenbid_solver.io.reading.log_columns import COLUMNS, add_times, asked_headings, place_of
from evenbid_solver.io.reading.numbers import NumberReader
from evenbid_solver.io.reading.options import ReadOptions
from evenbid_solver.io.reading.prices import PARTS_OF_A_UNIT
from evenbid_solver.io.reading.stated_money import (
    currency_column,
    doubted_columns,
    doubted_mentions,
    doubted_remarks,
    read_currency,
    remarked_currencies,
)
from evenbid_solver.io.reading.streams import NotATable, shown
from evenbid_solver.io.reading.table import Table, open_table
from evenbid_solver.io.reading.times import TimeColumn, time_cells
from evenbid_solver.io.reading.word_codes import (
    Doubt,
    codes_in_name,
    doubt_notes,
    headed_currencies,
    heading_word,
)
from evenbid_solver.io.reading.words import LabelCodes
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM, to_nanos
from evenbid_solver.wording import listed

_SPEND_PREFIXES = "total media totalmedia gross net buyer billed billable invoiced"
_SPEND_NAMES = {
    prefix + name
    for prefix in ("", *_SPEND_PREFIXES.split())
    for name in ("spend", "spent", "cost", "revenue", "amount", "charges")
} | {"amountspent", "amountdue", "amountbilled", "billed", "kosten", "ausgaben", "coût", "gasto"}
_COLUMNS = {
    "time": COLUMNS["time"],
    "date": ["date", "day", "datum", "fecha", "reportdate"],
    "hour": COLUMNS["hour"],
    "impressions": [
        *("billedimpressions", "billableimpressions", "paidimpressions", "impressions", "imps", "impr"),
        *("totalimpressions", "impressionswon", "impressionen", "wins"),
    ],
    "campaign": ["campaignid", "cid", "campaign", "campaignname", "lineitem"],
    "exchange": ["exchange", "adexchange", "ssp"],
    "currency": ["currency", "currencycode", "cur", "ccy"],
}
_KNOWN = {name for names in _COLUMNS.values() for name in names}


class Billed(NamedTuple):
    """What a report gives for one time and campaign."""

    time_s: float
    campaign: str | None
    nanos: int
    impressions: float | None


@dataclass
class SpendReport:
    """With `is_in_no_zone`, the times are a wall clock's, counted as if it were UTC's."""

    rows: list[Billed] = field(default_factory=list)
    is_in_no_zone: bool = False
    columns: dict[str, str] = field(default_factory=dict)
    """The heading from which each column was read."""
    notes: list[str] = field(default_factory=list)
    states_currency: bool = False
    currency_doubts: list[str] = field(default_factory=list)
    """Where it states none: what may name another."""
    saved_s: float = inf
    """When its file was written."""


def read_spend_report(
    path: Path, exchange: str, asked: Sequence[str], options: ReadOptions, scale: str | None = None
) -> SpendReport:
    """The rows of this exchange in the file's first table of spend, which must be in `options.currency`.

    `asked` holds `column=Heading` pairs. `scale` is "units", "cents", "micros" or "nanos".
    """
    if path.is_dir():
        raise EvenbidError(f"{path}: this is a folder; name one report")
    names = _KNOWN | asked_headings(asked)

    def is_known(cell: str) -> bool:
        return plain_name(cell) in names or read_heading(cell).stem in _SPEND_NAMES

    refusal = NotATable(f"{path}: it holds no table")
    with Inputs(path) as inputs:
        for file in inputs.files:
            try:
                with open_table(file, is_known, options.encoding) as table:
                    positions = _positions(table, asked, options.currency)
                    report = _read(table, positions, exchange, options, scale)
                    if not report.states_currency:
                        doubts = doubt_notes(_doubts(table, positions, path), options.currency or "USD")
                        report.currency_doubts += doubts
            except NotATable as error:
                refusal = error
                continue
            if others := [*(other.name for other in inputs.files if other is not file), *inputs.left_out]:
                report.notes.append(f"only {file.name} was read, and not {listed(others)}")
            report.saved_s = path.stat().st_mtime if path.is_file() else inf
            return report
    raise refusal


def _doubts(table: Table, positions: dict[str, int], path: Path) -> Iterator[Doubt]:
    remarked = list(doubted_remarks(table))
    yield from remarked
    codes = {each.code for each in remarked}
    yield from (each for each in doubted_mentions(table) if each.code not in codes)
    yield from doubted_columns(table)
    if code := heading_word(table.title(positions["spend"]), is_lead=True):
        yield Doubt(code, table.heading(positions["spend"]))
    for each in codes_in_name(table.name, path):
        yield Doubt(each.code, f"the name {table.name!r}")


def _positions(table: Table, asked: Sequence[str], currency: str | None) -> dict[str, int]:
    stated = {}
    for entry in asked:
        name, equals, heading = entry.partition("=")
        name = {"day": "date", "cost": "spend"}.get(plain_name(name), plain_name(name))
        if not equals or name not in ("spend", *_COLUMNS):
            raise EvenbidError(
                f"--columns: {shown(entry)} is not understood; write as in spend=Cost, with "
                f"spend, {', '.join(_COLUMNS)}"
            )
        stated[name] = place_of(table, heading) if heading.strip() else None
    found = table.find({column: names for column, names in _COLUMNS.items() if column not in stated})
    found = {column: at for column, at in found.items() if at not in stated.values()}
    found |= {column: at for column, at in stated.items() if at is not None}
    if not {"time", "date"} & found.keys():
        add_times(table, found, found.setdefault)
    if "spend" not in found:
        headings = {at: read_heading(table.title(at)) for at in range(len(table.header))}
        places = [
            at
            for at, each in headings.items()
            if read_heading(table.header[at]).stem in _SPEND_NAMES and not each.basis
        ]
        places = [at for at in places if currency in headings[at].currencies] or places
        if len(places) > 1:
            names = [table.header[at] for at in places]
            raise EvenbidError(
                f"{table.name}: {listed(names)} may each be what is billed; choose, as in "
                f"--columns {shown('spend=' + names[0])}"
            )
        found |= {"spend": places[0]} if places else {}
    if "spend" not in found or not {"time", "date"} & found.keys():
        raise NotATable(
            f"{table.name}: a report needs a date and the spend, but {table.describe()}; "
            "say which is which, as in --columns date=Day,spend=Cost"
        )
    if "currency" not in stated and (at := currency_column(table, found["spend"])) is not None:
        found["currency"] = at
    return found


def _read(
    table: Table, positions: dict[str, int], exchange: str, options: ReadOptions, scale: str | None
) -> SpendReport:
    report = SpendReport(columns={name: legible(table.names[at]) for name, at in positions.items()})
    heading, where = (
        read_heading(table.title(positions["spend"])),
        f"{table.name}, {table.heading(positions['spend'])}",
    )
    scale = scale or heading.scale
    if heading.basis == "cpm" and "impressions" not in positions:
        raise EvenbidError(
            f"{where} is a CPM, and there are no impressions to multiply it by; name the spend"
        )
    numbers = NumberReader(table.separator, options.decimal)
    times, campaigns = TimeColumn(options), LabelCodes()
    parts: defaultdict[str, list[Any]] = defaultdict(list)
    headed = headed_currencies(table.title(positions["spend"]))
    currencies, exchanges = {headed}, set()
    for batch in table.batches(positions):
        if "exchange" in batch:
            exchanges |= set(map(str.strip, batch["exchange"].distinct()[0]))
            batch = rows_where(
                batch, batch["exchange"].convert(lambda text: plain_name(text) == plain_name(exchange), bool)
            )
        if len(batch["spend"]):
            for name, values in _values(batch, numbers, campaigns).items():
                parts[name] += values
            if cells := time_cells(batch):
                times.add(cells)
            if "currency" in batch and len(headed) != 1:
                currencies |= set(batch["currency"].meanings(read_currency)[0])
    if not any(len(codes) == 1 for codes in currencies):
        currencies |= set(remarked_currencies(table, positions["spend"]))
    for codes in filter(None, {*currencies, numbers.currencies.get("spend", ())}):
        report.states_currency |= len(codes) == 1
        if options.currency not in codes:
            raise EvenbidError(
                f"{where} has amounts in {codes[0]}, and the books are in {options.currency}; nothing is "
                f"converted, so export the report in {options.currency}"
            )
    if not parts and exchanges:
        raise EvenbidError(
            f"{table.name} has rows of {listed(sorted(exchanges))}, and none of {exchange!r}; if they "
            "are all that exchange's, give --columns exchange="
        )
    if not parts:
        raise EvenbidError(f"{table.name}: there are no rows below the header; export the report again")
    if others := sorted(name for name in exchanges if plain_name(name) != plain_name(exchange)):
        report.notes.append(f"left out the rows of {listed(others)}")
    report.notes += table.passed_over()
    time_s, clock = times.finish()
    if clock != "dates":
        raise EvenbidError(f"{table.name}: its times have no date; add one, or give --columns date=Day")
    report.is_in_no_zone = times.are_all_local and "time_zone" not in options.model_fields_set
    ids = campaigns.ids
    for at, moment_s in enumerate(time_s.tolist()):
        impressions = parts["impressions"][at] if "impressions" in positions else None
        nanos = to_nanos(parts["spend"][at]) // PARTS_OF_A_UNIT[None if scale == "units" else scale]
        if heading.basis == "cpm":
            nanos = round(nanos * (impressions or 0) / IMPRESSIONS_PER_CPM)
        campaign = ids[parts["campaign"][at]] if "campaign" in positions else None
        report.rows.append(Billed(moment_s, campaign, nanos, impressions))
    return report


def _values(batch: Batch, numbers: NumberReader, campaigns: LabelCodes) -> dict[str, list[Any]]:
    columns = numbers.read(batch, ["spend", "impressions"])
    impressions = np.nan_to_num(columns.get("impressions", 0.0))
    problem = "is no amount, though the row has impressions; fill it in"
    batch["spend"].refuse_first(np.isnan(columns["spend"]) & (impressions != 0), problem)
    values = {name: np.nan_to_num(column).tolist() for name, column in columns.items()}
    return values | ({"campaign": campaigns.read(batch["campaign"]).tolist()} if "campaign" in batch else {})
