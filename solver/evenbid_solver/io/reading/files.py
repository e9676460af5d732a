"""The files in a path: a folder's at any depth, an archive's members, and a workbook's sheets."""

import csv
import io
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, cast
from urllib.parse import unquote

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.number_formats import shown_currencies
from evenbid_solver.io.reading.streams import NotATable, clear_errors, open_bytes

_HIDDEN = re.compile(r"(?:^|/)(?:[._~][^/=]*)(?:/|$)")
_NOT_DATA = re.compile(
    r"(?:^|/)(?:readme|licen[cs]e|changelog|manifest|thumbs\.db|desktop\.ini)[^/]*$"
    r"|\.(?:md|pdf|docx?|pptx?|html?|png|jpe?g|svg|sql|py|sh|ipynb|toml|ya?ml|crc|md5|sha\d*|tmp|crdownload)$",
    re.IGNORECASE,
)
_OFFICE = b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "META-INF/manifest.xml"}
_DEEPEST_ARCHIVE = 3


@dataclass(frozen=True)
class InputFile:
    """Something that may hold one table."""

    name: str
    size: int
    open: Callable[[], AbstractContextManager[io.BufferedReader]]
    partition: dict[str, str] = field(default_factory=dict)
    """The keys and values in its folders' names, as in dt=2027-03-01."""
    is_sheet: bool = False
    currencies: dict[int, tuple[str, ...]] = field(default_factory=dict)
    """By position, those that a sheet's number formats show."""


class Inputs(ExitStack):
    """A path's files in order of name, and why each other one is left out. Archives stay open until exit."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.files: list[InputFile] = []
        self.left_out: dict[str, str] = {}

    def __enter__(self) -> "Inputs":
        path = self.path
        try:
            if path.is_dir():
                for inner in self._walk(path, set()):
                    self._add_member(_on_disk(inner), inner.relative_to(path).as_posix(), 0)
            elif path.is_file():
                self._add(_on_disk(path), 0)
            else:  # A pipe, which can be opened only once.
                self.files.append(InputFile(str(path), 0, partial(open_bytes, path)))
        except BaseException:
            self.close()
            raise
        return self

    def _walk(self, folder: Path, seen: set[Path]) -> Iterator[Path]:
        seen.add(folder.resolve())
        with clear_errors(str(folder)):
            entries = sorted(folder.iterdir())
        for entry in entries:
            if entry.is_dir() and _HIDDEN.search(entry.name):
                self.left_out[str(entry)] = "hidden"
            elif entry.is_dir() and entry.resolve() in seen:
                self.left_out[str(entry)] = "a link to a folder that is read"
            elif entry.is_dir():
                yield from self._walk(entry, seen)
            elif entry.is_file():
                yield entry
            else:
                self.left_out[str(entry)] = "not a file"

    def _add_member(self, file: InputFile, inner_path: str, depth: int) -> None:
        if _HIDDEN.search(inner_path):
            self.left_out[file.name] = "hidden"
        elif _NOT_DATA.search(inner_path) or not file.size:
            self.left_out[file.name] = "not data" if file.size else "empty"
        else:
            pairs = re.findall(r"([^/=]+)=([^/]*)/", inner_path)
            partition = file.partition | {unquote(key): unquote(value) for key, value in pairs}
            self._add(replace(file, partition=partition), depth)

    def _add(self, file: InputFile, depth: int) -> None:
        with file.open() as stored:
            start = stored.read(4)
            is_archive = start in (b"PK\x03\x04", b"PK\x05\x06") and depth < _DEEPEST_ARCHIVE
            is_workbook = is_archive and bool(_WORKBOOK_PARTS & set(zipfile.ZipFile(stored).namelist()))
        if is_workbook or start == _OFFICE:
            with _workbook(file) as book:
                sheets = [(sheet.name, str(sheet.visible)) for sheet in book.sheets_metadata]
            for at, (sheet, visibility) in enumerate(sheets):
                name = f"{file.name}, sheet {sheet!r}" if len(sheets) > 1 else file.name
                if visibility.endswith("Hidden"):
                    self.left_out[name] = "hidden"
                    continue
                with file.open() as stored:
                    shown = shown_currencies(zipfile.ZipFile(stored), at) if is_workbook else {}
                self.files.append(
                    replace(
                        file, name=name, open=partial(_sheet, file, sheet), is_sheet=True, currencies=shown
                    )
                )
        elif is_archive:
            archive = self.enter_context(zipfile.ZipFile(self.enter_context(file.open())))
            for member in sorted(archive.infolist(), key=lambda member: member.filename):
                if not member.is_dir():
                    name = f"{file.name}/{member.filename}"
                    inner = InputFile(
                        name, member.file_size, partial(_member, archive, member, name), file.partition
                    )
                    self._add_member(inner, member.filename, depth + 1)
        else:
            self.files.append(file)


def _on_disk(path: Path) -> InputFile:
    return InputFile(str(path), os.path.getsize(path), partial(open_bytes, path))


@contextmanager
def _member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> Iterator[io.BufferedReader]:
    with clear_errors(name):
        try:
            stored = archive.open(member)
        except RuntimeError:
            raise EvenbidError(
                f"{name}: it needs a password, or is packed in a rare way; unpack it"
            ) from None
        with stored:
            yield cast(io.BufferedReader, stored)


@contextmanager
def _workbook(file: InputFile) -> Iterator[Any]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with file.open() as stored, CalamineWorkbook.from_filelike(stored) as book:
            yield book
    except CalamineError as error:
        raise NotATable(f"{file.name}: unreadable as a workbook ({error}); save the sheet as CSV") from None


@contextmanager
def _sheet(file: InputFile, name: str) -> Iterator[io.BufferedReader]:
    """A sheet as CSV, so that its titles, totals and footers meet the same rules as any text's."""
    text = io.StringIO()
    with _workbook(file) as book:
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    csv.writer(text).writerows(map(_cell_text, row) for row in rows)
    yield io.BufferedReader(io.BytesIO(text.getvalue().encode("utf-8-sig")))


def _cell_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return f"{value:.0f}"
    return " ".join(str(value).splitlines())
