"""The steps that every bid takes, by either route: price it, hold its money, sign it, count it."""

import itertools
from collections.abc import Callable
from time import monotonic
from typing import Protocol, TypeVar

from evenbid_service.bidding.channel import Channel
from evenbid_service.campaigns.live import NO_UNSENT_QUOTE, LiveCampaign
from evenbid_service.http.messages import NO_BID, Reply
from evenbid_service.http.shedding import Backlog
from evenbid_service.ledger.costs import hold_nanos
from evenbid_service.reasons import Reason
from evenbid_service.telemetry.auction_log import AuctionLogWriter
from evenbid_service.telemetry.layout import BID_COLUMN, NO_BID_COLUMN
from evenbid_service.tokens import LOGGED, TEST, Signer, pack_numbers
from evenbid_solver.model.money import NANOS_PER_CPM
from evenbid_solver.policy import Bid

MAX_WAIT_S = 0.25
"""The longest that a request waits for the ledger, where it sets no earlier deadline."""

_UNSENT_QUOTE_STANDS_S = 1 / 128
_STANDING_SAMPLE = 8
_OUTBID = Reason.OUTBID_INTERNALLY
_CLOSED = frozenset({Reason.PAUSED, Reason.ARCHIVED, Reason.NOT_STARTED, Reason.ENDED, Reason.OUTSIDE_HOURS})

Signed = tuple[str, tuple[str, str, str, str]]
"""A bid's id and its tokens."""


class Lot(Protocol):
    """One auction as one campaign meets it. Prices are in the account's currency."""

    campaign: LiveCampaign
    source: int
    conversion_rate: float | None
    floor_cpm: float
    first_price: bool
    fixed_price_cpm: float | None
    multiplier: float
    rate: float


L = TypeVar("L", bound=Lot)


