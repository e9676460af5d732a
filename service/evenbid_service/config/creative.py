"""The configuration of a creative."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from evenbid_service.config.fields import Domain, Format, Name, Several, Word, as_text
from evenbid_service.openrtb.markup import check_placeholders, read_vast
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


Pixels = Annotated[int, Field(ge=1, le=99_999)]
Text = Annotated[str, Field(min_length=1), BeforeValidator(as_text), AfterValidator(check_placeholders)]
Url = Annotated[Text, AfterValidator(_url)]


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
