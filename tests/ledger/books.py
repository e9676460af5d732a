"""Short ways to drive a store and a worker's ledger."""

import asyncio
import itertools
import time
from contextlib import asynccontextmanager
from dataclasses import replace

from msgspec import structs

from evenbid_service.ledger import CampaignRecord, Ledger, Notice, StoreUnavailable
from evenbid_service.ledger.arithmetic import faults
from evenbid_service.ledger.row_sums import row_faults
from evenbid_service.ledger.rows import Labels
from evenbid_service.ledger.steps import Ask, Step

DAY = 740_000
WINDOW_S = 60.0
LABELS = Labels("x", "banner", "(none)", "FRA", "a.example")
_bid_ids = itertools.count(2**62)


class Clock:
    def __init__(self, now_s=1_800_000_000.0):
        self.now_s = now_s

    def __call__(self):
        return self.now_s


class Link:
    """A worker's line to a store, which can be cut."""

    def __init__(self, store):
        self.store, self.name, self.cut = store, store.name, False

    def __getattr__(self, name):
        def call(*arguments, **options):
            if self.cut:
                raise StoreUnavailable("the line is cut")
            return getattr(self.store, name)(*arguments, **options)

        return call


def put(store, limit_nanos, campaign="c", **changes):
    record = store.campaign(campaign) or CampaignRecord(campaign, 0, "{}", limit_nanos)
    return store.put_campaign(replace(record, limit_nanos=limit_nanos, **changes))


def step(store, campaign="c", **work):
    return store.transact([Step(campaign, **work)])[0]


def grant(store, nanos, campaign="c", day=DAY):
    """The id of a grant of just this much, or 0."""
    return step(store, campaign, asks=[Ask(day, nanos, nanos, nanos, WINDOW_S)]).grants[0][0]


def bid_on(grant_id, hold_nanos, campaign="c", **fields):
    """A bid, in the form of its win notice with no price."""
    assert grant_id
    bid = Notice("win", campaign, "web", next(_bid_ids), grant_id, hold_nanos, grant_id / 1e6, WINDOW_S, DAY)
    return structs.replace(bid, **fields)


def bid(store, hold_nanos, campaign="c", day=DAY, **fields):
    return bid_on(grant(store, hold_nanos, campaign, day), hold_nanos, campaign, day=day, **fields)


def notice(bid, kind="win", cost_nanos=None, **fields):
    return structs.replace(bid, kind=kind, cost_nanos=cost_nanos, **fields)


def tell(store, bid, kind="win", cost_nanos=None, **fields):
    return step(store, bid.campaign, notices=[notice(bid, kind, cost_nanos, **fields)]).outcomes[0]


def balance(store, campaign="c"):
    return store.balances([campaign])[campaign]


def money(store, campaign="c"):
    totals = balance(store, campaign)
    return totals.spent_nanos, totals.held_nanos


def all_faults(store):
    return [
        fault
        for statement in store.statements()
        for fault in faults(statement) + row_faults(store, statement.campaign, statement.days)
    ]


@asynccontextmanager
async def worker(store, state_dir, clock=None):
    ledger = Ledger(store, state_dir, **({"clock": clock, "monotonic": clock} if clock else {}))
    await ledger.start()
    try:
        yield ledger
    finally:
        await ledger.stop()


async def place(ledger, hold_nanos, campaign="c", expected_nanos=0, **fields):
    """A bid held by a worker, or None."""
    window_s, day = fields.get("window_s", WINDOW_S), fields.get("day", DAY)
    grant_id = await ledger.account(campaign).hold_soon(hold_nanos, expected_nanos, window_s, day, 60)
    return bid_on(grant_id, hold_nanos, campaign, **fields) if grant_id else None


async def until(check, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not check():
        assert time.monotonic() < deadline, f"not true within {timeout_s} s"
        await asyncio.sleep(0.02)
