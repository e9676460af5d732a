"""The books as a file of JSON lines, which either store can write and read."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec import Struct

from evenbid_service.ledger.arithmetic import faults
from evenbid_service.ledger.records import BidRecords, CampaignRecord, Statement
from evenbid_service.ledger.row_sums import RowSums, all_rows, without_remainders
from evenbid_service.ledger.rows import DayRows
from evenbid_service.ledger.store import FORMAT_VERSION, Store, batched, check_identity, refuse_newer
from evenbid_solver.errors import EvenbidError

_LONGEST_HEADER = 4096
_DOCUMENTS_AT_ONCE = 50


class _Header(Struct, tag="evenbid-ledger"):
    version: int
    identity: dict[str, str] = {}


class _Campaign(Struct, tag="campaign"):
    record: CampaignRecord


class _Document(Struct, tag="document"):
    key: str
    content: bytes


class _End(Struct, tag="end"):
    sha256: str


_Row = _Campaign | Statement | BidRecords | DayRows | _Document
_read_row = msgspec.json.Decoder(_Row | _End).decode


def refuse_to_overwrite(path: Path) -> None:
    """An export may replace an earlier one, but not, by mistake, a configuration or the ledger itself."""
    if path.exists() and (not path.is_file() or path.stat().st_size):
        try:
            read_header(path)
        except EvenbidError:
            raise EvenbidError(f"{path} exists and is not an earlier export; choose another name") from None


def export_books(store: Store, path: Path) -> list[str]:
    """Write the file, whole or not at all, and give the ids of the campaigns in it."""
    digest, campaign_ids = hashlib.sha256(), []
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            for row in _rows_of(store):
                line = msgspec.json.encode(row) + b"\n"
                digest.update(line)
                file.write(line)
                if isinstance(row, Statement):
                    campaign_ids.append(row.campaign)
            file.write(msgspec.json.encode(_End(digest.hexdigest())) + b"\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise EvenbidError(f"{path} can't be written: {error.strerror}") from None
    finally:
        with suppress(OSError):
            draft.unlink()
    return campaign_ids


def _rows_of(store: Store) -> Iterator[_Header | _Row]:
    yield _Header(FORMAT_VERSION, store.identity())
    # Bids before totals: a win that comes in between can then be charged twice after a restore, but
    # never passed over as a repeat.
    yield from store.bid_records()
    for campaign_id in store.campaign_ids():
        yield from all_rows(store, campaign_id)
    yield from store.statements()
    yield from map(_Campaign, store.changed_campaigns()[1])
    for keys in batched(store.document_keys(), _DOCUMENTS_AT_ONCE):
        for key, content in store.documents(keys).items():
            yield _Document(key, content)


def import_books(store: Store, path: Path) -> list[str]:
    """Check the whole file, then load it into an unused store. Gives the ids of its campaigns."""
    identity = read_header(path).identity
    campaign_ids = []
    for row in _rows_in(path):
        if isinstance(row, Statement):
            campaign_ids.append(row.campaign)
            if found := faults(row):
                raise EvenbidError(f"{path}: the books of campaign {row.campaign!r} don't add up: {found[0]}")
    present = store.identity()
    wanted = {"secret": "", "currency": ""} | present | identity
    check_identity(wanted | present, wanted["secret"], wanted["currency"], store.name)
    store.load(_books_in(path))
    for row in _rows_in(path):
        if isinstance(row, _Document):
            store.put_documents({row.key: row.content})
    if wanted["currency"]:
        store.join(wanted["secret"], wanted["currency"])
        if not wanted["secret"]:
            store.forget_secret()
    return campaign_ids


def _books_in(path: Path) -> Iterator[CampaignRecord | Statement | BidRecords | DayRows]:
    """What was charged during an export is in its totals but not its rows, and goes under `(other)`."""
    sums = RowSums()
    for row in _rows_in(path):
        if isinstance(row, DayRows):
            sums.add(row := without_remainders(row))
        elif isinstance(row, Statement):
            yield from sums.remainders(row.campaign, row.days)
        if not isinstance(row, _Document):
            yield row.record if isinstance(row, _Campaign) else row


def read_header(path: Path) -> _Header:
    if path.exists() and not path.is_file():
        raise EvenbidError(f"{path} is not a plain file")
    with path.open("rb") as file:
        try:
            header = msgspec.json.decode(file.readline(_LONGEST_HEADER), type=_Header)
        except (msgspec.DecodeError, UnicodeDecodeError):
            raise EvenbidError(f"{path} was not written by `evenbid ledger export`") from None
    refuse_newer(header.version, str(path))
    return header


def _rows_in(path: Path) -> Iterator[_Row]:
    with path.open("rb") as file:
        digest = hashlib.sha256(file.readline())
        for number, line in enumerate(file, 2):
            try:
                row = _read_row(line)
            except (msgspec.DecodeError, UnicodeDecodeError) as error:
                raise EvenbidError(f"{path}, line {number}, is damaged ({error}); use another copy") from None
            if isinstance(row, _End):
                if row.sha256 == digest.hexdigest() and not file.read(1):
                    return
                break
            digest.update(line)
            yield row
    raise EvenbidError(f"{path} is cut short or has been changed since its export; use another copy")
