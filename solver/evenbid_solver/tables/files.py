"""A set of arrays on disk: NAME.json, the manifest, and the `.npy` file that it names.

The `.npy` holds one record with a field for each array. Its name includes its checksum, so it never
changes once written, and the rename of the manifest publishes both at once.
"""

import ctypes
import fcntl
import io
import mmap
import os
import weakref
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson

from evenbid_solver.model.laws import Floats

FORMAT_VERSION = 1
_HEADER_BYTES = 10_000

# Python's mmap keeps a descriptor open for each file until 3.13, and a worker maps thousands.
_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t, *(ctypes.c_int,) * 3, ctypes.c_long)
_libc.munmap.argtypes = (ctypes.c_void_p, ctypes.c_size_t)
_MAP_FAILED = ctypes.c_void_p(-1).value
_checked: "weakref.WeakValueDictionary[tuple[int, ...], _Mapping]" = weakref.WeakValueDictionary()


class UnsoundError(Exception):
    """The files are there and must not be used. The message says why."""


class Stored(NamedTuple):
    """Read-only arrays, mapped from `path`."""

    arrays: dict[str, Floats]
    details: dict[str, Any]
    path: Path
    size_bytes: int


class _Mapping:
    """A file's bytes, unmapped when the last array over them goes."""

    def __init__(self, descriptor: int, size: int) -> None:
        address = _libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, 0)
        if address == _MAP_FAILED:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        weakref.finalize(self, _libc.munmap, address, size).atexit = False
        self.__array_interface__ = {"version": 3, "data": (address, True), "shape": (size,), "typestr": "u1"}


def read(folder: Path, name: str) -> Stored | None:
    """None if nothing has been published under this name."""
    for _ in range(3):
        try:
            text = (folder / f"{name}.json").read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise UnsoundError(f"cannot be read ({error.strerror})") from None
        try:
            return _open(folder, name, orjson.loads(text))
        except FileNotFoundError:
            continue  # A writer may have replaced the pair between the two reads.
        except OSError as error:
            raise UnsoundError(f"cannot be read ({error.strerror})") from None
        except (ValueError, KeyError, TypeError):
            raise UnsoundError("has a damaged manifest") from None
    raise UnsoundError("has lost its .npy file")


def read_if_sound(folder: Path, name: str) -> Stored | None:
    try:
        return read(folder, name)
    except UnsoundError:
        return None


def _open(folder: Path, name: str, manifest: dict[str, Any]) -> Stored:
    if manifest["format"] != FORMAT_VERSION:
        raise UnsoundError(f"has format {int(manifest['format'])}, and this version reads {FORMAT_VERSION}")
    if manifest["fingerprint"] != folder.name:
        raise UnsoundError("belongs to another model")
    if manifest["details_crc32"] != zlib.crc32(
        orjson.dumps(manifest["details"], option=orjson.OPT_SORT_KEYS)
    ):
        raise ValueError
    path = folder / f"{name}.{manifest['crc32']:08x}.npy"
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        if status.st_size != manifest["bytes"] or not status.st_size:
            raise UnsoundError("has the wrong size")
        identity = (status.st_dev, status.st_ino, status.st_mtime_ns, status.st_ctime_ns, manifest["crc32"])
        mapping = _checked.get(identity)
        if mapping is None:
            mapping = _Mapping(file.fileno(), status.st_size)
            if zlib.crc32(np.asarray(mapping).data) != manifest["crc32"]:
                raise UnsoundError("fails its checksum")
            _checked[identity] = mapping
        np.lib.format.read_magic(file)
        _, _, layout = np.lib.format.read_array_header_1_0(file, max_header_size=_HEADER_BYTES)
        record = np.asarray(mapping)[file.tell() :].view(layout)
    arrays = {field: record[field][0] for field in layout.names or ()}
    return Stored(arrays, manifest["details"], path, status.st_size)


def write(folder: Path, name: str, arrays: Mapping[str, Floats], details: dict[str, Any]) -> tuple[Path, int]:
    """Publish, and give the `.npy` file and its size. Readers see the old pair or the new one."""
    layout = np.dtype([(field, array.dtype, array.shape) for field, array in arrays.items()], align=True)
    record = np.zeros(1, layout)
    for field, array in arrays.items():
        record[field][0] = array
    content = io.BytesIO()
    np.save(content, record, allow_pickle=False)
    checksum = zlib.crc32(content.getbuffer())
    manifest = {
        "format": FORMAT_VERSION,
        "fingerprint": folder.name,
        "file": f"{name}.{checksum:08x}.npy",
        "bytes": content.tell(),
        "crc32": checksum,
        "details": details,
        "details_crc32": zlib.crc32(orjson.dumps(details, option=orjson.OPT_SORT_KEYS)),
    }
    with locked(folder.parent):
        folder.mkdir(exist_ok=True)
        path = folder / str(manifest["file"])
        _replace(path, content.getvalue())
        _replace(folder / f"{name}.json", orjson.dumps(manifest, option=orjson.OPT_INDENT_2))
        for outdated in {*folder.glob(f"{name}.*.npy"), *folder.glob("*.partial")} - {path}:
            outdated.unlink(missing_ok=True)
    return path, content.tell()


@contextmanager
def locked(tables_folder: Path) -> Iterator[None]:
    """Keeps out other writers. Readers need no lock."""
    tables_folder.mkdir(parents=True, exist_ok=True)
    with (tables_folder / "lock").open("ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _replace(path: Path, content: bytes) -> None:
    # No fsync: a file torn by a power cut fails its checksum and is solved again.
    partial = path.with_suffix(".partial")
    partial.write_bytes(content)
    partial.replace(path)
