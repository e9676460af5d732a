"""Runs policies through one flight of drawn auctions, with books that may lag."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evenbid_solver.evaluation.simulation.auctions import AuctionGenerator
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import Position


class Flown(NamedTuple):
    end: Position
    value: float
    off_the_line: float
    """The furthest that spend was from the even line, as a share of the budget."""


def fly(campaign, policy_for, seed=0, lag=1):
    """`policy_for(number, share of the flight gone)` bids, from a position renewed every `lag` auctions."""
    schedule = Schedule(campaign, *campaign.flight(0.0))
    auctions = AuctionGenerator(campaign).whole_flight(schedule, np.random.default_rng(seed))
    books = Position(schedule.flight_s, campaign.budget, schedule.flight_s, campaign.budget)
    value = off_the_line = 0.0
    for number, auction in enumerate(auctions):
        if number % lag == 0:
            seen = replace(books) if lag > 1 else books
        seen.time_left_s = auction.time_left_s
        gone = 1 - auction.time_left_s / schedule.flight_s
        if policy := policy_for(number, gone):
            bid = policy.bid(seen, auction.source, auction.conversion_rate, auction.floor_cpm)
            if lag > 1:
                seen.budget_left -= bid.expected_cost_cpm / 1000
            paid_cpm = auction.clear(bid.price_cpm)
            if paid_cpm is not None and paid_cpm / 1000 <= books.budget_left + 1e-12:
                books.spent += paid_cpm / 1000
                books.budget_left = campaign.budget - books.spent
                books.impressions += 1
                books.conversions += auction.converts
                value += auction.value
        off_the_line = max(off_the_line, abs(books.spent / campaign.budget - gone))
    return Flown(books, value, off_the_line)


def fly_with(campaign, policy, seed=0):
    return fly(campaign, lambda *_: policy, seed)
