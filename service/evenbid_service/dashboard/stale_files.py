"""Warnings of out-of-date configuration files, from every running service on one ledger.

A keeper renews its own in one shared document. So those of a service that has stopped expire, and any that
another keeper overwrote are back within a round.
"""

from evenbid_service.dashboard.documents import pack, unpack
from evenbid_service.ledger import DocumentStore

_KEY = "history/file-warnings"
_RENEW_AFTER_S, _EXPIRE_AFTER_S = 15.0, 60.0


def pooled_file_warnings(store: DocumentStore, own: list[str], folder_id: str, now_s: float) -> list[str]:
    stored = unpack(store.documents([_KEY]).get(_KEY)).get("folders", {})
    folders = {id_: entry for id_, entry in stored.items() if now_s - entry[0] < _EXPIRE_AFTER_S}
    at_s, shared = folders.pop(folder_id, (now_s, []))
    if own:
        folders[folder_id] = now_s, own
    if own != shared or now_s - at_s > _RENEW_AFTER_S:
        store.put_documents({_KEY: pack({"folders": folders})})
    return sorted({warning for _, warnings in folders.values() for warning in warnings})
