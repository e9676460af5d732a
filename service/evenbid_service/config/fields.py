"""The kinds of value that creatives and matching rules share."""

import re
from typing import Annotated, Any, Literal, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from evenbid_service.openrtb import names

T = TypeVar("T")
Format = Literal["banner", "video", "audio", "native"]
_BARE_DOMAIN = re.compile(r"(?!www\.)(?:[a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}")


def _as_list(value: Any) -> Any:
    return (value,) if isinstance(value, str | int) else value


def as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def checked_domain(text: str) -> str:
    if len(text) <= 253 and _BARE_DOMAIN.fullmatch(text):
        return text
    try:
        found = [host.encode("idna").decode() for host in names.hosts([text])]
    except UnicodeError:
        found = []
    if len(found) != 1 or not re.fullmatch(r"[a-z0-9_.-]{1,253}", found[0]):
        raise ValueError(f'{text!r} is not a domain; write one such as "example.com"')
    return found[0]


def _word(text: str) -> str:
    if names.words([text]) != [text.lower()]:
        raise ValueError(f"{text!r} is not a single code; give each code as its own entry in a list")
    return text


Several = Annotated[tuple[T, ...], BeforeValidator(_as_list)]
Name = Annotated[str, Field(min_length=1, max_length=256), BeforeValidator(as_text)]
Word = Annotated[Name, AfterValidator(_word)]
Domain = Annotated[str, AfterValidator(checked_domain)]
