"""The configuration of an exchange."""

import base64
import os
import re
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import orjson
from pydantic import AfterValidator, Field, field_validator, model_validator

from evenbid_service.exchanges.presets import presets
from evenbid_solver.errors import EvenbidError
from evenbid_solver.model.campaign import Auction
from evenbid_solver.model.fields import Identifier, Model, Seconds

PriceUnit = Literal["cpm", "cpm_micros", "impression", "impression_micros"]
Secret = Annotated[str, Field(min_length=1)]
VariableName = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]
Macro = Annotated[str, Field(pattern=r"^[A-Za-z0-9_${}%:.\[\]()@!*~-]*$", max_length=64)]
BidField = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.]+$", max_length=128)]
Limit = Annotated[int, Field(ge=0, le=10**9)]
"""0 stands for none, so that a preset's limit can be lifted."""
_CREATIVE_FIELDS = {
    *("adid", "adomain", "apis", "attr", "bundle", "cat", "cid", "crid", "dur", "ext", "h", "iurl"),
    *("language", "mtype", "protocol", "w"),
}
_URL_MACRO_KEYS = ("win_macros", "billing_macros", "loss_macros", "markup_macros")


def _json_table(table: dict[str, Any]) -> dict[str, Any]:
    try:
        if orjson.loads(orjson.dumps(table)) == table:
            return table
    except orjson.JSONEncodeError:
        pass
    raise ValueError("it holds a date, or a number that JSON cannot; put that value in quotes")


JsonTable = Annotated[dict[str, Any], AfterValidator(_json_table)]


class NoticeMacros(Model):
    """The macros of one kind of notice, where they are not the usual ones. Empty leaves one out."""

    price: Macro | None = None
    min_to_win: Macro | None = None


