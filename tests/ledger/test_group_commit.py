import asyncio
from unittest.mock import patch

from evenbid_service.ledger.group_commit import NOTICES_PER_BATCH, GroupCommit


async def waits(group_commit, now_s=0.0):
    """Whether it is still gathering after one turn of the loop, whose clock stands at `now_s`."""
    with patch.object(asyncio.get_running_loop(), "time", lambda: now_s):
        task = asyncio.create_task(group_commit.wait())
        await asyncio.sleep(0)
    waiting = not task.done()
    task.cancel()
    return waiting


async def test_a_lone_sender_is_answered_at_once_but_for_an_occasional_trial():
    group_commit, waited = GroupCommit(), 0
    for _ in range(32):
        group_commit.add_notice()
        waited += await waits(group_commit)
        group_commit.sent(1, 0, urgent=False, more=False)
    assert waited == 2


async def test_a_crowd_gathers_until_the_batch_is_full_or_a_bid_waits():
    group_commit = GroupCommit()
    group_commit.sent(2, 0, urgent=False, more=False)
    for _ in range(NOTICES_PER_BATCH - 1):
        group_commit.add_notice()
    assert await waits(group_commit)
    group_commit.add_notice()
    assert not await waits(group_commit)
    group_commit.sent(NOTICES_PER_BATCH, 1, urgent=False, more=False)
    assert await waits(group_commit)
    group_commit.hurry()
    assert not await waits(group_commit)


async def test_notices_that_came_during_a_slow_batch_wait_no_longer():
    group_commit = GroupCommit()
    group_commit.hurry()
    assert not await waits(group_commit)
    group_commit.sent(5, 3, urgent=False, more=False)
    assert await waits(group_commit, now_s=0.01)
    assert not await waits(group_commit, now_s=0.1)
