"""The base of all configuration models, and the kinds of value that they share."""

import re
from datetime import timedelta
from typing import Annotated, Any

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
    if not re.fullmatch(f"(?:{_DURATION_PART})+", text):
        raise ValueError(
            f'{value!r} is not a duration; write a number and a unit, as in "90s", "1h30m" or "7d"'
        )
    return sum(float(count) * _SECONDS_PER_UNIT[unit] for count, unit in re.findall(_DURATION_PART, text))


def _identifier(value: str) -> str:
    if not value.isprintable() or value != value.strip() or "/" in value or value in (".", ".."):
        raise ValueError("an id is printable text with no slash and no space at either end")
    return value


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
Currency = Annotated[str, Field(pattern=r"^[A-Za-z]{3}$"), AfterValidator(str.upper)]
