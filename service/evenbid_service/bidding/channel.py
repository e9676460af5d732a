"""A route's part in a bid: how it is parsed, matched and rendered, and the form of its notice URLs."""

import re
from abc import ABC, abstractmethod
from functools import lru_cache
from math import ceil

from evenbid_service.bidding.auction import Auction, Quote
from evenbid_service.exchanges.prices import PriceFormat
from evenbid_service.exchanges.settings import Exchange
from evenbid_service.http.messages import HTTPError, Reply, Request
from evenbid_service.tokens import ALL_KINDS, BOOK_BID, CHARGE_ON_WIN, LOSS_IS_FINAL

NOTICE_PATH = "/v1/notice/"
_HOST = re.compile(rb"[A-Za-z0-9._:\[\]-]{1,255}")


class Channel(ABC):
    """An exchange, or with None the direct API, whose losses are final."""

    def __init__(self, exchange: Exchange | None, public_url: str | None) -> None:
        terms = exchange or Exchange(id="direct", losses_are_final=True)
        self.exchange_id = exchange.id if exchange else ""
        self.price_format = PriceFormat.of(exchange).code
        self.billing_window_s = ceil(terms.billing_window_s) if terms.charge_on == "billing" else 0
        self.window_s = terms.notice_window_s or 0.0
        self.full_hold_s = terms.full_hold_s
        self.flags = CHARGE_ON_WIN * (terms.charge_on == "win") | LOSS_IS_FINAL * terms.losses_are_final
        self.first_price_flags = BOOK_BID * (terms.first_price_charge == "bid")
        self.is_https = bool(public_url and public_url.startswith("https:"))
        self._public_starts = _url_starts(public_url) if public_url else None

    @abstractmethod
    def parse(self, auction: Auction) -> None:
        """Read the body. Raises `HTTPError` if it is malformed."""

    @abstractmethod
    def match(self, auction: Auction) -> None:
        """Find each impression's candidates."""

    def admits(self, auction: Auction, quote: Quote, sent: list[Quote]) -> bool:
        """Whether the reply can take this bid beside the impression's `sent`. If not, it sets the reason."""
        return True

    @abstractmethod
    def render(self, auction: Auction) -> Reply:
        """The reply to an auction that has bids."""

    def url_starts(self, request: Request) -> tuple[str, ...]:
        """Each kind's URL up to its token, in the order of `ALL_KINDS`."""
        return self._public_starts or _starts_on_host(request.headers.get(b"host", b""))


def _url_starts(base_url: str) -> tuple[str, ...]:
    return tuple(f"{base_url}{NOTICE_PATH}{kind}?t=" for kind in ALL_KINDS)


@lru_cache(maxsize=64)
def _starts_on_host(host: bytes) -> tuple[str, ...]:
    if not _HOST.fullmatch(host):
        raise HTTPError(400, "notice URLs need a valid Host header, or service.public_url")
    return _url_starts(f"http://{host.decode()}")
