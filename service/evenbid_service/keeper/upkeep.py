"""The keeper's round: follow the campaigns, learn, and keep a table ready for each one's latest model."""

import logging
import secrets
import time
from collections.abc import Callable
from queue import SimpleQueue

from evenbid_service.campaigns.model_cache import ModelCache
from evenbid_service.campaigns.stored import StoredCampaign, read_all
from evenbid_service.config.service import ServedCampaign
from evenbid_service.keeper.conversions import ConversionLearners
from evenbid_service.keeper.learners import Learners
from evenbid_service.keeper.solving import OnSolved, Solving
from evenbid_service.ledger import Store
from evenbid_service.setup import Setup
from evenbid_solver.estimation.conversions.outlook import with_factors
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.tables import prune, publish

log = logging.getLogger(__name__)

_SAVE_EVERY_S = 10.0
_CHECK_TABLES_EVERY_S = 300.0


class Keeper:
    """`step` blocks, and raises `StoreUnavailable`; the next call goes on from where it was.

    Tables are solved in a thread, unless `ask_for_table` is given.
    """

    def __init__(
        self,
        setup: Setup,
        store: Store,
        clock: Callable[[], float] = time.time,
        ask_for_table: Callable[[Campaign, OnSolved], None] | None = None,
    ) -> None:
        self.campaigns: dict[str, StoredCampaign] = {}
        self.learners = Learners(store)
        self._conversions = ConversionLearners(store, setup.state_dir)
        self._store, self._clock, self._state_dir = store, clock, setup.state_dir
        self._model_cache = ModelCache(setup.state_dir)
        self._news: SimpleQueue[tuple[str, str]] = SimpleQueue()
        self._ask_for_table = ask_for_table or Solving(setup.state_dir).ask
        self._monotonic = time.monotonic if clock is time.time else clock
        self._cursor: str | None = None
        self._saved_s = self._checked_s = self._monotonic()

    def step(self) -> None:
        self._follow_campaigns()
        self.learners.absorb()
        now_s = self._clock()
        moved = self._conversions.revise(now_s)  # First, as it may raise, and a revision is reported once.
        for campaign_id in dict.fromkeys([*self.learners.revised(now_s), *moved]):
            self._put_into_use(campaign_id)
        if news := dict(self._news.get() for _ in range(self._news.qsize())):
            self._model_cache.announce(news)
        if self._monotonic() - self._saved_s > _SAVE_EVERY_S:
            self.save()
            self._saved_s = self._monotonic()
        if self._monotonic() - self._checked_s > _CHECK_TABLES_EVERY_S:
            self._checked_s = self._monotonic()
            self._check_tables()

    def save(self) -> None:
        """Store what has been learned."""
        self.learners.save()
        self._conversions.save()

    def _follow_campaigns(self) -> None:
        cursor, records = self._store.changed_campaigns(self._cursor)
        for campaign_id, stored in read_all(records).items():
            self.learners.follow(stored, self._clock())
            self._conversions.follow(stored, self._clock())
            self.campaigns[campaign_id] = stored
            self._put_into_use(campaign_id)
        self._cursor = cursor

    def _put_into_use(self, campaign_id: str) -> None:
        """Workers bid from a learned model's fluid limit at once, and from its table when that is solved."""
        stored = self.campaigns[campaign_id]
        if not self._needs_table(stored):
            return
        model = self._model(campaign_id)
        learner = self.learners.by_id.get(campaign_id)
        exploration = learner.exploration if learner and any(map(any, learner.exploration)) else []
        if self._model_cache.model(stored.definition) != (model, exploration):
            try:
                publish(model, self._state_dir, fluid_only=True)
                self._model_cache.post_model(stored.definition, model, exploration)
            except Exception:
                log.exception("a learned model could not be put into use", extra={"campaign": campaign_id})
                return
            self._news.put((campaign_id, secrets.token_hex(6)))
        self._ask_for_table(model, self._news.put)

    def _check_tables(self) -> None:
        """Remove the tables of outdated models, and rebuild any that have been lost or damaged."""
        current = [id_ for id_, stored in self.campaigns.items() if self._needs_table(stored)]
        configured = [stored.definition for stored in self.campaigns.values() if stored.status != "archived"]
        prune(self._state_dir, [*configured, *map(self._model, current)])
        for campaign_id in current:
            self._put_into_use(campaign_id)

    def _needs_table(self, stored: StoredCampaign) -> bool:
        now_s = self._clock()
        is_over = stored.status == "archived" or now_s >= stored.flight(now_s)[1]
        return not (is_over or self._model(stored.definition.id).uses_feedback)

    def _model(self, campaign_id: str) -> ServedCampaign:
        learner = self.learners.by_id.get(campaign_id)
        if learner is None:
            return self.campaigns[campaign_id].definition
        return with_factors(learner.model, self._conversions.factors(campaign_id))
