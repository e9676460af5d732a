"""What a file may leave open about itself."""

from typing import Literal

from pydantic import field_validator

from evenbid_solver.model.fields import Model, TimeZone


class ReadOptions(Model):
    """Answers for ambiguous files. None means that the file must show it."""

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    time_unit: Literal["s", "ms", "us", "ns", "days"] | None = None
    time_zone: TimeZone = "UTC"
    """The zone of times that are written with no offset."""
    first_day: Literal["monday", "sunday"] | None = None
    """The weekday with the lowest number in a traffic profile."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is not an encoding; use a name such as cp1252 or gbk") from None
        return name


NO_OPTIONS = ReadOptions()
