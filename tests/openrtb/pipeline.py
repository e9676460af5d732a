"""A bidder made of the OpenRTB functions alone: every offer is taken, at one price."""

import json

from evenbid_service.bidding.pricing import reply_price
from evenbid_service.bidding.response import Renderer
from evenbid_service.config.service import ServiceConfig
from evenbid_service.matching.matcher import Matcher
from evenbid_service.openrtb.parse import parse_request
from evenbid_service.tokens import Signer

URL_STARTS = tuple(
    f"https://bidder.example/{kind}?t=" for kind in ("win", "bill", "loss", "conversion", "click")
)
RATES = {"EUR": 1.08, "GBP": 1.27, "JPY": 0.0067}


def vast(seconds=15, mime="video/mp4", version="3.0", bitrate=800, linear=""):
    return (
        f'<VAST version="{version}" xmlns="http://www.iab.com/VAST"><Ad><InLine><Creatives><Creative>'
        f"<Linear {linear}><Duration>00:00:{seconds:02}</Duration><MediaFiles>"
        f'<MediaFile type="{mime}" bitrate="{bitrate}">https://cdn.example.com/ad</MediaFile>'
        "</MediaFiles></Linear></Creative></Creatives></InLine></Ad></VAST>"
    )


NATIVE_ASSETS = {
    "link": "https://example.com/",
    "title": ["A title of thirty characters..", "Short"],
    "data": {"sponsored": "Example", "desc": "A description"},
    "images": [
        {"type": "main", "url": "https://example.com/main.jpg", "width": 1200, "height": 627},
        {"type": "icon", "url": "https://example.com/icon.png", "width": 50, "height": 50},
    ],
}
_USUAL = {
    "banner": {"width": 300, "height": 250, "markup": "<a href='https://example.com'>…</a>"},
    "video": {"markup": vast()},
    "audio": {"markup": vast(mime="audio/mpeg")},
    "native": {"native": NATIVE_ASSETS},
}


def creative(format="banner", **changes):
    return {"id": "ad", "format": format, "adomain": ["example.com"], **_USUAL[format], **changes}


def campaign(**changes):
    return {
        "id": "spring",
        "budget": 100,
        "duration": "1d",
        "max_bid": 10,
        "creative": [creative()],
        **changes,
    }


def banner_request(imp=None, **changes):
    return {"id": "r1", "imp": [{"id": "1", "banner": {"w": 300, "h": 250}, **(imp or {})}], **changes}


class Bidder:
    def __init__(self, *campaigns, exchange=None, stopped=None, **settings):
        self.config = ServiceConfig.model_validate(
            {"currency_rates": RATES, **settings}
            | {"campaign": campaigns, "exchange": [{"id": "default", **(exchange or {})}]}
        )
        self.matcher = Matcher(self.config.currency, self.config.currency_rates, stopped)
        self.matcher.adopt(self.config.service)
        for served in self.config.campaigns:
            self.matcher.put(served, served.id)

    def match(self, request, https_notices=True):
        parsed = parse_request(request if isinstance(request, bytes) else json.dumps(request).encode())
        return parsed, self.matcher.candidates(parsed, self.config.exchanges[0], https_notices)

    def answer(self, request, price_cpm=10.0, https_notices=True, version=""):
        """The response or None, the offers behind its bids, and the reasons for impressions with no offer."""
        parsed, results = self.match(request, https_notices)
        renderer, headers = (
            Renderer(self.config.exchanges[0], Signer("")),
            {b"x-openrtb-version": version.encode()},
        )
        bids = [
            (candidate, renderer.bid(parsed, headers, imp, candidate, 1, price, 60, URL_STARTS, ("1",) * 4))
            for imp, candidates, _ in results
            for candidate in candidates
            if (price := reply_price(candidate, price_cpm))
        ]
        response = json.loads(renderer.response(parsed, bids)) if bids else None
        return (
            response,
            [candidate for candidate, _ in bids],
            [why for _, candidates, why in results if not candidates],
        )


def bids_of(response):
    """Each bid, with the response's `cur` and its group's `seat` copied in."""
    groups = response["seatbid"] if response else []
    return [
        bid | {"cur": response["cur"], "seat": group.get("seat")} for group in groups for bid in group["bid"]
    ]
