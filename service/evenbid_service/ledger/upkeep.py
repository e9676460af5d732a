"""A worker's chores: watch the store, replay the spool, and expire old records. All of it blocks."""

from collections import defaultdict
from collections.abc import Sequence

from evenbid_service.ledger.notices import Notice, Outcome
from evenbid_service.ledger.spool import Spool
from evenbid_service.ledger.steps import Answer, Step
from evenbid_service.ledger.store import MoneyStore, PartlyUnavailable


def transact_partly(store: MoneyStore, steps: Sequence[Step]) -> Sequence[Answer | None]:
    """None for each step whose books are out of reach while others' are not."""
    try:
        return store.transact(steps)
    except PartlyUnavailable as error:
        return error.answers


def check_and_replay(store: MoneyStore, spool: Spool, *, troubled: bool) -> list[tuple[Notice, Outcome]]:
    """Prove that the store works, and settle the oldest of the spooled notices.

    A crash between settling and dropping replays them, and the store then knows them for repeats.
    """
    if not (troubled or spool.has_notices()):
        spool.is_blocked = False
        store.pulse()
        return []
    # Lapses wait for a spool that is draining, but other campaigns must not wait for a primary that is down.
    store.pulse(recovering=troubled or not spool.is_blocked)
    mark, notices = spool.oldest()
    if not notices:
        return []
    by_campaign: defaultdict[str, list[Notice]] = defaultdict(list)
    for notice in notices:
        by_campaign[notice.campaign].append(notice)
    steps = [Step(campaign, notices=group) for campaign, group in by_campaign.items()]
    settled: list[tuple[Notice, Outcome]] = []
    unsettled: list[Notice] = []
    for step, answer in zip(steps, transact_partly(store, steps), strict=True):
        if answer:
            settled += zip(step.notices, answer.outcomes, strict=True)
        else:
            unsettled += step.notices
    spool.drop(mark, keeping=unsettled)
    spool.is_blocked = not settled
    return settled
