"""Why there was no bid, or why one lost: closed sets, which label the metrics."""

from enum import StrEnum, auto


class Reason(StrEnum):
    """Why there was no bid. It is sent in `x-no-bid-reason`."""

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


class LossReason(StrEnum):
    """Why a bid that was sent did not win."""

    UNKNOWN = auto()
    """No code was given, or one of the exchange's own."""
    OUTBID = auto()
    UNDER_FLOOR = auto()
    LOST_TO_DEAL = auto()
    EXCHANGE_ERROR = auto()
    """The exchange failed, or the impression was gone."""
    BID_REJECTED = auto()
    """The response was invalid, or its seat or deal was not admitted."""
    CREATIVE_PENDING = auto()
    CREATIVE_REJECTED = auto()

    @property
    def is_about_price(self) -> bool:
        """Whether a higher bid could have won. Only such a loss says anything of the market's prices."""
        return self in (LossReason.UNKNOWN, LossReason.OUTBID, LossReason.UNDER_FLOOR)

    @property
    def is_rejection(self) -> bool:
        """Whether the exchange refused something that the operator can fix."""
        return self in (LossReason.BID_REJECTED, LossReason.CREATIVE_PENDING, LossReason.CREATIVE_REJECTED)
