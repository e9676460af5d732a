"""Matching rules, compiled to bit masks.

Each source of each campaign is a line, and owns one bit. A rule maps a request's value to the lines that
name it, so matching costs a few look-ups however many lines there are.
"""

from collections.abc import Hashable, Iterable, Iterator
from functools import lru_cache

from evenbid_service.config.match import DeviceType, Match
from evenbid_service.openrtb import names
from evenbid_service.openrtb.request import BidRequest

_DEVICE_CODES: dict[DeviceType, tuple[int, ...]] = {
    "mobile": (1, 4, 5),
    "desktop": (2,),
    "connected_tv": (3,),
    "phone": (4,),
    "tablet": (5,),
    "connected_device": (6,),
    "set_top_box": (7,),
    "out_of_home": (8,),
}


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


class Targeting:
    """The rules that look at a request as a whole."""

    def __init__(self) -> None:
        self.lines = 0
        self._ruled = 0
        self._exchanges, self._countries, self._devices = Rule(), Rule(), Rule()
        self._places, self._blocked_places, self._segments = Rule(), Rule(), Rule()

    def toggle(self, bit: int, match: Match) -> None:
        """Add a line or, given the same rules again, take it out."""
        self.lines ^= bit
        self._ruled = 0
        for rule, values in self._lists(match):
            rule.toggle(bit, values)
            self._ruled |= rule.bound

    def _lists(self, match: Match) -> Iterator[tuple[Rule, Iterable[Hashable]]]:
        yield self._exchanges, match.exchanges
        yield self._countries, (code for name in match.countries for code in names.country_spellings(name))
        yield self._devices, (code for name in match.device_types for code in _DEVICE_CODES[name])
        yield self._places, _named_places(match.domains, match.bundles)
        yield self._blocked_places, _named_places(match.blocked_domains, match.blocked_bundles)
        yield self._segments, match.segments

    def select(self, request: BidRequest, exchange_id: str) -> int:
        """The lines whose rules the request meets."""
        lines = self.lines
        if self._ruled:
            for _, refusing in self.refusals(request, exchange_id):
                lines ^= lines & refusing
        return lines

    def refusals(self, request: BidRequest, exchange_id: str) -> list[tuple[str, int]]:
        """Each rule in use, with the lines that it stops."""
        found = []
        device, user = request.device, request.user
        if (rule := self._exchanges).bound:
            found.append(("exchanges", rule.bound ^ rule.by_value.get(exchange_id, 0)))
        if (rule := self._countries).bound:
            country = device.geo.country if device and device.geo else ""
            country = country or (user.geo.country if user and user.geo else "")
            found.append(("countries", rule.bound ^ rule.by_value.get(country.strip().upper(), 0)))
        if (rule := self._devices).bound:
            code = (device.devicetype if device else 0) or (request.dooh and _DEVICE_CODES["out_of_home"][0])
            found.append(("device_types", rule.bound ^ rule.by_value.get(code, 0)))
        if self._places.bound or self._blocked_places.bound:
            places = _places(request)
            if self._places.bound:
                found.append(("domains or bundles", self._places.refusing(places)))
            if self._blocked_places.bound:
                found.append(("blocked_domains or blocked_bundles", self._blocked_places.naming(places)))
        if (rule := self._segments).bound:
            ids = [segment.id for data in user.data for segment in data.segment] if user else ()
            found.append(("segments", rule.refusing(ids)))
        return found


def _app(bundle: str) -> str:
    """Bundles share a rule with domains, and `com.example` could be either."""
    return f"app/{names.bundle_id(bundle)}"


def _named_places(domains: tuple[str, ...], bundles: tuple[str, ...]) -> set[str]:
    return set(map(_app, bundles)).union(*map(names.host_spellings, domains))


def _places(request: BidRequest) -> tuple[str, ...]:
    found: tuple[str, ...] = ()
    for place in (request.site, request.app, request.dooh):
        if place is not None:
            if place.domain:
                found += _domains(place.domain[:300])
            if place.page:
                # The host alone, so that a site's pages share one remembered answer.
                found += _domains(place.page[:300].split("//", 1)[-1].partition("/")[0])
            if place.bundle:
                found += (_app(place.bundle),)
    return found


@lru_cache(maxsize=8192)
def _domains(address: str) -> tuple[str, ...]:
    hosts = names.hosts([address.replace(" ", "")])
    return tuple(names.with_parents(hosts[0])) if hosts else ()
