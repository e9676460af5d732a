"""Matching rules, compiled to bit masks.

Each source of each campaign is a line, and owns one bit. A rule maps a request's value to the lines that
name it, so matching costs a few look-ups however many lines there are, and however long their lists.
"""

from collections.abc import Collection, Hashable, Iterable, Iterator
from functools import lru_cache

from evenbid_service.config.match import LONG_LIST, Match
from evenbid_service.matching.dimensions import (
    OF_REQUEST,
    POSITIONS,
    SEGMENTS,
    Dimension,
    Spelling,
    segment_values,
    viewability,
)
from evenbid_service.openrtb.request import BidRequest, Data, Imp

_REMEMBERED_ANSWERS = 8192
_REMEMBERED_CHARS = 600


class Rule:
    """One kind of list, across all lines."""

    __slots__ = ("bound", "by_value")

    def __init__(self) -> None:
        self.bound = 0
        """The lines that have such a list."""
        self.by_value: dict[Hashable, int] = {}

    def toggle(self, bit: int, values: Iterable[Hashable]) -> None:
        """Add a line's list or, given the same list again, take it out."""
        if distinct := set(values):
            self.bound ^= bit
        for value in distinct:
            if lines := self.by_value.get(value, 0) ^ bit:
                self.by_value[value] = lines
            else:
                del self.by_value[value]

    def naming(self, values: Iterable[Hashable]) -> int:
        lines = 0
        for value in values:
            lines |= self.by_value.get(value, 0)
        return lines

    def refusing(self, values: Iterable[Hashable]) -> int:
        """The lines whose allow list has none of the values."""
        return self.bound ^ self.naming(values)


class _Lists:
    """A dimension's allow lists, or its block lists. A long list stays one set, which its lines share."""

    __slots__ = ("_keys", "_long", "_short", "bound", "name")

    def __init__(self, dimension: Dimension, prefix: str) -> None:
        self._keys = [(prefix + key, spell) for key, spell in dimension.entries.items()]
        self.name = " or ".join(key for key, _ in self._keys)
        self._short = Rule()
        self._long: dict[frozenset[Hashable], int] = {}
        self.bound = 0

    def toggle(self, bit: int, match: Match) -> bool:
        """Whether the line has such a list."""
        lists = [(entries, spell) for key, spell in self._keys if (entries := getattr(match, key))]
        short: list[Hashable] = []
        for entries, spell in lists:
            if len(entries) <= LONG_LIST:
                short += (value for entry in entries for value in spell(entry))
            elif lines := self._long.pop(values := _as_set(entries, spell), 0) ^ bit:
                self._long[values] = lines
        self._short.toggle(bit, short)
        self.bound ^= bit if lists else 0
        return bool(lists)

    def naming(self, values: Collection[Hashable]) -> int:
        lines = self._short.naming(values)
        for entries, owners in self._long.items():
            if not entries.isdisjoint(values):
                lines |= owners
        return lines


@lru_cache(maxsize=32)
def _as_set(entries: tuple[str, ...], spell: Spelling) -> frozenset[Hashable]:
    return frozenset(value for entry in entries for value in spell(entry))


def index_long_lists(match: Match) -> None:
    """Do the slow part of adding a line beforehand, where it holds up no request."""
    for dimension in (*OF_REQUEST, SEGMENTS):
        for key, spell in dimension.entries.items():
            for entries in (getattr(match, key), getattr(match, f"blocked_{key}")):
                if len(entries) > LONG_LIST:
                    _as_set(entries, spell)


