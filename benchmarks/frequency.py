"""Frequency caps: the cost of the check, ten million users, bursts, and delivery under a cap.

python -m benchmarks.frequency [check] [memory] [burst] [delivery]
"""

import asyncio
import itertools
import random
import sys
import tempfile
import time
import uuid
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import orjson

from benchmarks import campaigns
from evenbid_service.bidding.auction import Auction
from evenbid_service.bidding.capping import Capper
from evenbid_service.config.service import ServiceSettings, load_service_config
from evenbid_service.frequency.caps import CampaignCap, CapChecker
from evenbid_service.frequency.counts import Counts, Header
from evenbid_service.frequency.wins import keep_code
from evenbid_service.openrtb.parse import parse_request
from evenbid_service.privacy.gate import PrivacyGate
from evenbid_service.testing import Sandbox
from evenbid_solver.evaluation.forecast.outlook import forecast
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.schedule import Schedule
from tests.audience.consent import VENDOR, tc_string
from tests.audience.serving import ask, campaign_text, notify, request_body
from tests.harness import Service

NOW_S, DAY_S = 1_800_000_000.0, 86400
USERS, WINS_EACH = 10_000_000, 3
ROUNDS, CALLS = 40, 500
THREE_A_DAY = 'frequency_cap = { impressions = 3, per = "24h" }'


class Stage:
    """The cap stage alone, on tables of the default size."""

    def __init__(self, folder):
        terms = {"id": "c", "budget": 1, "duration": "1d", "max_bid": 1}
        campaign = Campaign(**terms, frequency_cap={"impressions": WINS_EACH, "per": DAY_S})
        self.cap, self.checker, header = (
            CampaignCap(campaign, 2 * NOW_S),
            CapChecker(["secret"]),
            Header(folder),
        )
        header.limit_bytes[0] = ServiceSettings().frequency_memory_mb * 10**6
        self.counts = Counts(folder, header)
        self.checker.rely_on(self.counts, frozenset("c"), 2 * NOW_S)
        self.capper = Capper({"c": self.cap}, self.checker, PrivacyGate(VENDOR))
        live = SimpleNamespace(definition=campaign, stored=SimpleNamespace(status="active"), counts=Counter())
        live.schedule = Schedule(campaign, NOW_S, NOW_S + DAY_S)
        self.candidates = [SimpleNamespace(campaign=live)]

    def print_times(self):
        """Each request is a new user's, so no cache helps. The baseline is `orjson.loads` of a request."""
        draw, body = random.Random(0), campaigns.REQUEST
        quote = SimpleNamespace(candidate=self.candidates[0])

        def with_id():
            return body | {
                "device": body["device"] | {"ifa": str(uuid.UUID(int=draw.getrandbits(128))).upper()}
            }

        vendors = {VENDOR, *draw.sample(range(1, 1400), 700)}
        consent = tc_string(vendors=vendors, interest_vendors=vendors)
        kinds = {
            "no signal": with_id,
            "US Privacy": lambda: (
                with_id() | {"regs": {"coppa": 0, "ext": {"gdpr": 0, "us_privacy": "1YNN"}}}
            ),
            "a new consent string": lambda: (
                with_id()
                | {"regs": {"gdpr": 1}, "user": {"consent": f"C{draw.getrandbits(40):010x}{consent[11:]}"}}
            ),
        }
        best = {}

        def timed(name, step, items):
            began_s = time.thread_time()
            for item in items:
                step(item)
            best[name] = min(best.get(name, 1e9), (time.thread_time() - began_s) / CALLS * 1e6)

        admit, hold, candidates = self.capper.admit, self.capper.hold, self.candidates
        for _ in range(ROUNDS):
            timed("orjson.loads", orjson.loads, [campaigns.BODY] * CALLS)
            for name, make in kinds.items():
                auctions = [
                    Auction(None, NOW_S, 0, parse_request(orjson.dumps(make()))) for _ in range(CALLS)
                ]
                timed(f"check, {name}", lambda each: admit(each, "x", None, candidates), auctions)
                assert sum(bool(each.users and not each.quotes) for each in auctions) > 0.99 * CALLS
            timed("counting a bid that is sent", lambda each: hold(each, quote), auctions)
        for name, time_us in best.items():
            print(f"  {name:32}{time_us:6.2f} µs{time_us / best['orjson.loads']:6.2f} ×")


def check(folder):
    Stage(folder).print_times()


