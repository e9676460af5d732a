"""The folder of tables that a machine's workers share, and what they hold of the ledger's feed."""

import mmap
from dataclasses import dataclass
from pathlib import Path

import msgspec

from evenbid_service.files import write_atomically
from evenbid_service.frequency.open_bids import OpenBidTable
from evenbid_service.frequency.wins import WinTable
from evenbid_service.ledger.feeds import Cursor

FOLDER = "frequency"
"""In the run's folder, so each start rebuilds the tables from the ledger."""

_OPEN_BIDS_SHARE = 1 / 27
_HEADER_BYTES = 64


class Header:
    """Cells in shared memory, each of one number. Only the holder of the writer's lock changes them."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "header").open("a+b") as file:
            file.write(bytes(max(_HEADER_BYTES - file.tell(), 0)))
            file.flush()
            memory = memoryview(mmap.mmap(file.fileno(), _HEADER_BYTES))
        cells = [memory[start : start + 8] for start in range(0, _HEADER_BYTES, 8)]
        self.limit_bytes, self.copies, self.version, self.writer, self.key_check = (
            cell.cast("Q") for cell in cells[:5]
        )
        self.current_at_s, self.swept_at_s, self.swept_share = (cell.cast("d") for cell in cells[5:8])


class Counts:
    """One thread's view of the tables. The first view must be made under the writer's lock."""

    def __init__(self, folder: Path, header: Header) -> None:
        open_bytes = int(header.limit_bytes[0] * _OPEN_BIDS_SHARE)
        self.open_bids = OpenBidTable(folder / "open-bids", open_bytes)
        self.wins = WinTable(folder / "wins", header.limit_bytes[0] - open_bytes, header.copies)


@dataclass
class FeedProgress:
    """How far each campaign's feed has been read into the tables, and whose were read to their end."""

    cursors: dict[str, Cursor]
    loaded: frozenset[str]

    @classmethod
    def read(cls, folder: Path) -> "FeedProgress":
        try:
            return msgspec.json.decode((folder / "progress.json").read_bytes(), type=cls)
        except FileNotFoundError:
            return cls({}, frozenset())

    def write(self, folder: Path) -> None:
        write_atomically(folder / "progress.json", msgspec.json.encode(self))
