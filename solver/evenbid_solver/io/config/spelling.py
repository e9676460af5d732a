"""Bring data to the models' own spelling, guided by their types.

Keys and fixed words may be in any letter case, and one value stands for a list of one. Ids, markup and
all other free text are left as they are.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta, timezone
from difflib import get_close_matches
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin
from zoneinfo import ZoneInfo

from pydantic import AwareDatetime, BaseModel, ValidationError

from evenbid_solver.errors import Place
from evenbid_solver.io.reading import ReadOptions, read_histogram, read_traffic
from evenbid_solver.io.reading.dates import DAY_S, parse_stamp
from evenbid_solver.io.reading.lists import ListReader
from evenbid_solver.io.reading.streams import shown
from evenbid_solver.model.campaign import Campaign, Config
from evenbid_solver.model.fields import known_zone
from evenbid_solver.model.law_specs import Histogram

Problem = tuple[Place, str]
_FILE_KEYS = ("file", "decimal", "first_day")
_LIST_FILE_KEYS = ("file", "column", "encoding")
_NEED_NO_RESPELLING: dict[tuple[Any, ...], set[type]] = {(float,): {int, float}, (str,): {str}}
_WRITE_A_DATE = "write it as in 2027-03-01T09:30:00Z"


def nearest(word: str, known: Iterable[str]) -> str | None:
    by_spelling = {folded_key(name): name for name in known}
    close = get_close_matches(folded_key(word[:100]), by_spelling, 1, 0.65)
    close = close or [name for name in by_spelling if len(word) > 2 and name.startswith(folded_key(word))]
    return by_spelling[close[0]] if close else None


class Speller:
    """Respells one document, and notes what the models' own checks would miss or explain poorly."""

    def __init__(self, read_file: Callable[..., Any]) -> None:
        self.problems: list[Problem] = []
        self.explained: set[Place] = set()
        """The places at and below which the models' complaints would add nothing."""
        self.secrets: set[Place] = set()
        self._read_file = read_file
        self._root: type[BaseModel] = Config

    def respell(self, data: Any, model: type[BaseModel]) -> Any:
        self._root = model
        return self._value(data, model, ())

    def own_keys(self, table: dict[Any, Any], model: type[BaseModel]) -> dict[str, Any]:
        """Respell a table's own keys, and leave its values as they are."""
        self._root, allowed = model, list(_fields(model))
        entries = self._respelled_keys(table, _spellings(tuple(allowed)), ())
        for key in entries:
            if key not in allowed:
                self._unknown(key, allowed, ())
        return entries

    def _note(self, place: Place, problem: str) -> None:
        self.problems.append((place, problem))
        self.explained.add(place)

    def _value(self, value: Any, annotation: Any, place: Place) -> Any:
        kinds = _kinds(annotation)
        kind = kinds[0]
        if value is None or kind is Any:
            return value
        if kind in (int, float) and isinstance(value, bool):
            self._note(place, f"{str(value).lower()} is not a number; write a number")
        elif kind is str and type(value) is int:
            return str(value)
        elif get_origin(kind) in (tuple, list):
            items = value if isinstance(value, list | tuple) else [value]
            item_kind = get_args(kind)[0]
            if set(map(type, items)) <= _NEED_NO_RESPELLING.get(_kinds(item_kind), set()):
                return items
            return [self._value(item, item_kind, (*place, at)) for at, item in enumerate(items)]
        elif isinstance(value, dict) and get_origin(kind) is dict:
            key_kind, item_kind = get_args(kind)
            entries = self._respelled_keys(value, _words(key_kind), place)
            return {key: self._value(item, item_kind, (*place, key)) for key, item in entries.items()}
        elif isinstance(value, dict) and _is_model(kind):
            return self._table(value, _tagged(value, kinds), place)
        elif isinstance(value, str):
            return _words(annotation).get(folded_key(value), value)
        return value

    def _respelled_keys(self, table: dict[Any, Any], known: dict[str, str], place: Place) -> dict[str, Any]:
        entries = {}
        for written, value in table.items():
            key = known.get(folded_key(str(written)), str(written))
            if key in entries:
                self._note((*place, key), "this key is given twice, in two spellings; remove one")
            entries[key] = value
        return entries

    def _table(self, table: dict[Any, Any], model: type[BaseModel] | None, place: Place) -> dict[str, Any]:
        if model is None:
            return {folded_key(str(key)): value for key, value in table.items()}
        fields = _fields(model)
        allowed = [*fields, *(_FILE_KEYS[:2] if model is Histogram else ())]
        entries = self._respelled_keys(table, _spellings(tuple(allowed)), place)
        for key in [key for key in entries if key not in allowed]:
            del entries[key]
            self._unknown(key, allowed, place)
        self._read_files(entries, model, place)
        for key, value in entries.items():
            annotation, here = fields[key], (*place, key)
            if key in _secret_keys(model):
                self.secrets.add(here)
            if value is not None and _kinds(annotation)[0] in (AwareDatetime, datetime):
                try:
                    entries[key] = _moment(value, entries.get("time_zone"))
                except (ValueError, OverflowError) as error:
                    self._note(here, str(error))
            else:
                entries[key] = self._value(value, annotation, here)
        return entries

    def _unknown(self, key: str, allowed: list[str], place: Place) -> None:
        near, homes = nearest(key, allowed), _homes(self._root).get(key.lower())
        if near:
            cure = f"did you mean {near!r}?"
            self.explained.add((*place, near))
            if homes:
                cure += f" If not, move it {homes}"
        else:
            cure = f"move it {homes}" if homes else "remove it, or use one of: " + ", ".join(allowed)
        self.problems.append((place, f"unknown key {shown(key)}; {cure}"))

    def _read_files(self, entries: dict[str, Any], model: type[BaseModel], place: Place) -> None:
        """Put the contents of named files in place of their names."""
        if model is Histogram and entries.keys() - {"law"} != {"prices", "counts"}:
            named = {key: entries.pop(key) for key in _FILE_KEYS if key in entries}
            if entries.keys() == {"law"} and (read := self._file(read_histogram, named, (*place, "file"))):
                entries["prices"], entries["counts"] = read
                return
            if named and entries.keys() != {"law"}:
                self._note(place, "give file, or prices and counts, but not both")
            elif entries.keys() == {"law"}:
                self.explained.add(place)
        elif issubclass(model, Campaign) and isinstance(traffic := entries.get("traffic"), str | dict):
            named = {"file": traffic} if isinstance(traffic, str) else traffic
            named = self._respelled_keys(named, _spellings(_FILE_KEYS), (*place, "traffic"))
            entries["traffic"] = self._file(read_traffic, named, (*place, "traffic"))
        for key, reader in getattr(model, "list_readers", {}).items():
            items = entries[key] if isinstance(entries.get(key), list) else [entries.get(key)]
            if dict in set(map(type, items)):
                entries[key] = [entry for item in items for entry in self._list(reader, item, (*place, key))]

    def _list(self, reader: ListReader, item: Any, place: Place) -> list[Any]:
        """The entries that one item of a list stands for: itself, or those of the file that it names."""
        if not isinstance(item, dict):
            return [item]
        named = self._respelled_keys(item, _spellings(_LIST_FILE_KEYS), place)
        for key in named.keys() - _LIST_FILE_KEYS:
            self._unknown(key, list(_LIST_FILE_KEYS), place)
        try:
            column = named.get("column")
            if not (column is None or isinstance(column, str) or (type(column) is int and column > 0)):
                raise ValueError("give column as a header in quotes, or as a number from 1")
            options = ReadOptions(encoding=named.get("encoding"))
            found: list[str] = self._read_file(replace(reader, column=column), named.get("file"), options)
            if not found:
                raise ValueError(f"{shown(named['file'])} has no entries, and so would allow everything")
            return found
        except ValidationError:
            self._note(place, 'give encoding as a name such as "cp1252" or "gbk"')
        except ValueError as error:
            self._note(place, str(error))
        return []

    def _file(self, reader: Callable[..., Any], named: dict[str, Any], place: Place) -> Any:
        for key in named.keys() - _FILE_KEYS:
            self._unknown(key, list(_FILE_KEYS), place)
        try:
            stated = {key: str(named[key]).lower() for key in _FILE_KEYS[1:] if key in named}
            return self._read_file(reader, named.get("file"), ReadOptions.model_validate(stated))
        except ValidationError:
            self._note(place, 'write decimal as "." or ",", and first_day as "monday" or "sunday"')
        except ValueError as error:
            self._note(place, str(error))
        return None


