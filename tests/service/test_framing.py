"""HTTP framing and connections: requests however their bytes arrive."""

import asyncio
import random
import socket
import sqlite3
import time
from contextlib import closing
from itertools import pairwise

import pytest

from evenbid_service.http import connection, server
from evenbid_service.http.messages import Reply
from evenbid_service.http.reader import RequestReader
from evenbid_service.http.routing import Router
from evenbid_service.ledger import StoreUnavailable
from tests.harness import InProcess
from tests.service.configs import flat
from tests.service.wire import BODIES, exchange_bytes, on_both_routes, raw, statuses


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with InProcess(tmp_path_factory.mktemp("framing"), flat(budget=5000)) as service:
        service.get_bid("spring")
        yield service


@on_both_routes
def test_whole_split_and_pipelined_requests_get_the_same_answers_in_order(service, path):
    good, bad = raw(path, BODIES[path]), raw(path, b"{")
    missing = b"GET /nowhere HTTP/1.1\r\nHost: bidder.example\r\n\r\n"
    for writes in (
        [good, bad, missing, good],
        [good + bad + missing + good],
        [good[:9], good[9:] + bad[:-1], bad[-1:] + missing, good],
    ):
        received = exchange_bytes(service, *writes, replies=4)
        assert [200 if status == 204 else status for status in statuses(received)] == [200, 400, 404, 200]


def test_a_request_sent_while_a_notice_waits_is_answered_after_it(service):
    path = service.get_bid("spring")["win_url"].removeprefix(service.url).replace("${AUCTION_PRICE}", "1")
    with closing(sqlite3.connect(service.state / "ledger.sqlite3")) as ledger:
        ledger.execute("BEGIN IMMEDIATE")
        with socket.create_connection(("127.0.0.1", service.port), 60) as peer:
            for request in (raw(path, b""), raw("/v1/bid", b"{")):
                peer.sendall(request)
                time.sleep(0.05)
            ledger.rollback()
            received = b""
            while len(statuses(received)) < 2:
                received += peer.recv(4096)
    assert statuses(received) == [204, 400]


def test_a_request_that_asks_to_close_is_closed(service):
    assert len(statuses(exchange_bytes(service, raw("/v1/bid", b"{", "Connection: close"), replies=2))) == 1


H2C = ("Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABkAAQCAAAAAAIAAAAA")
CHUNKED_HEAD = b"POST /v1/bid HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n"
CHUNKED = CHUNKED_HEAD + b'c;x=y\r\n{"campaign":\r\n9\r\n"spring"}\r\n0\r\nTrailer: 1\r\n\r\n'


@pytest.mark.parametrize("seed", range(20))
def test_requests_read_the_same_however_their_bytes_are_cut(seed):
    stream = raw("/a%20b?q=1", b"\r\n\r\n", "X-Api-Key: k \t", *H2C) + CHUNKED + b"\r\nGET / HTTP/1.0\r\n\r\n"
    cuts = sorted(random.Random(seed).sample(range(len(stream)), seed * 10))
    reader, found = RequestReader(lambda *_: None), []
    for begin, end in pairwise([0, *cuts, len(stream)]):
        request = reader.read(stream[begin:end])
        while request:
            found.append(request)
            request = reader.read(b"")
    assert [(each.path, each.query, each.body, each.keeps_alive) for each in found] == [
        ("/a b", b"q=1", b"\r\n\r\n", True),
        ("/v1/bid", b"", b'{"campaign":"spring"}', True),
        ("/", b"", b"", False),
    ]
    assert found[0].headers[b"x-api-key"] == b"k"


@pytest.mark.parametrize(
    "sent",
    [
        b"\x16\x03\x01\x02\x00\x01",
        raw("/v1/bid", b"{}", "Content-Length: 3"),
        raw("/v1/bid", b"{}", "Transfer-Encoding: chunked"),
        CHUNKED_HEAD + b"0x2\r\n{}\r\n0\r\n\r\n",
        CHUNKED_HEAD + b"1\r\n{}\r\n0\r\n\r\n",
    ],
    ids=["TLS", "two lengths", "length and chunks", "chunk size", "long chunk"],
)
def test_unclear_framing_gets_400_and_ends_the_connection(service, sent):
    received = exchange_bytes(service, sent + raw("/v1/bid", BODIES["/v1/bid"]), replies=2)
    assert statuses(received) == [400]


@on_both_routes
def test_an_offer_of_http_2_is_ignored(service, path):
    received = exchange_bytes(service, raw(path, BODIES[path], *H2C) * 2, replies=2)
    assert set(statuses(received)) <= {200, 204} and len(statuses(received)) == 2


def test_a_client_that_expects_100_gets_it(service):
    head = raw("/v1/bid", b"{", "Expect: 100-continue")[:-1]
    assert statuses(exchange_bytes(service, head)) == [100]


