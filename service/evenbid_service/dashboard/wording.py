"""What the dashboard says of each reason and concern. Backticks mark what the user types."""

from typing import NamedTuple

from evenbid_service.reasons import LossReason, Reason


class Explanation(NamedTuple):
    """A few words for a table, and what to do about it."""

    title: str
    advice: str


_EXPLAIN = "`evenbid explain` names the rule that stops a request."

REASONS: dict[str, Explanation] = {
    Reason.UNKNOWN_CAMPAIGN: Explanation("Unknown campaign", "Check the campaign id that the caller sends."),
    Reason.UNKNOWN_SOURCE: Explanation("Unknown source", "Check the source id that the caller sends."),
    Reason.INVALID_IMPRESSION: Explanation(
        "Unreadable ad slot", f"The exchange sends faulty slots. {_EXPLAIN}"
    ),
    Reason.NO_CURRENCY_RATE: Explanation(
        "Unknown currency", "The auction is held in another currency. Add it to `currency_rates`."
    ),
    Reason.TOO_LATE: Explanation(
        "No time to answer", "The exchange's deadline had passed. Check its `round_trip`, or add workers."
    ),
    Reason.OVERLOADED: Explanation("Service overloaded", "Requests come too fast to answer. Add workers."),
    Reason.NO_MATCH: Explanation("Outside the targeting", f"Widen the source's `match` rules. {_EXPLAIN}"),
    Reason.CRAWLER: Explanation(
        "A crawler, not a person",
        "The user agent is that of a known robot. To bid on it all the same, see `service.allow_crawlers`.",
    ),
    Reason.NO_CONSENT: Explanation(
        "No consent to use segments",
        f"The user's segments may not be read. Under GDPR that needs `service.tcf_vendor_id`. {_EXPLAIN}",
    ),
    Reason.NO_USER_ID: Explanation(
        "No user id for the cap",
        "The request has no id, or no consent to use it, which under GDPR needs `service.tcf_vendor_id`. "
        'To bid on these with no cap, set `without_user_id = "bid"`.',
    ),
    Reason.FREQUENCY_CAP: Explanation(
        "User has seen it enough",
        "If it falls behind, loosen `frequency_cap`, or widen the targeting to reach more people.",
    ),
    Reason.FREQUENCY_UNKNOWN: Explanation(
        "Frequency counts unavailable",
        "The counts of recent wins are still loading, are cut off from the ledger, or have filled "
        "`service.frequency_memory_mb`. The service's log says which.",
    ),
    Reason.NO_CREATIVE: Explanation(
        "No creative fits", f"Add a creative in the format and size that these slots take. {_EXPLAIN}"
    ),
    Reason.BLOCKED: Explanation(
        "Blocked by the seller",
        f"The seller bars this advertiser, category, seat or kind of creative. {_EXPLAIN}",
    ),
    Reason.CREATIVE_EXCLUDED: Explanation(
        "Creative excluded by the exchange",
        "The exchange says that it would filter this creative. Look up its review in the exchange's console.",
    ),
    Reason.NO_DSA: Explanation(
        "No DSA data", f"These sellers must say who paid for an ad. Give the creative a `dsa`. {_EXPLAIN}"
    ),
    Reason.NO_BILLING_ID: Explanation(
        "No billing id",
        "The request admits none of the exchange's `billing_ids`. Add the one that should pay.",
    ),
    Reason.EXCHANGE_RULE: Explanation(
        "Exchange would refuse it",
        "The creative or the seat lacks something that the exchange demands, which `evenbid check` names. Or "
        "the exchange has been rejecting the creative, which is then tried only every 30 seconds.",
    ),
    Reason.POD_DUPLICATE: Explanation(
        "Already in the ad break",
        "The seller shows an ad, advertiser or category once in a break. More creatives may fill more slots.",
    ),
    Reason.RESPONSE_FULL: Explanation(
        "No room in the response",
        "The exchange limits a response's bids, seats or bytes. `evenbid check` names markup too long.",
    ),
    Reason.NO_DEAL: Explanation(
        "Not in the deal", f"These auctions need a deal. List its id under `match.deals`. {_EXPLAIN}"
    ),
    Reason.PAUSED: Explanation("Paused", "It does not bid until it is resumed, and its end date stays."),
    Reason.ARCHIVED: Explanation("Archived", "Its books are kept. Resume it to bid again."),
    Reason.NOT_STARTED: Explanation("Not started", "It begins to bid by itself at its `start`."),
    Reason.ENDED: Explanation("Ended", "To go on, give it a later `end`."),
    Reason.OUTSIDE_HOURS: Explanation(
        "Outside its hours", "It bids again by itself when its `hours` next open."
    ),
    Reason.BELOW_FLOOR: Explanation(
        "Floor too high",
        "The seller's lowest price is above `max_bid`, or above what the budget can pay all flight long. "
        "If it falls behind, raise `max_bid` or add a cheaper source.",
    ),
    Reason.NO_VALUE: Explanation(
        "Worth nothing to it", "Give the source an `impression_value`, or a `conversion_value` and a rate."
    ),
    Reason.COST_CAP: Explanation(
        "Over the cost cap", "A win at these prices would break `max_cpm` or `max_cpa`. Raise it to buy more."
    ),
    Reason.GOAL_REACHED: Explanation(
        "Goal reached", "It has what it set out to buy. Raise the `goal` to go on."
    ),
    Reason.OUTBID_INTERNALLY: Explanation(
        "Lost to another campaign",
        "One of your bids is sent for each slot, from the campaign that gains most by it. If this one falls "
        "behind, raise its `max_bid` or separate their targeting.",
    ),
    Reason.BUDGET_SPENT: Explanation("Budget spent", "What is left buys nothing more. Top up to go on."),
    Reason.BUDGET_HELD: Explanation(
        "Money held for open bids",
        "The rest of the budget is set aside until earlier bids are known to have lost. Set `full_hold`, "
        "shorten `notice_window`, have the exchange send loss notices, or allow some `max_overspend`.",
    ),
    Reason.DAILY_CAP: Explanation(
        "Daily cap reached", "It bids again tomorrow. Raise `daily_cap` to go on today."
    ),
    Reason.GRANT_PENDING: Explanation(
        "Waiting for the ledger", "The ledger was slow to release money. Check its disk and its network."
    ),
    Reason.LEDGER_UNAVAILABLE: Explanation(
        "Ledger unavailable", "No money can be set aside, so no bid is safe. `/readyz` says what is wrong."
    ),
}

