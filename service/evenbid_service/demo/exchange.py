"""An exchange that runs seeded auctions against a bidder over OpenRTB, and keeps its own books."""

import threading
import time
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection, HTTPException
from typing import Any
from urllib.parse import urlsplit

import orjson

from evenbid_solver.errors import EvenbidError
from evenbid_solver.evaluation.simulation.auctions import SimulatedAuction
from evenbid_solver.model.money import NANOS_PER_CPM

_MOST_NOTICES_WAITING = 32


class Caller:
    """HTTP calls to one service, on a kept connection for each thread."""

    def __init__(self, url: str) -> None:
        self._address = urlsplit(url).netloc
        self._connections: dict[int, HTTPConnection] = {}

    def call(self, url: str, body: bytes | None = None, headers: dict[str, str] | None = None) -> Any:
        """The reply's JSON, or None if it has no body."""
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
        return orjson.loads(content) if content else None

    def close(self) -> None:
        for connection in self._connections.values():
            connection.close()


class SimulatedExchange:
    """Sends each auction at its time, and its notices in the background."""

    def __init__(self, caller: Caller) -> None:
        self.auctions = self.wins = self.billed_nanos = 0
        self.last_bid_cpm = 0.0
        self.stopping = threading.Event()
        self._caller = caller

    def run(self, auctions: Iterable[SimulatedAuction], end_s: float) -> None:
        with ThreadPoolExecutor(8) as couriers:
            sent = []
            for auction in auctions:
                if self.stopping.wait(auction.time_s - time.time()) or time.time() >= end_s:
                    break
                sent += [couriers.submit(self._caller.call, url) for url in self._clear(auction)]
                # On a slow machine the auctions wait, so that no notice outlives its window in the queue.
                while sent and (sent[0].done() or len(sent) > _MOST_NOTICES_WAITING):
                    sent.pop(0).result()
            for notice in sent:
                notice.result()

    def _clear(self, auction: SimulatedAuction) -> list[str]:
        """Run one auction, and give the notices that follow from it."""
        self.auctions += 1
        request = {"id": str(self.auctions), "at": 2, "imp": [{"id": "1", "banner": {"w": 300, "h": 250}}]}
        response = self._caller.call("/openrtb2/simulated", orjson.dumps(request))
        if response is None:
            return []
        bid = response["seatbid"][0]["bid"][0]
        self.last_bid_cpm = bid["price"]
        paid_cpm = auction.clear(bid["price"])
        if paid_cpm is None:
            return [_filled(bid["lurl"], "", f"{auction.to_beat_cpm:.6f}")]
        paid_nanos = round(paid_cpm * NANOS_PER_CPM)
        self.wins += 1
        self.billed_nanos += paid_nanos
        price = f"{paid_nanos / NANOS_PER_CPM:.6f}"
        return [_filled(bid[url], price, price) for url in ("nurl", "burl")]


def _filled(url: str, price: str, min_to_win: str) -> str:
    return url.replace("${AUCTION_PRICE}", price).replace("${AUCTION_MIN_TO_WIN}", min_to_win)