class Bidder:
    """`draw` gives uniform numbers on [0, 1), for exploration and for sampling the auction log."""

    def __init__(
        self,
        signer: Signer,
        auction_log: AuctionLogWriter,
        no_bid_counts: memoryview,
        clock: Callable[[], float],
        draw: Callable[[], float],
    ) -> None:
        self.clock = clock
        self.backlog = Backlog()
        self._sign = signer.sign
        self._log = auction_log
        self._no_bid_counts = no_bid_counts
        self._draw = draw
        self._bid_ids = itertools.count(int(draw() * 2**53) << 9)

    def quote(self, lot: Lot, now_s: float) -> Bid:
        if lot.fixed_price_cpm is None:
            return lot.campaign.quote(
                now_s, lot.source, lot.conversion_rate, lot.floor_cpm, lot.first_price, self._draw()
            )
        # A fixed price is worth taking when a second-price auction with that floor would be.
        bid = lot.campaign.quote(now_s, lot.source, lot.conversion_rate, lot.floor_cpm, False, 1.0)
        price_cpm = lot.fixed_price_cpm
        return bid._replace(price_cpm=price_cpm, expected_cost_cpm=price_cpm) if bid.price_cpm else bid

    def rank(self, lots: list[L], now_s: float) -> list[tuple[float, int, Bid, L]]:
        """Quote the lots that compete for one impression, and put the highest price first."""
        if len(lots) == 1:
            return [(0.0, 0, self.quote(lots[0], now_s), lots[0])]
        ranked = []
        tick = now_s // _UNSENT_QUOTE_STANDS_S
        for place, lot in enumerate(lots):
            terms, bid = lot.campaign.unsent_quote
            if (
                terms != (tick, lot.source, lot.conversion_rate, lot.first_price, lot.fixed_price_cpm)
                or bid.price_cpm < lot.floor_cpm
            ):
                bid = self.quote(lot, now_s)
            ranked.append((bid.price_cpm, place, bid, lot))
        ranked.sort(reverse=True)
        return ranked

    def outbid(self, lot: Lot, bid: Bid, now_s: float, is_test: bool) -> None:
        """Another of our campaigns bid more. The quote spent nothing, so it stands for the next auction."""
        live, weight = lot.campaign, 1
        if bid is live.unsent_quote[1]:
            # It meets auctions within milliseconds of each other, so a sample is plenty to learn from.
            weight = _STANDING_SAMPLE if self._draw() * _STANDING_SAMPLE < 1 else 0
        elif bid.price_cpm > lot.floor_cpm:
            terms = (now_s // _UNSENT_QUOTE_STANDS_S, lot.source, lot.conversion_rate, lot.first_price, None)
            live.unsent_quote = terms, bid
        self.decline(lot, _OUTBID, now_s, is_test, bid.price_cpm, weight)

    async def place(
        self,
        lot: Lot,
        bid: Bid,
        price: float,
        channel: Channel,
        now_s: float,
        window_s: float,
        deadline_s: float,
        is_test: bool,
    ) -> Signed | Reason:
        """Hold the most that the bid can cost, and sign it. `price` is in the reply's currency."""
        live = lot.campaign
        live.unsent_quote = NO_UNSENT_QUOTE
        most_nanos = hold_nanos(price, lot.multiplier, lot.rate)
        day = live.schedule.day(now_s)[0]
        flags, grant, cell, bid_id = channel.flags, 0, 0, next(self._bid_ids)
        if is_test:
            flags |= TEST
        else:
            expected_nanos = int(bid.expected_cost_cpm * lot.multiplier * NANOS_PER_CPM)
            account = live.account
            grant = account.hold(most_nanos, expected_nanos, window_s, day) or await account.hold_soon(
                most_nanos, expected_nanos, window_s, day, deadline_s - monotonic()
            )
            if not grant:
                return account.refusal
            price_cpm = price * lot.rate
            cell = self._tally(lot, now_s, price_cpm, window_s)
            if self._log.sample and self._draw() < self._log.sample:
                flags |= LOGGED
                self._record(lot, now_s, bid_id, price_cpm)
        live.counts[BID_COLUMN[bid.policy]] += 1
        live.bid_cpm_sum[0] += price * lot.rate
        numbers = pack_numbers(
            bid_id, grant, most_nanos, lot.rate, lot.multiplier, now_s, window_s, day, cell, flags
        )
        return str(bid_id), self._sign(numbers + live.names[lot.source] + channel.name)

    def decline(
        self, lot: Lot, reason: str, now_s: float, is_test: bool, lost_cpm: float = 0.0, weight: int = 1
    ) -> None:
        """Count an auction with no bid. `lost_cpm` is a price that another of our campaigns beat."""
        lot.campaign.counts[NO_BID_COLUMN[reason]] += 1
        if is_test or reason in _CLOSED:
            return
        if weight:
            self._tally(lot, now_s, lost_cpm, 0.0, weight)
        if self._log.sample and self._draw() < self._log.sample:
            self._record(lot, now_s, None, None)

    def no_bid(self, reason: str) -> Reply:
        self._no_bid_counts[NO_BID_COLUMN[reason]] += 1
        return NO_BID[reason]

    @staticmethod
    def _tally(lot: Lot, now_s: float, price_cpm: float, window_s: float, weight: int = 1) -> int:
        tally = lot.campaign.tally
        if tally is None:
            return 0
        if lot.fixed_price_cpm is not None:
            price_cpm = 0.0  # Its outcome says nothing of other bids.
        return tally.auction(
            now_s,
            lot.source,
            lot.conversion_rate,
            lot.floor_cpm,
            lot.first_price,
            price_cpm,
            window_s,
            lot.multiplier,
            weight,
        )

    def _record(self, lot: Lot, now_s: float, bid_id: int | None, price_cpm: float | None) -> None:
        campaign = lot.campaign.definition
        source = campaign.sources[lot.source]
        floor_cpm = max(lot.floor_cpm, source.floor)
        self._log.auction(
            now_s, campaign.id, source.id, lot.first_price, floor_cpm, lot.conversion_rate, bid_id, price_cpm
        )
