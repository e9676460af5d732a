"""The configuration of creatives, matching rules and exchanges."""

import base64
import os
import re
from functools import cached_property
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from evenbid_service.openrtb import names
from evenbid_service.openrtb.markup import check_placeholders, read_vast
from evenbid_solver.campaign import Auction
from evenbid_solver.errors import EvenbidError
from evenbid_solver.fields import Identifier, Model, Seconds

T = TypeVar("T")
Format = Literal["banner", "video", "audio", "native"]
DeviceType = Literal[
    "mobile", "phone", "tablet", "desktop", "connected_tv", "connected_device", "set_top_box", "out_of_home"
]
NativeData = Literal[
    "sponsored",
    "desc",
    "rating",
    "likes",
    "downloads",
    "price",
    "saleprice",
    "phone",
    "address",
    "desc2",
    "displayurl",
    "ctatext",
]
"""In the order of their codes, from 1."""
PriceUnit = Literal["cpm", "cpm_micros", "impression", "impression_micros"]


def _as_list(value: Any) -> Any:
    return (value,) if isinstance(value, str | int) else value


def _as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _domain(text: str) -> str:
    try:
        found = [host.encode("idna").decode() for host in names.hosts([text])]
    except UnicodeError:
        found = []
    if len(found) != 1 or not re.fullmatch(r"[a-z0-9_.-]{1,253}", found[0]):
        raise ValueError(f'{text!r} is not a domain; write one such as "example.com"')
    return found[0]


def _country(code: str) -> str:
    if not (spellings := names.country_spellings(code)):
        raise ValueError(f'{code!r} is not a country; use an ISO 3166 code such as "USA" or "US"')
    return spellings[0]


def _size(text: str) -> str:
    if not (found := re.fullmatch(r"\s*(\d{1,5})\s*[xX×]\s*(\d{1,5})\s*", text)):
        raise ValueError(f'{text!r} is not a size; write width and height as in "300x250"')
    return f"{int(found[1])}x{int(found[2])}"


def _word(text: str) -> str:
    if names.words([text]) != [text.lower()]:
        raise ValueError(f"{text!r} is not a single code; give each code as its own entry in a list")
    return text


def _code(last: int) -> AfterValidator:
    def check(code: int) -> int:
        if not (1 <= code <= last or 500 <= code < 2**31):
            raise ValueError(
                f"{code} is not in the OpenRTB list; use 1 to {last}, or an exchange's own from 500"
            )
        return code

    return AfterValidator(check)


def _url(text: str) -> str:
    if not re.fullmatch(r"(?:[a-zA-Z][\w+.-]*:|\$\{EVENBID_)\S+", text):
        raise ValueError(f'{text!r} is not a URL; write it in full, as in "https://example.com/"')
    return text


Several = Annotated[tuple[T, ...], BeforeValidator(_as_list)]
Name = Annotated[str, Field(min_length=1, max_length=256), BeforeValidator(_as_text)]
Word = Annotated[Name, AfterValidator(_word)]
Domain = Annotated[str, AfterValidator(_domain)]
Pixels = Annotated[int, Field(ge=1, le=99_999)]
Text = Annotated[str, Field(min_length=1), BeforeValidator(_as_text), AfterValidator(check_placeholders)]
Url = Annotated[Text, AfterValidator(_url)]
Secret = Annotated[str, Field(min_length=1)]
VariableName = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]
Macro = Annotated[str, Field(pattern=r"^[A-Za-z0-9_${}%:.\[\]()@!*~-]*$", max_length=64)]


class NativeImage(Model):
    """One image of a native creative."""

    type: Literal["icon", "logo", "main"] = "main"
    url: Url
    width: Pixels
    height: Pixels


class NativeAssets(Model):
    """The parts of a native creative. Of several texts, the longest that fits is sent."""

    link: Url
    title: Several[Text] = ()
    images: tuple[NativeImage, ...] = ()
    data: dict[NativeData, Several[Text]] = Field(default_factory=dict)
    impression_trackers: Several[Url] = ()
    click_trackers: Several[Url] = ()


class Creative(Model):
    """An ad, with the facts that sellers' restrictions are held against."""

    id: Identifier
    format: Format = "banner"
    width: Pixels | None = None
    height: Pixels | None = None
    markup: Text | None = None
    native: NativeAssets | None = None
    adomain: Several[Domain] = ()
    adid: Name | None = None
    bundle: Word | None = None
    cat: Several[Word] = ()
    cattax: Annotated[int, _code(9)] = 1
    attr: Several[Annotated[int, _code(23)]] = ()
    apis: Several[Annotated[int, _code(9)]] = ()
    language: Annotated[str, Field(pattern=r"^[A-Za-z]{2,3}(-[A-Za-z0-9]{1,8})*$")] | None = None
    secure: bool | None = None
    """Absent: true unless the markup or an asset holds an `http://` URL."""
    mimes: Several[Word] = ()
    duration_s: Seconds | None = Field(None, alias="duration")
    protocol: Annotated[int, Field(ge=1, le=16)] | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.format == "native") != (self.native is not None):
            raise ValueError('format = "native" goes with a native table of assets; give both or neither')
        if self.markup is None and self.format != "native":
            raise ValueError("markup is missing; give HTML for a banner, or VAST for video and audio")
        if (self.width is None) != (self.height is None) or (self.format == "banner" and not self.width):
            raise ValueError("give both width and height")
        if self.markup is not None and self.format != "banner":
            vast = read_vast(self.markup)
            for key, known in (
                ("duration", self.duration_s or vast.duration_s),
                ("mimes", self.mimes or vast.mimes),
                ("protocol", self.protocol or vast.protocol),
            ):
                if not known:
                    raise ValueError(f"{key} is missing, and the VAST markup does not tell it; give {key}")
        return self


class Match(Model):
    """Which requests belong to a source. Every rule given must hold, by any one of its entries."""

    exchanges: Several[Identifier] = ()
    formats: Several[Format] = ()
    sizes: Several[Annotated[str, AfterValidator(_size)]] = ()
    countries: Several[Annotated[str, AfterValidator(_country)]] = ()
    device_types: Several[DeviceType] = ()
    domains: Several[Domain] = ()
    bundles: Several[Word] = ()
    blocked_domains: Several[Domain] = ()
    blocked_bundles: Several[Word] = ()
    segments: Several[Name] = ()
    deals: Several[Name] = ()
    open_auction_only: bool = False

    @model_validator(mode="after")
    def _can_match(self) -> Self:
        if self.deals and self.open_auction_only:
            raise ValueError("deals and open_auction_only exclude each other; remove one")
        return self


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
