"""JSON as a table: an object on each line, or a list of them. A nested key is named as in `bid.price`."""

import io
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import orjson

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.streams import NotATable, shown, whole_lines

_BATCH_ROWS = 10_000
_LONGEST_DOCUMENT = 100_000_000


class JsonRows:
    """The columns are the keys of the first batch."""

    def __init__(self, name: str, head: str, text: io.TextIOWrapper) -> None:
        self._name = name
        self._records = self._by_line(head, text) if _is_a_line_each(head) else self._listed(head, text)
        self._first = list(islice(self._records, _BATCH_ROWS))
        self.header = list(dict.fromkeys(key for _, record in self._first for key in record))
        self.late_keys: dict[str, int] = {}
        """Keys that are in no column, with the line on which each first came."""

    def _by_line(self, head: str, text: io.TextIOWrapper) -> Iterator[tuple[int, dict[str, str]]]:
        blocks = chain([head], iter(lambda: whole_lines(text, self._name), ""))
        for number, line in enumerate(chain.from_iterable(map(io.StringIO, blocks)), 1):
            if line.strip():
                if not isinstance(record := _parsed(line), dict):
                    raise EvenbidError(
                        f"{self._name}, line {number}: {shown(line)} is no JSON object; correct the line"
                    )
                yield number, _flat(record)

    def _listed(self, head: str, text: io.TextIOWrapper) -> Iterator[tuple[int, dict[str, str]]]:
        document = _parsed(head + text.read(_LONGEST_DOCUMENT))
        for records in document.values() if isinstance(document, dict) else [document]:
            if isinstance(records, list) and records and all(isinstance(each, dict) for each in records):
                return enumerate(map(_flat, records), 1)
        raise NotATable(
            f"{self._name}: this is JSON, but no list of objects under 100 MB; write one object on each line"
        )

    def sample(self, at: int, rows: int) -> list[str]:
        return [record.get(self.header[at], "") for _, record in self._first[:rows]]

    def blocks(self, wanted: Sequence[int]) -> Iterator[tuple[dict[int, Any], Sequence[int]]]:
        known, block = set(self.header), self._first
        while block:
            for line, record in block:
                if not known.issuperset(record):
                    self.late_keys |= dict.fromkeys(record.keys() - known, line)
                    known.update(record)
            columns = {at: [record.get(self.header[at], "") for _, record in block] for at in wanted}
            yield columns, [line for line, _ in block]
            block = list(islice(self._records, _BATCH_ROWS))


def _is_a_line_each(head: str) -> bool:
    first, _, rest = head.strip().partition("\n")
    record = _parsed(first)
    return isinstance(record, dict) and bool(rest or not any(isinstance(v, list) for v in record.values()))


def _parsed(text: str) -> Any:
    try:
        return orjson.loads(text.encode(errors="replace").removeprefix(b"\xef\xbb\xbf"))
    except orjson.JSONDecodeError:
        # Python's own json module writes a missing number so.
        repaired, count = re.subn(r'": *NaN\b', '":null', text)
        return _parsed(repaired) if count else None


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, str]:
    cells: dict[str, str] = {}
    for key, value in record.items():
        if isinstance(value, dict) and prefix.count(".") < 8:
            cells |= _flat(value, f"{prefix}{key}.")
        else:
            cells[prefix + key] = "" if value is None or isinstance(value, dict | list) else str(value)
    return cells
