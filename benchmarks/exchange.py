"""An exchange that keeps its own books, and sends its notices as badly as real ones do."""

import asyncio
import random
import time
from collections import Counter, defaultdict
from urllib.parse import urlsplit

import orjson

MEAN_PRICE_CPM = 0.5
_TIMEOUT_S = 10
_RETRY_S = 1.0
_GARBLED = ("undefined", "NaN", "-1", "n/a")
_REQUESTS_PER_CONNECTION = 200


class Line:
    """Kept connections to one service. They are renewed often, so that every worker gets some."""

    def __init__(self, port):
        self._port, self._idle = port, []

    async def call(self, target, body=b""):
        """The status, the head and the body; a status of 0 where the service gave no answer."""
        writer = None
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                reader, writer, uses = (
                    self._idle.pop()
                    if self._idle
                    else (*await asyncio.open_connection("127.0.0.1", self._port), 0)
                )
                start = f"POST {target} HTTP/1.1\r\nhost: 127.0.0.1\r\ncontent-length: {len(body)}\r\n\r\n"
                writer.write(start.encode() + body)
                head = await reader.readuntil(b"\r\n\r\n")
                content = await reader.readexactly(int(header(head, b"content-length") or 0))
            if uses < _REQUESTS_PER_CONNECTION:
                self._idle.append((reader, writer, uses + 1))
                writer = None
            return int(head[9:12]), head, content
        except (OSError, EOFError):
            return 0, b"", b""
        finally:
            if writer:
                writer.close()

    def close(self):
        for _, writer, _ in self._idle:
            writer.close()


def header(head, name):
    return head.partition(b"\r\n" + name + b": ")[2].partition(b"\r\n")[0].decode()


class Exchange:
    """Runs auctions through /v1/bid and OpenRTB, where a campaign is chosen by its domain, ID.example."""

    def __init__(self, ports, seed, longest_delay_s):
        self.id, self.garbles_prices = "default", False
        self.billed_nanos, self.wins, self.unpriced_wins = Counter(), Counter(), Counter()
        self.replies, self.notice_outcomes, self.bids_by_name = Counter(), Counter(), Counter()
        self.slowest_notice_s = 0.0
        self.asking, self.sending = {}, {}
        """When the auction began, by the task that asks for its bid or sends one of its notices."""
        self.wrong_replies = defaultdict(list)
        self._lines = [Line(port) for port in ports]
        self._random = random.Random(seed)
        self._longest_delay_s = longest_delay_s
        self._couriers = asyncio.Semaphore(64)

    def close(self):
        for line in self._lines:
            line.close()

    def oldest_notice_s(self):
        """When the oldest auction began that may still have a notice to send."""
        return min([*self.asking.values(), *self.sending.values()], default=time.monotonic())

    async def ask(self, campaign):
        """The bid's price in nanos and its URLs by kind; or 0, and why there was no bid."""
        self.asking[asyncio.current_task()] = time.monotonic()
        try:
            return await self._ask(campaign)
        finally:
            del self.asking[asyncio.current_task()]

    async def _ask(self, campaign):
        line = self._random.choice(self._lines)
        if direct := self._random.random() < 0.5:
            status, head, body = await line.call("/v1/bid", orjson.dumps({"campaign": campaign}))
        else:
            imp = {"id": "1", "banner": {"w": 300, "h": 250}}
            request = {"id": "1", "at": 2, "imp": [imp], "site": {"domain": f"{campaign}.example"}}
            status, head, body = await line.call(f"/openrtb2/{(name := self.id)}", orjson.dumps(request))
            if status == 404:  # Its name is being changed.
                return 0, "no_answer"
            self.bids_by_name[name] += status == 200
        if status not in (0, 200, 204):
            self.wrong_replies[status].append(head + body)
        reply = "bid" if status == 200 else header(head, b"x-no-bid-reason") or "no_answer"
        self.replies[reply] += 1
        if status != 200:
            return 0, reply
        if direct:
            bid = orjson.loads(body)
            urls = {"win": bid["win_url"], "loss": bid["loss_url"]}
        else:
            bid = orjson.loads(body)["seatbid"][0]["bid"][0]
            urls = {"win": bid["nurl"], "billing": bid["burl"], "loss": bid["lurl"]}
        return round(bid["price"] * 10**6), urls

    async def auction(self, campaign):
        """Run one second-price auction. Gives "bid", or why there was none."""
        began_s, draw = time.monotonic(), self._random.random
        bid_nanos, urls = await self.ask(campaign)
        if not bid_nanos:
            return urls
        price_nanos = round(self._random.expovariate(1 / MEAN_PRICE_CPM) * 10**6)
        if price_nanos > bid_nanos:
            notices = [("loss", None)] if draw() < 0.7 else []
        elif self.garbles_prices:
            # Nobody can know this price, so the ledger is right if it books the most that it can be.
            self.book(campaign, bid_nanos)
            self.unpriced_wins[campaign] += 1
            notices = [(kind, self._random.choice(_GARBLED)) for kind in ("win", "billing") if kind in urls]
        else:
            self.book(campaign, price_nanos)
            notices = [("win", price_nanos)]
            if "billing" in urls:
                # The bill counts. The win may be missing, unpriced or priced otherwise, or follow a loss.
                told_nanos = self._random.choice(
                    [price_nanos, price_nanos, None, price_nanos // 2, bid_nanos]
                )
                notices = [("billing", price_nanos), ("win", told_nanos), ("loss", None)]
                del notices[self._random.choice([1, 2, 2, 2, 3]) :]
            elif draw() < 0.05:
                notices.append(("win", None))
        for kind, nanos in notices + [each for each in notices if draw() < 0.2]:
            self.send(urls[kind], nanos, began_s, draw() ** 4 * self._longest_delay_s)
        return "bid"

    def book(self, campaign, price_nanos):
        self.billed_nanos[campaign] += price_nanos
        self.wins[campaign] += 1

    def send(self, url, price_nanos, began_s, delay_s=0.0):
        """In place of a price there may be None, or a text."""
        price = f"{price_nanos / 10**6:.6f}" if isinstance(price_nanos, int) else price_nanos or ""
        parts = urlsplit(url.replace("${AUCTION_PRICE}", price).replace("${AUCTION_MIN_TO_WIN}", ""))
        task = asyncio.create_task(self._deliver(f"{parts.path}?{parts.query}", began_s, delay_s))
        self.sending[task] = began_s
        task.add_done_callback(self.sending.pop)

    async def _deliver(self, target, began_s, delay_s):
        """Try any service until one answers 2xx, and never again after that."""
        await asyncio.sleep(delay_s)
        while True:
            async with self._couriers:
                status, head, body = await self._random.choice(self._lines).call(target)
            if status not in (0, 503):
                break
            self.notice_outcomes["retried"] += 1
            await asyncio.sleep(_RETRY_S)
        if status != 204:
            self.wrong_replies[status].append(head + body)
        self.notice_outcomes[header(head, b"x-notice-outcome")] += 1
        self.slowest_notice_s = max(self.slowest_notice_s, time.monotonic() - began_s)
