"""One conversion learner for each campaign, fed from the ledger's stream of all workers' reports.

As with the market's learners, each service reads the whole stream, and stores its learners with their place.
"""

import heapq
import logging
import zlib
from math import inf
from pathlib import Path

import orjson

from evenbid_service.campaigns.conversions import REPORT_SUFFIX, UNKNOWN, OutlookCache
from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.ledger import Store
from evenbid_solver.estimation.conversions.learner import ConversionLearner
from evenbid_solver.estimation.conversions.outlook import ConversionOutlook
from evenbid_solver.estimation.conversions.tally import counts_conversions

log = logging.getLogger(__name__)

_CURSOR_KEY = "conversions/cursor"
_REPORTS_A_CALL = 50
_REVISIONS_A_STEP = 100
_QUIET_EVERY_S = 60.0


def _key(campaign_id: str) -> str:
    return f"conversions/campaign/{campaign_id}"


class ConversionLearners:
    """Calls block, and raise `StoreUnavailable`."""

    def __init__(self, store: Store, state_dir: Path) -> None:
        self._store, self._cache = store, OutlookCache(state_dir)
        self._learners: dict[str, ConversionLearner] = {}
        self._outlooks: dict[str, ConversionOutlook] = {}
        self._due_s: dict[str, float] = {}
        self._unsaved: set[str] = set()
        self._cursor = store.documents([_CURSOR_KEY]).get(_CURSOR_KEY, b"").decode() or None

    def factors(self, campaign_id: str) -> dict[str, float]:
        return self._outlooks.get(campaign_id, UNKNOWN).factors

    def follow(self, stored: StoredCampaign, now_s: float) -> None:
        """Take a new or changed campaign, keeping what was learned of it."""
        campaign = stored.definition
        if not counts_conversions(campaign) or stored.status == "archived":
            for kept in (self._learners, self._outlooks, self._due_s):
                kept.pop(campaign.id, None)
            return
        if earlier := self._learners.get(campaign.id):
            learner = ConversionLearner(campaign, earlier.state())
        else:
            saved = self._store.documents([_key(campaign.id)]).get(_key(campaign.id))
            try:
                learner = ConversionLearner(campaign, orjson.loads(zlib.decompress(saved)) if saved else None)
            except (KeyError, TypeError, ValueError, zlib.error) as error:
                about = {"campaign": campaign.id, "cause": error}
                log.error("what was learned of conversions is unreadable; starting again", extra=about)
                learner = ConversionLearner(campaign)
        self._learners[campaign.id], self._outlooks[campaign.id] = learner, learner.outlook(now_s)
        self._due_s[campaign.id] = now_s

    def revise(self, now_s: float) -> list[str]:
        """Learn from the new reports, and tell the workers. Gives the campaigns whose factors have moved."""
        self._absorb(now_s)
        moved = []
        due = [campaign_id for campaign_id, due_s in self._due_s.items() if due_s <= now_s]
        for campaign_id in heapq.nsmallest(_REVISIONS_A_STEP, due, self._due_s.__getitem__):
            outlook = self._learners[campaign_id].outlook(now_s)
            if outlook.factors != self.factors(campaign_id):
                moved.append(campaign_id)
                self._unsaved.add(campaign_id)
            self._outlooks[campaign_id] = outlook
            self._due_s[campaign_id] = now_s + _QUIET_EVERY_S if outlook.to_come > 0.01 else inf
        if self._cache.read() != self._outlooks:
            self._cache.post(self._outlooks)
        return moved

    def _absorb(self, now_s: float) -> None:
        while True:
            self._cursor, batches = self._store.read_reports(self._cursor, _REPORTS_A_CALL)
            for batch in batches:
                for name, report in orjson.loads(batch) if REPORT_SUFFIX.encode() in batch else ():
                    campaign_id = name.removesuffix(REPORT_SUFFIX)
                    if campaign_id != name and (learner := self._learners.get(campaign_id)):
                        learner.absorb(report, now_s)
                        self._unsaved.add(campaign_id)
                        self._due_s[campaign_id] = min(self._due_s[campaign_id], now_s)
            if len(batches) < _REPORTS_A_CALL:
                return

    def save(self) -> None:
        states = {
            _key(campaign_id): zlib.compress(orjson.dumps(self._learners[campaign_id].state()), 1)
            for campaign_id in self._unsaved & self._learners.keys()
        }
        if states:
            self._store.put_documents({**states, _CURSOR_KEY: (self._cursor or "").encode()})
        self._unsaved.clear()
