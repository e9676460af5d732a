"""Steps and books as the Lua scripts read and write them. Amounts and ids travel as text."""

from collections import defaultdict
from typing import Any

import msgspec
from msgspec import Struct

from evenbid_service.ledger.notices import UNHEARD, Notice, Outcome, Posting, Result, post
from evenbid_service.ledger.records import Book, CampaignRecord, DaySpend, Grant, Statement
from evenbid_service.ledger.steps import Answer, Step


class _WirePosting(Struct, omit_defaults=True, gc=False):
    minute: int
    bid: str
    grant: str
    day: str
    source: str
    expires_at_s: float
    state: str
    released: str
    spent: str
    wins: int
    expected: str = UNHEARD
    impression_micros: str = "0"
    disputed: str = "0"
    conversions: int = 0
    estimated: int = 0
    reversed: bool = False
    free_of_charge: bool = False
    spooled_in_time: bool = False


class StepReply(Struct):
    """What step.lua gives."""

    book: Book
    now_s: float
    position: tuple[int, str]
    results: list[str] = []
    grants: list[tuple[int, int]] = []


read_reply = msgspec.json.Decoder(StepReply, strict=False).decode


class Passage:
    """A step on its way through Redis.

    Each notice is first posted as if it were its bid's first. Where the script finds another state, the
    notice is posted again from that one. States only move forward, so this ends within a few rounds.
    """

    def __init__(self, step: Step, retention_s: float) -> None:
        self.campaign = step.campaign
        self.answer = Answer(Book(), 0.0, [Outcome(Result.REPEAT)] * len(step.notices), [])
        self._step, self._retention_s = step, retention_s
        self._first_round = True
        self._open: list[tuple[int, str, Posting]] = []
        for place in range(len(step.notices)):
            self._post(place, UNHEARD)

    @property
    def finished(self) -> bool:
        return not (self._first_round or self._open)

    def request(self) -> dict[str, Any]:
        step = self._step
        postings = [self._wire(step.notices[place], state, posting) for place, state, posting in self._open]
        if not self._first_round:
            return {"postings": postings}
        return {
            "postings": postings,
            "returns": [(str(back.grant), str(back.unused_nanos), back.lapses_in_s) for back in step.returns],
            "asks": [
                (*map(str, (ask.day, ask.least_nanos, ask.needed_nanos, ask.wanted_nanos)), ask.lapses_in_s)
                for ask in step.asks
            ],
            "in_flight_nanos": step.in_flight_nanos,
            "delay_s": step.delay_s,
            "delay_observed": step.delay_observed,
        }

    def receive(self, reply: StepReply) -> None:
        self.answer.book, self.answer.now_s = reply.book, reply.now_s
        self.answer.grants += reply.grants
        sent, self._open, self._first_round = self._open, [], False
        for (place, _, posting), result in zip(sent, reply.results, strict=True):
            if result[0] == "=":
                self._post(place, result[1:])
            elif result == "expired":
                self.answer.outcomes[place] = Outcome(Result.EXPIRED)
            else:
                posting.outcome.late = result == "late"
                self.answer.outcomes[place] = posting.outcome

    def _post(self, place: int, state: str) -> None:
        if posting := post(state, self._step.notices[place]):
            self._open.append((place, state, posting))

    def _wire(self, notice: Notice, expected: str, posting: Posting) -> _WirePosting:
        wire = _WirePosting(
            notice.minute,
            str(notice.bid_id),
            str(notice.grant),
            str(notice.day),
            notice.source,
            notice.expires_at_s(self._retention_s),
            posting.state,
            str(posting.released_nanos),
            str(posting.outcome.spent_nanos),
            posting.wins,
            expected,
            str(posting.impression_micros),
            conversions=posting.conversions,
            estimated=posting.estimated,
            reversed=posting.outcome.reversed,
            free_of_charge=notice.kind in ("loss", "conversion"),
            spooled_in_time=notice.spooled_in_time(self._retention_s),
        )
        if posting.disputed_nanos:
            wire.disputed = str(posting.disputed_nanos)
        return wire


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


def read_days(days: dict[bytes, bytes]) -> list[DaySpend]:
    rows = [
        DaySpend(int(day), source, *totals)
        for day, sources in days.items()
        for source, totals in msgspec.json.decode(sources, type=dict[str, list[int]], strict=False).items()
    ]
    return sorted(rows, key=lambda row: (row.day, row.source))


def read_statement(campaign_id: str, book: bytes, grants: list[bytes], days: list[bytes]) -> Statement:
    stored = [msgspec.json.decode(grant, type=_StoredGrant, strict=False) for grant in grants[1::2]]
    return Statement(
        campaign_id,
        msgspec.json.decode(book, type=Book, strict=False),
        [
            Grant(grant_id, grant.day, grant.open, grant.lapses_at_s, grant.returned)
            for grant_id, grant in sorted(zip(map(int, grants[::2]), stored, strict=True))
        ],
        read_days(dict(zip(days[::2], days[1::2], strict=True))),
        msgspec.json.decode(book).get("horizon_minute", 0),
    )


def write_statement(statement: Statement) -> dict[str, Any]:
    book = {
        name: value for name, value in msgspec.structs.asdict(statement.book).items() if value is not None
    }
    for name, value in book.items():
        if isinstance(value, dict):
            book[name] = {day: str(nanos) for day, nanos in value.items()}
        elif name.endswith(("_nanos", "_micros", "_at_s", "_grant")) and name != "in_flight_nanos":
            book[name] = str(value)
    days: defaultdict[int, dict[str, tuple[str, int, int]]] = defaultdict(dict)
    for row in statement.days:
        days[row.day][row.source] = (str(row.spent_nanos), row.wins, row.conversions)
    return {
        "book": msgspec.json.encode({**book, "horizon_minute": statement.horizon_minute}).decode(),
        "days": days,
        "grants": {
            grant.id: {
                "day": str(grant.day),
                "open": str(grant.open_nanos),
                "lapses_at_s": f"{grant.lapses_at_s:.6f}",
                "returned": grant.returned,
            }
            for grant in statement.grants
        },
    }
