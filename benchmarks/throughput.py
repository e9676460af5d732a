"""Right replies a second against bare ASGI and an empty FastAPI route, in interleaved rounds."""

import argparse
import json
import statistics
import tempfile
from contextlib import ExitStack
from pathlib import Path

import jsonschema

from benchmarks import campaigns, rig
from benchmarks.campaigns import BODY, UNMATCHED_BODY
from tests.harness import SHARED, evenbid

SIZES = ((300, 250), (728, 90), (320, 50), (300, 600), (160, 600), (320, 480))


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


def on_stock_server(stack, server):
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    (folder / "evenbid.toml").write_text(campaigns.campaign())
    evenbid("solve", folder / "evenbid.toml", "--state", folder / "state").check_returncode()
    return stack.enter_context(
        rig.asgi_server("benchmarks.under_asgi:app", server, {"BENCHMARK_FOLDER": str(folder)})
    )


def main(rounds, seconds, count):
    with ExitStack() as stack:
        bare = stack.enter_context(rig.asgi_server("benchmarks.baselines:bare"))
        fastapi = stack.enter_context(rig.asgi_server("benchmarks.baselines:fastapi"))
        granian = stack.enter_context(rig.asgi_server("benchmarks.baselines:bare", "granian"))
        configs = campaigns.campaign(), campaigns.campaign(policy="fluid"), campaigns.campaign(sizes=SIZES)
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
            "bids with no short cut, uvicorn": (
                on_stock_server(stack, "uvicorn"),
                [BODY],
                rig.BID,
                "bare ASGI",
            ),
            "bids with no short cut, Granian": (
                on_stock_server(stack, "granian"),
                [BODY],
                rig.BID,
                "bare ASGI",
            ),
            "bare ASGI on Granian": (granian, [BODY], rig.BID, "bare ASGI"),
        }
        if real := bodies_that_draw_a_bid(sized):
            rows["bare ASGI, public requests"] = (bare, real, rig.BID, "bare ASGI")
            rows[f"bids, {len(real)} public requests"] = (sized, real, rig.BID, "bare ASGI, public requests")
        else:
            print("skipped the public requests: ../shared is absent")

        rates = {name: [] for name in rows}
        for _ in range(rounds):
            for name, (target, bodies, expected, _) in rows.items():
                with rig.alone(target, services):
                    port = getattr(target, "port", target)
                    rig.right_replies_a_second(port, bodies, expected, 1)  # It catches up after its pause.
                    rates[name].append(rig.right_replies_a_second(port, bodies, expected, seconds))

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
