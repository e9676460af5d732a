"""The configuration of a creative."""

import math
import re
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

import orjson
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from evenbid_service.config.fields import Domain, Format, Name, Several, Word, as_text
from evenbid_service.exchanges.settings import JsonTable
from evenbid_service.openrtb.markup import CLICK_URL, PLACEHOLDER, check_placeholders, read_html
from evenbid_service.openrtb.vast import read_vast
from evenbid_solver.model.fields import Identifier, Model, Seconds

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
_MARKUP_TYPES = {"banner": 1, "video": 2, "audio": 3, "native": 4}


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


def _landing_url(text: str) -> str:
    if text.lower().startswith(("javascript:", "vbscript:", "data:", "file:", "blob:", "${")):
        raise ValueError('it is not a page or an app link; write one such as "https://example.com/offer"')
    if text.lower().startswith("http") and not urlsplit(text).hostname:
        raise ValueError(f'{text!r} has no host; write it in full, as in "https://example.com/"')
    if any(not name.startswith("CONVERSION_URL") for name in PLACEHOLDER.findall(text)):
        raise ValueError("of the placeholders, it may hold only ${EVENBID_CONVERSION_URL_ENC}")
    return text


def _fixed_url(text: str) -> str:
    if PLACEHOLDER.search(text):
        raise ValueError("placeholders are not filled here; give a URL that is the same for every bid")
    return text


def _bid_ext(ext: dict[str, Any]) -> dict[str, Any]:
    if "dsa" in ext:
        raise ValueError("dsa is held against each seller's terms; give it as a key of the creative itself")
    check_placeholders(orjson.dumps(ext).decode())
    return ext


Pixels = Annotated[int, Field(ge=1, le=99_999)]
Text = Annotated[str, Field(min_length=1), BeforeValidator(as_text), AfterValidator(check_placeholders)]
Url = Annotated[Text, AfterValidator(_url)]


class DsaTransparency(Model):
    """One party that chose the audience, and the codes of the kinds of data that it used."""

    domain: Domain
    dsaparams: Several[Annotated[int, Field(ge=1, le=999)]] = ()


class Dsa(Model):
    """What the EU's Digital Services Act has a platform tell its users about an ad."""

    behalf: Annotated[str, Field(min_length=1, max_length=100)] | None = None
    paid: Annotated[str, Field(min_length=1, max_length=100)]
    adrender: bool = False
    """Whether the ad shows this itself."""
    transparency: tuple[DsaTransparency, ...] = ()


class NativeImage(Model):
    """One image of a native creative."""

    type: Literal["icon", "logo", "main"] = "main"
    url: Url
    width: Pixels
    height: Pixels
    mime: Word | None = None
    """Absent: read from the URL's file ending, if it has one."""


class NativeAssets(Model):
    """The parts of a native creative. Of several texts, the longest that fits is sent."""

    link: Url = CLICK_URL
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
    landing_url: Annotated[Url, Field(max_length=2000), AfterValidator(_landing_url)] | None = None
    iurl: Annotated[Url, AfterValidator(_fixed_url)] | None = None
    dsa: Dsa | None = None
    ext: Annotated[JsonTable, AfterValidator(_bid_ext)] | None = None
    adid: Name | None = None
    bundle: Word | None = None
    cat: Several[Word] = ()
    cattax: Annotated[int, _code(9)] = 1
    attr: Several[Annotated[int, _code(23)]] = ()
    apis: Several[Annotated[int, _code(9)]] = ()
    expdir: Several[Annotated[int, _code(6)]] = ()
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
        if self.has_click_url and not self.landing_url:
            raise ValueError(
                f"landing_url is missing; give the page that {CLICK_URL} leads to, or another link"
            )
        return self

    @property
    def content(self) -> str:
        """All the text that is sent and may hold URLs or placeholders."""
        assets = self.native.model_dump_json() if self.native else ""
        return f"{self.markup or ''}{assets}{orjson.dumps(self.ext).decode() if self.ext else ''}"

    @property
    def has_click_url(self) -> bool:
        return "${EVENBID_CLICK_URL" in self.content

    def bid_fields(self, campaign_id: str) -> dict[str, Any]:
        """Its part of a bid, but for the markup: what it declares, with what its markup adds."""
        vast = read_vast(self.markup) if self.markup and self.format != "banner" else None
        facts = vast or read_html(self.markup or "")
        language = (self.language or "").partition("-")[0].lower()
        fields = {
            "mtype": _MARKUP_TYPES[self.format],
            "cid": campaign_id,
            "crid": self.id,
            "adid": self.adid,
            "adomain": self.adomain,
            "iurl": self.iurl,
            "bundle": self.bundle,
            "cat": self.cat,
            "cattax": self.cattax if self.cattax != 1 else None,
            "attr": tuple(dict.fromkeys([*self.attr, *sorted(facts.attributes)])),
            "apis": self.apis,
            # `language` has room for two letters only.
            **({"language": language} if len(language) == 2 else {"langb": self.language}),
            "w": self.width,
            "h": self.height,
            "ext": self.ext,
        }
        if vast and self.format != "native":
            fields["dur"] = math.ceil(self.duration_s or vast.duration_s or 0)
            fields["protocol"] = self.protocol or vast.protocol
        return {key: value for key, value in fields.items() if value}
