"""Poisson load that does not slow down for the server. Latency counts from when a request was due."""

import gc
import os
import random
import re
import resource
import select
import socket
import time
from collections import Counter, deque
from dataclasses import dataclass, field

from benchmarks import rig
from benchmarks.campaigns import BODY, REQUEST
from tests.harness import ADMIN_TOKEN

_LENGTH = re.compile(rb"content-length: (\d+)")
_BID = re.compile(rb'"price":([\d.e-]+).*?"nurl":"http://[^/]+([^"&]+)')
_REASON = re.compile(rb"x-no-bid-reason: (\w+)")
_ID = b'"id":"%b"' % REQUEST["id"].encode()
_GRACE_S = 5


def http(method, path, body=b"", admin=False):
    token = f"Authorization: Bearer {ADMIN_TOKEN}\r\n" if admin else ""
    head = f"{method} {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\n{token}"
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


@dataclass
class Results:
    """`latencies_s` are by outcome: "bid", a no-bid's reason, "notice", "other" or "wrong"."""

    latencies_s: dict = field(default_factory=dict)
    unsent: Counter = field(default_factory=Counter)

    def count(self, outcome):
        return len(self.latencies_s.get(outcome, ()))

    def p99_ms(self, *outcomes):
        """Over these outcomes; by default over auctions, of which any that drew no bid counts as endless."""
        ordered = sorted(s for outcome in outcomes or ["bid"] for s in self.latencies_s.get(outcome, ()))
        if not outcomes:
            failed = sum(self.count(name) for name in self.latencies_s.keys() - {"bid", "notice", "other"})
            ordered += [float("inf")] * (failed + self.unsent["auction"])
        return 1000 * ordered[int(0.99 * len(ordered))] if ordered else float("nan")


class Load:
    """One request at a time on each connection, as exchanges send them."""

    def __init__(self, port, connections):
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        os.sched_setaffinity(0, {rig.LOAD_CORE})
        self._poll, self._peers, self._waiting = select.epoll(), {}, {}
        for _ in range(connections):
            peer = socket.create_connection(("127.0.0.1", port))
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._peers[peer.fileno()] = peer
            self._poll.register(peer, select.EPOLLIN)
        self._idle = deque(self._peers)
        self._random = random.Random(1)
        self._bids = 0

    def close(self):
        for peer in (*self._peers.values(), self._poll):
            peer.close()

    def run(self, rate, seconds, others=(), results=None):
        """Every tenth bid gets a win notice. `others` are (seconds from now, request) pairs, in order."""
        results, auction = results or Results(), http("POST", rig.PATH, BODY)
        began_s = due_s = time.perf_counter()
        end_s, others = began_s + seconds, deque(others)
        self._notices = deque()
        gc.disable()
        while (now_s := time.perf_counter()) < end_s or (self._waiting and now_s < end_s + _GRACE_S):
            while self._notices and self._idle:
                self._send("notice", self._notices.popleft(), now_s)
            if others and began_s + others[0][0] < now_s and self._idle:
                self._send("other", others.popleft()[1], now_s)
            while due_s <= now_s and due_s < end_s:
                if self._idle:
                    self._send("auction", auction, due_s)
                else:
                    results.unsent["auction"] += 1
                due_s += self._random.expovariate(rate)
            for descriptor, _ in self._poll.poll(0, 64):
                self._receive(descriptor, results)
        gc.enable()
        assert not self._waiting, f"{len(self._waiting)} requests were never answered"
        return results

    def _send(self, kind, request, due_s):
        descriptor = self._idle.popleft()
        self._waiting[descriptor] = kind, due_s, bytearray()
        os.write(descriptor, request)

    def _receive(self, descriptor, results):
        more = os.read(descriptor, 32_768)
        assert more, "the server closed a connection"
        kind, due_s, reply = self._waiting[descriptor]
        reply += more
        head_end = reply.find(b"\r\n\r\n")
        length = _LENGTH.search(reply, 0, head_end)
        if head_end < 0 or (length and len(reply) < head_end + 4 + int(length[1])):
            return
        del self._waiting[descriptor]
        self._idle.append(descriptor)
        outcome = self._judge(reply) if kind == "auction" else kind if reply[9:11] == b"20" else "wrong"
        results.latencies_s.setdefault(outcome, []).append(time.perf_counter() - due_s)

    def _judge(self, reply):
        if reply[9:12] == b"204" and (reason := _REASON.search(reply)):
            return reason[1].decode()
        if reply[9:12] != b"200" or _ID not in reply or not (bid := _BID.search(reply)):
            return "wrong"
        self._bids += 1
        if self._bids % 10 == 0:
            path = bid[2].decode() + ("&" if b"?" in bid[2] else "?")
            self._notices.append(http("GET", f"{path}price={float(bid[1]) * self._random.random():.6f}"))
        return "bid"
