"""Say what is wrong with a configuration, where, and what to write instead."""

import json
import re
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from evenbid_solver.errors import Place
from evenbid_solver.io.config.spelling import Problem, Speller, nearest, tables_of
from evenbid_solver.io.reading.streams import shown

_MOST_SHOWN = 10
_A_TABLE = "{value} is not a table; write keys and values, as in {{ key = 1 }}"
_A_NUMBER = "{value} is not a number; write it as in 1234.5"
_A_WHOLE_NUMBER = "{value} is not a whole number; write one"
_A_FLAG = "{value} is neither true nor false; write one of them"
_WORDING = {
    "missing": "this key is missing; add it",
    "greater_than": "{value} is too small; give more than {gt:g}",
    "greater_than_equal": "{value} is too small; give {ge:g} or more",
    "less_than": "{value} is too large; give less than {lt:g}",
    "less_than_equal": "{value} is too large; give {le:g} or less",
    "finite_number": "{value} is not finite; give a finite number",
    "float_type": _A_NUMBER,
    "float_parsing": _A_NUMBER,
    "int_type": _A_WHOLE_NUMBER,
    "int_parsing": _A_WHOLE_NUMBER,
    "int_from_float": _A_WHOLE_NUMBER,
    "bool_type": _A_FLAG,
    "bool_parsing": _A_FLAG,
    "string_type": "{value} is not text; put it in quotes",
    "string_too_short": "this is empty; give it a value",
    "string_too_long": "this is too long; use at most {max_length} characters",
    "string_pattern_mismatch": "{value} has the wrong form; write text that fits {pattern}",
    "too_short": "this is empty; give at least {min_length}",
    "too_long": "there are {actual_length}; give at most {max_length}",
    "tuple_type": "{value} is not a list; write one, or leave the key out",
    "model_type": _A_TABLE,
    "dict_type": _A_TABLE,
    "model_attributes_type": '{value} is not a price law; write as in {{ law = "exponential", mean = 0.5 }}',
    "union_tag_not_found": 'the key {discriminator} is missing; add it, as in law = "exponential"',
}


def from_pydantic(error: ValidationError, data: Any, speller: Speller) -> list[Problem]:
    details = error.errors(include_url=False)
    places = [_place(detail, data) for detail in details]
    with_wrong_entries = {place[:end] for place in places for end in range(len(place))}
    return [
        (place, _worded(detail, is_secret=place in speller.secrets))
        for place, detail in zip(places, details, strict=True)
        if not any(place[:end] in speller.explained for end in range(len(place) + 1))
        # A list is reported as too short once its wrong entries are dropped.
        and not (detail["type"] == "too_short" and place in with_wrong_entries)
        # A rule over a whole table may fail only because of a mistake already found in it.
        and not (
            detail["type"] == "value_error" and any(place == at[: len(place)] for at, _ in speller.problems)
        )
    ]


def report(where: str, problems: list[Problem], data: Any) -> str:
    """One line for each problem."""
    lines = [": ".join(filter(None, (where, _described(place, data), text))) for place, text in problems]
    lines = list(dict.fromkeys(lines))
    if len(lines) > _MOST_SHOWN:
        lines[_MOST_SHOWN:] = [f"and {len(lines) - _MOST_SHOWN} more"]
    return "\n".join(lines)


def at_their_keys(problems: list[Problem], model: type[BaseModel]) -> list[Problem]:
    """A rule over a whole table is put at the first of the table's keys that it names."""
    placed = []
    for place, text in dict.fromkeys(problems):
        table = ".".join(step for step in place if isinstance(step, str))
        keys = {key for key, path in tables_of(model) if path == table}
        named = next(
            (word for word in re.findall(r"\w+", text.partition("use one of")[0]) if word in keys), None
        )
        placed.append(((*place, named) if named else place, text))
    return placed


def _place(detail: ErrorDetails, data: Any) -> Place:
    """The error's path, without the steps that name a member of a union."""
    steps = []
    for step in detail["loc"]:
        if (inner := _step_into(data, step)) is not None or (isinstance(data, dict) and step in data):
            steps.append(step)
            data = inner
    return (*steps, detail["loc"][-1]) if detail["type"] == "missing" else tuple(steps)


def _step_into(data: Any, step: str | int) -> Any:
    if isinstance(data, dict):
        return data.get(step)
    return data[step] if isinstance(data, list) and isinstance(step, int) and step < len(data) else None


def _described(place: Place, data: Any) -> str:
    """As in "campaign 'spring', source 'web', key price.mean"."""
    parts: list[str] = []
    keys: list[str] = []
    for step in place:
        data = _step_into(data, step)
        if isinstance(step, str):
            keys.append(step if re.fullmatch(r"\w{1,60}", step) else shown(step))
        elif isinstance(data, dict):
            id_ = data.get("id")
            parts.append(f"{'.'.join(keys)} {shown(id_) if isinstance(id_, str) and id_ else step + 1}")
            keys = []
        elif keys:
            keys[-1] += f" (entry {step + 1})"
    return ", ".join([*parts, f"key {'.'.join(keys)}"] if keys else parts)


def _worded(detail: ErrorDetails, *, is_secret: bool) -> str:
    kind, context = detail["type"], detail.get("ctx", {})
    if kind == "value_error":
        return re.sub(r"(\S{200})\S+", r"\1...", str(context["error"]))
    value = "the value" if is_secret else _quoted(detail["input"])
    if kind in ("literal_error", "enum", "union_tag_invalid"):
        choices = re.findall(r"'([^']*)'", context.get("expected") or context["expected_tags"])
        given = str(context.get("tag", detail["input"]))
        guess = f"did you mean {near!r}? Use" if (near := nearest(given, choices)) else "use"
        return f"{shown(given)} is not known; {guess} one of: {', '.join(map(repr, choices))}"
    if kind in _WORDING:
        return _WORDING[kind].format(value=value, **context)
    return f"{value} is not allowed; {detail['msg'][0].lower()}{detail['msg'][1:]}"


def _quoted(value: Any) -> str:
    if isinstance(value, str):
        return shown(value)
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and abs(value) > 10**30:
        return "the number"
    return json.dumps(value) if value is None or isinstance(value, bool) else str(value)
