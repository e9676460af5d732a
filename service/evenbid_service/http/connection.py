"""One client's connection: its requests are answered one at a time, and with no task unless one must wait."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus
from typing import cast

from evenbid_service.http.messages import NO_BID, Header, HTTPError, Reply, Request
from evenbid_service.http.reader import RequestReader
from evenbid_service.http.routing import Router
from evenbid_service.reasons import Reason

MAX_REQUEST_WAIT_S = 5.0
_LEAST_PROGRESS_BYTES = 50_000
"""A request that grows by this much in each wait is given another."""
_REPLIES_AT_ONCE = 16
_MAX_DISCARDED_BYTES = 8_000_000
_SHED = NO_BID[Reason.OVERLOADED]
"""These replies always wait for the end of the event loop's turn.

Sent at once, each would bring a new request; and libuv ends no turn while over 1,000 sockets are ready.
"""
_CLOSE = (b"connection", b"close")


@dataclass(slots=True)
class SharedState:
    """What a worker's connections share.

    Replies go out together, at the end of the event loop's turn or when there are enough: a write that has
    to wake its reader costs as much as parsing a request, and writes in a row wake it once.
    """

    router: Router
    loop: asyncio.AbstractEventLoop
    connections: set["HTTPConnection"] = field(default_factory=set)
    tasks: set[asyncio.Task[None]] = field(default_factory=set)
    outbox: list[tuple[asyncio.Transport, bytes]] = field(default_factory=list)
    date: bytes = field(default_factory=lambda: formatdate(usegmt=True).encode())

    def flush(self) -> None:
        outbox, self.outbox = self.outbox, []
        for transport, data in outbox:
            if not transport.is_closing():
                transport.write(data)


@lru_cache(maxsize=256)
def _head(status: int, headers: tuple[Header, ...], date: bytes) -> bytes:
    lines = [b"%b: %b" % header for header in ((b"date", date), *headers)]
    if any(b"\r" in line or b"\n" in line for line in lines):
        raise ValueError("a header holds a line break")
    return b"\r\n".join([f"HTTP/1.1 {status:d} {HTTPStatus(status).phrase}".encode(), *lines, b""])


class HTTPConnection(asyncio.Protocol):
    """`answer` is the router's, for the port that the client came to."""

    def __init__(self, shared: SharedState, answer: Callable[[Request], Reply | Awaitable[Reply]]) -> None:
        self._shared, self._answer, self._reader = shared, answer, RequestReader(shared.router.check_size)
        self._quiet_checks = self._bytes_at_check = 0
        self._is_waiting = self._is_write_paused = self._is_last = self._has_eof = False
        self._discarded_bytes: int | None = None
        """Counts up once the last reply is sent."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._shared.connections.add(self)
        self._watch = self._shared.loop.call_later(MAX_REQUEST_WAIT_S, self._check_progress)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watch.cancel()
        self._shared.connections.discard(self)

    def data_received(self, data: bytes) -> None:
        reader = self._reader
        if self._discarded_bytes is not None:
            self._discarded_bytes += len(data)
            if self._discarded_bytes > _MAX_DISCARDED_BYTES:
                self.transport.abort()
            return
        if self._is_waiting or self._is_write_paused:
            reader.unread += data
            self.transport.pause_reading()
            return
        if (head := reader.head) is None and not reader.unread:
            self._quiet_checks = 0
        try:
            request = reader.read(data)
            while request is not None:
                self._quiet_checks, reply = 0, self._answer(request)
                if not isinstance(reply, Reply):
                    self._is_waiting = True
                    self._shared.tasks.add(task := self._shared.loop.create_task(self._wait(request, reply)))
                    task.add_done_callback(self._shared.tasks.discard)
                    return
                self._send(request, reply)
                if not reader.unread or self._is_write_paused or self._discarded_bytes is not None:
                    return
                head, request = None, reader.read(b"")
        except HTTPError as error:
            self._refuse(error)
        else:
            if (
                head is None
                and reader.head
                and reader.head.headers.get(b"expect", b"").lower() == b"100-continue"
            ):
                self._shared.outbox.append((self.transport, b"HTTP/1.1 100 Continue\r\n\r\n"))
                self._shared.flush()

    def eof_received(self) -> bool:
        """A client that has closed its half is still owed its replies."""
        self._has_eof = True
        self._shared.flush()
        return self._is_waiting or self._is_write_paused

    def pause_writing(self) -> None:
        self._is_write_paused = True

    def resume_writing(self) -> None:
        self._is_write_paused = False
        self._shared.loop.call_soon(self._carry_on)

    def finish(self, *, even_if_idle: bool) -> None:
        """Close after the next reply or, `even_if_idle`, now if no request has begun."""
        self._is_last = True
        if even_if_idle and not (self._is_waiting or self._reader.head or self._reader.unread):
            self._shared.flush()
            self.transport.close()

    async def _wait(self, request: Request, pending: Awaitable[Reply]) -> None:
        try:
            self._send(request, await pending)
        except BaseException:
            self.transport.abort()  # No reply can come, and the client must not wait for one.
            raise
        self._is_waiting = False
        self._carry_on()

    def _carry_on(self) -> None:
        """More is read only once all that has been read is answered, which bounds what a client can queue."""
        if self._reader.unread and self._can_answer():
            self.data_received(b"")
        if not self._can_answer():
            return
        if not self._has_eof:
            self.transport.resume_reading()
        elif not self.eof_received():
            self.transport.close()

    def _can_answer(self) -> bool:
        return not (self._is_waiting or self._is_write_paused or self.transport.is_closing())

    def _send(self, request: Request, reply: Reply) -> None:
        shared, is_last = self._shared, self._is_last or not request.keeps_alive
        head = _head(reply.status, (*reply.headers, _CLOSE) if is_last else reply.headers, shared.date)
        if reply.status in (204, 304):
            data = head + b"\r\n"
        else:
            body = b"" if request.method == "HEAD" else reply.body
            data = b"%bcontent-length: %d\r\n\r\n%b" % (head, len(reply.body), body)
        shared.outbox.append((self.transport, data))
        if is_last:
            self._close_gently()
        elif len(shared.outbox) == 1:
            shared.loop.call_soon(shared.flush)
        elif len(shared.outbox) >= _REPLIES_AT_ONCE and reply is not _SHED:
            shared.flush()

    def _refuse(self, error: HTTPError) -> None:
        head, self._is_last = self._reader.head, True
        self._send(Request("", b"", {}), self._shared.router.refuse(head.path if head else "", error))

    def _close_gently(self) -> None:
        """Closing with bytes unread would reset the connection, and the client could lose the last reply."""
        self._shared.flush()
        self._discarded_bytes = self._quiet_checks = 0
        self._reader = RequestReader(self._shared.router.check_size)
        if not self.transport.is_closing():
            self.transport.write_eof()

    def _check_progress(self) -> None:
        """Close a connection that is slow to send a request, or that has long been idle."""
        self._watch = self._shared.loop.call_later(MAX_REQUEST_WAIT_S, self._check_progress)
        if self._is_waiting:
            return
        earlier_bytes, self._bytes_at_check = self._bytes_at_check, self._reader.held_bytes
        if self._bytes_at_check >= earlier_bytes + _LEAST_PROGRESS_BYTES:
            self._quiet_checks = 0
        quiet_s = self._quiet_checks * MAX_REQUEST_WAIT_S
        self._quiet_checks += 1
        if quiet_s >= self._shared.router.keep_alive_s and self.transport.get_write_buffer_size():
            self.transport.abort()
        elif not quiet_s or self._is_write_paused:
            return
        elif self._reader.head or self._reader.unread:
            self._refuse(HTTPError(408, f"the request took over {MAX_REQUEST_WAIT_S:g} s to arrive"))
        elif self._discarded_bytes is not None or quiet_s >= self._shared.router.keep_alive_s:
            self.transport.close()
