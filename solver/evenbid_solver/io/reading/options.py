"""What a file may leave open about itself."""

from typing import Literal

from pydantic import field_validator

from evenbid_solver.model.fields import Currency, Model, TimeZone

PRICE_UNITS = (
    "cpm",
    "cpm_micros",
    "impression",
    "impression_micros",
    "impression_nanos",
    "cpm_nanos",
    "cpm_cents",
    "impression_cents",
)


def _units(text: str) -> dict[str, str]:
    return dict(entry.strip().rpartition("=")[::2] for entry in text.lower().replace("-", "_").split(","))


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

    currency: Currency | None = None
    price_unit: str | None = None
    """A unit for all the prices, units for some columns, or both: "impression_micros,floor=cpm"."""

    def unit_of(self, column: str) -> str | None:
        """The unit stated for a column, or with "" the one for all."""
        return _units(self.price_unit or "").get(column)

    def stated_unit(self, column: str) -> str | None:
        return self.unit_of(column) or self.unit_of("")

    @field_validator("price_unit")
    @classmethod
    def _known_units(cls, text: str) -> str:
        for column, unit in _units(text).items():
            if unit not in PRICE_UNITS or column not in ("", "price", "bid", "floor"):
                raise ValueError(
                    f"{text[:60]!r} is not a unit; use {', '.join(PRICE_UNITS)}, or as in floor=cpm"
                )
        return text

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is not an encoding; use a name such as cp1252 or gbk") from None
        return name


NO_OPTIONS = ReadOptions()
