"""What an exchange demands of a bid's fields. The bidder and `check` both ask here."""

from collections.abc import Iterator
from typing import Any

import orjson

from evenbid_service.exchanges.settings import Exchange

_CREATIVE_KEYS = {"crid": "id", "cid": "the campaign's id", "w": "width", "h": "height", "dur": "duration"}
"""Where the configuration's name is not the bid's."""
_LEAST_REST_BYTES = 600
"""What a response holds beside a creative's fields and markup: mostly three notice URLs."""


def lacks(exchange: Exchange, format_: str, fields: dict[str, Any], markup: str) -> Iterator[str]:
    """Each reason for which the exchange would drop a creative's bids, as in "iurl is missing"."""
    required = [name.removeprefix(f"{format_}.") for name in exchange.required_fields]
    if not exchange.takes_markup(format_):
        required.append(f"ext.{exchange.vast_url_field}")
    for name in required:
        is_for_others = name == "seat" or name.startswith(("banner.", "video.", "audio.", "native."))
        if not is_for_others and not _value(fields, name):
            yield f"{_CREATIVE_KEYS.get(name, name)} is missing"
    for name, most in exchange.max_field_bytes.items():
        value = _value(fields, name) or ()
        if any(len(str(entry).encode()) > most for entry in (value if type(value) is tuple else [value])):
            yield f"{_CREATIVE_KEYS.get(name, name)} is over {most} bytes"
    # A native bid holds only the assets that are asked for, so its size is not known yet.
    sent = markup if format_ != "native" and exchange.takes_markup(format_) else ""
    if 0 < (most := exchange.max_response_bytes) < len(orjson.dumps([fields, sent])) + _LEAST_REST_BYTES:
        yield f"a response with its markup is over {most} bytes"


def seat_lack(exchange: Exchange, seat: str | None) -> str | None:
    if seat is None:
        return "seat is missing" if "seat" in exchange.required_fields else None
    return (
        "seat is not a number" if exchange.numeric_seat and not (seat.isascii() and seat.isdigit()) else None
    )


def fitted(exchange: Exchange, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields without those that the exchange would misread, and with lists cut to its limits."""
    most = exchange.max_field_entries
    return {
        name: value[: most[name]] if name in most and type(value) is tuple else value
        for name, value in fields.items()
        if name not in exchange.omitted_fields
    }


def _value(fields: dict[str, Any], name: str) -> Any:
    value: Any = fields
    for step in name.split("."):
        value = value.get(step) if isinstance(value, dict) else None
    return value
