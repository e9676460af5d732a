"""The hold stage: set aside the most that a bid can cost, for as long as its notice may take."""

import asyncio
from math import ceil, log2
from time import monotonic

from evenbid_service.bidding.auction import Auction, Quote
from evenbid_service.bidding.channel import Channel
from evenbid_service.ledger import Account
from evenbid_service.ledger.costs import hold_nanos
from evenbid_solver.model.money import NANOS_PER_CPM

MAX_EXPIRY_S = 8192


async def refresh_books(auction: Auction, accounts: list[Account]) -> None:
    wait_s = (auction.deadline_s - monotonic()) / 2
    await asyncio.gather(*(account.refresh(wait_s) for account in accounts))


def hold(auction: Auction, channel: Channel, quote: Quote) -> bool:
    """Whether a grant in hand covers the bid. A test request is never charged, so it needs none."""
    candidate = quote.candidate
    live = candidate.campaign
    window_s = max(live.window_s, channel.window_s)
    if (expiry_s := quote.imp.exp) > window_s:
        # Powers of two, as each window needs its own grants.
        window_s = max(window_s, float(2 ** ceil(log2(min(expiry_s, MAX_EXPIRY_S)))))
    quote.window_s, quote.day = window_s, live.schedule.day(auction.now_s)[0]
    quote.hold_nanos = hold_nanos(quote.price, candidate.multiplier, candidate.rate)
    if auction.request.test:
        return True
    quote.grant = live.account.hold(quote.hold_nanos, _expected_nanos(quote), window_s, quote.day)
    return quote.grant != 0


async def hold_soon(auction: Auction, quote: Quote) -> bool:
    """After `hold` has failed, wait for a grant."""
    account = quote.candidate.campaign.account
    quote.grant = await account.hold_soon(
        quote.hold_nanos, _expected_nanos(quote), quote.window_s, quote.day, auction.deadline_s - monotonic()
    )
    if not quote.grant:
        quote.reason = account.refusal
    return quote.grant != 0


def _expected_nanos(quote: Quote) -> int:
    return int(quote.bid.expected_cost_cpm * quote.candidate.multiplier * NANOS_PER_CPM)
