"""uvicorn's HTTP connection, with a short cut for bid requests and limits on a request's head.

An ASGI task costs more than a bid does. So when one read holds exactly one request for a hot route, and
the connection is otherwise idle, it is answered on the spot. Everything else (split, pipelined or
malformed requests, other routes, a bid that has to wait) is uvicorn's, and reaches the same handlers.
"""

import asyncio
from http import HTTPStatus
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from evenbid_service.web import eager
from evenbid_service.web.body import MAX_BODY_WAIT_S
from evenbid_service.web.front import STARTED_REPLY, Front, Route
from evenbid_service.web.messages import Reply, Request

MAX_HEAD_BYTES = 65_536
KEEP_ALIVE_S = 75
_STATUS_LINES = {code.value: f"HTTP/1.1 {code.value} {code.phrase}\r\n".encode() for code in HTTPStatus}


class _WholeRequest:
    """Parses a read, to see whether it is one whole request and nothing more."""

    def __init__(self) -> None:
        self._parser = httptools.HttpRequestParser(self)
        self._body = b""
        self._headers: dict[bytes, bytes] = {}
        self._begun = self._kept_alive = 0

    def parse(self, data: bytes, query: bytes) -> Request | None:
        self._headers, self._body, self._begun, self._kept_alive = {}, b"", 0, 0
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._begun = 0
        if self._begun == self._kept_alive == 1:
            return Request("POST", query, self._headers, self._body)
        self._parser = httptools.HttpRequestParser(self)
        return None

    def on_message_begin(self) -> None:
        self._begun += 1

    def on_header(self, name: bytes, value: bytes) -> None:
        self._headers[name.lower()] = value

    def on_body(self, body: bytes) -> None:
        self._body += body

    def on_message_complete(self) -> None:
        self._kept_alive += self._parser.should_keep_alive()


class Connection(HttpToolsProtocol):
    """One client's connection."""

    _whole = _WholeRequest()  # It keeps nothing between reads, so all connections share it.

    def __init__(self, *arguments: Any, front: Front, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._front = front
        self._is_between_requests = True
        self._head_bytes: int | None = None
        self._quiet_checks = 0

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._watch = self.loop.call_later(MAX_BODY_WAIT_S, self._check_progress)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watch.cancel()
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        started = None
        if self._is_between_requests and (self.cycle is None or self.cycle.response_complete):
            self._quiet_checks = 0
            route, query = self._route_of(data)
            if route and not self.flow.write_paused and (request := self._whole.parse(data, query)):
                started = eager.start(self._front.answer(route, request))
                if isinstance(started, Reply):
                    if self.timeout_keep_alive_task is not None:
                        self._unset_keepalive_if_required()
                    self.transport.write(self._on_the_wire(started))
                    return
        super().data_received(data)
        if started is not None:
            self.scope[STARTED_REPLY] = started  # type: ignore[literal-required]
        elif self._head_bytes is not None:
            # The read in which a head begins may be mostly earlier requests, so it counts as one byte.
            self._head_bytes += len(data) if self._head_bytes else 1
            if self._head_bytes > MAX_HEAD_BYTES:
                self._refuse(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE)

    def _route_of(self, data: bytes) -> tuple[Route | None, bytes]:
        end = data.find(b" HTTP/1.1\r\n", 0, 1024)
        if end < 0 or len(data) > MAX_HEAD_BYTES:
            return None, b""
        method_and_path, _, query = data[:end].partition(b"?")
        return self._front.short_cuts.get(method_and_path), query

    def _on_the_wire(self, reply: Reply) -> bytes:
        head = _STATUS_LINES[reply.status]
        for header in (*self.server_state.default_headers, *reply.headers):
            head += b"%b: %b\r\n" % header
        if reply.status == 204:
            return head + b"\r\n"
        return b"%bcontent-length: %d\r\n\r\n%b" % (head, len(reply.body), reply.body)

    def on_message_begin(self) -> None:
        self._is_between_requests, self._head_bytes, self._quiet_checks = False, 0, 0
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._is_between_requests = True
        super().on_message_complete()

    def _check_progress(self) -> None:
        """Close a connection that dawdles over a request, or that has long been idle."""
        self._watch = self.loop.call_later(MAX_BODY_WAIT_S, self._check_progress)
        if self.cycle is not None and not self.cycle.response_complete:
            return
        self._quiet_checks += 1
        if self._head_bytes is not None and self._quiet_checks > 1:
            self._refuse(HTTPStatus.REQUEST_TIMEOUT)
        elif self._quiet_checks > (KEEP_ALIVE_S / MAX_BODY_WAIT_S if self._is_between_requests else 1):
            self.transport.close()

    def _refuse(self, status: HTTPStatus) -> None:
        if not self.transport.is_closing():
            self.transport.write(self._on_the_wire(Reply(status, ((b"connection", b"close"),))))
            self.transport.close()
