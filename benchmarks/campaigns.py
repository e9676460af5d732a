"""The configurations and requests that the speed benchmarks use. Learning and restrictions are on."""

import orjson

from tests.harness import ROOT, SHARED

REQUEST = orjson.loads((ROOT / "examples/requests/banner.json").read_bytes())
BODY = orjson.dumps(REQUEST)
SIZES = ((300, 250), (728, 90), (320, 50), (300, 600), (160, 600), (320, 480))
UNMATCHED_BODY = orjson.dumps(REQUEST | {"site": REQUEST["site"] | {"domain": "blocked.example"}})


def campaign(number=0, *, policy="auto", rules='blocked_domains = ["blocked.example"]', sizes=((300, 250),)):
    """Prices are so high that every state of a run lies within the table, and no bid is gated.

    There are twenty price laws, and so twenty tables, as a thousand would take too long to solve.
    """
    creatives = "".join(
        f"""
[[campaign.creative]]
id = "{width}x{height}"
width = {width}
height = {height}
markup = "<a href='https://shop.example/'><img src='https://shop.example/{width}x{height}.png'></a>"
adomain = ["shop.example"]
cat = ["IAB22"]
"""
        for width, height in sizes
    )
    return f"""
[[campaign]]
id = "campaign-{number}"
budget = 4000
duration = "1h"
max_bid = 5000
max_overspend = 10000
notice_window = "10m"
policy = "{policy}"
[[campaign.source]]
id = "web"
rate = 10000
price = {{ law = "exponential", mean = {1000 + number % 20} }}
floors = [{{ floor = {REQUEST["imp"][0]["bidfloor"]}, share = 1 }}]
match = {{ {rules} }}
{creatives}"""


def many(count=1000, eligible=10):
    others = (
        campaign(number, rules=f'domains = ["site-{number}.example"]') for number in range(eligible, count)
    )
    return "".join([*map(campaign, range(eligible)), *others])


def real_bodies():
    """The public requests that offer a banner; none without the shared data."""
    requests = (
        orjson.loads(path.read_bytes()) for path in sorted(SHARED.glob("data/openrtb/requests/*/*.json"))
    )
    return [orjson.dumps(each) for each in requests if any("banner" in imp for imp in each.get("imp", []))]


def paced(config, rate):
    """The same campaigns in a market that an open-loop load bears out: this rate, and one bid in ten won."""
    config = config.replace("rate = 10000\n", f"rate = {rate:.0f}\n").replace('"10m"', '"10s"')
    return config.replace("budget = 4000", f"budget = {rate * 3600 * 0.0052:.0f}")
