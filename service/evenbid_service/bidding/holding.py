"""The hold stage: set aside the most that a bid can cost, for as long as its notice may take."""

import asyncio
from math import ceil, log2
from time import monotonic

from evenbid_service.bidding.auction import Auction, Quote
from evenbid_service.bidding.channel import Channel
from evenbid_service.ledger import Account
from evenbid_service.ledger.costs import hold_nanos
from evenbid_service.openrtb.request import Imp
from evenbid_solver.model.money import NANOS_PER_CPM

MAX_EXPIRY_S = 8192
MAX_DISPLAY_WAIT_S = 2**17
"""A screen's slot may be sold a day ahead."""


async def refresh_books(auction: Auction, accounts: list[Account]) -> None:
    wait_s = (auction.deadline_s - monotonic()) / 2
    await asyncio.gather(*(account.refresh(wait_s) for account in accounts))


def hold(auction: Auction, channel: Channel, quote: Quote) -> bool:
    """Whether a grant in hand covers the bid. A test request is never charged, so it needs none."""
    candidate = quote.candidate
    live = candidate.campaign
    window_s = max(live.window_s, channel.window_s)
    if quote.imp.exp > window_s or quote.imp.dt:
        window_s = _lengthened(window_s, quote.imp, auction.now_s)
    quote.window_s, quote.day = window_s, live.schedule.day(auction.now_s)[0]
    if (full_hold_s := live.full_hold_s or channel.full_hold_s) and full_hold_s < window_s:
        quote.full_hold_s = full_hold_s
    quote.hold_nanos = hold_nanos(quote.price, candidate.multiplier, candidate.rate)
    if auction.request.test:
        return True
    quote.grant = live.account.hold(
        quote.hold_nanos, _expected_nanos(quote), window_s, quote.day, quote.full_hold_s
    )
    return quote.grant != 0


async def hold_soon(auction: Auction, quote: Quote) -> bool:
    """After `hold` has failed, wait for a grant."""
    account = quote.candidate.campaign.account
    wait_s = auction.deadline_s - monotonic()
    quote.grant = await account.hold_soon(
        quote.hold_nanos, _expected_nanos(quote), quote.window_s, quote.day, wait_s, quote.full_hold_s
    )
    if not quote.grant:
        quote.reason = account.refusal
    return quote.grant != 0


def _lengthened(window_s: float, imp: Imp, now_s: float) -> float:
    """A window that covers `exp`, and a notice sent at `dt`. Powers of two, as each needs its own grants."""
    needed_s = min(imp.exp, MAX_EXPIRY_S)
    if (wait_s := imp.dt / 1000 - now_s) > 0:
        needed_s = max(needed_s, min(wait_s + window_s, MAX_DISPLAY_WAIT_S))
    return float(2 ** ceil(log2(needed_s))) if needed_s > window_s else window_s


def _expected_nanos(quote: Quote) -> int:
    return int(quote.bid.expected_cost_cpm * quote.candidate.multiplier * NANOS_PER_CPM)
