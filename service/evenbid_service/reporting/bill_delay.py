"""How long after its bid a bill is still charged. Services store it, as `reconcile` reads no file."""

from evenbid_service.config.service import ServiceConfig
from evenbid_service.ledger.store import DEFAULT_RETENTION_S, DocumentStore

_KEY = "longest-bill-delay"
_LEAST_S = 2 * 3600 + DEFAULT_RETENTION_S


def store_bill_delay(store: DocumentStore, config: ServiceConfig) -> None:
    """It never falls, as open bids keep their terms and another service may have an older file."""
    windows_s = [
        (each.notice_window_s or 0.0) + (each.billing_window_s if each.charge_on == "billing" else 0.0)
        for each in config.exchanges
    ]
    if (delay_s := config.service.retention_s + max(windows_s, default=0.0)) > _stored_s(store):
        store.put_documents({_KEY: b"%r" % delay_s})


def bill_delay_s(store: DocumentStore, campaign_window_s: float) -> float:
    """For campaigns whose `notice_window` is at most this. It is never under 8 hours."""
    return max(_stored_s(store) + campaign_window_s, _LEAST_S)


def _stored_s(store: DocumentStore) -> float:
    return float(store.documents([_KEY]).get(_KEY, b"0"))
