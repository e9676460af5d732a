"""A request's handler, and what the hot routes share: keys, methods, gzip, CORS, errors and timing."""

import logging
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from time import perf_counter_ns

from starlette.types import ASGIApp

from evenbid_service.http import eager
from evenbid_service.http.access import PREFLIGHT, cors_headers, has_bearer
from evenbid_service.http.asgi import call_asgi
from evenbid_service.http.body import (
    GZIP_MAGIC,
    MAX_ADMIN_BODY_BYTES,
    MAX_BODY_BYTES,
    gunzip,
    gzip_if_accepted,
    too_large,
)
from evenbid_service.http.messages import FAILED, Handler, HTTPError, Reply, Request
from evenbid_service.telemetry.layout import count_reply

log = logging.getLogger(__name__)

_PUBLIC_PATHS = ("/healthz", "/readyz", "/openrtb2/", "/v1/notice/")
_ON_ADMIN_PORT = HTTPError(
    404, "not found; the admin API, dashboard and metrics are on --admin-port"
).as_json()


@dataclass(frozen=True, slots=True)
class Route:
    """A hot path. `refuse` gives an error the form that callers expect; `admit` raises to reject one."""

    handler: Handler
    methods: tuple[str, ...]
    counts: memoryview
    refuse: Callable[[HTTPError], Reply] = HTTPError.as_json
    admit: Callable[[Request], None] | None = None


class Router:
    """The hot routes, in front of the application that has all the others."""

    application: Callable[[], ASGIApp]

    def __init__(self, admin_token: str) -> None:
        self._admin_token = admin_token.encode()
        self.open({}, (), 0.0)

    def open(self, routes: dict[str, Route], cors_origins: Iterable[str], keep_alive_s: float) -> None:
        self.routes, self.keep_alive_s = routes, keep_alive_s
        self._cors_origins = frozenset(origin.encode() for origin in cors_origins)

    def answer(self, request: Request) -> Reply | Awaitable[Reply]:
        """The reply, or if it must wait, something to await in a task."""
        if (route := self.routes.get(request.path)) is None:
            return call_asgi(self.application(), request)
        began_ns = perf_counter_ns()
        try:
            if request.method not in route.methods:
                return self._finish(route, request, _other_method(route, request), began_ns)
            if route.admit is not None:
                route.admit(request)
            if request.body[:2] == GZIP_MAGIC:
                request.body = gunzip(request.body)
            handled = route.handler(request)
            reply = handled if isinstance(handled, Reply) else eager.start(handled)
        except Exception as error:
            reply = _refusal(route, error)
        if isinstance(reply, Reply):
            return self._finish(route, request, reply, began_ns)
        return self._finish_later(route, request, reply, began_ns)

    def answer_public(self, request: Request) -> Reply | Awaitable[Reply]:
        """On the bidding port, where the other routes have a port of their own."""
        is_public = request.path in self.routes or request.path.startswith(_PUBLIC_PATHS)
        return self.answer(request) if is_public else _ON_ADMIN_PORT

    def check_size(self, path: str, headers: dict[bytes, bytes], body_bytes: int) -> None:
        if body_bytes > MAX_BODY_BYTES:
            if path in self.routes or not has_bearer(headers, self._admin_token):
                raise too_large()
            if body_bytes > MAX_ADMIN_BODY_BYTES:
                raise too_large(MAX_ADMIN_BODY_BYTES)

    def refuse(self, path: str, error: HTTPError) -> Reply:
        """The reply to a request that could not be read whole."""
        if (route := self.routes.get(path)) is None:
            return error.as_json()
        count_reply(route.counts, error.status if error.status != 431 else 413, 0)
        return route.refuse(error)

    async def _finish_later(
        self, route: Route, request: Request, pending: Awaitable[Reply], began_ns: int
    ) -> Reply:
        try:
            reply = await pending
        except Exception as error:
            reply = _refusal(route, error)
        return self._finish(route, request, reply, began_ns)

    def _finish(self, route: Route, request: Request, reply: Reply, began_ns: int) -> Reply:
        headers = request.headers
        if b"accept-encoding" in headers:
            reply = gzip_if_accepted(request, reply)
        if b"origin" in headers and headers[b"origin"].lower() in self._cors_origins:
            reply = reply.with_headers(*cors_headers(headers[b"origin"]))
        count_reply(route.counts, reply.status, perf_counter_ns() - began_ns)
        return reply


def _refusal(route: Route, error: Exception) -> Reply:
    if isinstance(error, HTTPError):
        return route.refuse(error)
    log.error("a handler failed", exc_info=error)
    return route.refuse(FAILED)


def _other_method(route: Route, request: Request) -> Reply:
    if request.method == "OPTIONS":
        return PREFLIGHT
    raise HTTPError(405, f"use {' or '.join(route.methods)}", (b"allow", ", ".join(route.methods).encode()))
