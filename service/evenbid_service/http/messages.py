"""The request and reply that handlers see."""

import re
from collections.abc import Callable, Coroutine
from typing import Any
from urllib.parse import unquote_to_bytes

import orjson
from msgspec import Struct

from evenbid_service.reasons import Reason

Header = tuple[bytes, bytes]
JSON: tuple[Header, ...] = ((b"content-type", b"application/json"),)
PLAIN_TEXT: tuple[Header, ...] = (
    (b"content-type", b"text/plain; charset=utf-8"),
    (b"cache-control", b"no-store"),
)
_TOKEN = re.compile(rb"(?:^|&)t=([^&?]*)")


class Request(Struct, gc=False):
    """Header names are in lower case, and `query` is as it was sent. Requests may share their `headers`."""

    method: str
    query: bytes
    headers: dict[bytes, bytes]
    body: bytes = b""
    path: str = ""
    version: str = "1.1"
    keeps_alive: bool = True

    def parameters(self) -> dict[bytes, bytes]:
        """The query's parameters. A plus stays a plus, as exchanges fill macros without escaping."""
        pairs = (pair.partition(b"=") for pair in self.query.split(b"&"))
        return {name: unquote_to_bytes(value) if b"%" in value else value for name, _, value in pairs}

    def token(self) -> bytes:
        """The first `t`. Ad servers add `&t=123` or `?cb=123` to a URL, to keep it out of caches."""
        token = found[1] if (found := _TOKEN.search(self.query)) else b""
        return unquote_to_bytes(token) if b"%" in token else token


class Reply(Struct, gc=False):
    """Constant replies are shared between requests, so none is changed once made."""

    status: int
    headers: tuple[Header, ...] = ()
    body: bytes = b""

    def with_headers(self, *headers: Header) -> "Reply":
        return Reply(self.status, (*self.headers, *headers), self.body)


Handler = Callable[[Request], Reply | Coroutine[Any, Any, Reply]]

NO_BID: dict[str, Reply] = {reason: Reply(204, ((b"x-no-bid-reason", reason.encode()),)) for reason in Reason}


class HTTPError(Exception):
    """Ends a request with an error status and a sentence that says why."""

    def __init__(self, status: int, detail: str, *headers: Header) -> None:
        super().__init__(detail)
        self.status = status
        self.detail = detail
        self.headers = headers

    def as_json(self) -> Reply:
        return Reply(self.status, (*JSON, *self.headers), orjson.dumps({"detail": self.detail}))

    def as_header(self) -> Reply:
        """OpenRTB asks for an empty body with an error, so the sentence goes in `x-error`."""
        detail = self.detail[:200].encode("unicode_escape").strip()
        return Reply(self.status, ((b"x-error", detail), *self.headers))


FAILED = HTTPError(500, "the service failed; its log says how")
