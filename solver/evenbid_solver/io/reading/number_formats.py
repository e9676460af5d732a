"""The currency that an xlsx sheet shows beside a column's numbers. It is a style, which calamine drops."""

import re
import zipfile
from collections import Counter, defaultdict
from contextlib import suppress
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser

from evenbid_solver.io.reading.headings import read_heading

_READ_BYTES = 1 << 20


def shown_currencies(book: zipfile.ZipFile, sheet_at: int) -> dict[int, tuple[str, ...]]:
    """By position: the currencies in the commonest format of the column's first numbers."""
    styles = _start_of(book, "xl/styles.xml")
    formats = {
        each.get("numFmtId"): _currencies(each.get("formatCode", ""))
        for each in styles.iterfind("*/{*}numFmts/{*}numFmt")
    }
    if not any(formats.values()):
        return {}
    by_style = {
        str(at): formats.get(style.get("numFmtId"), ())
        for at, style in enumerate(styles.iterfind("*/{*}cellXfs/{*}xf"))
    }
    columns: defaultdict[int, Counter[tuple[str, ...]]] = defaultdict(Counter)
    for row in _start_of(book, _sheet_path(book, sheet_at)).iterfind("*/{*}sheetData/{*}row"):
        at = -1
        for cell in row:
            at = _column_of(cell.attrib["r"]) if "r" in cell.attrib else at + 1
            if cell.get("t", "n") == "n":
                columns[at][by_style.get(cell.get("s", ""), ())] += 1
    return {at: counts.most_common(1)[0][0] for at, counts in columns.items()}


def _start_of(book: zipfile.ZipFile, name: str) -> Element:
    """An element that holds as much of a part as can be parsed from its start. Calamine reports damage."""
    builder = TreeBuilder()
    holder = builder.start("part", {})
    with suppress(LookupError, ValueError, ParseError), book.open(name) as stored:
        XMLParser(target=builder).feed(stored.read(_READ_BYTES))
    return holder


def _sheet_path(book: zipfile.ZipFile, sheet_at: int) -> str:
    sheet = _start_of(book, "xl/workbook.xml").find(f"*/{{*}}sheets/{{*}}sheet[{sheet_at + 1}]")
    ids = [] if sheet is None else [value for key, value in sheet.items() if key.endswith("}id")]
    links = _start_of(book, "xl/_rels/workbook.xml.rels").iterfind("*/{*}Relationship")
    target = next((link.get("Target", "") for link in links if link.get("Id") in ids), "")
    return target[1:] if target.startswith("/") else f"xl/{target}"


def _column_of(reference: str) -> int:
    """0 for A7, and 26 for AA7."""
    letters = reversed(reference.rstrip("0123456789")[:3])
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(letters)) - 1


def _currencies(code: str) -> tuple[str, ...]:
    """A sign is written bare, quoted, or with a locale as in [$€-407]. [$-409] is only a locale."""
    shown = re.sub(r"\[\$([^-\]]*)[^\]]*\]", r" \1 ", code[:200])
    return read_heading(re.sub(r'\[[^\]]*\]|_.|[\\"]', "", shown).replace("0", " ")).currencies