NO_REQUESTS = Explanation(
    "No bid requests arrive",
    "No exchange calls the service, or every call is refused. Check the address and key that it was given.",
)
NO_MATCHES = Explanation(
    "No request matches it",
    f"Requests reach the service, but none is for this campaign. Widen its `match` rules. {_EXPLAIN}",
)
NO_WINS = Explanation(
    "Bids, but no wins",
    "Either every bid loses, or win notices do not arrive and real spend goes uncounted. Compare with the "
    "exchange's report, and check that it can reach `service.public_url`. If they do lose, raise `max_bid`.",
)
OVERSPENT = Explanation(
    "Spent more than its limit",
    "Wins were billed after their money had been released or for more impressions than were offered, or the "
    "budget was lowered. If there are late wins, lengthen `notice_window`.",
)
OVER_DAILY_CAP = Explanation(
    "Spent more than its daily cap",
    "Today's wins were billed after their money had been released or for more impressions than were offered, "
    "or the cap was lowered. If there are late wins, lengthen `notice_window`.",
)
DISPUTED = Explanation(
    "Billed more than was booked",
    "Notices asked for more than the bid, or for far more impressions than were offered. The excess is not "
    "counted as spent. Check the exchange's `price_unit`, and reconcile the books with its invoice.",
)
LATE_WINS = Explanation(
    "Wins arrive late",
    "Notices come after their money has been released, so the budget can be passed. Pacing allows for them, "
    "but only on average. Lengthen `notice_window`, and set `full_hold` if that holds too much.",
)
ESTIMATED = Explanation(
    "Bills charged as estimates",
    "Some notices came with no price, or one that can't be read, so their wins are charged at the bid and "
    "spend may be overstated. Check the exchange's price macro and price keys, and the log.",
)
AHEAD = Explanation(
    "Spending too fast",
    "Traffic is heavier or cheaper than planned for. Bids fall by themselves as the budget does; "
    "a `daily_cap` or a `traffic` profile spreads it further.",
)
AT_MAX_BID = Explanation(
    "Behind: bidding its maximum", "Raise `max_bid`, add a source, or extend the flight."
)
BEHIND = Explanation(
    "Behind plan",
    "It wins less than it planned to. Bids rise by themselves as time runs out; if that is not enough, "
    "widen the targeting, add a source, or extend the flight.",
)
_REJECTIONS: dict[str, Explanation] = {
    LossReason.CREATIVE_REJECTED: Explanation(
        "Creative rejected",
        "Look up its review in the exchange's console. Give a corrected creative a new id.",
    ),
    LossReason.CREATIVE_PENDING: Explanation(
        "Creative awaits review", "It can win once the exchange has approved it."
    ),
    LossReason.BID_REJECTED: Explanation(
        "Bids rejected", "Check the seat, the deal and the billing id with the exchange."
    ),
}


def renamed(earlier_id: str, spent: float) -> Explanation:
    return Explanation(
        "Renamed, so its spend began again",
        f"As `{earlier_id}` it had spent {spent:,.10g}, which does not count against this budget. "
        "Lower the budget by that much, or put the old id back. Any new budget ends this warning.",
    )


def rejected(exchange_id: str, creative_id: str, reason: str, bids: float) -> Explanation:
    title, advice = _REJECTIONS[reason]
    refusal = f"Exchange `{exchange_id}` has lately refused {bids:,.0f} of the bids with `{creative_id}`."
    return Explanation(f"{title}: {creative_id}", f"{refusal} A higher price would not help. {advice}")
