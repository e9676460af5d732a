"""Whether a campaign is on pace, where it is heading, and what about it needs attention."""

import math
from dataclasses import dataclass
from enum import IntEnum

from evenbid_service.campaigns.conversions import UNKNOWN
from evenbid_service.campaigns.status import state_of, target_spent
from evenbid_service.campaigns.stored import StoredCampaign
from evenbid_service.dashboard import wording
from evenbid_service.dashboard.activity import Activity
from evenbid_service.dashboard.counts import NO_BIDS_FOR, REJECTED
from evenbid_service.dashboard.late_concerns import conversion_concerns, costly_holds, unbilled_wins
from evenbid_service.dashboard.wording import REASONS, Explanation
from evenbid_service.ledger import Balance
from evenbid_service.reasons import Reason
from evenbid_solver.model.money import IMPRESSIONS_PER_CPM, to_amount, to_nanos
from evenbid_solver.model.schedule import Schedule

_OFF_PACE_SHARE = 0.1
_DEVIATIONS = 3.0
_FEWEST_UNANSWERED_BIDS = 200
_MISSED_WINS = 20
_LATE_SHARE = 0.01
_ESTIMATED_SHARE = 0.01
_DISPUTED_SHARE = 0.01
_REJECTED_SHARE = 0.05
_REJECTIONS_SHOWN = 3
_MAIN_REASON_SHARE = 0.5
_AS_INTENDED = frozenset({Reason.BUDGET_SPENT, Reason.DAILY_CAP, Reason.GOAL_REACHED})


class Urgency(IntEnum):
    NOTE = 0
    WARNING = 1
    STOPPED = 2


@dataclass(frozen=True, slots=True)
class Concern:
    """Something that the campaign's owner should know."""

    urgency: Urgency
    title: str
    advice: str


@dataclass(frozen=True, slots=True)
class CampaignHealth:
    """A campaign at a glance. Amounts are currency units, and instants epoch seconds."""

    id: str
    state: str
    start_s: float
    end_s: float
    budget: float
    spent: float
    target_spent: float
    wins: int
    projected_spent: float | None
    """By the end, at the recent pace. None while there is too little to go by."""
    runs_out_s: float | None
    """When the budget is gone at that pace, if that is well before the end."""
    concerns: list[Concern]
    """The most urgent first."""


@dataclass(frozen=True, slots=True)
class _Pace:
    """Spend a second of traffic time, and the range that chance leaves round it."""

    rate: float
    least: float
    most: float


