"""Listening on a worker's sockets, and stopping without cutting off a request."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from email.utils import formatdate
from functools import partial

from evenbid_service.http.connection import HTTPConnection, SharedState
from evenbid_service.http.routing import Router

_BACKLOG = 2048
_FINISH_REQUESTS_S = 10.0
_IDLE_GRACE_S = 0.25
"""How long a stop leaves idle connections open, as a request may be on its way. It could be a win."""


@asynccontextmanager
async def serving(
    router: Router, listener: socket.socket, admin_listener: socket.socket | None = None
) -> AsyncIterator[None]:
    loop = asyncio.get_running_loop()
    shared = SharedState(router, loop)
    ports = [(listener, router.answer)]
    if admin_listener is not None:
        ports = [(listener, router.answer_public), (admin_listener, router.answer)]
    servers = [
        await loop.create_server(partial(HTTPConnection, shared, answer), sock=sock, backlog=_BACKLOG)
        for sock, answer in ports
    ]
    dating = asyncio.create_task(_keep_date(shared))
    try:
        yield
    finally:
        for server in servers:
            server.close()
        stopped_s = loop.time()
        while (shared.connections or shared.tasks) and loop.time() < stopped_s + _FINISH_REQUESTS_S:
            for connection in list(shared.connections):
                connection.finish(even_if_idle=loop.time() > stopped_s + _IDLE_GRACE_S)
            await asyncio.sleep(0.02)
        for connection in list(shared.connections):
            connection.transport.abort()
        for task in (tasks := [dating, *shared.tasks]):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _keep_date(shared: SharedState) -> None:
    while True:
        await asyncio.sleep(1)
        shared.date = formatdate(usegmt=True).encode()
