"""Load a configuration, or refuse it with the file, the campaign, the key and the cure."""

import tomllib
from pathlib import Path
from typing import Any, TypeVar, overload

from pydantic import BaseModel, ValidationError

from evenbid_solver.campaign import Config
from evenbid_solver.errors import EvenbidError
from evenbid_solver.reading import read_histogram, read_traffic

C = TypeVar("C", bound=Config)
M = TypeVar("M", bound=BaseModel)


@overload
def load_config(path: Path | str) -> Config: ...
@overload
def load_config(path: Path | str, model: type[C]) -> C: ...
def load_config(path: Path | str, model: type[Config] = Config) -> Config:
    """Read a TOML file, and the files that it names, which are found from its folder."""
    path = Path(path)
    data = tomllib.loads(path.read_text("utf-8-sig"))
    for campaign in data.get("campaign", ()):
        if isinstance(campaign.get("traffic"), str):
            campaign["traffic"] = read_traffic(path.parent / campaign["traffic"])
        for source in campaign.get("source", ()):
            if "file" in (law := source.get("price", {})):
                law["prices"], law["counts"] = read_histogram(path.parent / law.pop("file"))
    return validate(model, data, str(path))


def validate(model: type[M], data: Any, where: str) -> M:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        raise EvenbidError(f"{where}: {error}") from None
