"""A worker's chores: watch the store, replay the spool, and expire old records. All of it blocks."""

from collections import defaultdict
from collections.abc import Iterable

from evenbid_service.ledger.notices import Notice, Outcome
from evenbid_service.ledger.spool import Spool
from evenbid_service.ledger.steps import Step
from evenbid_service.ledger.store import MoneyStore


def settle_all(store: MoneyStore, notices: Iterable[Notice]) -> list[tuple[Notice, Outcome]]:
    by_campaign: defaultdict[str, list[Notice]] = defaultdict(list)
    for notice in notices:
        by_campaign[notice.campaign].append(notice)
    steps = [Step(campaign, notices=group) for campaign, group in by_campaign.items()]
    return [
        settled
        for step, answer in zip(steps, store.transact(steps), strict=True)
        for settled in zip(step.notices, answer.outcomes, strict=True)
    ]


def check_and_replay(store: MoneyStore, spool: Spool, *, troubled: bool) -> list[tuple[Notice, Outcome]]:
    """Prove that the store works, and settle the oldest of the spooled notices.

    A crash between settling and dropping replays them, and the store then knows them for repeats.
    """
    if not (troubled or spool.has_notices()):
        store.pulse()
        return []
    store.pulse(recovering=True)
    mark, notices = spool.oldest()
    if not notices:
        return []
    settled = settle_all(store, notices)
    spool.drop(mark)
    return settled
