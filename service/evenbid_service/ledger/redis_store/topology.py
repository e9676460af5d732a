"""Which server has a key: the only one, the primary that Sentinel names, or a primary of a cluster."""

import re
import threading
from bisect import bisect_right
from functools import partial
from typing import Any

from redis import Redis, exceptions
from redis.backoff import NoBackoff
from redis.crc import key_slot
from redis.retry import Retry

from evenbid_service.ledger.redis_store.url import Address, RedisUrl, shown_address
from evenbid_solver.errors import EvenbidError

FAILURES = (exceptions.RedisError, OSError)
_SENTINEL_TIMEOUT_S = 0.5


def slot_of(key: str) -> int:
    return key_slot(key.encode())


class Topology:
    """The primaries, and a client for each. Calls raise redis-py's errors.

    redis-py's own cluster and Sentinel clients can't wait for replicas after a pipeline of scripts, or leave
    out one primary that is down, and the first needs commands that the ACL `-@dangerous` denies.
    """

    def __init__(self, url: RedisUrl) -> None:
        self.is_cluster = False
        self._url = url
        self._sentinels = list(url.addresses) if url.service else []
        self._seeds = [] if url.service else list(url.addresses)
        self._ranges: list[tuple[int, Address]] = []
        """The first slot of each range, with its primary, in order."""
        self._clients: dict[Address, Redis] = {}
        self._lock = threading.Lock()
        self.runs: dict[Address, str] = {}
        """For each server, an id that changes when it restarts. Each connection has its own `run` too."""

    def close(self) -> None:
        for client in list(self._clients.values()):
            client.close()

    def client(self, address: Address) -> Redis:
        with self._lock:
            if address not in self._clients:
                host, port = address
                options = dict(self._url.options)
                if self._url.service and address in self._url.addresses:
                    timeouts = dict.fromkeys(
                        ("socket_timeout", "socket_connect_timeout"), _SENTINEL_TIMEOUT_S
                    )
                    options = self._url.sentinel_options | timeouts
                else:
                    options["redis_connect_func"] = partial(self._on_connect, address)
                options |= {"host": host, "port": port} if port else {"unix_socket_path": host}
                self._clients[address] = Redis(retry=Retry(NoBackoff(), 0), protocol=2, **options)
            return self._clients[address]

    def primaries(self) -> list[Address]:
        return list(dict.fromkeys(address for _, address in self._ranges))

    def primary_of(self, key: str) -> Address:
        ranges = self._ranges
        if not self.is_cluster:
            return ranges[0][1]
        # A slot that nobody serves goes to a neighbour, whose refusal says so.
        return ranges[bisect_right(ranges, slot_of(key), key=lambda entry: entry[0]) - 1][1]

    def discover(self, avoiding: frozenset[Address], first: Address | None = None) -> None:
        """Find the primaries afresh. Idle connections are dropped, as a name may now lead elsewhere.

        Of a cluster's nodes, `first` is asked first and those in `avoiding` last.
        """
        if self.is_cluster:
            if first and first[0]:
                self._seeds = list(dict.fromkeys([first, *self._seeds]))
            return self._read_slots(avoiding)
        address = self.ask_sentinels() if self._sentinels else self._seeds[0]
        client = self.client(address)
        client.connection_pool.disconnect(inuse_connections=False)
        greeting = _hello(client)
        if greeting.get(b"mode") == b"cluster":
            self._read_slots(avoiding)
            self.is_cluster = True
        elif greeting.get(b"mode") == b"sentinel":
            raise EvenbidError(
                f"{self._url.name} is a Sentinel; write the ledger's URL as redis+sentinel://HOST:PORT/NAME"
            )
        elif greeting.get(b"role", b"master") != b"master":
            raise exceptions.ReadOnlyError(shown_address(address))
        else:
            self._ranges = [(0, address)]

    def ask_sentinels(self) -> Address:
        """The primary, according to the first Sentinel that knows it. That one is asked first next time."""
        cause = ""
        for sentinel in self._sentinels:
            try:
                found = _send(self.client(sentinel), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._url.service)
            except exceptions.AuthenticationError:
                cause = "refused the password; give it as ?sentinel_password=PASSWORD"
            except FAILURES as error:
                cause = cause or f"did not answer: {error}"
            else:
                if found:
                    self._sentinels = [sentinel, *(other for other in self._sentinels if other != sentinel)]
                    return found[0].decode(), int(found[1])
                cause = f"know no primary named {self._url.service!r}; check the NAME in the URL"
        raise exceptions.ConnectionError(f"its Sentinels {cause}")

    def _on_connect(self, address: Address, connection: Any) -> None:
        """A server can't restart without dropping its connections, so asking once on each is enough."""
        connection.on_connect()
        try:
            connection.send_command("INFO", "server")
            found = re.search(rb"run_id:(\w+)", connection.read_response())
        except exceptions.ResponseError:
            found = None
        connection.run = self.runs[address] = found[1].decode() if found else "unknown"

    def _read_slots(self, avoiding: frozenset[Address]) -> None:
        *others, last = sorted(self._seeds, key=avoiding.__contains__)
        for seed in others:
            try:
                return self._read_slots_from(seed)
            except FAILURES:
                self._seeds = [*(other for other in self._seeds if other != seed), seed]
        self._read_slots_from(last)

    def _read_slots_from(self, seed: Address) -> None:
        ranges, nodes = [], []
        for first, _, *servers in _send(self.client(seed), "CLUSTER", "SLOTS"):
            # A node that does not know its own address leaves it out.
            addresses = [((host or b"").decode() or seed[0], port) for host, port, *_ in servers]
            ranges.append((first, addresses[0]))
            nodes += addresses
        if not ranges:
            raise exceptions.ConnectionError("the cluster has given its slots to no node")
        self._ranges, self._seeds = sorted(ranges), list(dict.fromkeys([seed, *nodes, *self._url.addresses]))


def _send(client: Any, *command: Any) -> Any:
    return client.execute_command(*command)


def _hello(client: Redis) -> dict[bytes, Any]:
    """A server's mode and role. Every user may ask this way, though a proxy may not know the command."""
    try:
        greeting = _send(client, "HELLO", 2)
    except exceptions.ResponseError as error:
        if "SELECT is not allowed" in str(error) or "DB index" in str(error):
            raise EvenbidError(f"the ledger's URL names a database that its Redis lacks: {error}") from None
        return {}
    return dict(zip(greeting[::2], greeting[1::2], strict=True))
