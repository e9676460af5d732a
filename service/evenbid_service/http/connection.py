"""uvicorn's HTTP connection, with a short cut for the hot routes and limits on a request's head.

An ASGI task costs more than a bid does. So when one read holds exactly one request for a hot route, and
the connection is otherwise idle, it goes straight to its handler. Everything else (split, pipelined
or malformed requests, and other routes) is uvicorn's, and reaches the same handlers.
"""

import asyncio
from functools import lru_cache
from http import HTTPStatus
from typing import Any

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from evenbid_service.http import eager
from evenbid_service.http.body import MAX_BODY_WAIT_S
from evenbid_service.http.front import HotRouter
from evenbid_service.http.messages import Header, Reply, Request

MAX_HEAD_BYTES = 65_536
KEEP_ALIVE_S = 75
_REPLIES_AT_ONCE = 16


@lru_cache(maxsize=256)
def _head(status: int, headers: tuple[Header, ...], *server_headers: Header) -> bytes:
    lines = [b"%b: %b\r\n" % header for header in (*server_headers, *headers)]
    return b"".join([f"HTTP/1.1 {status:d} {HTTPStatus(status).phrase}\r\n".encode(), *lines])


class _WholeRequest:
    """Parses a read, to see whether it is one whole request and nothing more."""

    def __init__(self) -> None:
        self._parser = httptools.HttpRequestParser(self)
        self._body = b""
        self._headers: dict[bytes, bytes] = {}
        self._begun = self._kept_alive = 0

    def parse(self, data: bytes, method: str, query: bytes) -> Request | None:
        self._headers, self._body, self._begun, self._kept_alive = {}, b"", 0, 0
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade):
            self._begun = 0
        if self._begun == self._kept_alive == 1:
            return Request(method, query, self._headers, self._body)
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


class Outbox:
    """Replies go out together, at the end of the event loop's turn or when there are enough.

    A write that has to wake its reader costs as much as parsing a request, and writes in a row wake it once.
    """

    def __init__(self) -> None:
        self._waiting: list[tuple[asyncio.Transport, bytes]] = []

    def put(self, transport: asyncio.Transport, data: bytes, loop: asyncio.AbstractEventLoop) -> None:
        waiting = self._waiting
        waiting.append((transport, data))
        if len(waiting) == 1:
            loop.call_soon(self.flush)
        elif len(waiting) == _REPLIES_AT_ONCE:
            self.flush()

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        for transport, data in waiting:
            if not transport.is_closing():
                transport.write(data)


class HTTPConnection(HttpToolsProtocol):
    """One client's connection."""

    _whole = _WholeRequest()  # It keeps nothing between reads, so all connections share it.

    def __init__(self, *arguments: Any, front: HotRouter, outbox: Outbox, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._front, self._outbox = front, outbox
        self._is_between_requests = True
        self._head_bytes: int | None = None
        self._quiet_checks = 0
        self._is_closing = False
        self._unread: bytes | None = None
        """What has come since a reply began to wait; None when none waits."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._watch = self.loop.call_later(MAX_BODY_WAIT_S, self._check_progress)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watch.cancel()
        super().connection_lost(exc)

    def eof_received(self) -> None:
        self._outbox.flush()

    def shutdown(self) -> None:
        self._is_closing = True
        self._outbox.flush()
        if self._unread is None:
            super().shutdown()

    def data_received(self, data: bytes) -> None:
        if self._unread is not None:
            self._unread += data
            self.flow.pause_reading()
            return
        if self._is_between_requests and (self.cycle is None or self.cycle.response_complete):
            self._quiet_checks = 0
            if len(data) <= MAX_HEAD_BYTES and not self.flow.write_paused and self._take_short_cut(data):
                return
        self._outbox.flush()
        super().data_received(data)
        if self._head_bytes is not None:
            # The read in which a head begins may be mostly earlier requests, so it counts as one byte.
            self._head_bytes += len(data) if self._head_bytes else 1
            if self._head_bytes > MAX_HEAD_BYTES:
                self._refuse(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE)

    def _take_short_cut(self, data: bytes) -> bool:
        end = data.find(b" HTTP/1.1\r\n", 0, 4096)
        method_and_path, _, query = data[: max(end, 0)].partition(b"?")
        if not (found := self._front.short_cuts.get(method_and_path)):
            return False
        method, route = found
        if not (request := self._whole.parse(data, method, query)):
            return False
        if self.timeout_keep_alive_task is not None:
            self._unset_keepalive_if_required()
        reply = eager.start(self._front.answer(route, request))
        if isinstance(reply, Reply):
            self._outbox.put(self.transport, self._on_the_wire(reply), self.loop)
        else:
            self._unread = b""
            self.tasks.add(task := self.loop.create_task(self._write_when_ready(reply)))
            task.add_done_callback(self.tasks.discard)
        return True

    async def _write_when_ready(self, started: eager.Suspended[Reply]) -> None:
        reply = await started
        unread, self._unread = self._unread, None
        if self.transport.is_closing():
            return
        self._outbox.flush()
        self.transport.write(self._on_the_wire(reply))
        if self._is_closing:
            self.transport.close()
        elif unread:
            self.flow.resume_reading()
            self.data_received(unread)

    def _on_the_wire(self, reply: Reply) -> bytes:
        head = _head(reply.status, reply.headers, *self.server_state.default_headers)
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
        if self._unread is not None or (self.cycle is not None and not self.cycle.response_complete):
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
