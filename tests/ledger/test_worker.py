"""A worker's accounts and its batches, on both stores."""

import asyncio
import math
import sqlite3
from contextlib import closing

import pytest

from evenbid_service.ledger import Ledger, Result, StoreUnavailable
from evenbid_service.ledger.spool import Spool
from evenbid_service.ledger.worker import MAX_QUEUED_NOTICES
from tests.ledger.books import (
    DAY,
    WINDOW_S,
    Clock,
    Link,
    balance,
    bid,
    money,
    notice,
    place,
    put,
    until,
    worker,
)


async def pass_time(clock, seconds, *ledgers):
    clock.now_s += seconds
    for ledger in ledgers:
        await ledger.flush()


async def test_a_burst_waits_for_grants_and_takes_every_nano(store, tmp_path, clock):
    put(store, 3000 * 7 + 5)
    async with worker(store, tmp_path, clock) as ledger:
        bids = await asyncio.gather(*(place(ledger, 7) for _ in range(3100)))
        assert all(bids[:3000])
        assert not any(bids[3000:])
        assert ledger.account("c").refusal == "budget_held"
        assert await place(ledger, 5)
        assert ledger.store_calls < 10


async def test_steady_bidding_rarely_calls_the_store_or_waits(store, tmp_path, clock):
    put(store, 10**12)
    async with worker(store, tmp_path, clock) as ledger:
        account, waits = ledger.account("c"), 0
        for _ in range(500):
            for _ in range(100):
                if not account.hold(1000, 100, WINDOW_S, DAY):
                    waits += 1
                    assert await place(ledger, 1000)
            await pass_time(clock, 0.01, ledger)
        assert waits <= 3
        assert ledger.store_calls < 30


async def test_held_falls_to_what_bids_hold_and_then_to_nothing(store, tmp_path, clock):
    put(store, 10**6)
    async with worker(store, tmp_path, clock) as ledger:
        bids = [await place(ledger, 10) for _ in range(30)]
        for _ in range(3):
            await pass_time(clock, 0.25, ledger)
        assert money(store) == (0, 300)
        await asyncio.gather(*(ledger.settle(notice(each, "loss")) for each in bids[:20]))
        await pass_time(clock, WINDOW_S - 0.76, ledger)
        assert money(store) == (0, 100)
        await pass_time(clock, 0.02, ledger)
        assert money(store) == (0, 0)


async def test_an_idle_worker_hands_its_money_back_by_itself(empty_store, tmp_path):
    with empty_store("sqlite") as store:
        put(store, 1000)
        async with worker(store, tmp_path) as idle, worker(store, tmp_path) as busy:
            assert await place(idle, 10)
            await until(lambda: money(store) == (0, 10))
            assert await place(busy, 990)


async def test_stopping_settles_the_queue_and_returns_the_rest(store, tmp_path, clock):
    put(store, 10**6)
    async with worker(store, tmp_path, clock) as ledger:
        won, _ = await place(ledger, 10), await place(ledger, 10)
        settling = asyncio.create_task(ledger.settle(notice(won, "win", 4)))
        await asyncio.sleep(0)
    assert (await settling).result is Result.CHARGED
    assert money(store) == (4, 10)


async def test_each_refusal_has_its_reason_and_ends_with_its_cause(store, tmp_path, clock):
    put(store, 150, daily_limit_nanos=100)
    async with worker(store, tmp_path, clock) as one, worker(store, tmp_path, clock) as other:
        account = one.account("c")

        async def refusal(hold_nanos, **terms):
            await pass_time(clock, 0.04, one)
            return None if await place(one, hold_nanos, **terms) else account.refusal

        held = await place(other, 100)
        assert await refusal(10) == "budget_held"
        await other.settle(notice(held, "win", 95))
        assert await refusal(10) == "daily_cap"
        assert await refusal(56, day=DAY + 1) == "budget_spent"
        assert await refusal(50, day=DAY + 1) is None
        put(store, 10**6, active=False)
        account.terms_changed()
        assert await refusal(1, day=DAY + 1) == "paused"
        put(store, 10**6, active=True)
        assert await refusal(1, day=DAY + 1) is None