def standing_of(
    stored: StoredCampaign, schedule: Schedule, balance: Balance, activity: Activity | None, now_s: float
) -> CampaignHealth:
    campaign = stored.definition
    state = str(state_of(stored, schedule, balance, now_s))
    spent, target = to_amount(balance.spent_nanos), target_spent(stored, schedule, now_s)
    budget_left, time_left_s = campaign.budget - spent, schedule.time_left_s(now_s)
    projected = None if state in ("active", "outside_hours", "not_started") else spent
    runs_out_s = None
    concerns = [] if state == "active" else [Concern(Urgency.NOTE, *REASONS[state])]
    if balance.spent_nanos and spent > campaign.budget * (1 + campaign.max_overspend) * (1 + 1e-12):
        concerns.append(Concern(Urgency.WARNING, *wording.OVERSPENT))
    elif campaign.daily_cap:
        today_nanos = balance.spent_by_recent_day.get(schedule.day(now_s)[0], 0)
        if today_nanos > to_nanos(campaign.daily_cap):
            concerns.append(Concern(Urgency.WARNING, *wording.OVER_DAILY_CAP))

    if (earlier := stored.renamed_from) and earlier.budget == campaign.budget and state != "archived":
        words = wording.renamed(earlier.id, to_amount(earlier.spent_nanos))
        concerns.append(Concern(Urgency.NOTE if state == "ended" else Urgency.WARNING, *words))
    if balance.estimated and state != "archived":
        is_common = balance.estimated > _ESTIMATED_SHARE * balance.wins and state != "ended"
        concerns.append(Concern(Urgency.WARNING if is_common else Urgency.NOTE, *wording.ESTIMATED))
    unbooked_nanos = balance.disputed_nanos - max(balance.adjusted_nanos, 0)
    if unbooked_nanos > _DISPUTED_SHARE * balance.spent_nanos and state != "archived":
        concerns.append(Concern(Urgency.NOTE if state == "ended" else Urgency.WARNING, *wording.DISPUTED))

    if state in ("active", "outside_hours"):
        # A first few wins may be cheap by luck, so one at max_bid is counted with them.
        win_cost = (spent + campaign.max_bid / IMPRESSIONS_PER_CPM) / (balance.wins + 1)
        slack, off_pace = _DEVIATIONS * win_cost, _OFF_PACE_SHARE * campaign.budget
        awaiting = to_amount(balance.awaiting_bill_nanos)
        is_behind = spent + awaiting + slack < target
        stoppage = None
        if activity and state == "active":
            stoppage = _stoppage(activity, campaign.notice_window_s, is_behind)
        if awaiting and stoppage and stoppage.title == wording.NO_WINS.title:
            stoppage = None  # It wins, and the bills are still to come.
        concerns += [stoppage] if stoppage else []
        is_paced = campaign.objective.kind == "value" and not (stoppage and stoppage.urgency)
        # The books alone show this, so it is flagged even when nothing is known of the recent pace.
        falls_short = target - spent - awaiting > max(slack + off_pace, _chance(target / win_cost, win_cost))
        if activity and (pace := _pace(activity, schedule, win_cost)):
            projected = spent + min(pace.rate * time_left_s, max(budget_left, 0.0))
            if spent - slack > target and pace.least * time_left_s > budget_left + off_pace:
                runs_out_s = _instant(schedule, time_left_s - budget_left / pace.rate, now_s)
                concerns += [Concern(Urgency.WARNING, *wording.AHEAD)] if is_paced and not stoppage else []
            rate = pace.rate if falls_short else pace.most if is_behind and not stoppage else math.inf
            falls_short = rate * time_left_s < budget_left - awaiting - off_pace
        if is_paced and falls_short:
            concerns.append(Concern(Urgency.WARNING, *_why_behind(activity, campaign.max_bid)))
        if activity:
            concerns[:0] = _rejections(activity)
        if activity and _has_late_wins(activity):
            concerns.append(Concern(Urgency.WARNING, *wording.LATE_WINS))
        if activity and not stoppage and (holds := costly_holds(campaign, balance, activity)):
            concerns.append(Concern(Urgency.WARNING, *holds))
    if state != "archived":
        outlook = activity.conversions if activity else UNKNOWN
        for matters, words in (
            *unbilled_wins(campaign, balance),
            *conversion_concerns(campaign, balance, outlook),
        ):
            urgency = Urgency.WARNING if matters and state != "ended" else Urgency.NOTE
            concerns.append(Concern(urgency, *words))

    concerns.sort(key=lambda concern: -concern.urgency)
    return CampaignHealth(
        *(campaign.id, state, schedule.start_s, schedule.end_s, campaign.budget, spent, target),
        *(balance.wins, projected, runs_out_s, concerns),
    )


def _pace(activity: Activity, schedule: Schedule, win_cost: float) -> _Pace | None:
    latest, earlier = activity.latest, activity.pace_from
    if earlier is None:
        return None
    traffic_s = schedule.time_left_s(earlier["time_s"]) - schedule.time_left_s(latest["time_s"])
    wins = max(latest["wins"] - earlier["wins"], 0)
    if traffic_s <= 0 or not (activity.has_looked or wins >= _MISSED_WINS):
        return None
    spent = max(latest["spent"] - earlier["spent"], 0.0)
    mean_cost = max(spent / max(wins, 1), win_cost)
    chance = _chance(wins, mean_cost)
    return _Pace(spent / traffic_s, (spent - chance) / traffic_s, (spent + chance) / traffic_s)


