"""The history of a campaign: when it changed, by file or by API, from what to what."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, Literal

import orjson
from pydantic import BaseModel, ConfigDict, Field

CHANGES_KEPT = 100
_BYTES_KEPT = 48_000
"""The history is stored with its campaign, which every worker holds."""
_FIELDS_KEPT = 30
_VALUE_BYTES = 300
_ENTRIES_NAMED = 3

Author = Literal["file", "api"]
Action = Literal["created", "edited", "topped_up", "paused", "resumed", "archived"]


class FieldChange(BaseModel):
    """One value. A long one is given as a short text that stands for it."""

    model_config = ConfigDict(frozen=True, populate_by_name=True, serialize_by_alias=True)

    field: str = Field(examples=["budget", "creative[banner].markup"])
    before: Any = Field(alias="from")
    after: Any = Field(alias="to")


class Change(BaseModel):
    """One request to the admin API, or one load of the file."""

    model_config = ConfigDict(frozen=True)

    at: datetime
    by: Author
    action: Action
    fields: tuple[FieldChange, ...]
    more_fields: int = Field(0, description=f"How many changed beyond the first {_FIELDS_KEPT}.")


def describe(
    before: dict[str, Any], after: dict[str, Any], by: Author, action: Action, at_s: float
) -> Change:
    differences = list(_differences("", before, after))
    fields = [
        FieldChange(field=field, before=_short(old, new, "removed"), after=_short(new, old, "added"))
        for field, old, new in differences[:_FIELDS_KEPT]
    ]
    return Change(
        at=datetime.fromtimestamp(at_s, UTC),
        by=by,
        action=action,
        fields=tuple(fields),
        more_fields=len(differences) - len(fields),
    )


def with_change(history: tuple[Change, ...], change: Change) -> tuple[Change, ...]:
    """The history with one more change, less the oldest that no longer fit."""
    kept, size = [change], 0
    for earlier in reversed(history[1 - CHANGES_KEPT :]):
        if (size := size + len(earlier.model_dump_json())) > _BYTES_KEPT:
            break
        kept.append(earlier)
    return tuple(reversed(kept))


def _differences(field: str, old: Any, new: Any) -> Iterator[tuple[str, Any, Any]]:
    if old == new:
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(f"{field}.{key}" if field else key, old.get(key), new.get(key))
    elif (olds := _by_id(old)) is not None and (news := _by_id(new)) is not None:
        for id_ in olds | news:
            yield from _differences(f"{field}[{id_}]", olds.get(id_), news.get(id_))
        if olds == news:  # Their order decides which source a request belongs to.
            yield field, list(olds), list(news)
    else:
        yield field, old, new


def _by_id(tables: Any) -> dict[str, Any] | None:
    if isinstance(tables, list) and all(isinstance(table, dict) and "id" in table for table in tables):
        return {str(table["id"]): table for table in tables}
    return None


def _short(value: Any, other: Any, lacking: str) -> Any:
    """The value if it is short, or else the part of it that differs from `other`."""
    if len(encoded := orjson.dumps(value)) <= _VALUE_BYTES:
        return value
    if isinstance(value, list) and isinstance(other, list):
        # A loop in Python lets the event loop's thread run. One call of `set` over a long list would not.
        others = {repr(entry) for entry in other}
        own = [entry for entry in value if repr(entry) not in others]
        named = ", ".join(str(entry)[:60] for entry in own[:_ENTRIES_NAMED])
        named += "…" * (len(own) > _ENTRIES_NAMED)
        return f"{len(value):,} entries" + (f", {len(own):,} {lacking}: {named}" if own else "")
    text, start = value if isinstance(value, str) else encoded.decode(), 0
    if isinstance(value, str) and isinstance(other, str):
        same = next((at for at, (a, b) in enumerate(zip(value, other, strict=False)) if a != b), None)
        start = max((min(len(value), len(other)) if same is None else same) - 40, 0)
    return "…" * (start > 0) + text[start : start + 200] + "…" * (start + 200 < len(text))
