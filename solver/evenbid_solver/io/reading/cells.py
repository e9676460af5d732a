"""One column of a batch of rows, with the place of each cell for messages."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import compress
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.streams import shown

T = TypeVar("T")
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
EPOCH = datetime(1970, 1, 1)
PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclass(frozen=True)
class Cells:
    """Cells as a list of text. `ArrowCells` gives the same answers for large batches, sooner."""

    data: Any
    lines: Sequence[int]
    heading: str
    place: str
    """The file and the word for a position in it, as in "log.csv, line"."""

    def __len__(self) -> int:
        return len(self.data)

    @property
    def texts(self) -> Sequence[str]:
        return self.data  # type: ignore[no-any-return]

    def text(self, at: int) -> str:
        return self.texts[at]

    def holding(self, texts: Sequence[str]) -> "Cells":
        return Cells(texts, self.lines, self.heading, self.place)

    def where(self, kept: Flags) -> Self:
        return replace(self, data=self._filtered(kept), lines=np.asarray(self.lines)[kept].tolist())

    def _filtered(self, kept: Flags) -> Any:
        return list(compress(self.data, kept.tolist()))

    def distinct(self) -> tuple[list[str], NDArray[np.intp]]:
        """The different texts in order of appearance, and which of them each cell holds."""
        codes = {text: code for code, text in enumerate(dict.fromkeys(self.texts))}
        return list(codes), np.fromiter(map(codes.__getitem__, self.texts), np.intp, len(self))

    def meanings(self, value_of: Callable[[str], T]) -> tuple[list[T], NDArray[np.intp]]:
        """As `distinct`, with each text converted. A ValueError ends a sentence that starts with the cell."""
        texts, codes = self.distinct()
        values = []
        for code, text in enumerate(texts):
            try:
                values.append(value_of(text))
            except ValueError as error:
                raise self.error(int((codes == code).argmax()), str(error)) from None
        return values, codes

    def convert(self, value_of: Callable[[str], Any], kind: DTypeLike) -> NDArray[Any]:
        values, codes = self.meanings(value_of)
        return np.array(values, kind)[codes]

    def with_marks(self) -> list[int]:
        """The places of the cells that hold a point or a comma."""
        return [at for at, text in enumerate(self.texts) if "." in text or "," in text]

    def plain_floats(self, mark: str = ".") -> Floats | None:
        """The quick way, for cells that are all empty or bare numbers with this decimal mark."""
        texts = self.texts
        if mark == ",":
            joined = "\0".join(texts)
            texts = [] if "." in joined else joined.replace(",", ".").split("\0")
        with suppress(ValueError):
            if len(texts) == len(self):
                return np.array([text or "nan" for text in texts], dtype=np.float64)
        return None

    def iso_times(self) -> tuple[Floats, Flags | bool] | None:
        """Epoch seconds and whether each time lacks an offset, if all the cells are in ISO 8601."""
        try:
            moments = list(map(datetime.fromisoformat, self.texts))
        except ValueError:
            return None
        seconds = [each.timestamp() if each.tzinfo else (each - EPOCH).total_seconds() for each in moments]
        return np.array(seconds), np.array([moment.tzinfo is None for moment in moments])

    def error(self, at: int, problem: str) -> EvenbidError:
        text = self.text(at)
        value = shown(text) if text.strip() else "an empty cell"
        return EvenbidError(f"{self.place} {self.lines[at]}, {self.heading}: {value} {problem}")

    def refuse_first(self, wrong: Flags, problem: str) -> None:
        if wrong.any():
            raise self.error(int(wrong.argmax()), problem)


Batch = dict[str, Cells]


def rows_where(batch: Batch, kept: Flags) -> Batch:
    return batch if kept.all() else {name: cells.where(kept) for name, cells in batch.items()}
