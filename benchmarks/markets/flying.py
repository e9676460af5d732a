"""The exchange: it clears each auction, and delivers each notice when it is due."""

import heapq
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.markets.bidders import ServedBidder, configuration
from evenbid_service.testing import Sandbox


class Bought(NamedTuple):
    """By campaign. `values` counts only what was won within the budget."""

    values: np.ndarray
    spent_cpm: np.ndarray
    all_value: float
    paid_cpm: np.ndarray
    """By auction."""


def fly(flight, bidder):
    situation, due = flight.situation, []
    (values, spent_cpm), all_value = np.zeros((2, len(situation.buyers))), 0.0
    payments_cpm = np.zeros(len(flight.time_s))
    for row, (time_s, price_cpm) in enumerate(
        zip(flight.time_s.tolist(), flight.price_cpm.tolist(), strict=True)
    ):
        while due and due[0][0] <= time_s:
            bidder.notice(*heapq.heappop(due))
        if (answer := bidder.bid(row)) is None:
            continue
        buyer, bid_cpm, bid = answer
        paid_cpm, notices = 0.0, {"loss": time_s + 0.5} if situation.tells_minimum else {}
        if bid_cpm >= price_cpm:
            payments_cpm[row] = paid_cpm = bid_cpm if situation.first_price else price_cpm
            spent_cpm[buyer] += paid_cpm
            all_value += flight.values[buyer, row]
            values[buyer] += flight.values[buyer, row] * (
                spent_cpm[buyer] <= flight.budgets_cpm[buyer] + 1e-6
            )
            notices = {"bill": flight.bill_s[row]}
            if situation.announces_wins:
                notices["win"] = time_s + 0.5
            if flight.converts[row] and situation.conversion_delay_s is not None:
                notices["conversion"] = flight.conversion_s[row]
        for kind, due_s in notices.items():
            heapq.heappush(due, (float(due_s), kind, row, buyer, bid, paid_cpm))
    return Bought(values, spent_cpm, all_value, payments_cpm)


def serve(flight, seed=0, workers=1, tables=False):
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.path.isdir("/dev/shm") else None) as folder:
        (path := Path(folder, "evenbid.toml")).write_text(configuration(flight, tables))
        with Sandbox(path, folder, seed=seed, workers=workers, solve_tables=tables) as sandbox:
            return fly(flight, ServedBidder(flight, sandbox))