class _Check:
    """One dimension across all lines, with its recent answers."""

    __slots__ = ("_values", "allowed", "answers", "blocked", "fields")

    def __init__(self, dimension: Dimension) -> None:
        self.fields, self._values = dimension.fields, dimension.values
        self.allowed, self.blocked = _Lists(dimension, ""), _Lists(dimension, "blocked_")
        self.answers: dict[Hashable, int] = {}
        """The lines that these fields stop."""

    @property
    def bound(self) -> int:
        return self.allowed.bound | self.blocked.bound

    def toggle(self, bit: int, match: Match) -> None:
        if self.allowed.toggle(bit, match) | self.blocked.toggle(bit, match):
            self.answers.clear()

    def answer(self, fields: Hashable) -> int:
        stopped = self.stopping(tuple(self._values(fields)))
        if len(self.answers) >= _REMEMBERED_ANSWERS:
            self.answers.clear()
        if len(repr(fields)) <= _REMEMBERED_CHARS:
            self.answers[fields] = stopped
        return stopped

    def stopping(self, values: Collection[Hashable]) -> int:
        stopped = self.blocked.naming(values) if self.blocked.bound else 0
        return stopped | (self.allowed.bound ^ self.allowed.naming(values)) if self.allowed.bound else stopped

    def refusals(self, subject: object) -> Iterator[tuple[str, int]]:
        values = tuple(self._values(self.fields(subject)))
        yield self.allowed.name, self.allowed.bound ^ self.allowed.naming(values)
        yield self.blocked.name, self.blocked.naming(values)


class Targeting:
    """The rules that look at a request's context, its user's segments, and an impression's place."""

    def __init__(self) -> None:
        self.lines = 0
        self.on_segments = self.needing_segments = self.on_impressions = 0
        """The lines with any rule on segments, with an allow list of them, and with a rule on impressions."""
        self._exchanges, self._least_viewability, self._needing_viewability = Rule(), Rule(), 0
        self._checks = [_Check(dimension) for dimension in OF_REQUEST]
        self._in_use: list[_Check] = []
        self._positions, self._segments = _Check(POSITIONS), _Check(SEGMENTS)

    def toggle(self, bit: int, match: Match) -> None:
        """Add a line or, given the same rules again, take it out."""
        self.lines ^= bit
        self._exchanges.toggle(bit, match.exchanges)
        for check in (*self._checks, self._positions, self._segments):
            check.toggle(bit, match)
        if match.min_viewability is not None:
            self._least_viewability.toggle(bit, [match.min_viewability])
            self._needing_viewability ^= bit if match.without_viewability == "skip" else 0
        self._in_use = [check for check in self._checks if check.bound]
        self.on_segments, self.needing_segments = self._segments.bound, self._segments.allowed.bound
        self.on_impressions = self._positions.bound | self._least_viewability.bound

    def select(self, request: BidRequest, exchange_id: str) -> int:
        """The lines whose rules on context the request meets."""
        lines = self.lines
        if (rule := self._exchanges).bound:
            lines ^= rule.bound ^ rule.by_value.get(exchange_id, 0)
        for check in self._in_use:
            stopped = check.answers.get(fields := check.fields(request))
            lines ^= lines & (check.answer(fields) if stopped is None else stopped)
            if not lines:
                break
        return lines

    def stopped_by_segments(self, providers: tuple[Data, ...]) -> int:
        """Segments say something of a person, so these answers are never remembered."""
        return self._segments.stopping(segment_values(providers)) if providers else self.needing_segments

    def stopped_by_impression(self, imp: Imp) -> int:
        stopped = self._stopped_by_viewability(imp) if self._least_viewability.bound else 0
        if (check := self._positions).bound:
            known = check.answers.get(fields := check.fields(imp))
            stopped |= check.answer(fields) if known is None else known
        return stopped

    def _stopped_by_viewability(self, imp: Imp) -> int:
        if (forecast := viewability(imp)) is None:
            return self._needing_viewability
        stopped = 0
        for least, lines in self._least_viewability.by_value.items():
            # Forecasts are often 32-bit floats, in which 0.7 is a little less than 0.7.
            if forecast + 1e-6 < least:  # type: ignore[operator]
                stopped |= lines
        return stopped

    def refusals(
        self, request: BidRequest, exchange_id: str, imp: Imp, providers: tuple[Data, ...]
    ) -> Iterator[tuple[str, int]]:
        """Each rule's name, with the lines that it stops."""
        yield "exchanges", self._exchanges.refusing([exchange_id])
        for check in self._in_use:
            yield from check.refusals(request)
        yield from self._positions.refusals(imp)
        yield "min_viewability", self._stopped_by_viewability(imp)
        yield from self._segments.refusals(providers)
