"""A bidding process: uvicorn on the supervisor's socket."""

import asyncio
import gc
import logging
import socket
import sys
from functools import partial

import uvicorn
import uvloop

from evenbid_service.api.app import Application
from evenbid_service.http.connection import KEEP_ALIVE_S, HTTPConnection, Outbox
from evenbid_service.process.child import Parent
from evenbid_service.runtime import Runtime
from evenbid_service.setup import Setup
from evenbid_solver.errors import EvenbidError

log = logging.getLogger("evenbid.worker")

_FINISH_REQUESTS_S = 10


def server_for(runtime: Runtime) -> uvicorn.Server:
    return uvicorn.Server(
        uvicorn.Config(
            Application(runtime),
            http=partial(HTTPConnection, front=runtime.front, outbox=Outbox()),  # type: ignore[arg-type]
            ws="none",
            lifespan="on",
            log_config=None,
            access_log=False,  # A notice's URL is its token.
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=KEEP_ALIVE_S,
            timeout_graceful_shutdown=_FINISH_REQUESTS_S,
        )
    )


async def _serve(parent: Parent) -> None:
    descriptor, index = parent.arguments
    runtime = Runtime(parent.setup, index)
    server = server_for(runtime)
    loop = asyncio.get_running_loop()

    def reconfigure(setup: Setup) -> None:
        asyncio.run_coroutine_threadsafe(runtime.reconfigure(setup), loop)

    parent.listen(reconfigure, lambda: setattr(server, "should_exit", True))
    serving = asyncio.create_task(server.serve([socket.socket(fileno=descriptor)]))
    while not (server.started or serving.done()):
        await asyncio.sleep(0.01)
    # What start-up built lives as long as the process; a collection that walked it would stall bids.
    gc.freeze()
    log.info("worker ready", extra={"worker": index})
    parent.report_ready()
    await serving


if __name__ == "__main__":
    # How long a background thread may keep the event loop waiting for the interpreter.
    sys.setswitchinterval(0.0005)
    try:
        uvloop.run(_serve(Parent()))
    except EvenbidError as error:
        log.error(str(error))
        sys.exit(2)
