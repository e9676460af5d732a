"""Change some keys of a configuration's text, and keep the rest as it was written, comments included."""

from collections.abc import Iterator, Mapping, MutableMapping
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import AoT, Comment, Item, Table, Whitespace

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.config.spelling import folded_key

Keys = MutableMapping[str, Any]


class ConfigText:
    """Campaigns and sources are found by position, and keys in any spelling that loads."""

    def __init__(self, text: str, where: str) -> None:
        try:
            self._document = tomlkit.parse(text if text.endswith("\n") else text + "\n")
        except TOMLKitError as error:
            raise EvenbidError(f"{where}: cannot be edited ({error}); correct it") from None

    def __str__(self) -> str:
        return self._document.as_string()

    def campaign(self, at: int) -> Keys:
        return _tables(self._document, "campaign")[at]

    def source(self, campaign_at: int, at: int) -> Keys:
        """A campaign that leaves its one source unwritten gets it written."""
        campaign = self.campaign(campaign_at)
        if not _tables(campaign, "source"):
            _set(
                campaign,
                "source",
                [{"id": "default"}] if isinstance(campaign, Table) else tomlkit.value('[{ id = "default" }]'),
            )
        return _tables(campaign, "source")[at]


def set_keys(table: Keys, texts: Mapping[str, str | None]) -> None:
    """Give keys the values that these texts spell. None removes a key."""
    for key, text in texts.items():
        _set(table, key, None if text is None else tomlkit.value(text))


def _spelling(table: Keys, key: str) -> str | None:
    return next((written for written in table if folded_key(written) == folded_key(key)), None)


def _tables(table: Keys, key: str) -> list[Keys]:
    found = table[written] if (written := _spelling(table, key)) else []
    return [found] if isinstance(found, Mapping) else list(found)  # type: ignore[list-item]


def _set(table: Keys, key: str, value: Any) -> None:
    written = _spelling(table, key)
    if written and value is not None and not isinstance(table[written], Table | AoT):
        table[written] = value
        return
    # The comments that end a table are often the heading of the next, so they stay last.
    last: list[Item] = list(_comments(table.pop(written))) if written else []
    if isinstance(table, Table):
        body = table.value.body
        while body and isinstance(body[-1][1], Comment | Whitespace):
            last.insert(0, body.pop()[1])
    if value is not None:
        table[key] = value
    if isinstance(table, Table):
        table.value.body.extend((None, item) for item in last)


def _comments(item: object) -> Iterator[Comment | Whitespace]:
    """The comment lines in a table that is removed, and the blank lines at its end."""
    tables = item.body if isinstance(item, AoT) else [item] if isinstance(item, Table) else []
    for table in tables:
        for _, entry in table.value.body:
            if isinstance(entry, Comment) or (isinstance(entry, Whitespace) and table is tables[-1]):
                yield entry
            else:
                yield from _comments(entry)
