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
        deadline_s = loop.time() + _FINISH_REQUESTS_S
        while (shared.connections or shared.tasks) and loop.time() < deadline_s:
            for connection in list(shared.connections):
                connection.finish()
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
