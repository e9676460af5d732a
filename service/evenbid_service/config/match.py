"""The configuration of a source's matching rules."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, model_validator

from evenbid_service.config.fields import Domain, Format, Name, Several, Word
from evenbid_service.openrtb import names
from evenbid_solver.model.fields import Identifier, Model

DeviceType = Literal[
    "mobile", "phone", "tablet", "desktop", "connected_tv", "connected_device", "set_top_box", "out_of_home"
]


def _country(code: str) -> str:
    if not (spellings := names.country_spellings(code)):
        raise ValueError(f'{code!r} is not a country; use an ISO 3166 code such as "USA" or "US"')
    return spellings[0]


def _size(text: str) -> str:
    if not (found := re.fullmatch(r"\s*(\d{1,5})\s*[xX×]\s*(\d{1,5})\s*", text)):
        raise ValueError(f'{text!r} is not a size; write width and height as in "300x250"')
    return f"{int(found[1])}x{int(found[2])}"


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
