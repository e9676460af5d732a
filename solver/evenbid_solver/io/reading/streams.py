"""From a path to text: compression, byte-order marks and line ends.

Bytes that are not UTF-8 pass through as lone surrogates. A legacy code page cannot be told from its
bytes, but it only matters in text that is kept, so it is refused there and nowhere else.
"""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import cast

from evenbid_solver.errors import EvenbidError

UNDECODED = re.compile("[\udc80-\udcff]+")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive, which is read only as a file of its own; unpack it",
    b"\xd0\xcf\x11\xe0": "an Office document; save it as CSV or plain text",
    b"{\\rtf": "rich text; save it as plain text",
    b"%PDF": "a PDF; export the data as CSV",
}
_SNIFFED_BYTES = 512
_BLOCK_CHARACTERS = 1 << 21
_LONGEST_LINE = 1 << 23


class NotATable(EvenbidError):
    """The file is something else than the table that is wanted, as against a damaged one."""


@contextmanager
def clear_errors(name: str) -> Iterator[None]:
    """A failure to read or unpack the named file becomes a message."""
    try:
        yield
    except FileNotFoundError:
        raise EvenbidError(f"{name}: no such file; check the path") from None
    except IsADirectoryError:
        raise EvenbidError(f"{name}: this is a folder; name a file") from None
    except UnicodeError as error:
        raise EvenbidError(f"{name}: the text is damaged ({error}); save it again as UTF-8") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if isinstance(error, OSError) and error.strerror:
            raise EvenbidError(f"{name}: cannot be read: {error.strerror}") from None
        raise EvenbidError(f"{name}: the file is cut short or damaged ({error}); copy it again") from None


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader]:
    """The file as it is stored."""
    with clear_errors(str(path)), open(path, "rb") as stored:
        yield stored


def as_text(stored: io.BufferedReader, name: Path | str, encoding: str | None = None) -> io.TextIOWrapper:
    """The unpacked text, with every kind of line end as a newline."""
    unpacked = _unpack(stored)
    start = unpacked.peek(_SNIFFED_BYTES)[:_SNIFFED_BYTES]
    for magic, what in _NOT_TEXT.items():
        if start.startswith(magic):
            raise NotATable(f"{name}: this is {what}")
    if b"ustar" in start[257:262]:
        raise NotATable(f"{name}: this is a tar archive; unpack it")
    return io.TextIOWrapper(unpacked, _marked_encoding(start) or encoding or "utf-8", "surrogateescape")


def whole_lines(text: io.TextIOWrapper, name: str) -> str:
    """The next block of lines, or nothing at the end. An endless line is refused before it fills memory."""
    block = text.read(_BLOCK_CHARACTERS)
    end = text.readline(_LONGEST_LINE) if len(block) == _BLOCK_CHARACTERS else ""
    if len(end) == _LONGEST_LINE:
        raise EvenbidError(
            f"{name}: a line is over 8 MB long; write one row, or one JSON object, on each line"
        )
    return block + end


def shown(text: str) -> str:
    """A cell or a line as a message quotes it: short, and with nothing that a terminal would act on."""
    text = UNDECODED.sub(lambda run: "?" * len(run[0]), text.strip())
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _unpack(stored: io.BufferedReader) -> io.BufferedReader:
    start = stored.peek(6)
    if start.startswith(b"\x1f\x8b"):
        return cast(io.BufferedReader, gzip.GzipFile(fileobj=stored))
    if re.match(rb"BZh[1-9]1A", start):
        return cast(io.BufferedReader, bz2.BZ2File(stored))
    if start.startswith(b"\xfd7zXZ"):
        return cast(io.BufferedReader, lzma.LZMAFile(stored))
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow

        return io.BufferedReader(pyarrow.CompressedInputStream(stored, "zstd"))
    return stored


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 are every other byte NUL, with or without a mark.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
