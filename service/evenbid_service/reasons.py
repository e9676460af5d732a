"""Why there was no bid: a closed set, sent in `x-no-bid-reason` and counted in the metrics."""

from enum import StrEnum, auto


class Reason(StrEnum):
    # The request
    UNKNOWN_CAMPAIGN = auto()
    UNKNOWN_SOURCE = auto()
    INVALID_IMPRESSION = auto()
    TOO_LATE = auto()
    OVERLOADED = auto()
    # Matching
    NO_MATCH = auto()
    CRAWLER = auto()
    NO_CONSENT = auto()
    NO_CREATIVE = auto()
    BLOCKED = auto()
    CREATIVE_EXCLUDED = auto()
    NO_DSA = auto()
    NO_BILLING_ID = auto()
    EXCHANGE_RULE = auto()
    NO_DEAL = auto()
    NO_CURRENCY_RATE = auto()
    # The campaign's state
    PAUSED = auto()
    ARCHIVED = auto()
    NOT_STARTED = auto()
    ENDED = auto()
    OUTSIDE_HOURS = auto()
    # The user
    NO_USER_ID = auto()
    FREQUENCY_CAP = auto()
    FREQUENCY_UNKNOWN = auto()
    # The policy
    BELOW_FLOOR = auto()
    NO_VALUE = auto()
    COST_CAP = auto()
    GOAL_REACHED = auto()
    OUTBID_INTERNALLY = auto()
    # The response
    POD_DUPLICATE = auto()
    RESPONSE_FULL = auto()
    # The ledger
    BUDGET_SPENT = auto()
    BUDGET_HELD = auto()
    DAILY_CAP = auto()
    GRANT_PENDING = auto()
    LEDGER_UNAVAILABLE = auto()
