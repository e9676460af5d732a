"""The store on SQLite, watched for a file that has been deleted or replaced by an older copy."""

from collections.abc import Callable, Sequence
from pathlib import Path

from evenbid_service.ledger import recovery
from evenbid_service.ledger.records import CampaignRecord
from evenbid_service.ledger.rollback_guard import RollbackGuard
from evenbid_service.ledger.sqlite_store.store import SqliteStore
from evenbid_service.ledger.steps import Answer, Step
from evenbid_service.ledger.store import StoreUnavailable

EMBEDDED_FILE = "ledger.sqlite3"


class GuardedSqliteStore(SqliteStore):
    """A file can't go back while it is open. So it is checked once, and then only for being the same file."""

    halts_in_place = False

    def __init__(
        self,
        path: Path,
        state_dir: Path,
        clock: Callable[[], float],
        retention_s: float,
        durable: bool = True,
    ) -> None:
        self._path = path = path.resolve()
        super().__init__(path, clock, retention_s, durable)
        self._inode = path.stat().st_ino
        self._is_checked = False
        self.guard = RollbackGuard(state_dir)
        try:
            self.guard.attach(self.ledger_id(), self.name)
        except BaseException:
            super().close()
            raise

    def close(self) -> None:
        self.guard.close()
        super().close()

    def ledger_id(self) -> str:
        """The embedded ledger stays itself when its state folder is moved."""
        return "embedded" if self._path == (self.guard.state_dir / EMBEDDED_FILE).resolve() else self.name

    def put_campaign(self, record: CampaignRecord) -> CampaignRecord:
        stored = super().put_campaign(record)
        self.guard.remember([stored])
        return stored

    def changed_campaigns(self, cursor: str | None = None) -> tuple[str, list[CampaignRecord]]:
        cursor, records = super().changed_campaigns(cursor)
        self.guard.remember(records)
        return cursor, records

    def transact(self, steps: Sequence[Step]) -> list[Answer]:
        answers = super().transact(steps)
        for step, answer in zip(steps, answers, strict=True):
            self.guard.note(step.campaign, answer.book.charges, books=answer.book)
        return answers

    def pulse(self, *, recovering: bool = False) -> None:
        self.guard.save_if_due()
        if halted := self.halted():
            raise StoreUnavailable(halted)
        super().pulse(recovering=recovering)

    def halted(self) -> str | None:
        if not self._is_in_place():
            return f"{self.name} was deleted or replaced while in use; restart the service"
        if not self._is_checked and self.guard.is_attached and (lacking := recovery.shortfall(self)):
            return (
                f"the ledger at {self.name} lacks {lacking} that a service saw: the file was lost, or is "
                "an older copy. Put back the latest file or import the latest export, if you have one; then "
                "run `evenbid ledger resume`, which charges what is still missing"
            )
        if not self._is_checked:  # Those that it opened with may date from before a resume.
            self._is_checked, self.guard.sightings = True, {}
        return None

    def lost_spend(self) -> dict[str, int]:
        return recovery.shortfall(self).spent_nanos if self.guard.is_attached else {}

    def resume(self, *, forget_spend: bool = False) -> None:
        recovery.restore_shortfall(self, forget_spend=forget_spend)

    def _is_in_place(self) -> bool:
        try:
            return self._path.stat().st_ino == self._inode
        except OSError:
            return False
