"""How long after its bid a bill is still charged. Services store it, as `reconcile` reads no file."""

import msgspec

from evenbid_service.config.service import ServiceConfig
from evenbid_service.ledger.store import DEFAULT_RETENTION_S, DocumentStore

_KEY = "bill-delay"
_LEAST_S = 2 * 3600 + DEFAULT_RETENTION_S


class _Delays(msgspec.Struct):
    """That of the latest file loaded, and one of an earlier file under which bids may still be open."""

    latest_s: float = 0.0
    earlier_s: float = 0.0
    earlier_until_s: float = 0.0

    def longest_s(self, now_s: float) -> float:
        return max(self.latest_s, self.earlier_s if now_s < self.earlier_until_s else 0.0)


def store_bill_delay(store: DocumentStore, config: ServiceConfig, now_s: float) -> None:
    windows_s = [
        (each.notice_window_s or 0.0) + (each.billing_window_s if each.charge_on == "billing" else 0.0)
        for each in config.exchanges
    ]
    delay_s, delays = config.service.retention_s + max(windows_s, default=0.0), _read(store)
    if delay_s < delays.latest_s:
        delays.earlier_s = delays.longest_s(now_s)
        delays.earlier_until_s = now_s + delays.earlier_s
    if delay_s != delays.latest_s:
        delays.latest_s = delay_s
        store.put_documents({_KEY: msgspec.json.encode(delays)})


def bill_delay_s(store: DocumentStore, campaign_window_s: float, now_s: float) -> float:
    """For campaigns whose `notice_window` is at most this. It is never under 8 hours."""
    return max(_read(store).longest_s(now_s) + campaign_window_s, _LEAST_S)


def _read(store: DocumentStore) -> _Delays:
    return msgspec.json.decode(store.documents([_KEY]).get(_KEY, b"{}"), type=_Delays)
