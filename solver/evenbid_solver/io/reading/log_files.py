"""Which files of a folder, an archive or a workbook make up its log."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.cells import Cells
from evenbid_solver.io.reading.files import InputFile, Inputs
from evenbid_solver.io.reading.headings import read_heading
from evenbid_solver.io.reading.layout import plain_name
from evenbid_solver.io.reading.log_columns import (
    QUALIFYING,
    asked_headings,
    choose_columns,
    counts_impressions,
    holds_events,
    is_column_name,
)
from evenbid_solver.io.reading.numbers import NumberReader
from evenbid_solver.io.reading.options import ReadOptions
from evenbid_solver.io.reading.streams import NotATable
from evenbid_solver.io.reading.table import Table, open_table
from evenbid_solver.io.reading.times import TimeColumn, time_cells

_COMPARED_ROWS = 50
_LEAST_DIFFERENT_ROWS = 5
_OF_AUCTIONS = re.compile(r"(?<![a-z])(?:imp(?:ression)?s?|wins?|auctions?|bids?)(?![a-z])")
_OF_OUTCOMES = re.compile(r"(?<![a-z])(?:clicks?|conversions?)(?![a-z])")
_ENDINGS = re.compile(
    r"(?:\.(?:[ct]sv|txt|log|json|jsonl|ndjson|parquet|xlsx?|ods|gz|bz2|xz|zst|zip))+(?:/.*)?$"
)


@contextmanager
def open_log_table(
    file: InputFile, asked: Sequence[str], options: ReadOptions
) -> Iterator[tuple[Table, dict[str, int]]]:
    renamed = asked_headings(asked)

    def is_known(cell: str) -> bool:
        return is_column_name(cell) or plain_name(cell) in renamed

    with open_table(file, is_known, options.encoding, len(asked) or None, holds_events) as table:
        yield table, choose_columns(table, asked, options.currency)


@dataclass(frozen=True)
class _Found:
    """A file with a log's columns."""

    file: InputFile
    columns: frozenset[str]
    kind: Hashable
    """Files of another kind than most, such as a summary beside the log, are not part of it."""
    first_rows: Hashable


def log_files(inputs: Inputs, asked: Sequence[str], options: ReadOptions) -> list[InputFile]:
    """Each file that is not returned is entered in `inputs.left_out`. A damaged log is refused."""
    if len(inputs.files) == 1:
        return inputs.files
    found, refusals = [], []
    for file in inputs.files:
        try:
            with open_log_table(file, asked, options) as (table, positions):
                if not table.sample(0) and next(table.batches({"any": 0}), None) is None:
                    inputs.left_out[file.name] = "no rows"
                    continue
                kind = bool(table.header), counts_impressions(table, positions)
                found.append(_Found(file, frozenset(positions), kind, _first_rows(table, positions, options)))
        except NotATable as error:
            refusals.append((file.size, error))
            inputs.left_out[file.name] = "no log's columns"
    if not found:
        if refusals:
            raise max(refusals, key=lambda refusal: refusal[0])[1]
        raise EvenbidError(f"{inputs.path}: it holds no auctions; name a log file, or a folder of them")

    found = _without_outcome_files(found, inputs)
    sizes: Counter[Hashable] = Counter()
    for each in found:
        sizes[each.kind] += each.file.size
    main = max(
        (each for each in found if each.kind == sizes.most_common(1)[0][0]), key=lambda each: each.file.size
    )
    copies: defaultdict[Hashable, list[InputFile]] = defaultdict(list)
    for each in found:
        if not (differing := (each.columns ^ main.columns) - {*QUALIFYING, "event", "date"}):
            copies[each.first_rows].append(each.file)
        elif each.kind != main.kind:
            inputs.left_out[each.file.name] = "another kind of table"
        else:
            raise EvenbidError(
                f"{each.file.name} and {main.file.name} differ in the column {min(differing)}; keep only "
                f"logs with the same columns together, or leave it out with --columns {min(differing)}="
            )
    for files in copies.values():
        longest = (
            max(files, key=lambda file: _count_rows(file, asked, options)) if len(files) > 1 else files[0]
        )
        inputs.left_out |= {file.name: f"a copy of {longest.name}" for file in files if file is not longest}
    return [each.file for each in found if each.file.name not in inputs.left_out]


def _without_outcome_files(found: list[_Found], inputs: Inputs) -> list[_Found]:
    """A feed's clicks and conversions may repeat the columns of the impressions that they came from."""
    names = {each.file.name: each.file.name.removeprefix(str(inputs.path)).lower() for each in found}
    auctions = {file for file, name in names.items() if _OF_AUCTIONS.search(name)}
    if auctions:
        outcomes = [
            file for file, name in names.items() if file not in auctions and _OF_OUTCOMES.search(name)
        ]
        inputs.left_out |= dict.fromkeys(outcomes, "clicks or conversions, by its name")
    return [each for each in found if each.file.name not in inputs.left_out]


def _first_rows(table: Table, positions: dict[str, int], options: ReadOptions) -> Hashable:
    """The first rows' values, which are the same however a file is saved.

    Rows so few or so alike that two files could share them by chance count only with the file's name.
    """
    batch = {
        name: Cells(texts := table.sample(at)[:_COMPARED_ROWS], range(len(texts)), "", "")
        for name, at in positions.items()
    }
    rows = max(map(len, batch.values()))
    batch = {
        name: cells.holding(list(cells.texts) * rows) if len(cells) == 1 else cells
        for name, cells in batch.items()
    }
    try:
        numbers = NumberReader(table.separator, options.decimal).read(batch, ("price", "bid"))
        columns = [[f"{value:.6g}" for value in values] for values in numbers.values()]
        if times := time_cells(batch):
            seconds = TimeColumn(options).seconds(times)[0]
            columns.append([f"{minute:.0f}" for minute in np.round(seconds) // 60])
    except (EvenbidError, ValueError):
        return table.name
    values = tuple(zip(*columns, strict=False))
    labels = tuple(
        tuple(map(str.strip, batch[name].texts)) for name in ("campaign", "source") if name in batch
    )
    currencies = read_heading(table.title(positions.get("price", 0))).currencies[:1]
    name = "" if len(set(values)) >= _LEAST_DIFFERENT_ROWS else _ENDINGS.sub("", table.name)
    return (values, labels, currencies, name) if values else table.name


def _count_rows(file: InputFile, asked: Sequence[str], options: ReadOptions) -> int:
    with open_log_table(file, asked, options) as (table, _):
        return sum(len(batch["any"]) for batch in table.batches({"any": 0}))
