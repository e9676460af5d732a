"""An exchange that runs seeded auctions against a bidder over OpenRTB, and keeps its own books."""

import html
import random
import re
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.client import HTTPConnection, HTTPException
from typing import Any
from urllib.parse import parse_qs, urlsplit

import orjson

from evenbid_service.demo.campaigns import EXCHANGE
from evenbid_service.demo.visitors import Visit, draw_visit
from evenbid_solver.errors import EvenbidError
from evenbid_solver.evaluation.simulation.auctions import SimulatedAuction
from evenbid_solver.model.money import NANOS_PER_CPM

_MOST_NOTICES_WAITING = 32
_OUTBID = "102"
_LINK = re.compile(r'href="([^"]*)"')

Send = Callable[[str, bytes | None], tuple[bytes, str]]
"""Calls a URL, and gives the reply's body and where it redirects to."""


class Caller:
    """HTTP calls to one service, on a kept connection for each thread."""

    def __init__(self, url: str) -> None:
        self._address = urlsplit(url).netloc
        self._connections: dict[int, HTTPConnection] = {}

    def call(self, url: str, body: bytes | None = None, headers: dict[str, str] | None = None) -> Any:
        """The reply's JSON, or None if it has no body."""
        content, _ = self.send(url, body, headers)
        return orjson.loads(content) if content else None

    def send(self, url: str, body: bytes | None, headers: dict[str, str] | None = None) -> tuple[bytes, str]:
        thread = threading.get_ident()
        if thread not in self._connections:
            self._connections[thread] = HTTPConnection(self._address, timeout=30)
        connection, target = self._connections[thread], urlsplit(url)
        try:
            connection.request(
                "POST" if body else "GET", f"{target.path}?{target.query}", body, headers or {}
            )
            reply = connection.getresponse()
            content = reply.read()
        except (OSError, HTTPException) as error:
            raise EvenbidError(f"the service stopped answering: {error}") from None
        if reply.status >= 400:
            raise EvenbidError(f"{target.path} answered {reply.status}: {content.decode()}")
        return content, reply.getheader("location", "")

    def close(self) -> None:
        for connection in self._connections.values():
            connection.close()


class SimulatedExchange:
    """Sends each auction at its time, and its notices in the background."""

    def __init__(self, send: Send, seed: int) -> None:
        self.auctions = self.wins = self.billed_nanos = 0
        self.stopping = threading.Event()
        self._send, self._rng = send, random.Random(seed)

    def run(self, auctions: Iterable[SimulatedAuction], end_s: float) -> None:
        with ThreadPoolExecutor(8) as couriers:
            sent = []
            for auction in auctions:
                if self.stopping.wait(auction.time_s - time.time()) or time.time() >= end_s:
                    break
                sent += [couriers.submit(notices) for notices in self.clear(auction)]
                # On a slow machine the auctions wait, so that no notice outlives its window in the queue.
                while sent and (sent[0].done() or len(sent) > _MOST_NOTICES_WAITING):
                    sent.pop(0).result()
            for notice in sent:
                notice.result()

    def clear(self, auction: SimulatedAuction) -> list[Callable[[], object]]:
        """Run one auction, and give the calls that follow from it."""
        self.auctions += 1
        visit = draw_visit(self._rng, self.auctions)
        response, _ = self._send(f"/openrtb2/{EXCHANGE}", orjson.dumps(visit.request))
        if not response:
            return []
        bid = orjson.loads(response)["seatbid"][0]["bid"][0]
        paid_cpm = auction.clear(bid["price"])
        if paid_cpm is None:
            return [partial(self._send, _filled(bid["lurl"], "", f"{auction.to_beat_cpm:.6f}"), None)]
        paid_nanos = round(paid_cpm * NANOS_PER_CPM)
        self.wins += 1
        self.billed_nanos += paid_nanos
        return [partial(self._show, bid, f"{paid_nanos / NANOS_PER_CPM:.6f}", visit)]

    def _show(self, bid: dict[str, Any], price: str, visit: Visit) -> None:
        """The win and its bill, then the visitor's click, and the landing page's word of a sale."""
        for url in ("nurl", "burl"):
            self._send(_filled(bid[url], price, price), None)
        links = [html.unescape(link) for link in _LINK.findall(bid.get("adm", "")) if "/v1/notice/" in link]
        if visit.clicks and links:
            _, landing_url = self._send(links[0], None)
            if visit.converts and (found := parse_qs(urlsplit(landing_url).query).get("converted")):
                self._send(found[0], None)


def _filled(url: str, price: str, min_to_win: str) -> str:
    url = url.replace("${AUCTION_LOSS}", _OUTBID)
    return url.replace("${AUCTION_PRICE}", price).replace("${AUCTION_MIN_TO_WIN}", min_to_win)
