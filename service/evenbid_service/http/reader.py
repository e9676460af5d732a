"""From a connection's bytes to whole requests. llhttp checks each head, which says how long the body is."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import unquote

import httptools

from evenbid_service.http.body import MAX_BODY_BYTES
from evenbid_service.http.messages import HTTPError, Request

MAX_HEAD_BYTES = 65_536
_REMEMBERED_HEAD_BYTES = 1024
_CHUNKED = -1
_UNESCAPED = re.compile(rb"[ \x80-\xff]")
_CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,16})[ \t]*(;[^\r\n]*)?")


class RequestHead(NamedTuple):
    method: str
    query: bytes
    headers: dict[bytes, bytes]
    path: str
    version: str
    keeps_alive: bool
    body_bytes: int


class _HeadParser:
    """llhttp's callbacks."""

    def __init__(self) -> None:
        self.llhttp = httptools.HttpRequestParser(self)
        self.url, self.keeps_alive = b"", False
        self.headers: dict[bytes, bytes] = {}

    def feed(self, data: bytes) -> None:
        try:
            with suppress(httptools.HttpParserUpgrade):  # An offer to upgrade may be ignored: RFC 9110, 7.8.
                self.llhttp.feed_data(data)
        except httptools.HttpParserError:
            raise _malformed() from None

    def on_url(self, url: bytes) -> None:
        self.url += url

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers[name.lower()] = value.rstrip(b" \t")

    def on_headers_complete(self) -> None:
        self.keeps_alive = self.llhttp.should_keep_alive()


def _malformed() -> HTTPError:
    return HTTPError(400, "this is not a valid HTTP/1.1 request")


def _with_escaped_query(head: bytes) -> bytes:
    """Exchanges fill macros without escaping, and a price such as `1,50 €` must not cost us the notice."""
    begin, end = head.find(b"?"), head.rfind(b" ", 0, head.find(b"\r\n"))
    query = head[begin:end]
    if not 0 < begin < end or (query.isascii() and b" " not in query):
        return head
    return head[:begin] + _UNESCAPED.sub(lambda byte: b"%%%02X" % byte[0][0], query) + head[end:]


def _parse_head(data: bytes) -> RequestHead:
    if len(data) > MAX_HEAD_BYTES:
        raise HTTPError(431, f"the request's head is over {MAX_HEAD_BYTES:,} bytes")
    parser = _HeadParser()
    parser.feed(_with_escaped_query(data))
    llhttp, headers = parser.llhttp, parser.headers
    del parser.llhttp  # The cycle would leave each request to the garbage collector.
    try:
        url = httptools.parse_url(parser.url)
        path, body_bytes = unquote((url.path or b"/").decode("ascii")), int(headers.get(b"content-length", 0))
    except (httptools.HttpParserInvalidURLError, ValueError):
        raise _malformed() from None
    if b"transfer-encoding" in headers:
        if headers[b"transfer-encoding"].lower() != b"chunked" or b"content-length" in headers:
            raise _malformed()
        body_bytes = _CHUNKED
    method, version = llhttp.get_method().decode(), llhttp.get_http_version()
    keeps_alive = parser.keeps_alive and version == "1.1"
    return RequestHead(method, url.query or b"", headers, path, version, keeps_alive, body_bytes)


# An exchange sends the same few heads again and again, but for their lengths.
_parse_usual_head = lru_cache(maxsize=4096)(_parse_head)


class RequestReader:
    """One connection's requests, in order. After an `HTTPError` the connection must be closed.

    `check_size(path, headers, body_bytes)` raises one for a body that is too large.
    """

    __slots__ = ("_body", "_check_size", "_chunk_bytes", "head", "unread")

    def __init__(self, check_size: Callable[[str, dict[bytes, bytes], int], None]) -> None:
        self._check_size = check_size
        self.head: RequestHead | None = None
        """The head of a request whose body is still to come."""
        self.unread = b""
        self._body = bytearray()
        self._chunk_bytes: int | None = None

    @property
    def held_bytes(self) -> int:
        return len(self._body) + len(self.unread)

    def read(self, data: bytes) -> Request | None:
        """The next whole request. What follows it stays in `unread`, for the next call."""
        if self.unread:
            data, self.unread = self.unread + data, b""
        elif self.head is None and b"\r\n\r\n" not in data:
            # What can never become a request, such as TLS, is refused at once.
            _HeadParser().feed(data.partition(b"?")[0])
        if (head := self.head) is None:
            if (end := data.find(b"\r\n\r\n") + 4) < 4:
                self._keep(data.lstrip(b"\r\n"))
                return None
            is_usual = end < _REMEMBERED_HEAD_BYTES and data.startswith(b"POST ")
            if not is_usual and data.startswith(b"\r\n"):
                self.unread = data.lstrip(b"\r\n")
                return self.read(b"")
            head = _parse_usual_head(data[:end]) if is_usual else _parse_head(data[:end])
            data = data[end:]
        method, query, headers, path, version, keeps_alive, body_bytes = head
        if len(data) != body_bytes or self._body or body_bytes > MAX_BODY_BYTES:
            self.head = head
            self._check_size(path, headers, body_bytes)
            if not (
                self._read_chunks(data, head) if body_bytes == _CHUNKED else self._read_part(data, body_bytes)
            ):
                return None
            data = bytes(self._body)
            self._body.clear()
        self.head = None
        return Request(method, query, headers, data, path, version, keeps_alive)

    def _keep(self, data: bytes) -> None:
        if len(data) > MAX_HEAD_BYTES:
            _parse_head(data)
        self.unread = data

    def _read_part(self, data: bytes, body_bytes: int) -> bool:
        wanted = body_bytes - len(self._body)
        self._body += data[:wanted]
        self.unread = data[wanted:]
        return len(self._body) == body_bytes

    def _read_chunks(self, data: bytes, head: RequestHead) -> bool:
        """`_chunk_bytes` is None before a chunk's size, and 0 among the trailers."""
        at = 0
        while True:
            if size := self._chunk_bytes:
                if len(data) < at + size + 2:
                    self.unread = data[at:]
                    return False
                if data[at + size : at + size + 2] != b"\r\n":
                    raise _malformed()
                self._body += data[at : at + size]
                at, self._chunk_bytes = at + size + 2, None
            elif (end := data.find(b"\r\n", at)) < 0:
                self._keep(data[at:])
                return False
            elif size is None:
                if not (found := _CHUNK_SIZE.fullmatch(data, at, end)):
                    raise _malformed()
                at, self._chunk_bytes = end + 2, int(found[1], 16)
                self._check_size(head.path, head.headers, len(self._body) + self._chunk_bytes)
            elif end == at:
                self.unread, self._chunk_bytes = data[at + 2 :], None
                return True
            else:
                at = end + 2
