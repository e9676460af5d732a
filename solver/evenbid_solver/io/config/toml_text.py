"""TOML as editors save it and as people paste it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading.streams import UNDECODED, as_text, open_bytes, shown

_MOST_CHARACTERS = 256_000_000
# Strings and comments come first, so that nothing in them is touched.
_TOKEN = re.compile(
    r'''(?P<string>"""(?:[^\\]|\\.)*?"{3,5}|\'\'\'.*?'{3,5}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')'''
    r"|(?P<comment>#[^\n]*)"
    r"|(?P<fence>^```[^\n]*)"
    r"|(?P<space>[\xa0\u2000-\u200b\u202f\u3000\ufeff])"
    r"|(?P<flag>\b(?:True|TRUE|False|FALSE)\b(?=[ \t]*(?:[,}#]|$)))"
    r"|(?P<table>^[ \t]*\[\[?[A-Za-z_. ]+\]\]?(?=[ \t]*(?:#|$)))",
    re.DOTALL | re.MULTILINE,
)
_UNFIT_FOR_TOML = re.compile("[\x00-\x08\x0b-\x1f\x7f\udc80-\udcff]")
_CURES = (
    ("[“”‘’„]", "replace the curly quotes with straight ones"),
    (r'= *"[^"]*\\', "in a Windows path, write / for \\"),
    (r"= *\d{1,4}[-/.]\d\d?[-/.]\d", "write a date as in 2027-03-01T09:30:00Z"),
    (
        r"= *[$€£¥]|= *-?\d+(?:[, ]\d|\.\d+\.| *[%$€£])|= *\.\d",
        "write a number as in 1234.5, with no sign of a unit",
    ),
    (r"= *(?!true|false)[\w./]*[^\W\d]", "put text in double quotes"),
    (r"^[\w ]+:", "write key = value"),
)


def read_toml_text(path: Path) -> str:
    """The text with its comments, and with what pasting does to TOML repaired."""
    with open_bytes(path) as stored, as_text(stored, path) as file:
        text = file.read(_MOST_CHARACTERS)
        if file.read(1):
            raise EvenbidError(f"{path}: this is too large to be a configuration; check the path")
    if not text.strip():
        raise EvenbidError(f'{path}: the file is empty; write a [[campaign]], or at least currency = "USD"')
    return _TOKEN.sub(_repaired, text)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_toml_text(path)
    if _UNFIT_FOR_TOML.search(text):  # In a comment it does no harm.
        text = _TOKEN.sub(lambda token: "" if token.lastgroup == "comment" else token[0], text)
    if undecoded := UNDECODED.search(text):
        line = text.count("\n", 0, undecoded.start()) + 1
        raise EvenbidError(f"{path}, line {line}: this line's text is not UTF-8; save the file as UTF-8")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise EvenbidError(f"{path}{_explained(str(error), text)}") from None
    except (RecursionError, ValueError):
        raise EvenbidError(f"{path}: a value is nested too deeply or is too long; correct it") from None


def _repaired(token: re.Match[str]) -> str:
    if token.lastgroup in ("flag", "table"):
        return token[0].lower()
    return token[0] if token.lastgroup in ("string", "comment") else " " * (token.lastgroup == "space")


def _explained(message: str, text: str) -> str:
    found = re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", message, re.DOTALL)
    if not found:
        return f": not valid TOML: {message}; close the last quote or bracket"
    cause, line = found[1], text.split("\n")[int(found[2]) - 1]
    if re.match("Cannot (?:overwrite|declare|mutate|redefine)|Duplicate", cause):
        cure = "give each key once, and start each campaign, source and creative with [[double brackets]]"
    else:
        cures = (cure for pattern, cure in _CURES if re.search(pattern, line))
        cure = next(cures, "check its quotes, commas and brackets")
    # The line may hold a secret, so only its key is quoted.
    key = re.match(r"\s*([\w.]+)\s*=", line)
    return f", line {found[2]}, column {found[3]}{f', key {shown(key[1])}' if key else ''}: {cause}; {cure}"