async def test_an_empty_campaign_does_no_io_for_each_request(store, tmp_path, clock):
    put(store, 5)
    async with worker(store, tmp_path, clock) as ledger:
        for _ in range(10_000):
            clock.now_s += 0.0001
            assert not await place(ledger, 10)
        assert ledger.store_calls < 50


async def test_a_pause_stops_the_grant_in_hand_and_the_one_on_its_way(store, tmp_path, clock):
    put(store, 10**6)
    link = Link(store)
    async with worker(link, tmp_path, clock) as ledger:
        account, loop = ledger.account("c"), asyncio.get_running_loop()
        await place(ledger, 10)

        def pause_while_answering(steps):
            del link.transact
            answers = store.transact(steps)
            put(store, 10**6, active=False)
            loop.call_soon_threadsafe(account.terms_changed)
            return answers

        link.transact = pause_while_answering
        await pass_time(clock, 0.3, ledger)
        assert not await place(ledger, 10)
        assert money(store) == (0, 10)


async def test_a_worker_frozen_before_or_after_its_grant_arrives_cannot_use_it(store, tmp_path, clock):
    put(store, 100)
    link = Link(store)
    async with worker(link, tmp_path, clock) as frozen, worker(store, tmp_path, clock) as other:

        def freeze_while_answering(steps):
            del link.transact
            answers = store.transact(steps)
            clock.now_s += 2 * WINDOW_S
            bid(store, 100)
            return answers

        link.transact = freeze_while_answering
        assert not await place(frozen, 1)
        clock.now_s += 2 * WINDOW_S
        assert await place(frozen, 1)
        clock.now_s += 2 * WINDOW_S
        assert await place(other, 100)
        assert not await place(frozen, 1)


@pytest.mark.parametrize("skew_s", [-86400, 86400])
async def test_a_skewed_clock_neither_overspends_nor_drops_a_win(store, tmp_path, clock, skew_s):
    put(store, 100)
    skewed = Clock(clock.now_s + skew_s)
    async with worker(store, tmp_path, clock) as right, worker(store, tmp_path, skewed) as wrong:
        first, second = await place(right, 50), await place(wrong, 50, bid_at_s=skewed.now_s)
        assert not await place(wrong, 1)
        assert not await place(right, 1)
        await wrong.settle(first), await right.settle(second)
        assert (*money(store), balance(store).late) == (100, 0, 0)


async def test_each_window_has_its_own_grant(store, tmp_path, clock):
    put(store, 10**6)
    async with worker(store, tmp_path, clock) as ledger:
        await place(ledger, 10, window_s=2.0), await place(ledger, 7, window_s=1800.0)
        await pass_time(clock, 3, ledger)
        assert money(store) == (0, 7)


async def test_workers_share_what_is_in_flight_by_the_delay_observed(store, tmp_path, clock):
    put(store, 10**9)
    async with worker(store, tmp_path, clock) as one, worker(store, tmp_path, clock) as other:
        first = await place(one, 1000, bid_at_s=clock.now_s)
        await pass_time(clock, 5, one)
        await one.settle(notice(first, "win", 300))
        await place(one, 10**6, expected_nanos=10**5)
        assert one.account("c").pending_nanos() == 10**5
        await pass_time(clock, 5, one)
        account = other.account("c")
        assert not account.fresh
        await account.refresh(60)
        assert (account.fresh, account.spent_nanos, account.day_spent_nanos(DAY)) == (True, 300, 300)
        assert account.pending_nanos() == pytest.approx(10**5 / math.e, rel=0.001)


async def test_an_account_that_is_asked_stays_fresh(store, tmp_path, clock):
    async with worker(store, tmp_path, clock) as ledger:
        account = ledger.account("c")
        await account.refresh(60)
        for _ in range(30):
            await pass_time(clock, 0.1, ledger)
            assert account.fresh


