"""From a file, or from data, to a checked model."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar, overload

from pydantic import BaseModel, ValidationError

from evenbid_solver.errors import EvenbidError, InvalidKeys
from evenbid_solver.io.config.problems import at_their_keys, from_pydantic, report
from evenbid_solver.io.config.spelling import Speller
from evenbid_solver.io.config.toml_text import read_toml
from evenbid_solver.io.reading import ReadOptions
from evenbid_solver.model.campaign import Config

C = TypeVar("C", bound=Config)
M = TypeVar("M", bound=BaseModel)


@overload
def load_config(path: Path | str) -> Config: ...
@overload
def load_config(path: Path | str, model: type[C]) -> C: ...
def load_config(path: Path | str, model: type[Config] = Config) -> Config:
    """Read a TOML file, and the files that it names, which are found from its folder.

    Raises EvenbidError, with every problem found.
    """
    path = Path(path)
    return _checked(model, read_toml(path), str(path), _NamedFiles(path.parent).read)


def validate(model: type[M], data: Any, where: str) -> M:
    """Check data from elsewhere as a file is checked. It may name no files. Messages start with `where`."""
    return _checked(model, data, where, _refuse_files)


def own_keys(model: type[BaseModel], table: Mapping[str, Any], where: str) -> dict[str, Any]:
    """Part of a table, under the model's spelling of its keys. An unknown or repeated key is refused."""
    speller = Speller(_refuse_files)
    entries = speller.own_keys(dict(table), model)
    if speller.problems:
        raise InvalidKeys(report(where, speller.problems, entries), at_their_keys(speller.problems, model))
    return entries


def _checked(model: type[M], data: Any, where: str, read_file: Callable[..., Any]) -> M:
    speller = Speller(read_file)
    data = speller.respell(data, model)
    problems = speller.problems
    try:
        checked = model.model_validate(data)
    except ValidationError as error:
        problems += from_pydantic(error, data, speller)
    if problems:
        raise InvalidKeys(report(where, problems, data), at_their_keys(problems, model))
    return checked


def _refuse_files(*_: object) -> None:
    raise ValueError("only a configuration file may name a file; give the values themselves")


class _NamedFiles:
    """Reads each file once, however many campaigns name it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._contents: dict[object, Any] = {}

    def read(self, reader: Callable[[Path, ReadOptions], Any], name: object, options: ReadOptions) -> Any:
        if not isinstance(name, str) or not name.strip() or "\0" in name:
            raise ValueError('give the path of a file, in quotes, as in "data/prices.csv"')
        key = (reader, name, options)
        if key not in self._contents:
            try:
                self._contents[key] = reader(self._folder / name.replace("\\", "/"), options)
            except EvenbidError as error:
                raise ValueError(str(error)) from None
        return self._contents[key]
