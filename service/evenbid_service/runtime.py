"""Everything that one worker holds, and the chores that keep it current."""

import asyncio
import logging
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from functools import partial

import orjson

from evenbid_service.bidding.capping import Capper
from evenbid_service.bidding.channel import NOTICE_PATH, Channel
from evenbid_service.bidding.direct import DirectChannel
from evenbid_service.bidding.exchange import ExchangeChannel
from evenbid_service.bidding.pipeline import Pipeline
from evenbid_service.bidding.recording import Recorder
from evenbid_service.campaigns.cache import CampaignCache
from evenbid_service.campaigns.catalog import Catalog
from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.config.checks import bid_key
from evenbid_service.config.service import ServiceConfig
from evenbid_service.exchanges.prices import PriceReader
from evenbid_service.exchanges.tracking import CLICK_PATH
from evenbid_service.frequency.caps import CapChecker
from evenbid_service.frequency.follower import CapFollower
from evenbid_service.http.access import refuse_proxied, require_key
from evenbid_service.http.messages import PLAIN_TEXT, HTTPError, Reply, Request
from evenbid_service.http.routing import Route, Router
from evenbid_service.http.shedding import Backlog
from evenbid_service.ledger import Ledger, Notice, Outcome, StoreUnavailable
from evenbid_service.notices.clicks import ClickHandler
from evenbid_service.notices.losses import LossRecorder
from evenbid_service.notices.settle import NoticeHandler
from evenbid_service.privacy.gate import PrivacyGate
from evenbid_service.reasons import Reason
from evenbid_service.reporting.event_log import EventLog, is_wanted
from evenbid_service.setup import Setup
from evenbid_service.telemetry.auction_log import AuctionLogWriter
from evenbid_service.telemetry.layout import OUTCOME_COLUMN, Counters
from evenbid_service.telemetry.logs import FailureLog
from evenbid_service.tokens import ALL_KINDS, KINDS, Signer

log = logging.getLogger(__name__)

_FOLLOW_EVERY_S = 0.2
_REPORT_EVERY_S = 1.0
_SECRET_EVERY_S = 0.5
_NOT_READY = Reply(503, PLAIN_TEXT, b"unavailable")
"""It gives no cause, as one exchange takes any body with a 1 in it to mean ready."""


