"""The currency that an xlsx sheet shows beside a column's numbers. It is a style, which calamine drops."""

import re
import zipfile
from collections import Counter, defaultdict
from html import unescape

from evenbid_solver.io.reading.headings import read_heading

_READ_BYTES = 1 << 20


def shown_currencies(book: zipfile.ZipFile, sheet_at: int) -> dict[int, tuple[str, ...]]:
    """By position: the currencies in the commonest format of the column's first numbers."""

    def part(name: str) -> str:
        if name not in book.namelist():
            return ""
        with book.open(name) as stored:
            return stored.read(_READ_BYTES).decode(errors="replace")

    styles = part("xl/styles.xml")
    formats = {tag.get("numFmtId"): _currencies(tag.get("formatCode", "")) for tag in _tags(styles, "numFmt")}
    sheets = _tags(part("xl/workbook.xml"), "sheet")
    if not any(formats.values()) or sheet_at >= len(sheets):
        return {}
    cell_styles = _tags(styles.partition("cellXfs")[2], "xf")
    by_style = {str(at): formats.get(tag.get("numFmtId"), ()) for at, tag in enumerate(cell_styles)}
    links = _tags(part("xl/_rels/workbook.xml.rels"), "Relationship")
    target = {tag.get("Id"): tag.get("Target", "") for tag in links}.get(sheets[sheet_at].get("id"), "")
    columns: defaultdict[int, Counter[tuple[str, ...]]] = defaultdict(Counter)
    for cell in _tags(part(target[1:] if target.startswith("/") else f"xl/{target}"), "c"):
        if cell.get("t", "n") == "n":
            letters = reversed(cell.get("r", "").rstrip("0123456789")[:3])
            at = sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(letters)) - 1
            columns[at][by_style.get(cell.get("s", ""), ())] += 1
    return {at: counts.most_common(1)[0][0] for at, counts in columns.items()}


def _tags(xml: str, name: str) -> list[dict[str, str]]:
    tags = re.findall(rf"<(?:\w+:)?{name}( [^<>]*|/)>", xml)
    return [dict(re.findall(r'\b(\w+)="([^"]*)"', tag)) for tag in tags]


def _currencies(code: str) -> tuple[str, ...]:
    """A sign is written bare, quoted, or with a locale as in [$€-407]. [$-409] is only a locale."""
    shown = re.sub(r"\[\$([^-\]]*)[^\]]*\]", r" \1 ", unescape(code[:200]))
    return read_heading(re.sub(r'\[[^\]]*\]|_.|[\\"]', "", shown).replace("0", " ")).currencies
