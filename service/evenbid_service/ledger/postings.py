"""The table of notices: what each one does to a bid, and so to the books.

All that is known of a bid is its state. A notice can only add to that knowledge, and what the bid
holds and costs is a function of it, so repeats change nothing and the order of arrival does not
change the charge. Both stores apply the `Posting` that `post` works out.
"""

from typing import NamedTuple

from msgspec import Struct, field, structs

from evenbid_service.ledger.costs import prorated
from evenbid_service.ledger.feeds import Event, EventKind, Exposure, Feed
from evenbid_service.ledger.notices import MAX_NANOS, MICROS, Notice, Outcome, Result
from evenbid_service.ledger.records import to_json
from evenbid_service.ledger.rows import UNLABELLED, Measures

UNHEARD = ""
"""The state of a bid with no notice. Any other is "FACTS:PRICE_NANOS", then any confirmed ":IMPRESSIONS"."""

_WON, _CHARGED, _RELEASED, _CONVERTED, _WIN_PRICE, _BILLING_PRICE = 1, 2, 4, 8, 16, 32
_CLICKED, _LOST, _CONVERTED_LATE, _WIN_QUANTITY, _BILLING_QUANTITY = 64, 128, 256, 512, 1024
_TOLD, _TRUSTED = 2048, 4096
_PRICED, _COUNTED = _WIN_PRICE | _BILLING_PRICE, _WIN_QUANTITY | _BILLING_QUANTITY


class Posting(Struct, gc=False):
    """A bid's next state, and the changes to the books that go with it."""

    state: str
    outcome: Outcome
    changes: dict[str, int]
    """What is added to the `Book`'s fields, by name."""
    measures: Measures | None = None
    """What is added to its day and rows."""
    released_nanos: int = 0
    """What leaves the bid's grant."""
    awaiting_nanos: int = 0
    """What enters the grant of won bids, or leaves it."""
    rise_nanos: int = 0
    """What enters the grant for bills above their wins, or leaves it."""
    needs_grant: int = 0
    """The notice is late if this grant has lapsed."""
    entries: dict[Feed, str] = field(default_factory=dict)


class _Known(NamedTuple):
    """A state. The price is for `impressions`."""

    facts: int
    price_nanos: int
    impressions: float


class _Standing(Struct, gc=False):
    """What follows from a state."""

    held_nanos: int = 0
    """In its own grant."""
    awaiting_nanos: int = 0
    """In the grant of won bids."""
    rise_nanos: int = 0
    """In the grant for bills above their wins."""
    spent_nanos: int = 0
    impression_micros: int = 0
    estimated: bool = False
    disputed_nanos: int = 0


def post(state: str, notice: Notice) -> Posting | None:
    """What the notice changes, or None if it tells nothing new."""
    if notice.kind == "adjustment":
        return None if state else _adjustment(notice)
    old = _read(state, notice)
    new = _learn(old, notice)
    if not (news := new.facts & ~old.facts):
        return None
    if news == _TOLD and not notice.labels:  # Format 1 did not record it, so this is most likely a repeat.
        return None
    before, after = _standing(old, notice), _standing(new, notice)
    wins, conversions, clicks = int(news & _CHARGED > 0), int(news & _CONVERTED > 0), int(news & _CLICKED > 0)
    spent_nanos = after.spent_nanos - before.spent_nanos
    micros = after.impression_micros - before.impression_micros
    outcome = Outcome(
        _result(news, repriced=bool(spent_nanos or micros) or after.estimated != before.estimated),
        first_win=bool(news & _WON),
        first_told=bool(news & _TOLD),
        first_loss=bool(news & (_LOST | _RELEASED)),
        lost_before=bool(news & _WON and old.facts & (_LOST | _RELEASED)),
        spent_nanos=spent_nanos,
    )
    awaiting_nanos = after.awaiting_nanos - before.awaiting_nanos
    estimated_nanos = after.estimated * after.spent_nanos - before.estimated * before.spent_nanos
    changes = {
        "spent_nanos": spent_nanos,
        "wins": wins,
        "raises": int(spent_nanos > 0 and not wins),
        "impression_micros": micros,
        "conversions": conversions,
        "clicks": clicks,
        "late_conversions": int(news & _CONVERTED_LATE > 0),
        "reversed": wins if new.facts & _RELEASED else 0,
        "estimated": after.estimated - before.estimated,
        # An estimate from before format 2 is not in this total, so it can't be taken out of it.
        "estimated_nanos": estimated_nanos if notice.labels else 0,
        "disputed_nanos": after.disputed_nanos - before.disputed_nanos,
        "announced_nanos": 0 if wins else awaiting_nanos,
        "announced_billed_nanos": -awaiting_nanos if wins else 0,
    }
    if notice.billing_window_s and old.facts & _WIN_PRICE and (wins or spent_nanos > 0):
        changes["bills_above_win" if spent_nanos > before.awaiting_nanos else "bills_within_win"] = 1
    posting = Posting(_written(new), outcome, {name: change for name, change in changes.items() if change})
    posting.released_nanos, posting.awaiting_nanos = before.held_nanos - after.held_nanos, awaiting_nanos
    posting.rise_nanos = after.rise_nanos - before.rise_nanos
    if wins and before.rise_nanos and spent_nanos > before.awaiting_nanos:
        posting.needs_grant = notice.rise_grant
    elif wins and before.awaiting_nanos and spent_nanos <= before.awaiting_nanos:
        posting.needs_grant = notice.won_grant
    elif wins or spent_nanos > 0 or awaiting_nanos > 0:
        posting.needs_grant = notice.grant
    if outcome.first_win and notice.user:
        posting.entries["exposures"] = to_json(Exposure(notice.user, notice.bid_id, notice.bid_at_s))
    if spent_nanos or micros or wins or conversions or clicks:
        _measure(posting, notice, Measures(spent_nanos, wins, conversions, clicks, micros))
    return posting


