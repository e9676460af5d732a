"""CPU time of parsing, matching and rendering, against `orjson.loads` of the same body in the same run.

python -m benchmarks.openrtb_stages
"""

import itertools
import json
import time

import orjson

from evenbid_service.bidding.pricing import reply_price
from evenbid_service.bidding.response import Renderer
from evenbid_service.config.service import ServedCampaign
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.matching.matcher import Matcher
from evenbid_service.openrtb.parse import parse_request
from evenbid_service.tokens import Signer
from tests.harness import ROOT, SHARED

EXCHANGE = Exchange(id="default")
RENDERER = Renderer(EXCHANGE, Signer(""))
URL_STARTS, TOKENS = ("https://bidder.example.com/v1/notice/win?t=",) * 5, ("t" * 120,) * 4
ROUNDS, CALLS = 40, 500


def matcher(eligible, elsewhere=0, wrong_size=0, **rules):
    kinds = [(rules, 300)] * eligible + [({}, 160)] * wrong_size
    kinds += [({"countries": "USA", "domains": f"site{n}.example"}, 300) for n in range(elsewhere)]
    built = Matcher("USD", {}, lambda campaign, reason, count: None)
    for number, (match, width) in enumerate(kinds):
        creative = {"id": "ad", "width": width, "height": 250, "markup": "<a>ad</a>", "adomain": "a.example"}
        creative["cat"] = "IAB22"
        campaign = {"id": f"c{number}", "budget": 1, "duration": "1d", "max_bid": 5, "creative": [creative]}
        built.put(ServedCampaign(**campaign, source=[{"id": "all", "match": match}]), number)
    return built


def answer(body, campaigns):
    request = parse_request(body)
    for imp, candidates, _ in campaigns.candidates(request, EXCHANGE, True):
        if candidates:
            return render(request, imp, candidates[0])
    return None


def render(request, imp, candidate):
    price = reply_price(candidate, 1.2345678)
    bid = RENDERER.bid(request, {}, imp, candidate, 1, price, 60, URL_STARTS, TOKENS)
    return RENDERER.response(request, [(candidate, bid)])


def least_times_us(stages):
    """The best of interleaved rounds, which is the one least disturbed by other work."""
    best = dict.fromkeys(stages, float("inf"))
    for _ in range(ROUNDS):
        for name, (function, *arguments) in stages.items():
            started = time.process_time()
            for _ in range(CALLS):
                function(*arguments)
            best[name] = min(best[name], (time.process_time() - started) / CALLS * 1e6)
    return best


def main():
    clean = json.loads((ROOT / "examples/requests/banner.json").read_bytes())
    body = orjson.dumps(clean)
    malformed = orjson.dumps(
        clean | {"imp": [clean["imp"][0] | {"id": 1, "bidfloor": "0.05", "secure": True}]}
    )
    request, one, nowhere = parse_request(body), matcher(1), matcher(0, elsewhere=1000)
    ((imp, (candidate,), _),) = one.candidates(request, EXCHANGE, True)
    assert answer(malformed, one) == answer(body, one) and answer(body, nowhere) is None
    sites = [f"site{number}.example" for number in range(100_000)]

    def ever_new(campaigns, change):
        """More requests than any memory holds, each with something that has not been seen."""
        requests = itertools.cycle([parse_request(orjson.dumps(clean | change(n))) for n in range(20_000)])
        return (lambda: campaigns.candidates(next(requests), EXCHANGE, True),)

    def new_site(number):
        return {"site": {"domain": f"new{number}.example"}}

    stages = {
        f"orjson.loads, {len(body)} bytes": (orjson.loads, body),
        "parse": (parse_request, body),
        "parse, malformed request": (parse_request, malformed),
        "match, 1 campaign": (one.candidates, request, EXCHANGE, True),
        "match, 10 campaigns": (matcher(10).candidates, request, EXCHANGE, True),
        "match, 10 of 1,000 by rules": (matcher(10, elsewhere=990).candidates, request, EXCHANGE, True),
        "match, 10 of 1,000 by size": (matcher(10, wrong_size=990).candidates, request, EXCHANGE, True),
        "match, 1, new block lists": ever_new(one, lambda n: {"badv": [f"rival{n}.example"]}),
        "match, 1, new user agent": ever_new(one, lambda n: {"device": {"ua": f"{request.device.ua} {n}"}}),
        "match, 10 domains": (matcher(1, blocked_domains=sites[:10]).candidates, request, EXCHANGE, True),
        "match, 100,000 domains": (matcher(1, blocked_domains=sites).candidates, request, EXCHANGE, True),
        "match, 10 domains, new site": ever_new(matcher(1, blocked_domains=sites[:10]), new_site),
        "match, 100,000 domains, new site": ever_new(matcher(1, blocked_domains=sites), new_site),
        "render": (render, request, imp, candidate),
        "all three, 1 campaign": (answer, body, one),
        "no match among 1,000": (answer, body, nowhere),
        "no creative, 1 campaign": (answer, body, matcher(0, wrong_size=1)),
    }
    if real := [path.read_bytes() for path in sorted(SHARED.glob("data/openrtb/requests/*/*.json"))]:
        bodies = itertools.cycle([orjson.dumps(orjson.loads(text)) for text in real])
        stages[f"all three, mean of {len(real)} real requests"] = (lambda: answer(next(bodies), one),)
    times_us = least_times_us(stages)
    baseline_us = next(iter(times_us.values()))
    for name, time_us in times_us.items():
        print(f"{name:38}{time_us:7.2f} µs{time_us / baseline_us:7.2f} ×")


if __name__ == "__main__":
    main()