class Exchange(Model):
    """A sender of bid requests: what it demands of a bid, and how its notices are to be read."""

    id: Identifier
    preset: str | None = None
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
    loss_reason_macro: Macro = "${AUCTION_LOSS}"
    multiplier_macro: Macro | None = None
    """Absent: the one that goes with the request's spelling of the multiplier."""
    win_macros: NoticeMacros = NoticeMacros()
    billing_macros: NoticeMacros = NoticeMacros()
    loss_macros: NoticeMacros = NoticeMacros()
    markup_macros: NoticeMacros = NoticeMacros()
    """For the billing URL where it stands in markup. They override `billing_macros`."""
    first_price_charge: Literal["notice", "bid"] = "notice"
    encrypted_prices: bool = False
    """Whether `price_macro` can be read only with the keys."""
    encryption_key: Secret | None = Field(None, repr=False)
    encryption_key_env: VariableName | None = None
    integrity_key: Secret | None = Field(None, repr=False)
    integrity_key_env: VariableName | None = None

    required_fields: tuple[BidField, ...] = ()
    omitted_fields: tuple[BidField, ...] = ()
    max_field_bytes: dict[BidField, Annotated[int, Field(ge=1)]] = Field(default_factory=dict)
    max_field_entries: dict[BidField, Annotated[int, Field(ge=1)]] = Field(default_factory=dict)
    numeric_seat: bool = False
    max_bids: Limit = 0
    max_bids_per_seat: Limit = 0
    max_seats: Limit = 0
    max_response_bytes: Limit = 0
    response_ext: JsonTable = Field(default_factory=dict)
    default_tmax_s: Seconds | None = Field(None, alias="default_tmax")
    min_keep_alive_s: Seconds | None = Field(None, alias="min_keep_alive")
    first_format_only: bool = False
    billing_in_markup: bool = False
    click_macro: Macro = ""
    click_macro_is_encoded: bool = False
    native_wrapper: bool | None = None
    """Whether native markup goes inside `{"native": …}`. Absent: as the request came."""
    native_version: Literal["1.0", "1.1", "1.2", ""] = ""
    native_object_field: Annotated[str, Field(pattern=r"^[A-Za-z0-9_]*$", max_length=64)] = ""
    """A field of the bid that also carries native markup, as an object."""
    vast_url_field: Annotated[str, Field(pattern=r"^[A-Za-z0-9_]*$", max_length=64)] = ""
    """The field of `bid.ext` that holds a URL of the VAST, for an exchange that takes none in `adm`."""
    ready_body: Annotated[str, Field(min_length=1, max_length=1000)] = "ready"
    adapter: Literal["google", "none"] = "none"
    billing_ids: tuple[Annotated[str, Field(pattern=r"^[0-9]{1,19}$", coerce_numbers_to_str=True)], ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _over_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict) or not isinstance(name := given.get("preset"), str):
            return given
        preset = dict(presets().get(name := name.strip().lower(), {}))
        has_keys = given.get("encryption_key") or given.get("encryption_key_env")
        if preset.get("encrypted_prices") and not has_keys:
            # The unit is that of the preset's macro. With a plain one, it would book a thousandth of a price.
            usual = preset["price_macro"]
            tables = (given[key] for key in _URL_MACRO_KEYS if isinstance(given.get(key), dict))
            if given.get("price_macro", usual) != usual:
                del preset["price_unit"], preset["encrypted_prices"]
            elif any(table.get("price") not in (None, "", usual) for table in tables):
                del preset["price_unit"]
        return preset | given | {"preset": name}

    @field_validator("preset")
    @classmethod
    def _known_preset(cls, name: str | None) -> str | None:
        if name is not None and name not in presets():
            raise ValueError(f"{name[:64]!r} is not a preset; use one of: {', '.join(presets())}")
        return name

    @model_validator(mode="after")
    def _fields_exist(self) -> Self:
        """A misspelt field would stop every bid, or limit none."""
        for key, also_known in (
            ("required_fields", {"seat"}),
            ("omitted_fields", set()),
            ("max_field_bytes", {"nurl", "burl", "lurl"}),
            ("max_field_entries", set()),
        ):
            for name in getattr(self, key):
                field = (
                    re.sub(r"^(banner|video|audio|native)\.", "", name) if key == "required_fields" else name
                )
                known = _CREATIVE_FIELDS | also_known
                if key in ("required_fields", "max_field_bytes") and field != "seat":
                    field = field.partition(".")[0]
                if field not in known or (field == "seat" and name != field):
                    raise ValueError(f"{key} names {name!r}; use one of: {', '.join(sorted(known))}")
        return self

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

    def takes_markup(self, format_: str) -> bool:
        return not (self.vast_url_field and format_ in ("video", "audio"))

    def macros_for(self, value: Literal["price", "min_to_win"]) -> dict[str, str]:
        """The usual macro and those of single URLs, by the keys that set them."""
        of_urls = {f"{key}.{value}": getattr(getattr(self, key), value) for key in _URL_MACRO_KEYS}
        macros = {f"{value}_macro": getattr(self, f"{value}_macro"), **of_urls}
        return {key: macro for key, macro in macros.items() if macro}

    @property
    def lacks_price_keys(self) -> bool:
        return self.encrypted_prices and not (self.encryption_key or self.encryption_key_env)

    @cached_property
    def has_google_extensions(self) -> bool:
        return self.adapter == "google" or bool(self.billing_ids)

    @cached_property
    def has_request_rules(self) -> bool:
        """Whether it refuses some bids for a reason that only the request, or the seat, shows."""
        has_seat_rules = self.numeric_seat or "seat" in self.required_fields
        return self.has_google_extensions or self.first_format_only or has_seat_rules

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
    if re.fullmatch("[0-9A-Fa-f]{64}", text):  # As OpenX gives them.
        return bytes.fromhex(text)
    try:
        return base64.b64decode(text + "=" * (-len(text) % 4), altchars=b"-_", validate=True)
    except ValueError:
        return b""
