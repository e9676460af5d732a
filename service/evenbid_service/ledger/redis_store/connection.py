"""Reaching a Redis server or cluster: URLs, scripts, and errors that never show a password."""

import hashlib
import logging
import re
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qs, quote, unquote, urlsplit

from redis import Redis, RedisCluster, exceptions
from redis.backoff import NoBackoff
from redis.retry import Retry

from evenbid_service.ledger.store import TIMEOUT_S, StoreUnavailable
from evenbid_solver.errors import EvenbidError

log = logging.getLogger("evenbid.ledger")

REGISTRY = "evenbid:{ledger}:"
BOOKS_PATTERN = "evenbid:{c:*}:book"

SAFE_SETTINGS = {
    "appendonly": "yes",
    "appendfsync": "always",
    "no-appendfsync-on-rewrite": "no",
    "maxmemory-policy": "noeviction",
}
_OPTIONS: dict[str, Any] = {"socket_timeout": TIMEOUT_S, "socket_connect_timeout": TIMEOUT_S, "protocol": 2}
_FAILURES = (exceptions.RedisError, exceptions.RedisClusterException, OSError)


def campaign_prefix(campaign_id: str) -> str:
    """The start of a campaign's keys, whose hash tag keeps them on one node of a cluster."""
    return f"evenbid:{{c:{quote(campaign_id, safe='')}}}:"


def campaign_of(key: str) -> str:
    return unquote(key[key.index("{c:") + 3 : key.index("}")])


class Script:
    """Lua files of this package, joined."""

    def __init__(self, name: str) -> None:
        folder = files(__package__)
        self.source = "\n".join((folder / f"{part}.lua").read_text() for part in ("prelude", "amounts", name))
        self.digest = hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()


