"""Fitted campaigns as a configuration file that is fit to read and to edit."""

import json
import textwrap
from collections.abc import Iterator
from typing import Any

from evenbid_solver.estimation.fitting.campaigns import CampaignFit
from evenbid_solver.estimation.fitting.report import source_warnings
from evenbid_solver.io.reading.dates import WEEKDAYS
from evenbid_solver.model.campaign import Campaign, Source

_WIDTH = 110
_DURATION_UNITS = (("d", 86400), ("h", 3600), ("m", 60))


def configuration_text(fits: list[CampaignFit], currency: str) -> str:
    lines = ["# Fitted by evenbid fit. Set the budget and the flight; OpenRTB also needs a creative."]
    lines.append(f"currency = {_value(currency)}")
    for fit in fits:
        lines += ["", *_comments(fit.notes), *_campaign(fit.campaign)]
        for source in fit.campaign.sources:
            lines += ["", *_comments(source_warnings(fit.sources[source.id])), *_source(source)]
    return "\n".join(lines) + "\n"


def _comments(notes: list[str]) -> Iterator[str]:
    for note in notes:
        yield from textwrap.wrap(note, _WIDTH, initial_indent="# ", subsequent_indent="#   ")


def _campaign(campaign: Campaign) -> Iterator[str]:
    duration_s = campaign.duration_s or 0.0
    in_units = (f"{duration_s // size:.0f}{unit}" for unit, size in _DURATION_UNITS if not duration_s % size)
    yield "[[campaign]]"
    keys = {"id": campaign.id, "budget": campaign.budget, "duration": next(in_units, duration_s)}
    yield from _pairs(keys | {"max_bid": campaign.max_bid, "time_zone": campaign.time_zone})
    if campaign.traffic:
        yield "traffic = ["
        for day, name in enumerate(WEEKDAYS):
            yield f"  # {name.title()}"
            for start in (24 * day, 24 * day + 12):
                yield "  " + " ".join(f"{weight:.3f}," for weight in campaign.traffic[start : start + 12])
        yield "]"


def _source(source: Source) -> Iterator[str]:
    keys = {"id": source.id, "rate": source.rate, "auction": source.auction}
    keys |= source.model_dump(exclude_defaults=True, exclude={"price", "floors", "conversion_rates"})
    yield "[[campaign.source]]"
    yield from _pairs(keys)
    if source.floors:
        yield from ["floors = [", *(f"  {_value(band.model_dump())}," for band in source.floors), "]"]
    bands = [band.model_dump(exclude_none=True) for band in source.conversion_rates]
    have_laws = any("price" in band for band in bands)
    if bands and not have_laws:
        yield from ["conversion_rates = [", *(f"  {_value(band)}," for band in bands), "]"]
    assert source.price
    yield from _law(source.price.model_dump(), "campaign.source")
    for band in bands if have_laws else ():
        law = band.pop("price")
        yield from ["", "[[campaign.source.conversion_rates]]", *_pairs(band)]
        yield from _law(law, "campaign.source.conversion_rates")


def _law(law: dict[str, Any], table: str) -> list[str]:
    return ["", f"[{table}.price]", *_pairs(law)] if "prices" in law else [f"price = {_value(law)}"]


def _pairs(keys: dict[str, Any]) -> Iterator[str]:
    for key, value in keys.items():
        if isinstance(value, tuple):
            entries = " ".join(f"{_value(entry).removesuffix('.0')}," for entry in value)
            wrapped = textwrap.wrap(entries, _WIDTH - 2, break_on_hyphens=False)
            yield from [f"{key} = [", *(f"  {line}" for line in wrapped), "]"]
        else:
            yield f"{key} = {_value(value)}"


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(entry)}" for key, entry in value.items()) + " }"
    # Finite numbers and printable text are written alike in JSON and TOML.
    return json.dumps(value, ensure_ascii=False)
