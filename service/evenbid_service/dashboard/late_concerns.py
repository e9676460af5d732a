"""What holds, missing bills, and conversions that come late or never, cost a campaign."""

from collections.abc import Iterator
from math import inf, sqrt

from evenbid_service.dashboard.activity import Activity
from evenbid_service.dashboard.counts import NO_BIDS_FOR
from evenbid_service.dashboard.wording import Explanation
from evenbid_service.ledger import Balance
from evenbid_service.reasons import Reason
from evenbid_solver.estimation.conversions.outlook import ConversionOutlook
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM, to_amount
from evenbid_solver.wording import duration, number, share

_REFUSED_SHARE = 0.02
"""Higher bids make up for part of the refusals, so this many cost about 1% of the delivery."""
_HELD_SHARE = 0.04
"""So do holds of this share of the budget, once it has run down to them."""
_GRANTED_AHEAD_S = 5.0
"""What is held includes workers' grants for about this much bidding, which no bid has tied up yet."""
_FEWEST_BIDS = 20
_UNBILLED_SHARE = 0.01
_LATE_CONVERSIONS_SHARE = 0.05
_MISSING_CONVERSIONS = 10
_OVER_CAP_SHARE = 0.1
_FAR_OFF = 2.0
_SOURCES_NAMED = 3


def costly_holds(campaign: Campaign, balance: Balance, activity: Activity) -> Explanation | None:
    """Whether holds have refused many bids, or are large enough to do so as the flight ends."""
    latest, earlier = activity.latest, activity.pace_from or activity.recent_from
    refused, bids = (latest.get(n, 0) - earlier.get(n, 0) for n in (NO_BIDS_FOR + Reason.BUDGET_HELD, "bids"))
    held = to_amount(balance.held_nanos - balance.awaiting_bill_nanos - balance.rise_nanos)
    bid_sum = (latest.get("bid_cpm_sum", 0) - earlier.get("bid_cpm_sum", 0)) / IMPRESSIONS_PER_CPM
    tied = held - _GRANTED_AHEAD_S * bid_sum / max(latest["time_s"] - earlier["time_s"], 1.0)
    held_share = max(tied / campaign.budget - campaign.max_overspend / 2, tied / (campaign.daily_cap or inf))
    budget_left = campaign.budget - to_amount(balance.spent_nanos + balance.awaiting_bill_nanos)
    if budget_left < _REFUSED_SHARE * campaign.budget or not (
        held or balance.reserved_nanos or balance.rise_nanos
    ):
        return None
    if refused >= max(_REFUSED_SHARE * (refused + bids), _FEWEST_BIDS):
        what = f"{share(refused / (refused + bids))} of its bids were not made, as open bids held the money."
        if to_amount(balance.rise_nanos) > held:
            return Explanation(
                "Holds cost delivery",
                f"{what} Won bids are held in full until their bills, as a bill was above its win's price "
                "or too few have come yet. Shorten `billing_window` if bills never take so long.",
            )
    elif held_share > _HELD_SHARE and latest["bids"] - latest["wins"] >= _FEWEST_BIDS / _HELD_SHARE:
        whole = "daily cap" if campaign.daily_cap else "budget"
        what = f"Open bids hold {share(min(held_share, 1))} of the {whole}, and will stop others at its end."
    else:
        return None
    cure = "Shorten `full_hold`" if campaign.full_hold_s else 'Set `full_hold`, as in `full_hold = "10s"`'
    return Explanation(
        "Holds cost delivery",
        f"{what} {cure}, at a small risk of passing the budget; or shorten `notice_window`, or have the "
        "exchange send final loss notices. A seller's `imp.exp` or `imp.dt` can lengthen the window too.",
    )


def unbilled_wins(campaign: Campaign, balance: Balance) -> Iterator[tuple[bool, Explanation]]:
    """Some wins are never shown, and so never billed. If most are not, the bills may be getting lost."""
    decided_nanos = balance.announced_nanos - balance.awaiting_bill_nanos
    unbilled_nanos = decided_nanos - balance.announced_billed_nanos
    if 2 * unbilled_nanos > decided_nanos and to_amount(unbilled_nanos) > _UNBILLED_SHARE * campaign.budget:
        advice = (
            f"{share(unbilled_nanos / decided_nanos)} of what it won had no bill within `billing_window`, "
            "and is not counted as spent. Compare with the exchange's report, and check that its billing "
            "notices arrive. If they are only slow, lengthen `billing_window`."
        )
        yield True, Explanation("Wins are not billed", advice)


def conversion_concerns(
    campaign: Campaign, balance: Balance, outlook: ConversionOutlook
) -> Iterator[tuple[bool, Explanation]]:
    """Each with whether it needs attention."""
    if late := balance.late_conversions:
        advice = (
            f"{late:,} came more than {duration(campaign.conversion_window_s)} after their bids, and count "
            "for neither its reports nor its cost cap. Lengthen `conversion_window` to count the next ones."
        )
        is_common = late > _LATE_CONVERSIONS_SHARE * (late + balance.conversions)
        yield is_common, Explanation("Conversions come too late", advice)
    elif outlook.stated >= _MISSING_CONVERSIONS and not balance.conversions:
        cap = " `max_cpa` counts on them for now, and will stop the bids if none comes." * bool(
            campaign.max_cpa
        )
        advice = (
            f"Its wins should bring about {outlook.stated:,.0f}. They may be slow, or nothing may call the "
            f"conversion URL. Its stated rates are left as they are.{cap}"
        )
        yield bool(cap), Explanation("No conversion has been reported", advice)
    if campaign.max_cpa and balance.conversions:
        due, count = to_amount(balance.spent_nanos) / campaign.max_cpa, balance.conversions + outlook.to_come
        if due >= _MISSING_CONVERSIONS and due - count > max(_OVER_CAP_SHARE * count, sqrt(due)):
            advice = (
                f"A conversion has cost {number(due / count, 2)} times `max_cpa`, counting those still "
                "expected. It bids less to make up for that, but may end over the cap. Check the stated "
                "conversion rates, and that every conversion is reported."
            )
            yield True, Explanation("Conversions cost more than the cap", advice)
    rated = {source.id for source in campaign.sources if source.mean_conversion_rate}
    far_off = [
        f"`{id_}` converts at {number(factor, 2)} times its stated rate"
        for id_, factor in outlook.factors.items()
        if id_ in rated and not 1 / _FAR_OFF < factor < _FAR_OFF
    ]
    if far_off:
        advice = f"{'; '.join(far_off[:_SOURCES_NAMED])}. Bids allow for that, but `evenbid plan` does not."
        yield False, Explanation("Conversion rates corrected", advice)
