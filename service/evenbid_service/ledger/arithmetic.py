"""A step's arithmetic, apart from any storage, and the check that the books add up.

The SQLite store runs this code inside a transaction. Redis runs its twin, redis_store/step.lua.
"""

from collections import Counter
from math import exp

from msgspec.structs import asdict

from evenbid_service.ledger.feeds import Feed
from evenbid_service.ledger.notices import MICROS, Notice, Outcome, Result
from evenbid_service.ledger.postings import UNHEARD, post
from evenbid_service.ledger.records import Book, DaySpend, Grant, Statement
from evenbid_service.ledger.rows import ADJUSTMENT, ROOM, Level, Measures, row_keys
from evenbid_service.ledger.steps import Answer, Ask, Return, Step
from evenbid_solver.model.money import format_nanos


class Sheet:
    """The part of a campaign's books that one step can touch, and what the step changed.

    It needs the grants that the step names or that are due, the days that it names, and for its notices
    the states of their bids, the rows that they could take, and how many rows those days have.
    """

    def __init__(self, book: Book, now_s: float, horizon_minute: int, retention_s: float) -> None:
        self.book = book
        self.grants: dict[int, Grant] = {}
        self.days: dict[tuple[int, str], DaySpend] = {}
        self.bids: dict[tuple[int, int], str] = {}
        self.rows: dict[tuple[int, Level, str], Measures] = {}
        self.row_counts: Counter[tuple[int, Level]] = Counter()
        self.entries: list[tuple[Feed, int, int, str]] = []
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
        self.changed = True
        if grant.is_reserved:
            self.book.reserved_nanos -= nanos
            return nanos
        self.book.held_nanos -= nanos
        if grant.is_won:
            self.book.awaiting_bill_nanos -= nanos
        elif grant.is_rise:
            self.book.rise_nanos -= nanos
        if day_held_nanos := self.book.held_by_day.pop(grant.day, 0) - nanos:
            self.book.held_by_day[grant.day] = day_held_nanos
        return nanos

    def _take_back(self, returned: Return) -> None:
        grant = self.grants.get(returned.grant)
        if grant and not grant.returned:
            grant.returned = True
            if not grant.is_reserved:
                grant.lapses_at_s = min(grant.lapses_at_s, self._now_s + returned.lapses_in_s)
            self._release(grant, returned.unused_nanos)

    def _lapse(self) -> None:
        for grant in [grant for grant in self.grants.values() if grant.lapses_at_s <= self._now_s]:
            open_nanos = self._release(grant, grant.open_nanos)
            if (
                open_nanos
                and not grant.is_reserved
                and grant.lapses_at_s + grant.reserved_for_s > self._now_s
            ):
                grant.lapses_at_s, grant.is_reserved = grant.lapses_at_s + grant.reserved_for_s, True
                self._release(grant, -open_nanos)
            else:
                self.lapsed.append(self.grants.pop(grant.id).id)

    def _settle(self, notice: Notice) -> Outcome:
        book, record = self.book, notice.record
        if record[0] < self._horizon_minute or self._now_s > notice.expires_at_s(self._retention_s):
            if notice.expired_count:
                self._add_to_book({notice.expired_count: 1})
            return Outcome(Result.EXPIRED)
        posting = post(self.bids.get(record, UNHEARD), notice)
        if posting is None:
            return Outcome(Result.REPEAT)
        self.bids[record] = posting.state
        outcome, held_nanos = posting.outcome, book.held_nanos
        outcome.late = bool(posting.needs_grant) and posting.needs_grant not in self.grants
        if grant := self.grants.get(notice.grant):
            self._release(grant, posting.released_nanos)
        if posting.awaiting_nanos:
            self._hold_won(notice.won_grant, posting.awaiting_nanos, notice)
        if posting.rise_nanos:
            self._hold_won(notice.rise_grant, posting.rise_nanos, notice)
        self._add_to_book(posting.changes)
        book.late += outcome.late
        book.uncovered_nanos += max(outcome.spent_nanos + book.held_nanos - held_nanos, 0)
        if posting.measures:
            self._add_to_day(posting.measures, notice)
        for feed, entry in posting.entries.items():
            self._feed(feed, entry)
        if "exposures" in posting.entries:
            book.user_keep_s = notice.user_keep_s
        return outcome

    def _add_to_book(self, changes: dict[str, int]) -> None:
        for name, change in changes.items():
            setattr(self.book, name, getattr(self.book, name) + change)
        self.changed = True

    def _hold_won(self, grant_id: int, nanos: int, notice: Notice) -> None:
        grant = self.grants.get(grant_id)
        if nanos > 0:
            grant = grant or Grant(grant_id, notice.day, 0, 0.0, returned=True, is_rise=grant_id > 0)
            grant.lapses_at_s = max(grant.lapses_at_s, self._now_s + notice.won_hold_s)
            self.grants[grant.id] = grant
        if grant:
            self._release(grant, -nanos)

    def _feed(self, feed: Feed, entry: str) -> None:
        book = self.book
        book.fed[feed] = book.fed.get(feed, 0) + 1
        book.fed_at_ms = max(book.fed_at_ms, int(self._now_s * 1000))
        self.entries.append((feed, book.fed_at_ms, book.fed[feed], entry))

    def _row(self, day: int, level: Level, keys: list[str]) -> Measures:
        for place, key in enumerate(keys, 1):
            if (day, level, key) in self.rows:
                break
            if place == len(keys) or self.row_counts[day, level] < place * ROOM:
                self.row_counts[day, level] += 1
                break
        return self.rows.setdefault((day, level, key), Measures())

    def _add_to_day(self, measures: Measures, notice: Notice) -> None:
        day = notice.day
        row = self.days.setdefault((day, notice.source), DaySpend(day, notice.source))
        row.spent_nanos += measures.spent_nanos
        row.wins += measures.wins
        row.conversions += measures.conversions
        if notice.labels:
            row.itemized = row.itemized or Measures()
            row.itemized.add(measures)
            for level, keys in row_keys(notice.labels, notice.source).items():
                self._row(day, level, keys).add(measures)
        recent = self.book.spent_by_recent_day
        recent[day] = self._day_spent_nanos(day)
        if len(recent) > 2:
            del recent[min(recent)]

    def _day_spent_nanos(self, day: int) -> int:
        return sum([row.spent_nanos for row in self.days.values() if row.day == day])

    def _grant(self, ask: Ask) -> tuple[int, int]:
        book = self.book
        free_nanos = book.free_nanos(ask.day, self._day_spent_nanos(ask.day), ask.reserve_nanos)
        nanos = min(free_nanos, ask.wanted_nanos, max(ask.needed_nanos, free_nanos // 4))
        if nanos < max(ask.least_nanos, 1):
            return 0, 0
        # Were the clock set back, bids dated before the horizon would have their notices refused.
        issued_at_s = max(self._now_s, self._horizon_minute * 60)
        book.last_grant = max(book.last_grant + 1, int(issued_at_s * MICROS))
        grant = Grant(book.last_grant, ask.day, 0, self._now_s + ask.lapses_in_s, False, ask.reserved_for_s)
        self.grants[grant.id] = grant
        self._release(grant, -nanos)
        return grant.id, nanos

    def _note_in_flight(self, step: Step) -> None:
        book = self.book
        for key, amount in step.sums.items():
            book.sums[key] = book.sums.get(key, 0.0) + amount
            self.changed = True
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


def rebuilt(statement: Statement) -> Book:
    """The totals that a campaign's days and grants give, for a book that is lost. It has no limits yet."""
    book = Book(
        awaiting_bill_nanos=_awaiting_nanos(statement.grants), rise_nanos=_rise_nanos(statement.grants)
    )
    for row in statement.days:
        for part in filter(None, (row.itemized, row.unitemized())):
            for name, value in asdict(part).items():
                setattr(book, name, getattr(book, name) + value)
        book.adjusted_nanos += row.spent_nanos if row.source == ADJUSTMENT else 0
    for day in sorted({row.day for row in statement.days})[-2:]:
        book.spent_by_recent_day[day] = sum(row.spent_nanos for row in statement.days if row.day == day)
    for grant in statement.grants:
        book.last_grant = max(book.last_grant, grant.id)
        if grant.is_reserved:
            book.reserved_nanos += grant.open_nanos
        elif grant.open_nanos:
            book.held_by_day[grant.day] = book.held_by_day.get(grant.day, 0) + grant.open_nanos
    book.held_nanos = sum(book.held_by_day.values())
    book.announced_nanos = book.awaiting_bill_nanos
    # Which of it came late can't be told any more.
    book.uncovered_nanos = max(book.spent_nanos, 0) + book.awaiting_bill_nanos + book.rise_nanos
    return book


def _awaiting_nanos(grants: list[Grant]) -> int:
    return sum(grant.open_nanos for grant in grants if grant.is_won)


def _rise_nanos(grants: list[Grant]) -> int:
    return sum(grant.open_nanos for grant in grants if grant.is_rise)


def faults(statement: Statement) -> list[str]:
    """Every way in which a campaign's books break the ledger's rules."""
    book, grants, days = statement.book, statement.grants, statement.days
    held_by_day: Counter[int] = Counter()
    for grant in grants:
        held_by_day[grant.day] += 0 if grant.is_reserved else grant.open_nanos
    sums = [
        ("spent nanos", book.spent_nanos, "days", sum(row.spent_nanos for row in days)),
        ("wins", book.wins, "days", sum(row.wins for row in days)),
        ("conversions", book.conversions, "days", sum(row.conversions for row in days)),
        ("clicks", book.clicks, "days", sum(row.itemized.clicks for row in days if row.itemized)),
        ("nanos awaiting bills", book.awaiting_bill_nanos, "grants", _awaiting_nanos(grants)),
        ("nanos held for higher bills", book.rise_nanos, "grants", _rise_nanos(grants)),
        ("reserved nanos", book.reserved_nanos, "grants", sum(g.open_nanos for g in grants if g.is_reserved)),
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
    charged = [row.spent_nanos for row in days if row.source != ADJUSTMENT]
    if min([0, *charged, *(grant.open_nanos for grant in grants)]) < 0:
        found.append("a grant or a day's spend is negative")
    excess_nanos = book.spent_nanos + book.held_nanos - book.uncovered_nanos - book.highest_limit_nanos
    if excess_nanos > 0:
        found.append(
            f"spend and holds pass the limit by {format_nanos(excess_nanos)} more than late and "
            "reversed wins and adjustments account for"
        )
    return found
