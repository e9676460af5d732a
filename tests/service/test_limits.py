"""What the service admits: bodies, sizes, gzip, waits, backlog, keys and CORS."""

import gzip
import socket

import pytest

from evenbid_service.http import connection, shedding
from tests.harness import ADMIN, InProcess
from tests.service.configs import first_bid, flat, openrtb
from tests.service.wire import BODIES, exchange_bytes, on_both_routes, raw, statuses


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    config = '[service]\ncors_origins = ["https://shop.example"]\n' + flat(budget=5000)
    with InProcess(tmp_path_factory.mktemp("limits"), config) as service:
        service.get_bid("spring")
        yield service


@on_both_routes
@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"{",
        b"[]",
        b"null",
        b"{}",
        b'{"campaign": "\xff"',
        b"[" * 200_000,
        b"\x1f\x8bnot gzip",
        gzip.compress(b"{}", mtime=0)[:-9],
    ],
    ids=lambda content: repr(content[:12]),
)
def test_a_malformed_body_gets_400(service, path, content):
    assert service.http.post(path, content=content).status_code == 400


@pytest.mark.parametrize(
    "keys",
    [
        {"floor": -1},
        {"floor": "nan"},
        {"floor": "inf"},
        {"conversion_rate": 2},
        {"auction": "dutch"},
        {"source": []},
    ],
)
def test_a_wrong_value_is_named(service, keys):
    reply = service.bid("spring", **keys)
    assert reply.status_code == 400
    assert next(iter(keys)) in reply.json()["detail"]


@pytest.mark.parametrize("path", [*BODIES, "/v1/campaigns", "/v1/notice/win"])
def test_a_large_body_gets_413_however_it_comes(service, path):
    large = b" " * 1_000_001
    assert service.http.post(path, content=large).status_code == 413
    assert service.http.post(path, content=iter([large[:500_000], large[500_000:]])).status_code == 413


def test_only_the_admin_may_send_a_campaign_of_megabytes(service):
    padded = b'{"max_bid": 2}'.ljust(3_000_000)
    json_type = {"content-type": "application/json"}
    assert service.admin("PATCH", "/spring", content=padded, headers=json_type).status_code == 200
    assert service.http.post("/v1/bid", content=padded, headers=ADMIN).status_code == 413


@on_both_routes
def test_the_limit_holds_after_decompression(service, path):
    fits = BODIES[path].ljust(1_000_000)
    assert service.http.post(path, content=gzip.compress(fits)).status_code in (200, 204)
    assert service.http.post(path, content=gzip.compress(fits + b" ")).status_code == 413
    assert service.http.post(path, content=gzip.compress(fits) * 100).status_code == 413


@pytest.mark.parametrize(
    ("accepted", "used"), [("br, GZIP", "gzip"), ("gzip; q=0", None), ("identity", None)]
)
def test_a_reply_is_compressed_if_asked(service, accepted, used):
    reply = openrtb(service, headers={"accept-encoding": accepted})
    assert reply.headers.get("content-encoding") == used
    assert first_bid(reply)["price"] == 2


def test_slow_and_endless_requests_are_cut_off(service, monkeypatch):
    monkeypatch.setattr(connection, "MAX_REQUEST_WAIT_S", 0.1)
    request = raw("/v1/bid", BODIES["/v1/bid"])
    assert statuses(exchange_bytes(service, request[:-1])) == [408]
    assert statuses(exchange_bytes(service, request[:30])) == [408]
    monkeypatch.undo()
    with socket.create_connection(("127.0.0.1", service.port), 60) as peer, pytest.raises(ConnectionError):
        peer.sendall(b"GET /")
        for _ in range(1000):
            peer.sendall(b"a" * 65_536)


def test_a_host_header_cannot_write_into_a_notice_url(service):
    assert openrtb(service, headers={"host": 'x"><script>'}).status_code == 400
    assert first_bid(openrtb(service, headers={"host": "b.example:81"}))["nurl"].startswith(
        "http://b.example:81/"
    )


def test_only_listed_origins_get_cors(service):
    listed = service.http.options("/openrtb2/default", headers={"origin": "https://shop.example"})
    assert listed.headers["access-control-allow-origin"] == "https://shop.example"
    assert listed.headers["access-control-allow-credentials"] == "true"
    other = openrtb(service, headers={"origin": "https://shop.example.other.example"})
    assert "access-control-allow-origin" not in other.headers


def test_other_methods_and_exchanges(service):
    assert service.http.get("/v1/bid").status_code == 405
    assert openrtb(service, exchange="nobody").status_code == 404


def test_a_long_backlog_is_shed_and_then_bids_resume(service, monkeypatch):
    monkeypatch.setattr(shedding, "MAX_WAIT_S", 0)
    monkeypatch.setattr(shedding, "MIN_BACKLOG", 10)
    peers = [socket.create_connection(("127.0.0.1", service.port), 60) for _ in range(60)]
    for peer in peers:
        peer.sendall(raw("/v1/bid", b"{"))
        assert statuses(peer.recv(4096)) == [400]

    async def flood_while_the_worker_is_busy():
        for peer in peers:
            peer.sendall(raw("/v1/bid", BODIES["/v1/bid"]))

    service.call(flood_while_the_worker_is_busy())
    assert 60 - 16 - 10 <= sum(b"overloaded" in peer.recv(4096) for peer in peers) < 60 - 10
    for peer in peers:
        peer.close()
    assert service.get_bid("spring")["price"] == 2


def test_keys_and_a_public_url(tmp_path):
    config = """
[service]
bid_key = "direct-key"
public_url = "https://bids.example/eu/"
[[exchange]]
id = "own"
key = "own-key"
[[exchange]]
id = "plain"
"""
    with InProcess(tmp_path, config + flat()) as service:
        for path, key in (
            ("/v1/bid", "direct-key"),
            ("/openrtb2/own", "own-key"),
            ("/openrtb2/plain", "direct-key"),
        ):
            ways = [
                {"headers": {"x-api-key": key}},
                {"headers": {"authorization": f"Bearer {key}"}},
                {"params": {"key": key}},
            ]
            assert [service.http.post(path, content=b"{", **way).status_code for way in ways] == [400] * 3
            assert service.http.post(path, content=b"{").status_code == 401
        assert openrtb(service, exchange="own", params={"key": "direct-key"}).status_code == 401
        bid = first_bid(openrtb(service, exchange="own", params={"key": "own-key"}))
        assert bid["nurl"].startswith("https://bids.example/eu/v1/notice/win?")
        assert service.notify(bid["nurl"], 1).status_code == 204
