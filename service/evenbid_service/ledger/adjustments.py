"""Corrections to the books, for what an exchange has billed and no notice has told."""

from hashlib import blake2b

from evenbid_service.ledger.notices import MAX_NANOS, Notice, Result
from evenbid_service.ledger.rows import ADJUSTMENT, Labels
from evenbid_service.ledger.steps import Step
from evenbid_service.ledger.store import MoneyStore
from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.money import MAX_AMOUNT


def adjust(
    store: MoneyStore,
    campaign_id: str,
    key: str,
    nanos: int,
    impressions: float,
    day: int,
    exchange: str,
    now_s: float,
) -> bool:
    """Add to a day's spend and impressions, or take from them. False if the campaign has had this key.

    `day` is a date's ordinal in the campaign's time zone. Reports give the source as `(adjustment)`.
    """
    if not (abs(nanos) <= MAX_NANOS and abs(impressions) <= MAX_AMOUNT):
        raise EvenbidError(f"an adjustment can be of at most {MAX_AMOUNT:,} currency units or impressions")
    if not (exchange and exchange.isprintable()):
        raise EvenbidError(f"an adjustment needs an exchange's id, not {exchange!r}")
    key_id = int.from_bytes(blake2b(key.encode(), digest_size=8).digest()) >> 1
    notice = Notice("adjustment", campaign_id, ADJUSTMENT, key_id, 0, 0, now_s, 0.0, day, impressions, nanos)
    notice.labels = Labels(exchange, ADJUSTMENT, ADJUSTMENT, ADJUSTMENT, ADJUSTMENT)
    notice.received_at_s, notice.feeds_event = now_s, True
    return store.transact([Step(campaign_id, notices=[notice])])[0].outcomes[0].result is not Result.REPEAT