def _chance(wins: float, mean_cost: float) -> float:
    """How far luck moves the cost of so many wins. They are Poisson, and costs spread as much again."""
    return _DEVIATIONS * math.sqrt(2 * (wins + 1)) * mean_cost


def _instant(schedule: Schedule, time_left_s: float, from_s: float) -> float:
    """When this much traffic time is left."""
    to_s = schedule.end_s
    while to_s - from_s > (schedule.end_s - schedule.start_s) / 4096:
        middle_s = (from_s + to_s) / 2
        from_s, to_s = (
            (middle_s, to_s) if schedule.time_left_s(middle_s) > time_left_s else (from_s, middle_s)
        )
    return to_s


def _main_reason(activity: Activity) -> tuple[str, float] | None:
    """The commonest reason for no bid of late, and its count."""
    counts = {
        reason: activity.recently(name)
        for name in activity.latest
        if (reason := name.removeprefix(NO_BIDS_FOR)) != name and reason in REASONS
    }
    return max(counts.items(), key=lambda item: item[1]) if any(counts.values()) else None


def _stoppage(activity: Activity, window_s: float, is_behind: bool) -> Concern | None:
    """Why an active campaign buys nothing, if so."""
    if not activity.has_looked:
        return None
    if not activity.recently("auctions"):
        words = wording.NO_MATCHES if activity.recently("requests") else wording.NO_REQUESTS
        return Concern(Urgency.STOPPED, *words)
    if not activity.recently("bids") and (main := _main_reason(activity)):
        title, advice = REASONS[main[0]]
        if main[0] in _AS_INTENDED:
            return Concern(Urgency.NOTE, title, advice)
        # A small budget sits auctions out on purpose.
        is_waiting = main[0] == Reason.BELOW_FLOOR and not is_behind
        return Concern(
            Urgency.NOTE if is_waiting else Urgency.STOPPED, f"Not bidding: {title.lower()}", advice
        )
    latest, last_win = activity.latest, activity.last_win
    bids_a_win = last_win["bids"] / latest["wins"] if latest["wins"] else 0.0
    unanswered = latest["bids"] - last_win.get("bids", 0)
    is_overdue = latest["time_s"] - last_win["time_s"] > window_s
    if is_overdue and unanswered >= max(_FEWEST_UNANSWERED_BIDS, _MISSED_WINS * bids_a_win):
        return Concern(Urgency.STOPPED, *wording.NO_WINS)
    return None


def _why_behind(activity: Activity | None, max_bid: float) -> Explanation:
    if activity is None:
        return wording.BEHIND
    main = _main_reason(activity)
    if main and main[1] >= _MAIN_REASON_SHARE * activity.recently("auctions"):
        title, advice = REASONS[main[0]]
        return Explanation(f"Behind: {title.lower()}", advice)
    if activity.recently("bid_cpm_sum") > 0.95 * max_bid * activity.recently("bids"):
        return wording.AT_MAX_BID
    return wording.BEHIND


def _rejections(activity: Activity) -> list[Concern]:
    """The creatives that exchanges have lately refused the most. Any seller may refuse a few bids."""
    counts = [(activity.recently(name), name) for name in activity.latest if name.startswith(REJECTED)]
    concerns, bids = [], activity.recently("bids")
    for count, name in sorted(counts, reverse=True)[:_REJECTIONS_SHOWN]:
        if count > 0:
            held_back = activity.recently(NO_BIDS_FOR + Reason.EXCHANGE_RULE)
            urgency = Urgency.WARNING if count + held_back >= _REJECTED_SHARE * bids else Urgency.NOTE
            urgency = Urgency.STOPPED if count >= (1 - _REJECTED_SHARE) * bids > 0 else urgency
            _, exchange_id, creative_id, reason = name.split("/")
            concerns.append(Concern(urgency, *wording.rejected(exchange_id, creative_id, reason, count)))
    return concerns


def _has_late_wins(activity: Activity) -> bool:
    latest, earlier = activity.latest, activity.pace_from or activity.recent_from
    return latest["late_wins"] - earlier["late_wins"] > _LATE_SHARE * max(latest["wins"] - earlier["wins"], 0)
