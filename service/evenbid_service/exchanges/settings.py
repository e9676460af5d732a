"""The configuration of an exchange."""

import base64
import os
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.campaign import Auction
from evenbid_solver.model.fields import Identifier, Model, Seconds

PriceUnit = Literal["cpm", "cpm_micros", "impression", "impression_micros"]
Secret = Annotated[str, Field(min_length=1)]
VariableName = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]
Macro = Annotated[str, Field(pattern=r"^[A-Za-z0-9_${}%:.\[\]()@!*~-]*$", max_length=64)]


class Exchange(Model):
    """A sender of bid requests, and how its notices are to be read."""

    id: Identifier
    key: Secret | None = Field(None, repr=False)
    key_env: VariableName | None = None
    seat: Identifier | None = None
    auction: Auction | None = None
    """Stands in place of the request's `at`."""
    round_trip_s: Seconds | None = Field(None, alias="round_trip")
    """The part of `tmax` that the network takes."""
    interstitial_fill: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The least share of an interstitial's width and height that a banner must cover."""
    charge_on: Literal["win", "billing"] = "win"
    notice_window_s: Seconds | None = Field(None, alias="notice_window")
    full_hold_s: Seconds | None = Field(None, alias="full_hold")
    """For the campaigns that have no `full_hold` of their own."""
    billing_window_s: Seconds = Field(7200.0, alias="billing_window")
    """With `charge_on = "billing"`, how long a won bid stays held for its bill."""
    losses_are_final: bool = False
    price_macro: Annotated[Macro, Field(min_length=1)] = "${AUCTION_PRICE}"
    price_unit: PriceUnit = "cpm"
    min_to_win_macro: Macro = "${AUCTION_MIN_TO_WIN}"
    """Empty where the exchange refuses macros that it doesn't know."""
    encryption_key: Secret | None = Field(None, repr=False)
    encryption_key_env: VariableName | None = None
    integrity_key: Secret | None = Field(None, repr=False)
    integrity_key_env: VariableName | None = None

    @model_validator(mode="after")
    def _keys_are_whole(self) -> Self:
        for name in ("key", "encryption_key", "integrity_key"):
            if getattr(self, name) and getattr(self, f"{name}_env"):
                raise ValueError(f"{name} and {name}_env are both given; remove one")
        encrypted = bool(self.encryption_key or self.encryption_key_env)
        if encrypted != bool(self.integrity_key or self.integrity_key_env):
            raise ValueError("encrypted prices need both encryption_key and integrity_key; give the other")
        if encrypted and "price_unit" not in self.model_fields_set:
            raise ValueError('encrypted prices need a price_unit; Google\'s is "impression_micros"')
        for name in ("encryption_key", "integrity_key"):
            if (text := getattr(self, name)) and not _key_bytes(text):
                raise ValueError(f"{name} is not base64; copy it as the exchange gives it")
        return self

    @cached_property
    def request_key(self) -> str | None:
        """The key that requests must carry. Raises EvenbidError if its variable is unset."""
        return self._secret("key")

    @cached_property
    def price_keys(self) -> tuple[bytes, bytes] | None:
        """The encryption and integrity keys. Raises EvenbidError if a variable is unset or wrong."""
        encryption, integrity = self._secret("encryption_key"), self._secret("integrity_key")
        if encryption is None or integrity is None:
            return None
        keys = _key_bytes(encryption), _key_bytes(integrity)
        if not all(keys):
            raise EvenbidError(f"exchange {self.id!r}: a price key is not base64; copy it as it was given")
        return keys

    def _secret(self, name: str) -> str | None:
        variable: str | None = getattr(self, f"{name}_env")
        if variable and not os.environ.get(variable):
            raise EvenbidError(f"exchange {self.id!r}: {name}_env names {variable}, which is empty; set it")
        return os.environ[variable] if variable else getattr(self, name)


def _key_bytes(text: str) -> bytes:
    text = text.strip().rstrip("=")
    try:
        return base64.b64decode(text + "=" * (-len(text) % 4), altchars=b"-_", validate=True)
    except ValueError:
        return b""
