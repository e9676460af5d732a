"""The base of all configuration models, and the kinds of value that they share."""

import re
import unicodedata
from datetime import timedelta
from difflib import get_close_matches
from functools import cache
from typing import Annotated, Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema

_SECONDS_PER_UNIT = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_DURATION_PART = r"(\d+(?:\.\d+)?)\s*(ms|min|s|m|h|d|w)\s*"
MAX_DURATION_S = 10 * 366 * 86400


class Model(BaseModel):
    """Frozen, strict about unknown keys, and dumped under the keys that the file uses."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, serialize_by_alias=True)


def _seconds(value: Any) -> Any:
    if isinstance(value, timedelta):
        return value.total_seconds()
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    if re.fullmatch(r"\d+(?:\.\d+)?", text):
        return float(text)
    if not re.fullmatch(f"(?:{_DURATION_PART})+", text):
        raise ValueError(
            f'{value!r} is not a duration; write a number and a unit, as in "90s", "1h30m" or "7d"'
        )
    return sum(float(count) * _SECONDS_PER_UNIT[unit] for count, unit in re.findall(_DURATION_PART, text))


def _identifier(value: str) -> str:
    if not value.isprintable() or value != value.strip() or "/" in value or value in (".", ".."):
        raise ValueError("an id is printable text with no slash and no space at either end")
    # Editors differ in how they store an accent, and a changed id would start a new budget.
    return unicodedata.normalize("NFC", value)


def _currency(code: str) -> str:
    if not re.fullmatch("[A-Za-z]{3}", code):
        raise ValueError(f'{code[:20]!r} is not a currency; write its three-letter code, as in "USD"')
    return code.upper()


@cache
def _zones_by_lower_case() -> dict[str, str]:
    return {zone.lower(): zone for zone in available_timezones()}


def known_zone(name: str) -> str:
    """The IANA name of a zone that is written in any letter case."""
    try:
        return ZoneInfo(name).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        zones, wanted = _zones_by_lower_case(), name.strip().lower().replace(" ", "_")[:64]
    if wanted in zones:
        return zones[wanted]
    near = [zone for zone in zones if zone.endswith(f"/{wanted}")] or get_close_matches(wanted, zones, 1, 0.8)
    example = zones[min(near)] if near else "Europe/Paris"
    raise ValueError(f'{name[:64]!r} is not a time zone; use a name such as "{example}"')


Seconds = Annotated[
    float,
    Field(gt=0, le=MAX_DURATION_S),
    BeforeValidator(_seconds),
    WithJsonSchema({"type": ["number", "string"], "description": 'Seconds, or text such as "90s" or "7d"'}),
]
Identifier = Annotated[str, Field(min_length=1, max_length=64), AfterValidator(_identifier)]
Positive = Annotated[float, Field(gt=0, le=1e15)]
NonNegative = Annotated[float, Field(ge=0, le=1e15)]
Probability = Annotated[float, Field(ge=0, le=1)]
Currency = Annotated[
    str, AfterValidator(_currency), WithJsonSchema({"type": "string", "pattern": "^[A-Za-z]{3}$"})
]
TimeZone = Annotated[str, AfterValidator(known_zone)]
