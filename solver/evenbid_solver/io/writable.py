"""Refuse a place that cannot be written before long work, not after it."""

import os
from pathlib import Path

from evenbid_solver.errors import EvenbidError


def check_can_write(path: Path | None) -> None:
    if path is None:
        return
    if path.is_dir():
        raise EvenbidError(f"{path} is a folder; name a file")
    if not path.parent.is_dir():
        raise EvenbidError(f"{path}: there is no folder {path.parent}; name a file in a folder that exists")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise EvenbidError(f"{path} cannot be written; name another place, or change its permissions")


def check_is_folder(folder: Path, flag: str) -> Path:
    """The folder need not exist yet. Gives it, or the nearest above it that does."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise EvenbidError(f"{nearest} is a file; give {flag} a folder")
    return nearest


def check_can_fill(folder: Path, flag: str) -> None:
    nearest = check_is_folder(folder, flag)
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise EvenbidError(
            f"the folder {nearest} cannot be written; give {flag} another, or change its permissions"
        )
