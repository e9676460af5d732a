"""Steps and books as the Lua scripts read and write them. Amounts and ids travel as text."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import msgspec
from msgspec import Struct

from evenbid_service.ledger.costs import prorated
from evenbid_service.ledger.feeds import Feed
from evenbid_service.ledger.notices import Notice, Outcome, Result
from evenbid_service.ledger.postings import UNHEARD, Posting, post, state_after_win
from evenbid_service.ledger.records import Book, CampaignRecord, DaySpend, Grant, Statement, to_json
from evenbid_service.ledger.rows import ROOM, Level, Measures, row_keys
from evenbid_service.ledger.steps import Answer, Step

STEP_KEYS = ("book", "grants", "lapses", "days", "minutes")
"""What any step may touch, in step.lua's order. Its notices add the keys of their minutes, rows and feeds."""
_LARGE_NANOS = 10**15
_AMOUNT_UNITS = ("_nanos", "_micros")

_WireMeasures = tuple[str, int, int, int, str]


class _WirePosting(Struct, omit_defaults=True, gc=False):
    state: str
    changes: dict[str, int | str]
    measures: _WireMeasures | None = None
    rows: dict[Level, list[str]] | None = None
    released: str | None = None
    awaiting: str | None = None
    rise: str | None = None
    needs_grant: str | None = None
    entries: dict[Feed, str] | None = None


class _WireNotice(Struct, omit_defaults=True, gc=False):
    minute: str
    bid: str
    grant: str
    day: str
    source: str
    expires_at_s: float
    postings: dict[str, _WirePosting | str]
    expired_count: str | None = None
    won_grant: str | None = None
    rise_grant: str | None = None
    won_hold_s: float | None = None
    user_keep_s: int = 0


class StepReply(Struct):
    """What step.lua gives."""

    book: Book
    now_s: float
    position: tuple[int, str]
    results: list[str] = []
    grants: list[tuple[int, int]] = []


read_reply = msgspec.json.Decoder(StepReply, strict=False).decode


class PendingStep:
    """A step on its way through Redis.

    Each notice is posted as if it were its bid's first, and a bill also as if it followed its win. Where the
    script finds another state, the notice is posted again from that one. States only move forward, so this
    ends within a few rounds.
    """

    def __init__(self, step: Step, retention_s: float) -> None:
        self.campaign = step.campaign
        self.answer = Answer(Book(), 0.0, [Outcome(Result.REPEAT)] * len(step.notices), [])
        self._step, self._retention_s = step, retention_s
        self._first_round = True
        self._open: list[tuple[int, dict[str, Posting]]] = []
        for place, notice in enumerate(step.notices):
            self._post(place, [state_after_win(notice), UNHEARD] if notice.kind == "billing" else [UNHEARD])

    @property
    def finished(self) -> bool:
        return not (self._first_round or self._open)

    def request(self) -> dict[str, Any]:
        step, keys = self._step, set[str]()
        request: dict[str, Any] = {"keys": keys}
        if notices := [self._wire(step.notices[place], postings, keys) for place, postings in self._open]:
            request |= {"notices": notices, "room": ROOM}
            if sum([_most_nanos(notice) for notice in step.notices]) >= _LARGE_NANOS:
                request["is_large"] = True
        if not self._first_round:
            return request
        if step.returns:
            request["returns"] = [
                (str(back.grant), str(back.unused_nanos), back.lapses_in_s) for back in step.returns
            ]
        if step.asks:
            request["asks"] = [
                (
                    *map(
                        str, (ask.day, ask.least_nanos, ask.needed_nanos, ask.wanted_nanos, ask.reserve_nanos)
                    ),
                    ask.lapses_in_s,
                    ask.reserved_for_s,
                )
                for ask in step.asks
            ]
        if step.in_flight_nanos or step.delay_observed:
            request |= {
                name: getattr(step, name) for name in ("in_flight_nanos", "delay_s", "delay_observed")
            }
        return request | {"sums": step.sums or None}

    def receive(self, reply: StepReply) -> None:
        self.answer.book, self.answer.now_s = reply.book, reply.now_s
        self.answer.grants += reply.grants
        sent, self._open, self._first_round = self._open, [], False
        for (place, postings), text in zip(sent, reply.results, strict=True):
            result, _, state = text.partition(" ")
            if result == "other":
                self._post(place, [state])
            elif result == "expired":
                self.answer.outcomes[place] = Outcome(Result.EXPIRED)
            else:
                self.answer.outcomes[place] = outcome = postings[state].outcome
                outcome.late = result == "late"

    def _post(self, place: int, states: list[str]) -> None:
        notice = self._step.notices[place]
        if postings := {state: posting for state in states if (posting := post(state, notice))}:
            self._open.append((place, postings))

    def _wire(self, notice: Notice, postings: dict[str, Posting], keys: set[str]) -> _WireNotice:
        """Also adds the keys that it may touch."""
        minute, bid_id = notice.record
        wire = _WireNotice(
            str(minute),
            str(bid_id),
            str(notice.grant),
            str(notice.day),
            notice.source,
            notice.expires_at_s(self._retention_s),
            {},
            notice.expired_count,
            user_keep_s=notice.user_keep_s,
        )
        keys.add(f"bids:{minute}")
        for state, posting in postings.items():
            sent = _wire_posting(posting)
            keys.update(posting.entries)
            if posting.measures and notice.labels:
                sent.rows = row_keys(notice.labels, notice.source)
                keys.update([f"{level}:{notice.day}" for level in sent.rows])
            wire.postings[state] = to_json(sent) if wire.postings else sent
            if posting.awaiting_nanos:
                wire.won_grant, wire.won_hold_s = str(notice.won_grant), notice.won_hold_s
            if posting.rise_nanos:
                wire.rise_grant, wire.won_hold_s = str(notice.rise_grant), notice.won_hold_s
        return wire


