"""Which count stands where in the rows of counters. Every label comes from a set fixed here."""

from bisect import bisect_left
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from evenbid_service.reasons import Reason
from evenbid_service.telemetry.adjustments import AdjustmentRows
from evenbid_service.telemetry.counters import CounterRows, totals
from evenbid_service.telemetry.losses import LossCounts
from evenbid_service.telemetry.rivals import RivalCounts

WIDTH = len(Reason) + 16
POLICIES = ("table", "fluid", "feedback", "objective")

# A campaign's row. Its auctions are the sum of its bids and its no-bids.
BID_COLUMN = {policy: column for column, policy in enumerate(POLICIES)}
NO_BID_COLUMN: dict[str, int] = {reason: column for column, reason in enumerate(Reason, len(POLICIES))}
BID_CPM_SUM_COLUMN = WIDTH - 1
"""Holds a float, since a sum of prices could overflow a count."""

# A route's row: latency buckets, then total latency, then statuses.
BID_ROUTES = ("bid", "openrtb")
ROUTES = (*BID_ROUTES, "notice")
BUCKETS_S = (5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0)
LATENCY_NS_COLUMN = len(BUCKETS_S) + 1
STATUSES = (200, 204, 302, 400, 401, 403, 404, 405, 408, 413, 500, 503)
STATUS_COLUMN = {status: column for column, status in enumerate(STATUSES, LATENCY_NS_COLUMN + 1)}
_BUCKETS_NS = [round(bound_s * 1e9) for bound_s in BUCKETS_S]

# The row of one kind of notice.
NOTICE_OUTCOMES = (
    *("charged", "repeat", "repriced", "released", "noted", "converted", "expired", "spooled"),
    *("audit", "test", "forged", "bad_price", "unsettled", "clicked"),
)
OUTCOME_COLUMN = {outcome: column for column, outcome in enumerate(NOTICE_OUTCOMES)}

NO_BIDS_ROW = "no_bids"


class Counters:
    """One worker's rows."""

    def __init__(self, run_dir: Path, worker: int) -> None:
        self.campaign = CounterRows(run_dir / "campaigns", worker, WIDTH).row
        self.service = CounterRows(run_dir / "service", worker, WIDTH).row
        self.no_bids = self.service(NO_BIDS_ROW)
        self.adjustments = AdjustmentRows(run_dir, worker)
        self.rivals = RivalCounts(run_dir, worker)
        self.losses = LossCounts(run_dir, worker)


def bid_cpm_sum(campaign_row: memoryview) -> "memoryview[float]":
    """The one float in a campaign's row."""
    return campaign_row[BID_CPM_SUM_COLUMN:].cast("B").cast("d")


Totals = dict[str, NDArray[np.float64]]


def campaign_totals(run_dir: Path) -> Totals:
    return totals(run_dir / "campaigns", WIDTH, [BID_CPM_SUM_COLUMN])


def service_totals(run_dir: Path) -> Totals:
    return totals(run_dir / "service", WIDTH)


def count_reply(route_row: memoryview, status: int, latency_ns: int) -> None:
    route_row[bisect_left(_BUCKETS_NS, latency_ns)] += 1
    route_row[LATENCY_NS_COLUMN] += latency_ns
    route_row[STATUS_COLUMN[status]] += 1
