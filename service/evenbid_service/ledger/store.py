"""The contract that SQLite and Redis both fill, as one protocol for each job.

Calls block, are safe from any thread, and raise `StoreUnavailable`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, Protocol, TypeVar

from evenbid_service.ledger.feeds import Cursor, Feed, FeedPage
from evenbid_service.ledger.records import Balance, BidRecords, CampaignRecord, DaySpend, Statement
from evenbid_service.ledger.rows import DayRows, Level
from evenbid_service.ledger.steps import Answer, Step
from evenbid_solver.errors import EvenbidError

T = TypeVar("T")

FORMAT_VERSION = 2
DEFAULT_RETENTION_S = 6 * 3600.0
TIMEOUT_S = 2.0
"""How long a store may keep a call waiting before it counts as down."""
RECOVERY_S = 5.0
"""How long lapses and expiry wait after an outage, and after each sign that a spool is draining."""
EXPIRY_INTERVAL_S = 30.0
_LATE_NOTICE_S = 600.0


class StoreUnavailable(EvenbidError):
    """The store is down, full or halted. The call may or may not have taken effect."""


class PartlyUnavailable(StoreUnavailable):
    """Some campaigns' books can't be reached, as when one primary of a cluster is down."""

    def __init__(self, message: str, answers: Sequence[Answer | None]) -> None:
        super().__init__(message)
        self.answers = answers
        """One for each step, or None where it may or may not have taken effect."""


class Conflict(EvenbidError):
    """The campaign was changed by someone else since it was read."""

    def __init__(self, campaign_id: str) -> None:
        super().__init__(f"campaign {campaign_id!r} was changed meanwhile; read it again and retry")


class IdentityStore(Protocol):
    """Whose books these are."""

    def join(self, secret_fingerprint: str, currency: str, previous: str = "", handover: str = "") -> None:
        """Record these in a new ledger; refuse them if they differ from an older one's.

        The secret replaces one with the fingerprint `previous`, for whose services `handover` is kept.
        """

    def handover(self) -> str:
        """What the latest service to join left for those that have its previous secret."""

    def identity(self) -> dict[str, str]:
        """The "secret" fingerprint and "currency", where they are recorded."""

    def forget_secret(self) -> None:
        """Let the next service to join set the secret."""


class CampaignStore(Protocol):
    """Campaigns' settings, by revision."""

    def put_campaign(self, record: CampaignRecord) -> CampaignRecord:
        """Store the next revision, if `record.revision` is the current one (0: none). Spend is kept."""

    def campaign(self, campaign_id: str) -> CampaignRecord | None: ...

    def changed_campaigns(self, cursor: str | None = None) -> tuple[str, list[CampaignRecord]]:
        """The campaigns changed since the cursor (None: all of them), and the next cursor."""


class MoneyStore(Protocol):
    """Grants, notices and totals."""

    name: str
    """Where the store is, without credentials."""

    def transact(self, steps: Sequence[Step]) -> list[Answer]:
        """Apply steps for distinct campaigns, and return once they are durable."""

    def balances(self, campaign_ids: Iterable[str]) -> dict[str, Balance]:
        """Totals for each id; zeros where there are no books."""

    def spend_by_day(self, campaign_id: str) -> list[DaySpend]:
        """In order of day, then source."""

    def pulse(self, *, recovering: bool = False) -> None:
        """Check the store. `recovering` makes lapses and expiry wait `RECOVERY_S` for spools."""

    def expire(self) -> None:
        """Delete lapsed grants, old entries of feeds and records past retention, unless done just now."""

    def note_spool(self, name: str, *, in_use: bool = True) -> None:
        """Mark a spool as empty at this time, or forget it. Records are kept for what it may take next."""


class ReportStore(Protocol):
    """What steps have written for reports and feeds. Days are ordinals, in each campaign's time zone."""

    def campaign_ids(self) -> list[str]: ...

    def read_available(
        self, read: Callable[[list[str]], dict[str, T]], campaign_ids: Iterable[str]
    ) -> tuple[dict[str, T], list[str]]:
        """What a read such as `balances` gives, and the sorted ids whose cluster primary is down.

        It raises if that is all of them.
        """

    def spend_between(
        self, campaign_ids: Iterable[str], first_day: int, last_day: int
    ) -> dict[str, list[DaySpend]]:
        """Both days are included."""

    def report_rows(self, level: Level, days: Iterable[tuple[str, int]]) -> Iterator[DayRows]:
        """For each campaign and day, in that order."""

    def read_feed(
        self, feed: Feed, cursors: Mapping[str, Cursor | None], limit: int
    ) -> dict[str, FeedPage[Any]]:
        """By campaign, the next entries after its cursor (None: from the start), where there are any."""