def _most_nanos(notice: Notice) -> int:
    """How far a notice can move any amount."""
    if notice.kind == "adjustment":
        return abs(notice.cost_nanos or 0)
    return prorated(notice.hold_nanos, notice.most_impressions, notice.impressions)


def _wire_posting(posting: Posting) -> _WirePosting:
    changes = {name: str(by) if name.endswith(_AMOUNT_UNITS) else by for name, by in posting.changes.items()}
    wire = _WirePosting(posting.state, changes, entries=posting.entries or None)
    if posting.measures:
        wire.measures = _wire_measures(posting.measures)
    if posting.released_nanos:
        wire.released = str(posting.released_nanos)
    if posting.awaiting_nanos:
        wire.awaiting = str(posting.awaiting_nanos)
    if posting.rise_nanos:
        wire.rise = str(posting.rise_nanos)
    if posting.needs_grant:
        wire.needs_grant = str(posting.needs_grant)
    return wire


def _wire_measures(row: Measures) -> _WireMeasures:
    return str(row.spent_nanos), row.wins, row.conversions, row.clicks, str(row.impression_micros)


def terms(record: CampaignRecord, change: int) -> dict[str, Any]:
    daily_limit_nanos = record.daily_limit_nanos
    return {
        "change": str(change),
        "revision": record.revision,
        "active": record.active,
        "limit_nanos": str(record.limit_nanos),
        "daily_limit_nanos": None if daily_limit_nanos is None else str(daily_limit_nanos),
    }


class _StoredGrant(Struct):
    day: int
    open: int
    lapses_at_s: float
    returned: bool = False
    reserved_for_s: float = 0.0
    is_reserved: bool = False
    is_rise: bool = False


class _StoredDay(Struct, array_like=True, gc=False):
    spent_nanos: int
    wins: int
    conversions: int
    itemized: Measures | None = None


_read_sources = msgspec.json.Decoder(dict[str, _StoredDay], strict=False).decode
_read_measures = msgspec.json.Decoder(list[Measures], strict=False).decode


def read_days(days: Iterable[tuple[Any, bytes]]) -> list[DaySpend]:
    rows = [
        DaySpend(int(day), source, row.spent_nanos, row.wins, row.conversions, row.itemized)
        for day, sources in days
        for source, row in _read_sources(sources).items()
    ]
    return sorted(rows, key=lambda row: (row.day, row.source))


def read_rows(rows: dict[bytes, bytes]) -> dict[str, Measures]:
    return dict(zip(map(bytes.decode, rows), _read_measures(b"[%b]" % b",".join(rows.values())), strict=True))


def write_rows(rows: dict[str, Measures]) -> list[str | bytes]:
    return [part for key, row in rows.items() for part in (key, msgspec.json.encode(_wire_measures(row)))]


def read_statement(campaign_id: str, book: bytes, grants: list[bytes], days: list[bytes]) -> Statement:
    stored = [msgspec.json.decode(grant, type=_StoredGrant, strict=False) for grant in grants[1::2]]
    return Statement(
        campaign_id,
        msgspec.json.decode(book, type=Book, strict=False),
        [
            Grant(grant_id, *msgspec.structs.astuple(grant))
            for grant_id, grant in sorted(zip(map(int, grants[::2]), stored, strict=True))
        ],
        read_days(zip(days[::2], days[1::2], strict=True)),
        msgspec.json.decode(book).get("horizon_minute", 0),
    )


def write_statement(statement: Statement) -> dict[str, Any]:
    book = {
        name: value for name, value in msgspec.structs.asdict(statement.book).items() if value is not None
    }
    for name, value in book.items():
        if name.endswith("_day"):
            book[name] = {day: str(nanos) for day, nanos in value.items()}
        elif name.endswith((*_AMOUNT_UNITS, "_at_s", "_grant")) and name != "in_flight_nanos":
            book[name] = str(value)
    days: defaultdict[int, dict[str, list[Any]]] = defaultdict(dict)
    for row in statement.days:
        days[row.day][row.source] = [str(row.spent_nanos), row.wins, row.conversions]
        if row.itemized:
            days[row.day][row.source].append(_wire_measures(row.itemized))
    return {
        "book": to_json({**book, "horizon_minute": statement.horizon_minute}),
        "days": days,
        "grants": {
            grant.id: {
                "day": str(grant.day),
                "open": str(grant.open_nanos),
                "lapses_at_s": f"{grant.lapses_at_s:.6f}",
                "returned": grant.returned,
                "reserved_for_s": grant.reserved_for_s,
                "is_reserved": grant.is_reserved,
                "is_rise": grant.is_rise,
                "won": grant.is_won,
            }
            for grant in statement.grants
        },
    }