class RedisConnection:
    """A client that fails at once, rather than retry: its callers know what is safe to repeat."""

    def __init__(self, url: str) -> None:
        self.name, self._passwords = _describe(url)
        self.failures = 0
        self._url = url
        self._connecting = threading.Lock()
        self._connected_after: int | None = None
        self._cluster: Any = None  # A RedisCluster, whose types differ between releases
        try:
            self._server = Redis.from_url(url, retry=Retry(NoBackoff(), 0), **_OPTIONS)
            pool = self._server.connection_pool
            pool.connection_class(**pool.connection_kwargs)
        except (TypeError, ValueError, exceptions.RedisError):
            message = f"the URL of the ledger at {self.name} has an unknown or wrong option"
            raise EvenbidError(message) from None

    def close(self) -> None:
        if self._cluster:
            self._cluster.disconnect_connection_pools()
            self._cluster.close()
        self._server.close()

    def command(self, *arguments: Any) -> Any:
        """A command whose first argument is a key."""
        with self._reporting():
            return (self._cluster or self._server).execute_command(*arguments)

    def run(self, script: Script, calls: Sequence[tuple[str, bytes]]) -> list[Any]:
        """Run a script for each key prefix and request, in one round trip to each node."""
        with self._reporting():
            places_by_node: defaultdict[Redis, list[int]] = defaultdict(list)
            for place, (prefix, _) in enumerate(calls):
                places_by_node[self._node_of(prefix)].append(place)
            replies: dict[int, Any] = {}
            for node, places in places_by_node.items():
                pipeline = node.pipeline(transaction=False)
                for prefix, request in (calls[place] for place in places):
                    pipeline.evalsha(script.digest, 1, f"{prefix}sequence", request)
                replies.update(zip(places, pipeline.execute(raise_on_error=False), strict=True))
            return [self._mend(replies[place], script, *call) for place, call in enumerate(calls)]

    def keys(self, pattern: str) -> list[str]:
        with self._reporting():
            return sorted({key.decode() for node in self._nodes() for key in node.scan_iter(pattern, 5000)})

    def run_ids(self) -> frozenset[str]:
        """One for each primary. They change when a server restarts or another takes its place."""
        with self._reporting():
            return frozenset(str(_info(node, "server").get("run_id")) for node in self._nodes())

    def refuse_unsafe_settings(self) -> None:
        with self._reporting():
            for node in self._nodes():
                try:
                    settings: dict[str, Any] = {name: node.config_get(name) for name in SAFE_SETTINGS}
                except exceptions.ResponseError:
                    settings = {}
                found = {name: reply[name] for name, reply in settings.items() if name in reply}
                if wrong := [name for name, value in found.items() if value != SAFE_SETTINGS[name]]:
                    raise StoreUnavailable(
                        f"the Redis at {self.name} can lose money with {_listed(found, wrong)}; set "
                        f"{_listed(SAFE_SETTINGS, wrong)}, or accept the risk with --accept-unsafe-ledger"
                    )
                if unread := [name for name in SAFE_SETTINGS if name not in found]:
                    message = (
                        "the settings of the Redis at %s can't be read; it can lose money unless it has %s"
                    )
                    log.warning(message, self.name, _listed(SAFE_SETTINGS, unread))

    def _nodes(self) -> list[Redis]:
        if self._cluster is None:
            return [self._server]
        return [self._cluster.get_redis_connection(node) for node in self._cluster.get_primaries()]

    def _node_of(self, prefix: str) -> Redis:
        if self._cluster is None:
            return self._server
        node = self._cluster.nodes_manager.get_node_from_slot(self._cluster.keyslot(prefix))
        connection: Redis = self._cluster.get_redis_connection(node)
        return connection

    def _mend(self, reply: Any, script: Script, prefix: str, request: bytes) -> Any:
        """Repeat a call that did not run, because the node lacks the script or the slot has moved."""
        if not isinstance(reply, Exception):
            return reply
        if not isinstance(reply, exceptions.NoScriptError | exceptions.AskError):
            raise reply
        client: Any = self._cluster or self._server
        return client.eval(script.source, 1, f"{prefix}sequence", request)

    def _connect(self) -> None:
        """After a failure the address may lead to another server, and a cluster may have failed over."""
        with self._connecting:
            failures = self.failures
            self._server.connection_pool.disconnect(inuse_connections=False)
            if self._cluster:
                self._cluster.nodes_manager.initialize()
            elif _info(self._server, "cluster").get("cluster_enabled"):
                self._cluster = RedisCluster.from_url(self._url, retry=Retry(NoBackoff(), 1), **_OPTIONS)
            self._connected_after = failures

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            if self._connected_after != self.failures:
                self._connect()
            yield
        except _FAILURES as error:
            self.failures += 1
            raise StoreUnavailable(f"the ledger at {self.name} {self._explain(error)}") from None

    def _explain(self, error: Exception) -> str:
        if isinstance(error, exceptions.AuthenticationError):
            return "refused the user name or password; give the right ones as redis://USER:PASSWORD@HOST:PORT"
        if isinstance(error, exceptions.OutOfMemoryError) or "OOM command" in str(error):
            return "is full; raise its maxmemory"
        cause = str(error).rstrip(". ")
        for password in self._passwords:
            cause = cause.replace(password, "***")
        return f"is unavailable: {cause}"


def _info(node: Redis, section: str) -> dict[str, Any]:
    try:
        info: Any = node.info(section)
    except exceptions.NoPermissionError:
        return {}
    return dict(info)


def _listed(settings: dict[str, Any], names: list[str]) -> str:
    return ", ".join(f"`{name} {settings[name]}`" for name in names)


def _describe(url: str) -> tuple[str, list[str]]:
    """A URL's address without credentials, and the passwords in it."""
    try:
        parts = urlsplit(url)
        query = parse_qs(parts.query)
        if parts.scheme == "unix":
            address, sound = parts.path, bool(parts.path)
        else:
            address = f"{parts.netloc.rpartition('@')[2]}{'' if parts.port else ':6379'}"
            sound = bool(parts.hostname and re.fullmatch(r"/?\d*", parts.path)) and "@" not in parts.query
        database = int(query.get("db", [0])[0] or (parts.scheme != "unix" and parts.path[1:]) or 0)
    except ValueError:
        sound = False
    if not sound or "#" in url:
        raise EvenbidError(
            "the ledger's URL can't be read; write redis://USER:PASSWORD@HOST:PORT/DATABASE, and "
            "percent-encode any of / ? # @ in the password"
        )
    passwords = [unquote(parts.password or ""), *query.get("password", []), *query.get("ssl_password", [])]
    return f"{parts.scheme}://{address}{f'/{database}' if database else ''}", list(filter(None, passwords))