def memory(folder):
    stage, keep, draw = Stage(folder), keep_code(DAY_S), np.random.default_rng(0)
    add, lost, began_s = stage.counts.wins.add, 0, time.thread_time()
    for _ in range(USERS // 100_000):
        users = draw.integers(1, 2**64, 100_000, np.uint64).tolist()
        for user in users:
            for _ in range(WINS_EACH):
                lost += not add(user ^ stage.cap.salt, NOW_S - 60, keep, NOW_S)
    each_us = (time.thread_time() - began_s) / USERS / WINS_EACH * 1e6
    size_mb = sum(path.stat().st_size for path in folder.iterdir()) / 1e6
    print(f"  {USERS:,} users × {WINS_EACH} wins: {size_mb:.0f} MB, {each_us:.1f} µs a win, {lost} lost")
    new_users = draw.integers(1, 2**64, 1_000_000, np.uint64).tolist()
    for name, sample in (("at the cap", users), ("new", new_users)):
        refused = sum(stage.checker.refusal((user,), stage.cap, NOW_S) is not None for user in sample)
        print(f"  of {len(sample):,} users who are {name}, {refused:,} are refused")
    stage.print_times()


async def bursts(nodes, users=100, requests=48):
    """For each user, how many of `requests` sent at once, on as many connections, draw a bid."""
    limits = httpx.Limits(max_connections=None, max_keepalive_connections=None)
    async with httpx.AsyncClient(trust_env=False, timeout=60, limits=limits) as client:
        counts = []
        for user in (uuid.uuid4().hex for _ in range(users)):
            urls = itertools.islice(
                itertools.cycle(f"{node.url}/openrtb2/default" for node in nodes), requests
            )
            replies = await asyncio.gather(*(client.post(url, json=request_body(user)) for url in urls))
            counts.append(sum(reply.status_code == 200 for reply in replies))
    return counts


def burst(folder):
    config = campaign_text(keys=THREE_A_DAY) + campaign_text(
        "single", THREE_A_DAY.replace("3", "1"), 'countries = "US"'
    )
    flags = "--workers", 2, "--ledger", f"sqlite:///{folder}/ledger.sqlite"
    with ExitStack() as stack:
        one, two = (stack.enter_context(Service(folder / name, config, *flags)) for name in ("one", "two"))
        for nodes in ([one], [one, two]):
            counts = asyncio.run(bursts(nodes))
            mean = np.mean(counts)
            print(
                f"  a cap of 3, {len(nodes)} × 2 workers: {mean:.2f} bids a burst, and {max(counts)} at most"
            )
        delays_s = []
        for user in (uuid.uuid4().hex for _ in range(50)):
            bid = one.get_bid("single", user_id=user)
            one.notify(bid["win_url"], 1).raise_for_status()
            began_s, asked = time.monotonic(), request_body(user, test=1, device={"geo": {"country": "US"}})
            counted = two.metric(NO_BIDS, campaign="single", reason="frequency_cap")
            while two.metric(NO_BIDS, campaign="single", reason="frequency_cap") == counted:
                two.http.post("/openrtb2/default", json=asked)
                assert time.monotonic() < began_s + 30, "the other node never saw the win"
            delays_s.append(time.monotonic() - began_s)
            time.sleep(random.random() / 5)
        print(f"  a win reaches the other node in {np.median(delays_s):.2f} s, at most {max(delays_s):.2f}")


NO_BIDS = "evenbid_campaign_no_bids_total"
FLIGHT = """
[[campaign]]
id = "c"
budget = {budget}
duration = "6h"
max_bid = 10
policy = "fluid"
learn = {learn}
frequency_cap = {{ impressions = 2, per = "{per}" }}
audience = {{ users = 2000 }}
source = [{{ id = "s", rate = 1, price = {{ law = "uniform", low = 0, high = 10 }} }}]
creative = [{{ id = "ad", width = 300, height = 250, markup = "ad", adomain = "example.com" }}]
"""


def delivery(folder):
    """21,600 second-price auctions from 2,000 users, whose rates are spread exponentially."""
    for number, (per, budget, learn) in enumerate(
        [("1d", 3, "true"), ("1d", 8, "true"), ("1h", 8, "true"), ("1d", 8, "false")]
    ):
        (path := folder / "flight.toml").write_text(FLIGHT.format(budget=budget, per=per, learn=learn))
        campaign, draw = load_service_config(path).campaign(), np.random.default_rng(0)
        rates, auctions = draw.exponential(size=2000), 6 * 3600
        users, prices = draw.choice(2000, auctions, p=rates / rates.sum()), draw.uniform(0, 10, auctions)
        with Sandbox(path, folder / f"state-{number}", NOW_S) as service:
            for second, (user, price) in enumerate(zip(users.tolist(), prices.tolist(), strict=True)):
                if second % 5 == 0:
                    service.advance_to(NOW_S + second)
                if second % 60 == 0:
                    service.upkeep()
                for bid in ask(service, f"user-{user}")[0]:
                    notify(service, bid["burl" if bid["price"] >= price else "lurl"], round(price, 6))
            status = service.request("GET", "/v1/campaigns/c", b"", service.admin_headers).json()
        planned = forecast(campaign, Schedule(campaign, NOW_S, NOW_S + auctions), None, quick=True).total
        print(
            f"  2 per {per}, budget {budget}, learn = {learn:5}: spent {status['spent'] / budget:.1%} for "
            f"{status['wins']:,} wins; planned {planned.spent.mean / budget:.1%} "
            f"for {planned.impressions.mean:,.0f}"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (check, memory, burst, delivery)}
    for name in sys.argv[1:] or parts:
        print(name, flush=True)
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))
