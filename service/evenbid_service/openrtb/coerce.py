"""Coerces malformed JSON by type: a value is converted where its meaning is plain, and refused where not.

| wanted  | also taken                                                          |
|---------|---------------------------------------------------------------------|
| any     | `null` and blank text, as absent; a list of one, as its entry       |
| number  | decimal text; for a whole number, `300.0`                           |
| flag    | `true` and `false`, also as text                                    |
| text    | a whole number; for embedded JSON, the object itself                |
| list    | one entry alone; entries in one text, with commas between; `{}`     |
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import msgspec
from msgspec import inspect

Converter = Callable[[Any], Any]
"""Gives the value as its type wants it, or None if it is absent. Raises Unreadable."""

MAX_COERCED_ENTRIES = 5000
_DECIMAL = re.compile(r"[+-]?(?:[0-9]{1,30}(?:\.[0-9]{0,30})?|\.[0-9]{1,30})(?:[eE][+-]?[0-9]{1,2})?")
_TRUTHS = {"true": 1, "false": 0}


class Unreadable(Exception):
    """A value whose meaning is not plain. Its text names the field, and never quotes the value."""

    def __init__(self, problem: str) -> None:
        self.problem = problem
        self.path: list[str] = []

    def __str__(self) -> str:
        return f"{'.'.join(self.path) or 'it'} {self.problem}"


def converter_for(
    wanted: type, stand_ins: Mapping[type, Callable[[Any, str], Any]] | None = None
) -> Converter:
    """`stand_ins` make, from the value and its problem, what replaces an unreadable object of a class."""
    return _compile(inspect.type_info(wanted), stand_ins or {})


def read_number(value: Any) -> float | None:
    """A number, or decimal text, from a field that was kept as it was sent. None for anything else."""
    if type(value) is str and _DECIMAL.fullmatch(value.strip()):
        value = float(value)
    return float(value) if type(value) in (int, float) and abs(value) <= 1e15 else None


def _compile(wanted: inspect.Type, stand_ins: Mapping[type, Callable[[Any, str], Any]]) -> Converter:
    marks: dict[str, Any] = {}
    while isinstance(wanted, inspect.Metadata | inspect.UnionType):
        if isinstance(wanted, inspect.Metadata):
            marks |= wanted.extra or {}
            wanted = wanted.type
        else:
            (wanted,) = (member for member in wanted.types if not isinstance(member, inspect.NoneType))
    match wanted:
        case inspect.VarTupleType():
            convert = _list(wanted, _compile(wanted.item_type, stand_ins))
        case inspect.StructType():
            fields = [(field, _compile(field.type, stand_ins)) for field in wanted.fields]
            convert = _single(_object(wanted.cls, fields, "extension" in marks))
            if wanted.cls in stand_ins:
                convert = _or_else(convert, stand_ins[wanted.cls])
        case inspect.DictType():
            convert = _single(_by_name(_compile(wanted.value_type, stand_ins)))
        case inspect.StrType():
            convert = _single(_text(wanted, "json" in marks))
        case inspect.IntType() | inspect.FloatType():
            convert = _single(_number(wanted, "flag" in marks))
        case inspect.AnyType():
            convert = _unchanged
        case _:
            raise TypeError(f"no converter for {wanted}")
    return _or_else(convert, lambda _value, _problem: None) if "droppable" in marks else convert


def _unchanged(value: Any) -> Any:
    return value


def _or_else(convert: Converter, stand_in: Callable[[Any, str], Any]) -> Converter:
    def convert_or_replace(value: Any) -> Any:
        try:
            return convert(value)
        except Unreadable as error:
            return stand_in(value, str(error))

    return convert_or_replace


def _single(convert: Converter) -> Converter:
    def convert_single(value: Any) -> Any:
        if type(value) is list and len(value) <= 1:
            value = value[0] if value else None
        if value is None or (type(value) is str and not value.strip()):
            return None
        return convert(value)

    return convert_single


def _list(wanted: inspect.VarTupleType, convert_entry: Converter) -> Converter:
    most = wanted.max_length or MAX_COERCED_ENTRIES
    holds_text = isinstance(wanted.item_type, inspect.StrType)

    def convert(value: Any) -> Any:
        if holds_text and type(value) is list and set(map(type, value)) == {str}:
            return tuple(value)
        if type(value) is str:
            if any(mark in value for mark in "{}"):
                raise Unreadable("is not a list")
            value = [entry.strip("[]\"' ") for entry in value.split(",", most)]
        elif type(value) is not list:
            value = [] if value == {} else [value]
        if len(value) > most:
            raise Unreadable(f"has over {most} entries")
        return tuple(entry for entry in map(convert_entry, value) if entry is not None)

    return convert


def _by_name(convert_entry: Converter) -> Converter:
    def convert(value: Any) -> Any:
        if type(value) is not dict:
            raise Unreadable("is not an object")
        if len(value) > MAX_COERCED_ENTRIES:
            raise Unreadable(f"has over {MAX_COERCED_ENTRIES} entries")
        return {
            name: converted
            for name, entry in value.items()
            if (converted := convert_entry(entry)) is not None
        }

    return convert


def _object(cls: type, fields: list[tuple[inspect.Field, Converter]], is_extension: bool) -> Converter:
    by_key = {field.encode_name: (field.name, convert) for field, convert in fields}
    required = [field.name for field, _ in fields if field.required]

    def convert(value: Any) -> Any:
        if type(value) is not dict:
            if is_extension:
                return None
            raise Unreadable("is not an object")
        try:
            return msgspec.convert(value, cls)
        except msgspec.ValidationError:
            pass
        values = {}
        for key, (name, convert_field) in by_key.items():
            if key in value:
                try:
                    if (converted := convert_field(value[key])) is not None:
                        values[name] = converted
                except Unreadable as error:
                    error.path.insert(0, key)
                    raise
        for name in required:
            if name not in values:
                raise Unreadable(f"has no {name}")
        return cls(**values)

    return convert


def _text(wanted: inspect.StrType, holds_json: bool) -> Converter:
    def convert(value: Any) -> str:
        if holds_json and type(value) is dict:
            return msgspec.json.encode(value).decode()
        if type(value) not in (str, int):
            raise Unreadable("is not text")
        if wanted.max_length and len(str(value)) > wanted.max_length:
            raise Unreadable(f"is longer than {wanted.max_length} characters")
        return str(value)

    return convert


def _number(wanted: inspect.IntType | inspect.FloatType, is_flag: bool) -> Converter:
    least, most, whole = wanted.ge, wanted.le, isinstance(wanted, inspect.IntType)
    assert least is not None and most is not None, "every number in a request is bounded"

    def convert(value: Any) -> float:
        if type(value) is str:
            text = value.strip().lower()
            value = float(text) if _DECIMAL.fullmatch(text) else _TRUTHS.get(text) if is_flag else None
        if type(value) not in (int, float) and not (is_flag and type(value) is bool):
            raise Unreadable("is not a number")
        if not least <= value <= most:
            raise Unreadable(f"is not between {least:g} and {most:g}")
        if whole and value % 1:
            raise Unreadable("is not a whole number")
        return int(value) if whole else float(value)

    return convert
