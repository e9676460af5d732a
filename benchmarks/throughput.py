"""Right replies a second against bare ASGI and an empty FastAPI route, in interleaved rounds."""

import argparse
import json
import os
import select
import socket
import statistics
import time
from collections import deque
from contextlib import ExitStack

import jsonschema

from benchmarks import campaigns, rig
from benchmarks.campaigns import BODY, UNMATCHED_BODY
from benchmarks.open_loop import http
from tests.harness import SHARED


def bodies_that_draw_a_bid(service):
    """Of the public requests. Each reply is checked in full here, as wrk can only check its outline."""
    bodies = []
    for body in campaigns.real_bodies():
        reply = service.http.post(rig.PATH, content=body)
        if reply.status_code == 200:
            schema = json.loads((SHARED / "data/openrtb/schema/bid-response.json").read_text())
            jsonschema.validate(reply.json(), schema)
            assert reply.json()["id"] == str(json.loads(body)["id"])
            bodies.append(body)
    return bodies


def bids_in_two_packets(port, seconds, connections=128):
    """Closed loop. Half of the connections have sent only a head, so the server reads each body apart."""
    head, cores = http("POST", rig.PATH, BODY).removesuffix(BODY), os.sched_getaffinity(0)
    with ExitStack() as stack:
        os.sched_setaffinity(0, {rig.LOAD_CORE})
        stack.callback(os.sched_setaffinity, 0, cores)
        poll, begun, bids = stack.enter_context(select.epoll()), deque(), 0
        for _ in range(connections):
            peer = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            poll.register(peer, select.EPOLLIN)
            peer.sendall(head)
            begun.append(peer.fileno())
        end_s = time.perf_counter() + seconds
        while time.perf_counter() < end_s:
            while len(begun) > connections // 2:
                os.write(begun.popleft(), BODY)
            for descriptor, _ in poll.poll(1):
                reply = os.read(descriptor, 32_768)
                if reply.endswith(b"}") or reply[9:12] == b"204":
                    bids += b"/v1/notice/win" in reply
                    os.write(descriptor, head)
                    begun.append(descriptor)
    return bids / seconds


def main(rounds, seconds, count):
    with ExitStack() as stack:
        bare = stack.enter_context(rig.asgi_server("benchmarks.baselines:bare"))
        fastapi = stack.enter_context(rig.asgi_server("benchmarks.baselines:fastapi"))
        configs = (
            campaigns.campaign(),
            campaigns.campaign(policy="fluid"),
            campaigns.campaign(sizes=campaigns.SIZES),
        )
        services = [stack.enter_context(rig.service(config)) for config in (*configs, campaigns.many(count))]
        table, fluid, sized, many = services
        # Name: (port or service, bodies, expected reply, the row that it is a ratio of).
        rows = {
            "bare ASGI": (bare, [BODY], rig.BID, "bare ASGI"),
            "empty FastAPI route": (fastapi, [BODY], rig.BID, "bare ASGI"),
            "bids from a table": (table, [BODY], rig.BID, "bare ASGI"),
            f"{count:,} campaigns, 10 eligible": (many, [BODY], rig.BID, "bids from a table"),
            "bids from the fluid formula": (fluid, [BODY], rig.BID, "bare ASGI"),
            "no-bids": (table, [UNMATCHED_BODY], rig.NO_BID, "bare ASGI"),
            "bare ASGI, in two packets": (bare, None, rig.BID, "bare ASGI"),
            "bids, in two packets": (table, None, rig.BID, "bare ASGI, in two packets"),
        }
        if real := bodies_that_draw_a_bid(sized):
            rows["bare ASGI, public requests"] = (bare, real, rig.BID, "bare ASGI")
            rows[f"bids, {len(real)} public requests"] = (sized, real, rig.BID, "bare ASGI, public requests")
        else:
            print("skipped the public requests: set EVENBID_TEST_DATA as docs/testing.md says")

        rates = {name: [] for name in rows}
        for _ in range(rounds):
            for name, (target, bodies, expected, _) in rows.items():
                with rig.alone(target, services):
                    port = getattr(target, "port", target)
                    # It catches up after its pause.
                    rig.right_replies_a_second(port, bodies or [BODY], expected, 1)
                    rates[name].append(
                        rig.right_replies_a_second(port, bodies, expected, seconds)
                        if bodies
                        else bids_in_two_packets(port, seconds)
                    )

        for name, (*_, baseline) in rows.items():
            ratio = rig.median_ratio(rates[name], rates[baseline])
            print(f"{name:34} {statistics.median(rates[name]):7,.0f}/s  {ratio} × {baseline}")
        ratio = rig.median_ratio(rates["bids from a table"], rates["empty FastAPI route"])
        print(f"bids from a table: {ratio} × empty FastAPI route")
        share = table.metric("evenbid_bids_total", policy="table") / table.metric("evenbid_bids_total")
        print(f"the table priced {share:.1%} of that row's bids; the fluid formula stood in during re-solves")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=2)
    parser.add_argument("--count", type=int, default=1000, help="campaigns in the large service")
    main(**vars(parser.parse_args()))