async def test_many_campaigns_share_batches_and_renew_less_often(store, tmp_path, clock):
    names = [f"c{index}" for index in range(300)]
    for name in names:
        put(store, 10**6, name)
    async with worker(store, tmp_path, clock) as ledger:
        assert all(await asyncio.gather(*(place(ledger, 10, name) for name in names)))
        await ledger.flush()
        assert (ledger.store_calls, ledger.period_s) == (5, 3.0)


async def test_notices_are_spooled_through_an_outage_and_a_crash_and_charged_once(store, tmp_path, clock):
    put(store, 100)
    link = Link(store)
    async with worker(link, tmp_path, clock) as ledger:
        settled, spooled = await place(ledger, 50), await place(ledger, 50)
        await ledger.settle(settled)
        link.cut = True
        for each in (settled, spooled, spooled):
            assert (await ledger.settle(each)).result is Result.SPOOLED
        assert not await place(ledger, 1)
        assert (ledger.trouble, ledger.account("c").refusal) == ("the line is cut", "ledger_unavailable")
    clock.now_s += 7 * 86400
    successor, replayed = Ledger(store, tmp_path, clock=clock, monotonic=clock), []
    successor.on_replay = lambda _, outcome: replayed.append(outcome.result)
    await successor.start()
    await successor.stop()
    assert replayed == ["repeat", "charged", "repeat"]
    assert (*money(store), balance(store).late) == (100, 0, 0)
    with closing(Spool(tmp_path)) as spool:
        assert spool.count() == 0


async def test_a_notice_is_refused_if_nothing_can_keep_it(empty_store, tmp_path, clock):
    with empty_store("sqlite", clock=clock) as store:
        put(store, 100)
        link = Link(store)
        async with worker(link, tmp_path, clock) as ledger:
            placed, link.cut = await place(ledger, 10), True
            with closing(sqlite3.connect(tmp_path / "spool.sqlite3")) as other:
                other.execute("BEGIN IMMEDIATE")
                with pytest.raises(StoreUnavailable, match="lock"):
                    await ledger.settle(placed)


async def test_the_queue_of_notices_is_bounded(empty_store, tmp_path, clock):
    with empty_store("sqlite", clock=clock) as store:
        put(store, 100)
        async with worker(store, tmp_path, clock) as ledger:
            placed = await place(ledger, 10)
            flood = (ledger.settle(placed) for _ in range(MAX_QUEUED_NOTICES + 3))
            outcomes = await asyncio.gather(*flood, return_exceptions=True)
        assert sum(isinstance(outcome, StoreUnavailable) for outcome in outcomes) == 3
        assert money(store) == (10, 0)


async def test_with_a_long_period_a_notice_takes_the_renewal_along(store, tmp_path, clock):
    put(store, 10**6)
    async with worker(store, tmp_path, clock) as ledger:
        ledger.period_s, ledger._tick = 4.0, lambda: None
        first = await place(ledger, 10)
        for renewed in (False, True):
            clock.now_s += 1.6
            await ledger.settle(notice(first, "billing" if renewed else "win", 5))
            calls = ledger.store_calls
            assert ((await place(ledger, 10)).grant != first.grant, ledger.store_calls) == (renewed, calls)


async def test_losses_that_move_no_money_are_stored_at_a_limited_rate(store, tmp_path, clock, monkeypatch):
    monkeypatch.setattr("evenbid_service.ledger.worker._OPEN_LOSSES_AT_ONCE", 3.5)
    put(store, 100)
    async with worker(store, tmp_path, clock) as ledger:
        losses = [notice(await place(ledger, 1, loss_is_final=False), "loss") for _ in range(5)]
        assert not (await ledger.settle(losses[0])).first_loss
        told = [(await ledger.settle(loss, teaches=True)).first_loss for loss in losses]
        clock.now_s += 0.1
        assert (told, (await ledger.settle(losses[4], teaches=True)).first_loss) == (
            [True] * 3 + [False] * 2,
            True,
        )
