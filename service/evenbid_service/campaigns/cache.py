"""The campaigns that a worker bids for, kept in step with the ledger and the keeper."""

import asyncio
import logging
from collections.abc import Callable
from pathlib import Path

from evenbid_service.campaigns.catalog import Catalog
from evenbid_service.campaigns.conversions import REPORT_SUFFIX, UNKNOWN, OutlookCache
from evenbid_service.campaigns.live import BiddingPlan, LiveCampaign
from evenbid_service.campaigns.model_cache import ModelCache
from evenbid_service.campaigns.stored import StoredCampaign, read_all
from evenbid_service.config.service import ServiceConfig
from evenbid_service.frequency.caps import CampaignCap
from evenbid_service.ledger import CampaignStore, Ledger
from evenbid_service.matching.matcher import Matcher
from evenbid_service.matching.targeting import index_long_lists
from evenbid_service.reasons import Reason
from evenbid_service.telemetry.layout import NO_BID_COLUMN, Counters
from evenbid_solver.estimation.learning.tally import Report
from evenbid_solver.policy import feedback_policy, open_policy

log = logging.getLogger(__name__)


def _count_stop(live: LiveCampaign, reason: Reason, count: int) -> None:
    live.counts[NO_BID_COLUMN[reason]] += count


class CampaignCache:
    """Reading and opening happen in a thread; the swap happens on the event loop, between requests."""

    def __init__(
        self,
        config: ServiceConfig,
        store: CampaignStore,
        ledger: Ledger,
        counters: Counters,
        state_dir: Path,
        clock: Callable[[], float],
    ) -> None:
        self.by_id: dict[str, LiveCampaign] = {}
        self.caps: dict[str, CampaignCap] = {}
        """Of the campaigns that have frequency caps."""
        self.by_witness_name: dict[bytes, tuple[LiveCampaign, int]] = {}
        self.matcher = Matcher(config.currency, config.currency_rates, _count_stop)
        self.matcher.adopt(config.service)
        self._store, self._ledger, self._counters = store, ledger, counters
        self._state_dir, self._clock = state_dir, clock
        self._catalog = Catalog(store, clock)
        self._model_cache = ModelCache(state_dir)
        self._outlook_cache = OutlookCache(state_dir)
        self._outlooks = self._outlook_cache.read()
        self._cursor: str | None = None
        self._retired: list[LiveCampaign] = []
        self._refreshing = asyncio.Lock()

    async def refresh(self) -> None:
        """Take in what has changed. Raises `StoreUnavailable`, and then changes nothing."""
        async with self._refreshing:
            changed, plans = await asyncio.to_thread(self._fetch)
            for campaign_id, plan in plans.items():
                if campaign_id in changed:
                    self._replace(changed[campaign_id], plan)
                else:
                    self.by_id[campaign_id].follow(plan)
                await asyncio.sleep(0)
            if (outlooks := await asyncio.to_thread(self._outlook_cache.read)) is not self._outlooks:
                self._outlooks = outlooks
                for campaign_id, live in self.by_id.items():
                    live.conversions.follow(outlooks.get(campaign_id, UNKNOWN))

    async def use_rates(self, config: ServiceConfig) -> None:
        async with self._refreshing:
            matcher = Matcher(config.currency, config.currency_rates, _count_stop)
            matcher.adopt(config.service)
            for live in self.by_id.values():
                _enrol(matcher, live)
                await asyncio.sleep(0)
            self.matcher = matcher

    async def drain_tallies(self) -> list[tuple[str, Report]]:
        campaigns, self._retired = [*self._retired, *self.by_id.values()], []
        reports = []
        for live in campaigns:
            correction = live.pacer.correction.factor if live.pacer.correction else 1.0
            self._counters.adjustments.write(live.definition.id, live.contender.lift, correction)
            if live.tally is not None and (report := live.tally.drain()) is not None:
                reports.append((live.definition.id, report))
                if len(reports) % 16 == 0:
                    await asyncio.sleep(0)
            if live.conversions.tally is not None and (report := live.conversions.tally.drain()) is not None:
                reports.append((live.definition.id + REPORT_SUFFIX, report))
        return reports

    def _fetch(self) -> tuple[dict[str, StoredCampaign], dict[str, BiddingPlan]]:
        cursor, records = self._store.changed_campaigns(self._cursor)
        changed = read_all(records)
        for campaign_id, stored in changed.items():
            if stored.first_served_s is None and stored.status == "active":
                changed[campaign_id] = self._catalog.mark_served(campaign_id)
        self._cursor = cursor
        known = self.by_id
        changed = {id_: new for id_, new in changed.items() if id_ not in known or known[id_].stored != new}
        replanned = {id_: known[id_].stored for id_ in self._model_cache.news() & known.keys()} | changed
        plans = {}
        for source in (source for stored in changed.values() for source in stored.definition.sources):
            index_long_lists(source.match)
        for campaign_id, stored in replanned.items():
            try:
                plans[campaign_id] = self._plan(stored)
            except Exception:
                log.exception(
                    "no policy could be opened; pacing by feedback", extra={"campaign": campaign_id}
                )
                plans[campaign_id] = BiddingPlan(feedback_policy(stored.definition), [])
        return changed, plans

    def _plan(self, stored: StoredCampaign) -> BiddingPlan:
        if stored.status == "archived":
            return BiddingPlan(feedback_policy(stored.definition), [])
        model, exploration = self._model_cache.model(stored.definition)
        return BiddingPlan(open_policy(model, self._state_dir), exploration)

    def _replace(self, stored: StoredCampaign, plan: BiddingPlan) -> None:
        campaign_id = stored.definition.id
        account = self._ledger.account(campaign_id)
        if campaign_id in self.by_id:
            self._retired.append(self.by_id[campaign_id])
            account.terms_changed()
            for name in self.by_id[campaign_id].witness_names:
                self.by_witness_name.pop(name, None)
        live = LiveCampaign(stored, plan, account, self._counters.campaign(campaign_id), self._clock())
        live.conversions.follow(self._outlooks.get(campaign_id, UNKNOWN))
        if earlier := self.by_id.get(campaign_id):
            live.contender.resume(earlier.contender.lift)
            is_same_model = earlier.definition.sources == stored.definition.sources
            if is_same_model and live.pacer.correction and earlier.pacer.correction:
                live.pacer.correction.factor = earlier.pacer.correction.factor
        self.by_id[campaign_id] = live
        self.by_witness_name |= {name: (live, source) for source, name in enumerate(live.witness_names)}
        self.caps.pop(campaign_id, None)
        if live.definition.frequency_caps and stored.status != "archived":
            self.caps[campaign_id] = CampaignCap(live.definition, live.schedule.end_s)
        _enrol(self.matcher, live)


def _enrol(matcher: Matcher[LiveCampaign], live: LiveCampaign) -> None:
    if live.stored.status == "archived":
        matcher.remove(live.definition.id)
    else:
        matcher.put(live.definition, live)