class DocumentStore(Protocol):
    """What the service keeps beside the books: workers' reports, learned models and history."""

    def append_report(self, report: bytes) -> None:
        """Add to a stream that drops its oldest reports beyond `reports_kept`."""

    def read_reports(self, cursor: str | None, limit: int) -> tuple[str, list[bytes]]: ...

    def put_documents(self, documents: Mapping[str, bytes]) -> None: ...

    def documents(self, keys: Iterable[str]) -> dict[str, bytes]:
        """Those of the keys that exist."""

    def document_keys(self) -> list[str]: ...


class RecoveryStore(Protocol):
    """Backup and repair."""

    def statements(self) -> Iterator[Statement]: ...

    def bid_records(self) -> Iterator[BidRecords]: ...

    def load(self, rows: Iterable[CampaignRecord | Statement | BidRecords | DayRows]) -> None:
        """Fill a store in which nothing is spent or held; refuse any other."""

    def halted(self) -> str | None:
        """Why the store waits for an operator, if it does."""

    def lost_spend(self) -> dict[str, int]:
        """By campaign, the nanos that services saw spent and a halted store has forgotten."""

    def resume(self, *, forget_spend: bool = False) -> None:
        """Charge the lost spend again, or forget it, and let services bid from the store as it then is."""


class Store(IdentityStore, CampaignStore, MoneyStore, ReportStore, DocumentStore, RecoveryStore, Protocol):
    def close(self) -> None: ...


def batched(items: Iterable[T], size: int) -> Iterator[list[T]]:
    """`itertools.batched` needs Python 3.12."""
    remaining = iter(items)
    while batch := list(islice(remaining, size)):
        yield batch


def reports_kept(report: bytes) -> int:
    """The length of the stream of reports: 2,000, or as many of this size as fit in 64 MB."""
    return max(min(2000, 64 * 2**20 // (len(report) + 1)), 1)


def spool_wait_s(retention_s: float) -> float:
    """How long a spool may stay silent before records stop waiting for it. They at most double meanwhile."""
    return retention_s + max(retention_s, 3600.0)


def expiry_minute(
    now_s: float, retention_s: float, marks_s: Iterable[float], *, recovering: bool
) -> int | None:
    """Records before this minute can go. A spool may hold notices of bids that were open at its mark."""
    needed_s = [mark_s - min(retention_s, _LATE_NOTICE_S) for mark_s in marks_s]
    return None if recovering and not needed_s else int(min([now_s - retention_s, *needed_s]) // 60)


def refuse_newer(version: int, what: str) -> None:
    if version > FORMAT_VERSION:
        raise EvenbidError(
            f"{what} has format {version}, and this evenbid reads up to {FORMAT_VERSION}; upgrade evenbid"
        )


def check_identity(identity: Mapping[str, str], secret_fingerprint: str, currency: str, name: str) -> None:
    if identity["currency"] != currency:
        raise EvenbidError(
            f"the ledger at {name} is kept in {identity['currency']}, and the configuration's currency is "
            f"{currency}; change the configuration, or use another ledger"
        )
    if identity["secret"] != secret_fingerprint:
        raise EvenbidError(
            f"this service's secret differs from the one used with the ledger at {name}, so it could not "
            "settle other services' notices; give all of them the same EVENBID_SECRET. To change it, "
            "give the old one as EVENBID_PREVIOUS_SECRET, or else run `evenbid ledger forget-secret`"
        )


def refuse_used(statements: Iterable[Statement], name: str) -> None:
    for statement in statements:
        if statement.days or statement.book.held_nanos or statement.book.reserved_nanos:
            raise EvenbidError(
                f"the ledger at {name} already has books for campaign {statement.campaign!r}; "
                "import into an empty ledger"
            )