def folded_key(word: str) -> str:
    return re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", word).casefold())


@cache
def _spellings(words: tuple[str, ...]) -> dict[str, str]:
    return {folded_key(word): word for word in words}


@cache
def _kinds(annotation: Any) -> tuple[Any, ...]:
    """The types that a value may have, apart from None, without their constraints."""
    if get_origin(annotation) is Annotated:
        return _kinds(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return tuple(kind for part in get_args(annotation) if part is not NoneType for kind in _kinds(part))
    return (annotation,)


@cache
def _words(annotation: Any) -> dict[str, str]:
    words: list[Any] = []
    for kind in _kinds(annotation):
        if get_origin(kind) is Literal:
            words += get_args(kind)
        elif isinstance(kind, type) and issubclass(kind, Enum):
            words += [member.value for member in kind]
    return _spellings(tuple(word for word in words if isinstance(word, str)))


def _is_model(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, BaseModel)


@cache
def _fields(model: type[BaseModel]) -> dict[str, Any]:
    """The type of each key."""
    return {field.alias or name: field.annotation for name, field in model.model_fields.items()}


@cache
def _secret_keys(model: type[BaseModel]) -> set[str]:
    return {field.alias or name for name, field in model.model_fields.items() if not field.repr}


def _tagged(table: dict[Any, Any], models: tuple[type[BaseModel], ...]) -> type[BaseModel] | None:
    """Of several models, the one that the table names under their first key, as in law = "pareto"."""
    if len(models) == 1:
        return models[0]
    tag_key = next(iter(_fields(models[0])))
    tag = next(
        (folded_key(str(value)) for key, value in table.items() if folded_key(str(key)) == tag_key), None
    )
    return next((model for model in models if tag in _words(_fields(model)[tag_key])), None)


@cache
def tables_of(model: type[BaseModel], path: str = "") -> tuple[tuple[str, str], ...]:
    """Every key below a model, with the dotted path of the table that holds it."""
    found: list[tuple[str, str]] = []
    for key, annotation in _fields(model).items():
        found.append((key, path))
        for kind in _kinds(annotation):
            for inner in _kinds(get_args(kind)[0]) if get_origin(kind) is tuple else (kind,):
                if _is_model(inner):
                    found += tables_of(inner, f"{path}.{key}".lstrip("."))
    return tuple(found)


@cache
def _homes(root: type[BaseModel]) -> dict[str, str]:
    """Where each key belongs. TOML files a key under the last header above it, which often surprises."""
    by_depth = sorted(tables_of(root), key=lambda entry: -len(entry[1]))
    return {key: f"to the {path} table" if path else "to the top, above any table" for key, path in by_depth}


def _moment(value: Any, zone_name: Any) -> datetime:
    """A date with no offset is in the campaign's zone, and one with no time is its first instant."""
    if isinstance(value, str):
        value = _written_moment(value)
    elif type(value) is date:
        value = datetime.combine(value, time())
    elif type(value) in (int, float) and 1e9 <= value < 1e10:
        value = datetime.fromtimestamp(value, UTC)
    if not isinstance(value, datetime) or not 1970 <= value.year < 9000:
        raise ValueError(f"{shown(str(value))} is not a date from 1970 on; {_WRITE_A_DATE}")
    if value.tzinfo is not None:
        return value
    try:
        zone = ZoneInfo(known_zone(zone_name if isinstance(zone_name, str) else "UTC"))
    except ValueError:
        zone = ZoneInfo("UTC")  # The model refuses the zone itself.
    offsets = {zone.utcoffset(value.replace(fold=fold)) for fold in (0, 1)}
    if len(offsets) > 1 and value.time() != time():
        raise ValueError(
            f"clocks in {zone} skip or repeat {value}; add its offset, as in {value.isoformat()}+01:00"
        )
    return value.replace(tzinfo=timezone(zone.utcoffset(value) or timedelta()))


def _written_moment(text: str) -> datetime:
    try:
        stamp = parse_stamp(text)
    except ValueError as error:
        raise ValueError(f"{shown(text)} {error}") from None
    day, *other = {day for day in (stamp.day_if_dmy, stamp.day_if_mdy) if day is not None}
    if other:
        raise ValueError(f"{shown(text)} may have the day or the month first; {_WRITE_A_DATE}")
    zone = None if stamp.offset_s is None else timezone(timedelta(seconds=stamp.offset_s))
    return (
        datetime(1970, 1, 1, tzinfo=zone) + timedelta(seconds=day * DAY_S) + timedelta(seconds=stamp.clock_s)
    )
