"""Which of our campaigns takes an auction that several want.

Give campaign k a willingness to pay w. Its best bid b wins with chance F(b) and costs C(b) on average, both
against the outside price alone. The auction goes to the largest expected surplus F(b)·w − C(b). If every w is
such that its budget is just spent, no campaign can get more without another getting less: the w are the dual
prices of the joint problem.

A campaign's policy gives the w that would spend its budget if it were alone. Its `lift` multiplies that. The
lift rises with each auction that it loses to another, and falls with each that it is given, until the bids
that it sends are expected to cost what it planned. Expected costs have no noise and wait for no notice, so
this settles within hundreds of auctions. Campaigns that are nearly tied come to take turns.

`max_bid` and cost caps limit b and not w, so a campaign with a low limit still gets its turns.
"""

from collections.abc import Sequence
from math import exp, log, sqrt
from typing import NamedTuple

from evenbid_solver.policy.base import Bid, Policy
from evenbid_solver.policy.pacer import Pacer

_FIRST_RISE, _LEAST_RISE = 0.04, 0.0005
"""By what share a lost auction raises the lift: much at first, and less as it settles."""
_FIRST_FALL, _LEAST_FALL = 0.2, 0.02
"""The same for a bid sent. It is the limit for a campaign that needs few of its auctions."""
_SETTLING_AUCTIONS, _SETTLING_BIDS = 30, 5
_DEADBAND = 0.5
"""The lift waits until it is due to rise by this much, so that a few lost auctions change no bid."""
_MEMORY = 200
_HELD_BACK_SHARE = 0.9
_CEILING_MAX_BIDS = 4.0
"""A surplus counts up to this many times the highest `max_bid`. Where there is too little for all, the lifts
stop there, and those that still want more take turns."""
_LONGEST_STEP = 3.0
_CHANCE_WITHOUT_A_LAW, _COST_WITHOUT_A_LAW = 0.5, 0.3


class Offer(NamedTuple):
    """What a campaign would do with one auction. Amounts are CPM, and means over winning and losing."""

    bid: Bid
    win_chance: float
    worth_cpm: float
    """F(b)·w, before the lift."""
    cost_cpm: float
    planned_cpm: float
    """What it would have spent on this auction alone."""
    is_held_back: bool
    """Whether `max_bid` or a cost cap keeps the bid from rising with the lift."""


class Contender:
    """One campaign's standing among the others, in one worker."""

    __slots__ = (
        "_auctions",
        "_bids",
        "_cost_cpm",
        "_credit",
        "_held_back_cpm",
        "_pacer",
        "_planned_cpm",
        "lift",
        "max_bid",
    )

    def __init__(self, pacer: Pacer) -> None:
        self.lift, self.max_bid, self._pacer = 1.0, pacer.max_bid, pacer
        self._credit = self._planned_cpm = self._cost_cpm = self._held_back_cpm = 0.0
        self._auctions = self._bids = 0

    def offer(
        self, policy: Policy, source: int, conversion_rate: float | None, floor_cpm: float, first_price: bool
    ) -> Offer:
        """Call `Pacer.update` first."""
        pacer, terms = self._pacer, (source, conversion_rate, floor_cpm, first_price)
        bid = alone = pacer.bid(policy, *terms)
        if self.lift > 1:
            bid = pacer.scaled(policy, alone, self.lift, *terms)
        is_held_back = alone.willingness_cpm >= (bid.willingness_cpm if self.lift > 1 else self.max_bid)
        if win_curve := policy.pricers[source].win_curve_at(conversion_rate, floor_cpm):
            chance = win_curve.chance(bid.price_cpm) if bid.price_cpm else 0.0
            cost_cpm, planned_cpm = bid.expected_cost_cpm, alone.expected_cost_cpm
        else:
            # Feedback raises its own bid when it loses auctions. It needs a lift only once it cannot.
            chance, cost_cpm = _CHANCE_WITHOUT_A_LAW, _COST_WITHOUT_A_LAW * bid.price_cpm
            planned_cpm = cost_cpm if is_held_back else 0.0
        return Offer(bid, chance, chance * alone.willingness_cpm, cost_cpm, planned_cpm, is_held_back)

    def surplus_cpm(self, offer: Offer) -> float:
        return offer.worth_cpm * self.lift - offer.cost_cpm

    def record(self, offer: Offer, is_sent: bool, contenders: int, auctions: int = 1) -> None:
        """Count an auction that this campaign was given, or `auctions` that went to another."""
        if not (offer.planned_cpm or self._credit or self._auctions):
            return
        self._auctions += auctions
        weight = min(auctions / min(self._auctions, _MEMORY), 1.0)
        claim_cpm = offer.planned_cpm
        self._planned_cpm += weight * (claim_cpm - self._planned_cpm)
        self._held_back_cpm += weight * (claim_cpm * offer.is_held_back - self._held_back_cpm)
        if self._held_back_cpm > _HELD_BACK_SHARE * self._planned_cpm:
            # It would take every auction and still fall short. That is no reason to leave the others none.
            claim_cpm /= max(contenders, 2)  # Where it is alone, its lift then fades.
        if is_sent:
            self._bids += 1
            self._cost_cpm += (offer.cost_cpm - self._cost_cpm) / min(self._bids, _MEMORY // 10)
        rise = max(_FIRST_RISE / sqrt(1 + self._auctions / _SETTLING_AUCTIONS), _LEAST_RISE)
        fall = max(_FIRST_FALL / sqrt(1 + self._bids / _SETTLING_BIDS), _LEAST_FALL)
        if scale_cpm := max(self._planned_cpm / rise, self._cost_cpm / fall):
            step = (auctions * claim_cpm - is_sent * offer.cost_cpm) / scale_cpm
            self._credit = max(self._credit + min(max(step, -_LONGEST_STEP), _LONGEST_STEP), 0.0)
            self.lift = exp(self._credit - _DEADBAND) if self._credit > _DEADBAND else 1.0

    def stop_at(self, offer: Offer, ceiling_cpm: float) -> None:
        """Lower the lift, if need be, until the offer's surplus is the ceiling."""
        if self.lift > 1 and self.surplus_cpm(offer) > ceiling_cpm:
            self.resume(max((ceiling_cpm + offer.cost_cpm) / offer.worth_cpm, 1.0))

    def resume(self, lift: float) -> None:
        """Go on from this lift."""
        self.lift, self._credit = lift, log(lift) + _DEADBAND if lift > 1 else 0.0


def settle(
    entries: Sequence[tuple[Contender, Offer, bool, int]], contenders: int, is_whole: bool = True
) -> None:
    """Record an auction: each offer, whether it was sent, and how many auctions it stands for.

    `is_whole` says that no contender's offer is left out.
    """
    for contender, offer, is_sent, auctions in entries:
        if is_sent and is_whole and contenders > 1:
            contender.stop_at(offer, _CEILING_MAX_BIDS * max(entry[0].max_bid for entry in entries))
        contender.record(offer, is_sent, contenders, auctions)


def award(offers: Sequence[tuple[Contender, Offer]]) -> int | None:
    """Which offer takes the auction, if any has a price. It is recorded for all of them."""
    priced = [index for index, (_, offer) in enumerate(offers) if offer.bid.price_cpm]
    winner = max(priced, key=lambda index: offers[index][0].surplus_cpm(offers[index][1]), default=None)
    settle([(*offers[index], index == winner, 1) for index in priced], len(priced))
    return winner
