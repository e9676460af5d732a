"""The front door: bids and notices go straight to plain handlers, and all else to FastAPI."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from time import perf_counter_ns
from urllib.parse import quote

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from evenbid_service.http.access import PREFLIGHT, cors_headers, require_key
from evenbid_service.http.body import GZIP_MAGIC, gunzip, gzip_if_accepted, read_body
from evenbid_service.http.messages import Handler, HTTPError, Reply, Request
from evenbid_service.telemetry.layout import count_reply

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Route:
    """A hot path. `refuse` gives an error the form that the route's callers expect."""

    handler: Handler
    methods: tuple[str, ...]
    counts: memoryview
    refuse: Callable[[HTTPError], Reply] = HTTPError.as_json
    key: str | None = None


class HotRouter:
    """The hot routes, and what all of them share: methods, gzip, CORS, errors and timing."""

    def __init__(self) -> None:
        self.routes: dict[str, Route] = {}
        self.short_cuts: dict[bytes, tuple[str, Route]] = {}
        """Each method and route, by how its requests begin."""
        self._cors_origins: frozenset[bytes] = frozenset()

    def open(self, routes: dict[str, Route], cors_origins: Iterable[str]) -> None:
        self.routes = routes
        self.short_cuts = {
            f"{method} {quote(path)}".encode(): (method, route)
            for path, route in routes.items()
            for method in route.methods
        }
        self._cors_origins = frozenset(origin.encode() for origin in cors_origins)

    async def serve(self, route: Route, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope["method"], scope["query_string"], dict(scope["headers"]))
        try:
            request.body = await read_body(request.headers, receive)
        except HTTPError as refusal:
            reply = route.refuse(refusal)
            count_reply(route.counts, reply.status, 0)
        else:
            reply = await self.answer(route, request)
        await _send(reply, send)

    async def answer(self, route: Route, request: Request) -> Reply:
        began_ns = perf_counter_ns()
        headers = request.headers
        try:
            if request.method not in route.methods:
                reply = _other_method(route, request)
            else:
                if route.key:
                    require_key(request, route.key.encode())
                if request.body[:2] == GZIP_MAGIC:
                    request.body = gunzip(request.body)
                reply = await route.handler(request)
        except HTTPError as refusal:
            reply = route.refuse(refusal)
        except Exception:
            log.exception("a handler failed")
            reply = route.refuse(HTTPError(500, "the service failed; its log says how"))
        if b"accept-encoding" in headers:
            reply = gzip_if_accepted(request, reply)
        if b"origin" in headers and headers[b"origin"].lower() in self._cors_origins:
            reply = reply.with_headers(*cors_headers(headers[b"origin"]))
        count_reply(route.counts, reply.status, perf_counter_ns() - began_ns)
        return reply


def _other_method(route: Route, request: Request) -> Reply:
    if request.method == "OPTIONS":
        return PREFLIGHT
    raise HTTPError(405, f"use {' or '.join(route.methods)}", (b"allow", ", ".join(route.methods).encode()))


async def with_limited_body(app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
    """Hold the other routes to the same limits on a body's size and time."""
    try:
        unread = [{"type": "http.request", "body": await read_body(dict(scope["headers"]), receive)}]
    except HTTPError as refusal:
        await _send(refusal.as_json(), send)
        return

    async def replay() -> Message:
        return unread.pop() if unread else await receive()

    await app(scope, replay, send)


async def _send(reply: Reply, send: Send) -> None:
    headers = reply.headers
    if reply.status != 204:
        headers = (*headers, (b"content-length", b"%d" % len(reply.body)))
    await send({"type": "http.response.start", "status": reply.status, "headers": headers})
    await send({"type": "http.response.body", "body": reply.body})