def state_after_win(bill: Notice) -> str:
    """The state that a bill most likely finds: that after a win notice which said the same."""
    return _written(_learn(_read(UNHEARD, bill), structs.replace(bill, kind="win")))


def _read(state: str, notice: Notice) -> _Known:
    facts, price_nanos, *confirmed = (state or "0:0").split(":")
    return _Known(int(facts), int(price_nanos), float(confirmed[0]) if confirmed else notice.impressions)


def _written(known: _Known) -> str:
    return f"{known.facts}:{known.price_nanos}" + (
        f":{known.impressions!r}" if known.facts & _COUNTED else ""
    )


def _learn(known: _Known, notice: Notice) -> _Known:
    facts, price_nanos, impressions = known
    if notice.kind == "click":
        facts |= _CLICKED
    elif notice.kind == "conversion":
        is_late = 0 < notice.conversion_window_s < notice.received_at_s - notice.bid_at_s
        facts |= 0 if facts & _CONVERTED else _CONVERTED_LATE if is_late else _CONVERTED
    elif notice.kind == "loss":
        facts |= 0 if facts & _WON else _RELEASED if notice.loss_is_final else _LOST
    else:
        # What a bill says overrides what the win said, and the first of each kind stands.
        billing, confirmed = notice.kind == "billing", notice.confirmed_impressions
        facts |= _TRUSTED if notice.trusts_win_price and not facts & _WON else 0
        facts |= _WON | _CHARGED if billing or notice.charge_on_win else _WON
        facts |= _TOLD if notice.tells_price else 0
        if confirmed and not facts & (_BILLING_QUANTITY if billing else _COUNTED):
            facts |= _BILLING_QUANTITY if billing else _WIN_QUANTITY
            price_nanos, impressions = prorated(price_nanos, confirmed, impressions), confirmed
        if notice.cost_nanos is not None and not facts & (_BILLING_PRICE if billing else _PRICED):
            facts |= _BILLING_PRICE if billing else _WIN_PRICE
            price_nanos = prorated(notice.cost_nanos, impressions, confirmed or notice.impressions)
    return _Known(facts, min(price_nanos, MAX_NANOS), impressions)


def _standing(known: _Known, notice: Notice) -> _Standing:
    facts, hold_nanos = known.facts, notice.hold_nanos
    at_bid_nanos = min(prorated(hold_nanos, known.impressions, notice.impressions), MAX_NANOS)
    asked_nanos = known.price_nanos if facts & _PRICED else at_bid_nanos
    impressions = min(known.impressions, notice.most_impressions)
    cost_nanos = prorated(min(asked_nanos, at_bid_nanos), impressions, known.impressions)
    rest_nanos = max(hold_nanos - cost_nanos, 0)  # More impressions than were offered can pass the hold.
    if not facts & _CHARGED:
        is_awaited = facts & _WON and notice.billing_window_s
        if is_awaited and not facts & _TRUSTED:
            return _Standing(awaiting_nanos=cost_nanos, rise_nanos=rest_nanos)
        held_nanos, awaiting_nanos = (rest_nanos, cost_nanos) if is_awaited else (hold_nanos, 0)
        return _Standing(0 if facts & _RELEASED else held_nanos, awaiting_nanos)
    # A bill can still raise the charge as far as the bid, and the budget must have room for it.
    may_rise = notice.billing_may_follow and not facts & (_BILLING_PRICE | _RELEASED)
    return _Standing(
        held_nanos=rest_nanos if may_rise else 0,
        spent_nanos=cost_nanos,
        impression_micros=round(impressions * MICROS),
        estimated=not facts & _PRICED,
        disputed_nanos=asked_nanos - cost_nanos,
    )


def _result(news: int, *, repriced: bool) -> Result:
    for fact, result in _RESULTS:
        if news & fact:
            return result
    return Result.REPRICED if repriced else Result.NOTED


_RESULTS = (
    (_CHARGED, Result.CHARGED),
    (_CONVERTED, Result.CONVERTED),
    (_CONVERTED_LATE, Result.EXPIRED),
    (_CLICKED, Result.CLICKED),
    (_RELEASED, Result.RELEASED),
)


def _adjustment(notice: Notice) -> Posting:
    nanos, micros = notice.cost_nanos or 0, round(notice.impressions * MICROS)
    changes = {"spent_nanos": nanos, "adjusted_nanos": nanos, "impression_micros": micros}
    changes["raises"] = int(nanos > 0)
    posting = Posting(f"{_CHARGED}:{nanos}", Outcome(Result.REPRICED, spent_nanos=nanos), changes)
    _measure(posting, notice, Measures(nanos, impression_micros=micros))
    return posting


def _measure(posting: Posting, notice: Notice, measures: Measures) -> None:
    posting.measures = measures
    if notice.feeds_event:
        charge: EventKind = "win" if measures.wins else "reprice"
        kind = notice.kind if notice.kind in ("click", "conversion", "adjustment") else charge
        labels = notice.labels or UNLABELLED
        event = Event(kind, notice.received_at_s, notice.day, notice.bid_id, notice.source, labels, measures)
        posting.entries["events"] = to_json(event)
