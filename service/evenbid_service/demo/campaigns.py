"""The demo's made-up advertisers, and the configuration that describes them."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime

from evenbid_service.demo.visitors import COUNTRIES, PHONE_SHARE, SIZES
from evenbid_solver.model.campaign import Campaign

EXCHANGE = "simulated"
AUCTIONS_A_SECOND = 200
BUDGET_A_SECOND = 0.1
_MEAN_PRICE_CPM = 5.0
_MAX_BID_CPM = 20.0


@dataclass(frozen=True)
class Advertiser:
    """`traffic_share` is the share of all auctions that `match` takes."""

    id: str
    slogan: str
    colour: str
    budget_share: float
    match: str = ""
    traffic_share: float = 1.0


RUNNING = (
    Advertiser("spring-sale", "Spring sale: 30% off", "#14703f", 0.5),
    Advertiser(
        "trail-shoes",
        "Shoes for any trail",
        "#8f4a00",
        0.3,
        'countries = ["US", "CA"]',
        COUNTRIES["USA"] + COUNTRIES["CAN"],
    ),
    Advertiser(
        "coffee-club", "Fresh beans, every month", "#5b3a8c", 0.2, 'device_types = ["phone"]', PHONE_SHARE
    ),
)
FINISHED = (
    Advertiser("winter-clearance", "Last coats, last days", "#1f4f9e", 0.6),
    Advertiser("city-breaks", "Two nights away", "#9e1f4f", 0.4),
)

HEAD = f"""\
currency = "USD"

[[exchange]]
id = "{EXCHANGE}"
losses_are_final = true
"""

_CAMPAIGN = """
[[campaign]]
id = "{advertiser.id}"
budget = {budget}
{flight}
max_bid = {max_bid}
notice_window = "10s"

[[campaign.source]]
id = "open-web"
rate = {rate:.6g}
price = {{ law = "exponential", mean = {mean} }}
match = {{ {advertiser.match} }}
"""

_CREATIVE = """
[[campaign.creative]]
id = "{advertiser.id}-{width}x{height}"
width = {width}
height = {height}
adomain = ["{advertiser.id}.example"]
landing_url = "https://{advertiser.id}.example/?converted=${{EVENBID_CONVERSION_URL_ENC}}"
markup = '''
<a href="${{EVENBID_CLICK_URL}}" style="display: grid; place-content: center; height: {height}px;
  background: {advertiser.colour}; color: white; font: bold 22px sans-serif">{advertiser.slogan}</a>'''
"""


def _described(advertisers: Iterable[Advertiser], budget: float, rate: float, flight: str) -> str:
    return "".join(
        _CAMPAIGN.format(
            advertiser=advertiser,
            budget=round(budget * advertiser.budget_share, 4),
            flight=flight,
            max_bid=_MAX_BID_CPM,
            rate=rate * advertiser.traffic_share,
            mean=_MEAN_PRICE_CPM,
        )
        + "".join(_CREATIVE.format(advertiser=advertiser, width=w, height=h) for w, h in SIZES)
        for advertiser in advertisers
    )


def running_campaigns(duration_s: float) -> str:
    return _described(RUNNING, duration_s * BUDGET_A_SECOND, AUCTIONS_A_SECOND, f"duration = {duration_s}")


def finished_campaigns(budget: float, rate: float, start_s: float, end_s: float, traffic: list[float]) -> str:
    start, end = (datetime.fromtimestamp(edge_s, UTC).isoformat() for edge_s in (start_s, end_s))
    return _described(FINISHED, budget, rate, f"start = {start}\nend = {end}\ntraffic = {traffic}")


def pooled(budget: float, rate: float, duration_s: float, traffic: list[float] | None = None) -> Campaign:
    """One campaign with all the money and the whole market. Those that share them can buy no more."""
    source = {"id": "all", "rate": rate, "price": {"law": "exponential", "mean": _MEAN_PRICE_CPM}}
    keys = {"id": "pooled", "budget": budget, "duration": duration_s, "max_bid": _MAX_BID_CPM}
    return Campaign.model_validate({**keys, "traffic": traffic, "source": [source]})
