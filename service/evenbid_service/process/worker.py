"""A bidding process, on the supervisor's sockets."""

import asyncio
import gc
import logging
import signal
import socket
import sys

import uvloop

from evenbid_service.api.app import attach_application
from evenbid_service.http.server import serving
from evenbid_service.process.child import Parent
from evenbid_service.runtime import Runtime
from evenbid_service.setup import Setup
from evenbid_solver.errors import EvenbidError

log = logging.getLogger("evenbid.worker")


async def _serve(parent: Parent) -> None:
    index, *descriptors = parent.arguments
    runtime = Runtime(parent.setup, index)
    attach_application(runtime)
    runtime.router.application()
    loop, dismissed = asyncio.get_running_loop(), asyncio.Event()

    def reconfigure(setup: Setup) -> None:
        asyncio.run_coroutine_threadsafe(runtime.reconfigure(setup), loop)

    parent.listen(reconfigure, lambda: loop.is_closed() or loop.call_soon_threadsafe(dismissed.set))
    loop.add_signal_handler(signal.SIGTERM, dismissed.set)
    listeners = [socket.socket(fileno=descriptor) for descriptor in descriptors]
    async with runtime.running(), serving(runtime.router, *listeners):
        # What start-up built lives as long as the process; a collection that walked it would stall bids.
        gc.freeze()
        log.info("worker ready", extra={"worker": index})
        parent.report_ready()
        await dismissed.wait()


if __name__ == "__main__":
    # How long a background thread may keep the event loop waiting for the interpreter.
    sys.setswitchinterval(0.0005)
    try:
        uvloop.run(_serve(Parent()))
    except EvenbidError as error:
        log.error(str(error))
        sys.exit(2)
