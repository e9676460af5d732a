"""The CPU time of each stage of a bid, in one process and with no socket, against the whole bid."""

import asyncio
import tempfile
from pathlib import Path

import uvloop

from benchmarks import campaigns
from benchmarks.open_loop import http
from benchmarks.openrtb_stages import least_times_us, render
from evenbid_service.http import shedding
from evenbid_service.http.connection import HTTPConnection, Outbox
from evenbid_service.openrtb.parse import parse_request
from evenbid_service.process.worker import server_for
from evenbid_service.runtime import Runtime
from evenbid_service.telemetry.layout import count_reply
from evenbid_service.tokens import BidToken, Signer
from evenbid_solver.tables import publish
from tests.harness import Clock, InProcess


class Wire(asyncio.Transport):
    def write(self, data):
        self.written = data

    def is_closing(self):
        return False


async def main(folder):
    # The clock stands still, so the one large grant taken below never runs out or lapses.
    config = campaigns.campaign().replace("max_overspend = 10000", "max_overspend = 1000000")
    service = InProcess(folder, config, Clock())
    publish(service.config.campaign(), service.state)
    runtime, shedding.MIN_BACKLOG = Runtime(service.setup, 0, service.clock), float("inf")
    server, wire, now_s = server_for(runtime), Wire(), service.clock()
    async with runtime.running():
        live, exchange = runtime.campaigns.by_id["campaign-0"], service.config.exchanges[0]
        day = live.schedule.day(now_s)[0]
        assert await live.account.hold_soon(10**15, 0, live.window_s, day, 60)
        connection = HTTPConnection(
            server.config, server.server_state, {}, front=runtime.front, outbox=Outbox()
        )
        connection.connection_made(wire)
        raw, request = http("POST", "/openrtb2/default", campaigns.BODY), parse_request(campaigns.BODY)
        [(imp, [candidate], _)] = runtime.campaigns.matcher.candidates(request, exchange, False)
        sign, names = Signer("secret").sign, ("campaign-0", "web", "default", 15, 0, 1, "ad", "a.com")
        quote = live.quote

        def whole_bid():
            connection.data_received(raw)
            live.account._in_flight_nanos = 0.0  # With no time passing, it would grow to the whole budget.

        times_us = least_times_us(
            {
                "a whole bid, HTTP included": (whole_bid,),
                "parse": (parse_request, campaigns.BODY),
                "match and restrict": (runtime.campaigns.matcher.candidates, request, exchange, False),
                "price from the table": (quote, now_s, 0, None, candidate.floor_cpm, False, 0.5),
                "hold": (live.account.hold, 1, 0, live.window_s, day),
                "tally for learning": (live.tally.auction, now_s, 0, None, candidate.floor_cpm, False, 1.0),
                "sign": (lambda: sign(BidToken(1, 1, 1, 1, 1, now_s, 60.0, day, 1, 0, *names)),),
                "render": (render, request, imp, candidate),
                "count": (count_reply, memoryview(bytearray(400)).cast("q"), 200, 50_000),
            }
        )
        assert b"x-bid-policy: table" in wire.written
    whole_us, *parts_us = times_us.values()
    times_us["HTTP, and joining the stages"] = whole_us - sum(parts_us)
    for name, time_us in times_us.items():
        print(f"{name:32}{time_us:6.1f} µs {time_us / whole_us:5.0%}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        uvloop.run(main(Path(scratch)))
