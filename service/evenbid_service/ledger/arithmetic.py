"""A step's arithmetic, apart from any storage, and the check that the books add up.

The SQLite store runs this code inside a transaction. Redis runs its twin, redis_store/step.lua.
"""

from collections import Counter
from math import exp

from evenbid_service.ledger.notices import MICROS, UNHEARD, Notice, Outcome, Posting, Result, post
from evenbid_service.ledger.records import Book, DaySpend, Grant, Statement
from evenbid_service.ledger.steps import Answer, Ask, Return, Step
from evenbid_solver.model.money import format_nanos


class Sheet:
    """The part of a campaign's books that one step can touch, and what the step changed.

    It needs the grants that the step names or that are due, the days that it names, and the states of
    the bids that it has notices for.
    """

    def __init__(self, book: Book, now_s: float, horizon_minute: int, retention_s: float) -> None:
        self.book = book
        self.grants: dict[int, Grant] = {}
        self.days: dict[tuple[int, str], DaySpend] = {}
        self.bids: dict[tuple[int, int], str] = {}
        self.changed = False
        self.lapsed: list[int] = []
        self._now_s = now_s
        self._horizon_minute = horizon_minute
        self._retention_s = retention_s

    def apply(self, step: Step, *, recovering: bool) -> Answer:
        for returned in step.returns:
            self._take_back(returned)
        if not recovering:
            self._lapse()
        outcomes = [self._settle(notice) for notice in step.notices]
        grants = [self._grant(ask) for ask in step.asks]
        self._note_in_flight(step)
        return Answer(self.book, self._now_s, outcomes, grants)

    def _release(self, grant: Grant, nanos: int) -> int:
        nanos = min(nanos, grant.open_nanos)
        grant.open_nanos -= nanos
        self.book.held_nanos -= nanos
        if day_held_nanos := self.book.held_by_day.pop(grant.day, 0) - nanos:
            self.book.held_by_day[grant.day] = day_held_nanos
        self.changed = True
        return nanos

    def _take_back(self, returned: Return) -> None:
        grant = self.grants.get(returned.grant)
        if grant and not grant.returned:
            grant.returned = True
            grant.lapses_at_s = min(grant.lapses_at_s, self._now_s + returned.lapses_in_s)
            self._release(grant, returned.unused_nanos)

    def _lapse(self) -> None:
        for grant in [grant for grant in self.grants.values() if grant.lapses_at_s <= self._now_s]:
            self._release(grant, grant.open_nanos)
            self.lapsed.append(self.grants.pop(grant.id).id)

    def _settle(self, notice: Notice) -> Outcome:
        minute = notice.minute
        too_old = minute < self._horizon_minute or self._now_s > notice.expires_at_s(self._retention_s)
        if too_old and not notice.spooled_in_time(self._retention_s):
            if notice.kind in ("win", "billing"):
                self.book.expired += 1
                self.changed = True
            return Outcome(Result.EXPIRED)
        posting = post(self.bids.get((minute, notice.bid_id), UNHEARD), notice)
        if posting is None:
            return Outcome(Result.REPEAT)
        self.bids[minute, notice.bid_id] = posting.state
        grant = self.grants.get(notice.grant)
        posting.outcome.late = grant is None and posting.needs_hold
        self._add_to_totals(posting, self._release(grant, posting.released_nanos) if grant else 0)
        if posting.wins or posting.conversions or posting.outcome.spent_nanos:
            self._add_to_day(posting, notice.day, notice.source)
        self.changed = True
        return posting.outcome

    def _add_to_totals(self, posting: Posting, released_nanos: int) -> None:
        book, outcome = self.book, posting.outcome
        book.spent_nanos += outcome.spent_nanos
        book.uncovered_nanos += max(outcome.spent_nanos - released_nanos, 0)
        book.wins += posting.wins
        book.impression_micros += posting.impression_micros
        book.conversions += posting.conversions
        book.late += outcome.late
        book.reversed += outcome.reversed
        book.estimated += posting.estimated
        book.disputed_nanos += posting.disputed_nanos

    def _add_to_day(self, posting: Posting, day: int, source: str) -> None:
        row = self.days.setdefault((day, source), DaySpend(day, source))
        row.spent_nanos += posting.outcome.spent_nanos
        row.wins += posting.wins
        row.conversions += posting.conversions
        recent = self.book.spent_by_recent_day
        recent[day] = self._day_spent_nanos(day)
        if len(recent) > 2:
            del recent[min(recent)]

    def _day_spent_nanos(self, day: int) -> int:
        return sum([row.spent_nanos for row in self.days.values() if row.day == day])

    def _grant(self, ask: Ask) -> tuple[int, int]:
        book = self.book
        free_nanos = book.free_nanos(ask.day, self._day_spent_nanos(ask.day))
        nanos = min(free_nanos, ask.wanted_nanos, max(ask.needed_nanos, free_nanos // 4))
        if nanos < max(ask.least_nanos, 1):
            return 0, 0
        # Were the clock set back, bids dated before the horizon would have their notices refused.
        issued_at_s = max(self._now_s, self._horizon_minute * 60)
        book.last_grant = max(book.last_grant + 1, int(issued_at_s * MICROS))
        grant = Grant(book.last_grant, ask.day, 0, self._now_s + ask.lapses_in_s)
        self.grants[grant.id] = grant
        self._release(grant, -nanos)
        return grant.id, nanos

    def _note_in_flight(self, step: Step) -> None:
        book = self.book
        if step.delay_observed:
            book.delay_s = step.delay_s
            self.changed = True
        if step.in_flight_nanos >= 1:
            book.in_flight_nanos = in_flight_nanos(book, self._now_s, step.delay_s) + step.in_flight_nanos
            book.in_flight_at_s = self._now_s
            self.changed = True


def in_flight_nanos(book: Book, now_s: float, delay_s: float) -> float:
    """The expected cost of bids whose notices are still to come, taking delays as exponential."""
    return book.in_flight_nanos * exp(min(book.in_flight_at_s - now_s, 0.0) / delay_s)


def faults(statement: Statement) -> list[str]:
    """Every way in which a campaign's books break the ledger's rules."""
    book, grants, days = statement.book, statement.grants, statement.days
    held_by_day: Counter[int] = Counter()
    for grant in grants:
        held_by_day[grant.day] += grant.open_nanos
    sums = [
        ("spent nanos", book.spent_nanos, "days", sum(row.spent_nanos for row in days)),
        ("wins", book.wins, "days", sum(row.wins for row in days)),
        ("conversions", book.conversions, "days", sum(row.conversions for row in days)),
        ("held nanos", book.held_nanos, "grants", held_by_day.total()),
    ]
    for day in sorted(held_by_day.keys() | book.held_by_day.keys()):
        sums.append((f"held nanos of day {day}", book.held_by_day.get(day, 0), "grants", held_by_day[day]))
    for day, spent_nanos in book.spent_by_recent_day.items():
        by_source = sum(row.spent_nanos for row in days if row.day == day)
        sums.append((f"spent nanos of day {day}", spent_nanos, "sources", by_source))
    found = [
        f"{what}: the total is {total}, but its {parts} add up to {summed}"
        for what, total, parts, summed in sums
        if total != summed
    ]
    if any(grant.open_nanos < 0 for grant in grants) or any(row.spent_nanos < 0 for row in days):
        found.append("a grant or a day's spend is negative")
    excess_nanos = book.spent_nanos + book.held_nanos - book.uncovered_nanos - book.highest_limit_nanos
    if excess_nanos > 0:
        found.append(
            f"spend and holds pass the limit by {format_nanos(excess_nanos)} more than late and "
            "reversed wins account for"
        )
    return found
