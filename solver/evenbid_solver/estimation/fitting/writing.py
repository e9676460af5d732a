"""Fitted campaigns as a configuration file that is fit to read and to edit."""

import json
import re
import textwrap
import zlib
from collections.abc import Iterator
from typing import Any

from evenbid_solver.estimation.fitting.campaigns import CampaignFit
from evenbid_solver.estimation.fitting.report import source_warnings
from evenbid_solver.io.reading import AuctionLog
from evenbid_solver.io.reading.dates import WEEKDAYS
from evenbid_solver.model.campaign import Campaign, Source

_WIDTH = 110
_NOTE = "# fit: "
_DURATION_UNITS = (("d", 86400), ("h", 3600), ("m", 60))


def configuration_text(fits: list[CampaignFit], log: AuctionLog) -> str:
    """Where sources are exchanges, each matches its own, so that requests reach them all."""
    lines = [*_comments(log.reading.notes if log.reading else []), f"currency = {_value(log.currency)}"]
    by_exchange = log.sources_are_exchanges and any(len(fit.sources) > 1 for fit in fits)
    for id_ in sorted({id_ for fit in fits for id_ in fit.sources}) if by_exchange else ():
        lines += ["", "[[exchange]]", f"id = {_value(id_)}"]
    for fit in fits:
        lines += ["", *_comments(fit.notes), *_campaign(fit.campaign)]
        for source in fit.campaign.sources:
            lines += ["", *_comments(source_warnings(fit.sources[source.id])), *_source(source, by_exchange)]
    body = "\n".join(lines) + "\n"
    return _first_line(body) + body


def _first_line(body: str) -> str:
    checksum = zlib.crc32(body.encode(errors="replace"))
    return f"# Fitted by evenbid fit ({checksum:08x}). Set the budget and flight, and add a creative.\n"


def is_as_fitted(text: str) -> bool:
    """Whether `fit` wrote this text, and nobody has edited it since."""
    first, end, body = text.partition("\n")
    return first + end == _first_line(body)


def without_notes(text: str) -> str:
    """The notes of an earlier fit say nothing of a new one."""
    return re.sub(f"(?m)^{_NOTE}.*\n", "", text)


def _comments(notes: list[str]) -> Iterator[str]:
    for note in notes:
        printable = "".join(letter if letter.isprintable() else "?" for letter in note)
        yield from textwrap.wrap(printable, _WIDTH, initial_indent=_NOTE, subsequent_indent=_NOTE + "  ")


def value_text(key: str, value: Any) -> str:
    """A key's value in TOML, with long lists over several lines."""
    if key == "traffic":
        lines = []
        for day, name in enumerate(WEEKDAYS):
            halves = (value[start : start + 12] for start in (24 * day, 24 * day + 12))
            lines += [
                f"# {name.title()}",
                *(" ".join(f"{weight:.3f}," for weight in half) for half in halves),
            ]
        return _list(lines)
    return _value(value)


def _campaign(campaign: Campaign) -> Iterator[str]:
    duration_s = campaign.duration_s or 0.0
    in_units = (f"{duration_s // size:.0f}{unit}" for unit, size in _DURATION_UNITS if not duration_s % size)
    yield "[[campaign]]"
    keys = {"id": campaign.id, "budget": campaign.budget, "duration": next(in_units, duration_s)}
    yield from _pairs(keys | {"max_bid": campaign.max_bid, "time_zone": campaign.time_zone})
    yield from _pairs({"traffic": campaign.traffic} if campaign.traffic else {})


def _source(source: Source, by_exchange: bool) -> Iterator[str]:
    keys = {"id": source.id, "rate": source.rate, "auction": source.auction}
    keys |= source.model_dump(exclude_defaults=True, exclude={"price", "floors", "conversion_rates"})
    yield "[[campaign.source]]"
    yield from _pairs(keys)
    if by_exchange:
        yield f"match = {{ exchanges = [{_value(source.id)}] }}"
    if source.floors:
        yield from _pairs({"floors": [band.model_dump() for band in source.floors]})
    bands = [band.model_dump(exclude_none=True) for band in source.conversion_rates]
    have_laws = any("price" in band for band in bands)
    if bands and not have_laws:
        yield from _pairs({"conversion_rates": bands})
    assert source.price
    yield from _law(source.price.model_dump(), "campaign.source")
    for band in bands if have_laws else ():
        law = band.pop("price")
        yield from ["", "[[campaign.source.conversion_rates]]", *_pairs(band)]
        yield from _law(law, "campaign.source.conversion_rates")


def _law(law: dict[str, Any], table: str) -> list[str]:
    return ["", f"[{table}.price]", *_pairs(law)] if "prices" in law else [f"price = {_value(law)}"]


def _pairs(keys: dict[str, Any]) -> Iterator[str]:
    return (f"{key} = {value_text(key, value)}" for key, value in keys.items())


def _list(lines: list[str]) -> str:
    return "".join(["[\n", *(f"  {line}\n" for line in lines), "]"])


def _value(value: Any) -> str:
    if isinstance(value, tuple | list):
        if isinstance(value[0], dict):
            return _list([f"{_value(entry)}," for entry in value])
        entries = " ".join(f"{_value(entry).removesuffix('.0')}," for entry in value)
        return _list(textwrap.wrap(entries, _WIDTH - 2, break_on_hyphens=False))
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(entry)}" for key, entry in value.items()) + " }"
    # Finite numbers and printable text are written alike in JSON and TOML.
    return json.dumps(value, ensure_ascii=False)
