"""What the supervisor tells each process that it starts."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from evenbid_service.config.credentials import Credentials
from evenbid_service.config.service import ServiceConfig
from evenbid_service.ledger import open_store
from evenbid_service.ledger.recovery import GuardedStore


@dataclass(frozen=True)
class Setup:
    """`config` has no campaigns, which come from the ledger. `run_dir` holds this run's counters."""

    config: ServiceConfig
    credentials: Credentials
    state_dir: Path
    run_dir: Path
    ledger_url: str | None = field(default=None, repr=False)
    accept_unsafe_ledger: bool = False
    allow_unauthenticated: bool = False
    durable: bool = True
    """Whether a SQLite ledger waits for the disk at each commit. Only a sandbox does without."""

    def open_store(self, clock: Callable[[], float] = time.time, *, patient: bool = True) -> GuardedStore:
        """A patient store opens while it is down, so that a restarted worker can spool notices."""
        return open_store(
            self.ledger_url,
            self.state_dir,
            clock=clock,
            patient=patient,
            durable=self.durable,
            accept_unsafe=self.accept_unsafe_ledger,
            retention_s=self.config.service.retention_s,
        )
