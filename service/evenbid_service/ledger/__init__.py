"""The books: spend never passes the limit, and no win is dropped. docs/ledger.md states the promise.

A bid is held in an `Account`, against a grant that the worker's `Ledger` took from the `Store`.
"""

from evenbid_service.ledger.account import Account
from evenbid_service.ledger.notices import MAX_NANOS, Notice, NoticeKind, Outcome, Result
from evenbid_service.ledger.opening import open_store
from evenbid_service.ledger.records import Balance, CampaignRecord, DaySpend
from evenbid_service.ledger.store import (
    CampaignStore,
    Conflict,
    DocumentStore,
    ReportStore,
    Store,
    StoreUnavailable,
)
from evenbid_service.ledger.worker import Ledger

__all__ = [
    "MAX_NANOS",
    "Account",
    "Balance",
    "CampaignRecord",
    "CampaignStore",
    "Conflict",
    "DaySpend",
    "DocumentStore",
    "Ledger",
    "Notice",
    "NoticeKind",
    "Outcome",
    "ReportStore",
    "Result",
    "Store",
    "StoreUnavailable",
    "open_store",
]
