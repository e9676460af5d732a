"""What each known exchange demands, from its public pages: one file of `[[exchange]]` keys for each."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import Any


@cache
def presets() -> dict[str, dict[str, Any]]:
    """By name, which is the file's."""
    found = {path.name: path for path in files(__name__).iterdir() if path.name.endswith(".toml")}
    return {name[:-5]: tomllib.loads(found[name].read_text(encoding="utf-8")) for name in sorted(found)}
