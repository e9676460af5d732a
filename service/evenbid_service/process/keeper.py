"""The keeper's process. It runs at a low priority, so it takes mostly time that the workers leave."""

import threading
from contextlib import closing

from evenbid_service.files import try_lock
from evenbid_service.keeper.history import recording
from evenbid_service.keeper.upkeep import Keeper
from evenbid_service.ledger import StoreUnavailable
from evenbid_service.process.child import Parent
from evenbid_service.setup import Setup
from evenbid_service.telemetry.logs import FailureLog

_STEP_EVERY_S = 0.25


def _keep(setup: Setup, dismissed: threading.Event) -> None:
    with closing(setup.open_store()) as store:
        keeper, failures = Keeper(setup, store), FailureLog("learning and solving", StoreUnavailable)
        while not dismissed.is_set():
            with failures.attempt():
                keeper.step()
            dismissed.wait(_STEP_EVERY_S)
        keeper.save()


def _main() -> None:
    parent, dismissed = Parent(), threading.Event()
    parent.listen(lambda _: None, dismissed.set)
    parent.report_ready()
    failures = FailureLog("the keeper", StoreUnavailable)
    # Services that share a state folder share its tables, so one keeper works and the others stand by.
    with (parent.setup.state_dir / "keeper.lock").open("ab") as lock:
        while not dismissed.is_set():
            with failures.attempt():
                if try_lock(lock):
                    with recording(parent.setup):
                        _keep(parent.setup, dismissed)
            dismissed.wait(_STEP_EVERY_S)


if __name__ == "__main__":
    _main()
