"""One learner for each campaign, fed from the ledger's stream of all workers' reports.

Every service reads the whole stream and so learns the same model. Each stores its learners with their
place in the stream, so whichever wrote last, a restart neither misses a report nor counts one twice.
"""

import logging
import zlib
from collections.abc import Iterator

import orjson

from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.config.service import ServedCampaign
from evenbid_service.ledger import DocumentStore
from evenbid_solver.errors import EvenbidError
from evenbid_solver.estimation.learning.learner import Learner
from evenbid_solver.estimation.learning.tally import learns

log = logging.getLogger(__name__)

_CURSOR_KEY = "learning/cursor"
_REPORTS_A_CALL = 50


def _key(campaign_id: str) -> str:
    return f"learning/campaign/{campaign_id}"


class Learners:
    """Calls block, and raise `StoreUnavailable`."""

    def __init__(self, store: DocumentStore) -> None:
        self.by_id: dict[str, Learner[ServedCampaign]] = {}
        self._store = store
        self._unsaved: set[str] = set()
        self._paused: set[str] = set()
        self._cursor = store.documents([_CURSOR_KEY]).get(_CURSOR_KEY, b"").decode() or None

    def follow(self, stored: StoredCampaign, now_s: float) -> None:
        """Take a new or changed campaign, keeping what was learned of it."""
        campaign = stored.definition
        self._paused.discard(campaign.id)
        if not learns(campaign) or stored.status == "archived":
            self.by_id.pop(campaign.id, None)
            return
        if stored.status == "paused":
            self._paused.add(campaign.id)
        schedule = stored.schedule(now_s)
        if earlier := self.by_id.get(campaign.id):
            self.by_id[campaign.id] = Learner(campaign, schedule, earlier.state())
            return
        saved = self._store.documents([_key(campaign.id)]).get(_key(campaign.id))
        try:
            state = orjson.loads(zlib.decompress(saved)) if saved else None
            self.by_id[campaign.id] = Learner(campaign, schedule, state)
        except (EvenbidError, ValueError, zlib.error) as error:
            log.error(
                "learning is off: its state is unreadable", extra={"campaign": campaign.id, "cause": error}
            )

    def absorb(self) -> None:
        while True:
            self._cursor, batches = self._store.read_reports(self._cursor, _REPORTS_A_CALL)
            for batch in batches:
                for campaign_id, report in orjson.loads(batch):
                    if learner := self.by_id.get(campaign_id):
                        learner.absorb(report)
                        self._unsaved.add(campaign_id)
            if len(batches) < _REPORTS_A_CALL:
                break
        for campaign_id in self._paused & self.by_id.keys():
            self.by_id[campaign_id].interrupt()

    def revised(self, now_s: float) -> Iterator[str]:
        """The campaigns whose model has moved enough to matter."""
        for campaign_id, learner in self.by_id.items():
            if learner.revise(now_s) is not None:
                self._unsaved.add(campaign_id)
                yield campaign_id

    def save(self) -> None:
        states = {
            _key(campaign_id): zlib.compress(orjson.dumps(self.by_id[campaign_id].state()), 1)
            for campaign_id in self._unsaved & self.by_id.keys()
        }
        if states:
            self._store.put_documents({**states, _CURSOR_KEY: (self._cursor or "").encode()})
        self._unsaved.clear()