class Runtime:
    """A passed-in `clock` also stands for the monotonic one, so that a test can step through a flight."""

    def __init__(
        self,
        setup: Setup,
        worker: int = 0,
        clock: Callable[[], float] = time.time,
        draw: Callable[[], float] = random.random,
    ) -> None:
        self.setup, self.clock = setup, clock
        self.store = setup.open_store(clock)
        monotonic = time.monotonic if clock is time.time else clock
        self.ledger = Ledger(
            self.store,
            setup.state_dir,
            clock=clock,
            monotonic=monotonic,
            retention_s=setup.config.service.retention_s,
        )
        self.ledger.on_replay = self._count_replayed
        self.catalog = Catalog(self.store, clock)
        self._counters = Counters(setup.run_dir, worker)
        self.campaigns = CampaignCache(
            setup.config, self.store, self.ledger, self._counters, setup.state_dir, clock
        )
        self._signer = Signer(setup.credentials.secret, setup.credentials.previous_secret)
        self._auction_log = AuctionLogWriter(setup.state_dir)
        self._recorder = Recorder(
            self._auction_log, self._counters.no_bids, draw, int(draw() * 2**53) << 9, self._counters.rivals
        )
        checker = CapChecker([setup.credentials.secret, *filter(None, [setup.credentials.previous_secret])])
        caps, settings = self.campaigns.caps, setup.config.service
        self.cap_follower = CapFollower(
            caps, checker, self.store, setup.run_dir, worker, settings.frequency_memory_mb * 10**6, clock
        )
        self._capper = Capper(caps, checker, PrivacyGate.of(settings))
        self._pipeline = Pipeline(self._signer, self._capper, self._recorder, clock, draw)
        self._prices = PriceReader()
        self._losses = LossRecorder(self._signer, self.campaigns, self._counters.losses, clock)
        shared = self._signer, self.ledger, self.campaigns, self._prices, self._losses, self._auction_log
        self.notices = {
            kind: NoticeHandler(kind, *shared, checker, self._counters.service(kind), clock)
            for kind in ALL_KINDS
        }
        self._backlog = Backlog()
        self.router = Router(setup.credentials.admin_token)
        self._has_campaigns, self._is_first_worker = False, worker == 0
        self._open_event_log()
        self._route(setup.config)

    @property
    def trouble(self) -> str | None:
        """Why this worker cannot bid, if it cannot."""
        return self.ledger.trouble or (None if self._has_campaigns else "the campaigns are not loaded yet")

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        await self.ledger.start()
        with suppress(StoreUnavailable):  # Notices can be spooled meanwhile.
            await self._follow_secret()
            await self.follow()
            await self._keep_event_log()
        chores = [
            asyncio.create_task(_repeat(self.follow, _FOLLOW_EVERY_S)),
            asyncio.create_task(_repeat(self.cap_follower.follow, _FOLLOW_EVERY_S)),
            asyncio.create_task(_repeat(self.report, _REPORT_EVERY_S)),
            asyncio.create_task(_repeat(self._keep_event_log, _REPORT_EVERY_S)),
            asyncio.create_task(_repeat(self._losses.backoff.end_rests, _REPORT_EVERY_S)),
            asyncio.create_task(_repeat(self._follow_secret, _SECRET_EVERY_S)),
        ]
        try:
            yield
        finally:
            for chore in chores:
                chore.cancel()
            await asyncio.gather(*chores, return_exceptions=True)
            await self.ledger.stop()
            await _attempt(self.report, FailureLog("the last report", StoreUnavailable))
            await _attempt(self.write_events, FailureLog("the event log", StoreUnavailable))
            self.store.close()

    async def reconfigure(self, setup: Setup) -> None:
        earlier, self.setup = self.setup, setup
        self._route(setup.config)
        self.campaigns.matcher.adopt(setup.config.service)
        self._capper.gate = PrivacyGate.of(setup.config.service)
        self._open_event_log()
        if setup.config.currency_rates != earlier.config.currency_rates:
            await self.campaigns.use_rates(setup.config)

    async def follow(self) -> None:
        await self.campaigns.refresh()
        await self.cap_follower.follow_new()
        self._has_campaigns = True

    async def follow_if_possible(self) -> None:
        """For reading. A cluster's other primaries may be up while the one with the settings is down."""
        try:
            await self.follow()
        except StoreUnavailable:
            if self.trouble or not self.campaigns.by_id:
                raise

    def read_campaign(self, campaign_id: str) -> StoredCampaign:
        """The ledger's, or this worker's copy while the cluster's primary with the settings is down. Blocks.

        The copy may lack a last change, so it is given only if the campaign's own books bear it out.
        """
        try:
            return self.catalog.get(campaign_id)
        except StoreUnavailable:
            live = self.campaigns.by_id.get(campaign_id)
            if self.trouble or live is None:
                raise
            if not live.stored.has_limits_of(self.store.balances([campaign_id])[campaign_id]):
                raise
            return live.stored

    async def _follow_secret(self) -> None:
        """While services restart one by one with a new secret, each must settle the others' notices."""
        if self._signer.accept(await asyncio.to_thread(self.store.handover)):
            log.warning(
                "another service has changed the secret; restart this one with the new EVENBID_SECRET, "
                "and its present one as EVENBID_PREVIOUS_SECRET"
            )

    async def report(self) -> None:
        """Write the auction log, and pass what the campaigns saw to the learners."""
        if rows := self._auction_log.take():
            await asyncio.to_thread(self._auction_log.write, rows, self.clock())
        if reports := await self.campaigns.drain_tallies():
            await asyncio.to_thread(self.store.append_report, orjson.dumps(reports))

    def _open_event_log(self) -> None:
        config = self.setup.config
        self.event_log: EventLog | None = None
        if settings := config.service.event_log:
            self.event_log = EventLog(settings, config.currency, self.store, self.setup.state_dir, self.clock)
            self.ledger.feeds_events = True

    async def _keep_event_log(self) -> None:
        if self.event_log is None:
            self.ledger.feeds_events = await asyncio.to_thread(is_wanted, self.store, self.clock())
        elif self._is_first_worker:
            await asyncio.to_thread(self.event_log.step, list(self.campaigns.by_id))

    async def write_events(self) -> None:
        if self.event_log is not None:
            await asyncio.to_thread(self.event_log.write, list(self.campaigns.by_id))

    def _count_replayed(self, notice: Notice, outcome: Outcome) -> None:
        """A spooled notice is counted a second time, under what the ledger made of it."""
        self._counters.service(notice.kind)[OUTCOME_COLUMN[outcome.result]] += 1

    def _bid(self, channel: Channel, request: Request) -> Reply | Coroutine[None, None, Reply]:
        if self._backlog.is_too_long():
            return self._recorder.refuse(Reason.OVERLOADED)
        return self._pipeline.run(channel, self._pipeline.begin(request))

    def _ready(self, ready: Reply, _: Request) -> Reply:
        return _NOT_READY if self.trouble else ready

    def _admission(self, config: ServiceConfig, key: str | None) -> Callable[[Request], None] | None:
        if key:
            return partial(require_key, key.encode())
        has_keys = any(exchange.request_key for exchange in config.exchanges)
        return refuse_proxied if has_keys and not self.setup.allow_unauthenticated else None

    def _route(self, config: ServiceConfig) -> None:
        campaigns, row = self.campaigns, self._counters.service
        key, public_url = bid_key(config), config.service.public_url
        direct_channel = DirectChannel(campaigns, public_url)
        direct = partial(self._bid, direct_channel)
        routes = {"/v1/bid": Route(direct, ("POST",), row("bid"), admit=self._admission(config, key))}
        for exchange in config.exchanges:
            bid = partial(
                self._bid,
                ExchangeChannel(campaigns, exchange, public_url, self._signer, self._losses.feedback),
            )
            routes[f"/openrtb2/{exchange.id}"] = Route(
                bid,
                ("POST",),
                row("openrtb"),
                HTTPError.as_header,
                self._admission(config, exchange.request_key or key),
            )
            ready = partial(self._ready, Reply(200, PLAIN_TEXT, exchange.ready_body.encode()))
            routes[f"/openrtb2/{exchange.id}/ready"] = Route(ready, ("GET", "HEAD"), row("ready"))
        clicks = ClickHandler(
            self._signer, campaigns, self.notices["click"].count_click, direct_channel.url_starts
        )
        routes[CLICK_PATH] = Route(clicks.answer, ("GET", "HEAD", "POST"), row("notice"))
        self._prices.follow(config.exchanges)
        for kind in KINDS:
            routes[NOTICE_PATH + kind] = Route(self.notices[kind].answer, ("GET", "POST"), row("notice"))
        self.router.open(routes, config.service.cors_origins, config.service.keep_alive_s)
        self._auction_log.sample = config.service.auction_log_sample


async def _repeat(chore: Callable[[], Awaitable[None]], every_s: float) -> None:
    failures = FailureLog(f"the chore {chore.__name__!r}", StoreUnavailable)
    while True:
        await asyncio.sleep(every_s)
        await _attempt(chore, failures)


async def _attempt(chore: Callable[[], Awaitable[None]], failures: FailureLog) -> None:
    try:
        with failures.attempt():
            await chore()
    except Exception:
        log.exception("a chore failed", extra={"chore": chore.__name__})