def test_head_gives_the_health_routes_status_and_no_body(service):
    heads = b"".join(b"HEAD %b HTTP/1.1\r\nHost: a\r\n\r\n" % path for path in (b"/healthz", b"/readyz"))
    received = exchange_bytes(service, heads, replies=2)
    assert statuses(received) == [200, 200] and b"{" not in received


def win_request(service):
    path = service.get_bid("spring")["win_url"].removeprefix(service.url)
    return raw(path.replace("${AUCTION_PRICE}", "1"), b"")


def test_a_client_that_closes_its_half_gets_its_replies(service):
    with socket.create_connection(("127.0.0.1", service.port), 60) as peer:
        peer.sendall(win_request(service) + win_request(service))
        peer.shutdown(socket.SHUT_WR)
        assert statuses(b"".join(iter(lambda: peer.recv(4096), b""))) == [204, 204]


def test_a_notice_that_cannot_be_stored_gets_503_on_a_kept_connection(service, monkeypatch):
    def fail_later(*_, **__):
        future = asyncio.get_running_loop().create_future()
        future.get_loop().call_soon(future.set_exception, StoreUnavailable("the disk is full"))
        return future

    request = win_request(service)
    monkeypatch.setattr(service.runtime.ledger, "settle", fail_later)
    assert statuses(exchange_bytes(service, request * 2, replies=2)) == [503, 503]


def test_an_idle_connection_is_closed_after_keep_alive(tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "MAX_REQUEST_WAIT_S", 0.05)
    with InProcess(tmp_path, '[service]\nkeep_alive = "0.2s"\n') as service:
        assert exchange_bytes(service) == b""


@pytest.mark.parametrize("price", ["1,50 €", "1 500", "½"])
def test_a_win_is_charged_though_its_price_was_filled_in_unescaped(service, price):
    path = service.get_bid("spring")["win_url"].removeprefix(service.url)
    request = raw(path.replace("${AUCTION_PRICE}", price), b"")
    cut = request.index(b" HTTP/1.1")
    assert b"x-notice-outcome: charged" in exchange_bytes(service, request[:cut], request[cut:])


class Wire:
    """A connection whose handler waits, on a transport that gives it bytes only while it reads."""

    is_reading = True

    def __init__(self):
        self.written = b""
        shared = connection.SharedState(Router("token"), asyncio.get_running_loop())
        shared.router.keep_alive_s = 620
        (reply := shared.loop.create_future()).set_result(Reply(204))
        self.connection = connection.HTTPConnection(shared, lambda _: reply)
        self.connection.connection_made(self)

    def pause_reading(self):
        self.is_reading = False

    def resume_reading(self):
        self.is_reading = True

    def is_closing(self):
        return False

    def write(self, data):
        self.written += data

    def write_eof(self):
        pass

    def get_write_buffer_size(self):
        return 0


def test_a_client_that_pipelines_faster_than_it_is_answered_is_not_read():
    async def most_unanswered():
        wire, sent, most = Wire(), 0, 0
        while (answered := len(statuses(wire.written))) < 200:
            if wire.is_reading and sent < 200:
                wire.connection.data_received(raw("/", b"") * 10)
                sent += 10
            most = max(most, sent - answered)
            await asyncio.sleep(0)
        return most

    assert asyncio.run(most_unanswered()) <= 22


@pytest.mark.parametrize(("bytes_per_check", "status"), [(100_000, 204), (100, 408)])
def test_a_long_body_may_take_its_time_while_it_keeps_coming(bytes_per_check, status):
    async def answer():
        wire, request = Wire(), raw("/", b" " * 6 * bytes_per_check)
        for at in range(0, len(request), bytes_per_check):
            wire.connection._check_progress()
            wire.connection.data_received(request[at : at + bytes_per_check])
            if wire.written:
                break
        while not wire.written:
            await asyncio.sleep(0)
        return statuses(wire.written)

    assert asyncio.run(answer()) == [status]


def test_a_request_already_on_its_way_at_a_stop_is_answered(monkeypatch):
    monkeypatch.setattr(server, "_IDLE_GRACE_S", 60)
    monkeypatch.setattr(server, "_FINISH_REQUESTS_S", 60)

    async def reply_after_the_stop():
        router = Router("token")
        router.keep_alive_s, router.answer = 620, lambda _: Reply(204)
        with socket.create_server(("127.0.0.1", 0)) as listener:
            serving = server.serving(router, listener)
            await serving.__aenter__()
            reader, writer = await asyncio.open_connection(*listener.getsockname())
            writer.write(raw("/", b""))
            await reader.readuntil(b"\r\n\r\n")
            stopping = asyncio.create_task(serving.__aexit__(None, None, None))
            await asyncio.sleep(0.05)
            writer.write(raw("/", b""))
            reply = await reader.read()
            writer.close()
            await stopping
        return reply

    reply = asyncio.run(reply_after_the_stop())
    assert statuses(reply) == [204] and b"connection: close" in reply
