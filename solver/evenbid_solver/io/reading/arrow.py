"""What pyarrow does for the reader: it splits clean text, converts whole columns, and opens Parquet.

It is slow to import, so this module is loaded only for a file that needs it.
"""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.cells import PER_SECOND, Cells, Flags, Floats

_PARQUET_BATCH_ROWS = 1 << 15


class ArrowCells(Cells):
    """Cells as an array of text, 64-bit numbers or times. An empty cell is null."""

    @cached_property
    def texts(self) -> Sequence[str]:
        return _as_texts(self.data)

    def text(self, at: int) -> str:
        return _as_texts(self.data[at : at + 1])[0]

    def _filtered(self, kept: Flags) -> Any:
        return self.data.filter(kept)

    def distinct(self) -> tuple[list[str], NDArray[np.intp]]:
        coded = self.data.dictionary_encode(null_encoding="encode")
        return _as_texts(coded.dictionary), coded.indices.to_numpy()

    def with_marks(self) -> list[int]:
        """Only text comes here: a file of numbers has its decimal mark stated."""
        has_mark = pc.or_(pc.match_substring(self.data, "."), pc.match_substring(self.data, ","))
        return pc.indices_nonzero(has_mark.fill_null(False)).to_pylist()  # type: ignore[no-any-return]

    def plain_floats(self, mark: str = ".") -> Floats | None:
        data = self.data
        if mark == "," and pa.types.is_string(data.type):
            if pc.any(pc.match_substring(data, ".")).as_py():
                return None
            data = pc.replace_substring(data, ",", ".")
        with suppress(pa.ArrowException):
            return np.array(data.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        return None

    def iso_times(self) -> tuple[Floats, Flags | bool] | None:
        data = self.data
        if pa.types.is_string(data.type):
            # A cast that fails is slow, so the first cell chooses between times with an offset and without.
            for kind in (pa.timestamp("us"), pa.timestamp("us", "UTC"), pa.timestamp("ns")):
                with suppress(pa.ArrowException):
                    data[:1].cast(kind)
                    data = data.cast(kind)
                    break
        if not pa.types.is_timestamp(data.type) or data.null_count:
            return super().iso_times()
        return data.cast(pa.int64()).to_numpy() / PER_SECOND[data.type.unit], data.type.tz is None


def _as_texts(data: Any) -> list[str]:
    return data.cast(pa.string()).fill_null("").to_pylist()  # type: ignore[no-any-return]


def split_text(text: str, separator: str, width: int, wanted: Sequence[int]) -> dict[int, Any] | None:
    """The wanted columns, or None unless each line is one row of `width` well-quoted cells."""
    try:
        content = text.encode()
    except UnicodeEncodeError:
        # A legacy code page, which matters only if the wanted columns hold it. Arrow then refuses them.
        content = text.encode(errors="surrogateescape")
    if not separator.isascii() or ('"' in text and not _is_well_quoted(content, separator)):
        return None
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(content),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[at] for at in wanted],
                null_values=[""],
                strings_can_be_null=True,
            ),
        )
    except pa.ArrowException:
        return None
    if len(table) != np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")):
        return None
    return {at: table[names[at]].combine_chunks() for at in wanted}


def _is_well_quoted(content: bytes, separator: str) -> bool:
    """Whether every quotation mark opens a cell, closes one or is doubled. Arrow lets other marks pass."""
    codes = np.frombuffer(content, np.uint8)
    marks = np.flatnonzero(codes == ord('"'))
    beside = np.concatenate([codes[marks[::2] - 1], codes[marks[1::2] + 1]])
    return not len(marks) % 2 and bool(np.isin(beside, list(f'{separator}\n"'.encode())).all())


class ParquetColumns:
    """A Parquet file's columns, as `ArrowCells` takes them."""

    def __init__(self, name: str, stored: io.BufferedReader) -> None:
        import pyarrow.parquet

        self._name = name
        with self._clear_errors():
            self._file = pyarrow.parquet.ParquetFile(stored, pre_buffer=False, buffer_size=1 << 20)
            self.header: list[str] = _flat(self._file.schema_arrow.empty_table()).column_names

    @contextmanager
    def _clear_errors(self) -> Iterator[None]:
        try:
            yield
        except pa.ArrowException as error:
            raise EvenbidError(f"{self._name}: unreadable as Parquet ({error}); export it again") from None

    def sample(self, at: int, rows: int) -> list[str]:
        """Nothing, for a column of lists or the like."""
        with suppress(EvenbidError, StopIteration):
            return _as_texts(next(self.blocks([at], rows))[0][at])
        return []

    def blocks(
        self, wanted: Sequence[int], rows: int = _PARQUET_BATCH_ROWS
    ) -> Iterator[tuple[dict[int, Any], range]]:
        first, names = 1, [self.header[at] for at in wanted]
        with self._clear_errors():
            for batch in self._file.iter_batches(rows, columns=names, use_threads=False):
                flat = _flat(pa.table(batch))
                columns = {at: _simplified(flat[self.header[at]].combine_chunks()) for at in wanted}
                yield columns, range(first, first + len(batch))
                first += len(batch)


def _flat(table: Any) -> Any:
    """A struct's fields are named as in `win.price`."""
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    return table


def _simplified(data: Any) -> Any:
    """A short float goes by way of its text, so that 0.1 stays 0.1."""
    is_kept = data.type in (pa.float64(), pa.int64()) or pa.types.is_timestamp(data.type)
    return data if is_kept else data.cast(pa.string())
