"""Sending commands and scripts to a Redis ledger, through failovers and moving slots."""

import hashlib
import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.resources import files
from typing import Any, TypeVar
from urllib.parse import quote, unquote

from redis import Redis, exceptions

from evenbid_service.ledger.redis_store import safety
from evenbid_service.ledger.redis_store.topology import FAILURES, Topology, slot_of
from evenbid_service.ledger.redis_store.url import Address, read_url, shown_address
from evenbid_service.ledger.store import StoreUnavailable

log = logging.getLogger("evenbid.ledger")
T = TypeVar("T")
Command = Sequence[Any]
ScriptCall = tuple[Sequence[str], bytes]
"""Every key that a script may touch, all of one hash slot, and its request. The server's run follows that."""

REGISTRY = "evenbid:{ledger}:"
BOOKS_PATTERN = "evenbid:{c:*}:book"
_REDIRECTIONS = 6
_MOVING_SLOT_WAIT_S = 0.02
_REVIVE_EVERY_S = 0.2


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


class TooFewReplicas(exceptions.ConnectionError):
    """A write was made, but a failover could still lose it."""


class RedisConnection:
    """A client that repeats only what did not run: its callers know what else is safe to repeat.

    A cluster's primary that fails is set aside. Calls for it then fail at once, and so delay no others,
    until a thread finds it well or replaced.
    """

    def __init__(self, url: str) -> None:
        self._url = read_url(url)
        self.name = self._url.name
        self.epoch = 0
        """It rises at each failure or change of server, after which the ledger must be checked."""
        self._topology = Topology(self._url)
        self._discovering = threading.Lock()
        self._discovered_epoch: int | None = None
        self._down: dict[Address, str] = {}
        self._moving_slots: set[int] = set()
        self._reviving = threading.Lock()

    @property
    def is_cluster(self) -> bool:
        return self._topology.is_cluster

    def is_down(self, prefix: str) -> bool:
        """Whether these keys are on a cluster's primary that has been set aside."""
        return bool(self._down and self._why_down(self._topology.primary_of(prefix)))

    def close(self) -> None:
        with self._reviving:
            self._topology.close()

    def command(self, *arguments: Any) -> Any:
        """A command whose first argument is a key."""
        return self.commands([arguments])[0]

    def commands(self, commands: Sequence[Command]) -> list[Any]:
        """Such commands, in one round trip to each node. They do not wait for replicas."""
        return self._execute([(command[1], command) for command in commands], None, replicated=False)

    def run(self, script: Script, calls: Sequence[ScriptCall], *, replicated: bool = True) -> list[Any]:
        """Run a script for each call, in one round trip to each node.

        With `replicated`, what the script wrote and read has reached the URL's `replicas` on return.
        """
        routed = [(keys[0], ("EVALSHA", script.digest, len(keys), *keys, request)) for keys, request in calls]
        return self._execute(routed, script, replicated)

    def by_primary(self, items: Iterable[T], campaign_id: Callable[[T], str]) -> list[list[T]]:
        """The items in groups whose campaigns fail together: by primary, and alone while a slot moves."""
        if not self.is_cluster:
            return [list(items)]
        groups: defaultdict[object, list[T]] = defaultdict(list)
        for item in items:
            prefix = campaign_prefix(campaign_id(item))
            slot = slot_of(prefix)
            groups[slot if slot in self._moving_slots else self._topology.primary_of(prefix)].append(item)
        return list(groups.values())

    def keys(self, pattern: str) -> list[str]:
        self._discover()
        found: set[bytes] = set()
        for address in self._topology.primaries():
            with self._using(address) as node:
                found.update(node.scan_iter(pattern, 5000))
        return sorted(key.decode() for key in found)

    def run_ids(self) -> dict[Address, str]:
        """For each primary that answers, an id that changes when it restarts. Follows any failover."""
        self._discover()
        if self._url.service:
            with suppress(*FAILURES):  # Without its Sentinels, a primary is still the primary.
                if [self._topology.ask_sentinels()] != self._topology.primaries():
                    self.epoch += 1
            self._discover()
        ids, failure = {}, None
        for address in self._topology.primaries():
            try:
                with self._using(address) as node:
                    node.ping()
                    ids[address] = self._topology.runs[address]
            except StoreUnavailable as error:
                failure = error
        if failure and not ids:
            raise failure
        return ids

    def refuse_unsafe_settings(self, address: Address) -> None:
        with self._using(address) as node:
            safety.refuse_unsafe_settings(node, self.name)
            if not self._url.replicas and safety.info(node, "replication").get("connected_slaves"):
                message = "a failover of the Redis at %s can lose notices; add ?replicas=1 to its URL"
                log.warning(message, self.name)

    def _execute(
        self, routed: Sequence[tuple[str, Command]], script: Script | None, replicated: bool
    ) -> list[Any]:
        self._discover()
        replies: dict[int, Any] = {}
        places_by_node: defaultdict[Address, list[int]] = defaultdict(list)
        for place, (key, _) in enumerate(routed):
            places_by_node[self._topology.primary_of(key)].append(place)
        for address, places in places_by_node.items():
            found = self._send(address, [routed[place] for place in places], script, replicated)
            replies.update(zip(places, found, strict=True))
        return [self._follow(replies[place], *call, script, replicated) for place, call in enumerate(routed)]

    def _send(
        self, address: Address, routed: Sequence[tuple[str, Command]], script: Script | None, replicated: bool
    ) -> list[Any]:
        """The replies of one node, among which may be errors."""
        with self._using(address) as node:
            replies = self._pipeline(node, routed, replicated)
            unknown = [at for at, reply in enumerate(replies) if isinstance(reply, exceptions.NoScriptError)]
            if script and unknown:
                node.script_load(script.source)
                again = self._pipeline(node, [routed[place] for place in unknown], replicated)
                for place, reply in zip(unknown, again, strict=True):
                    replies[place] = reply
            for reply in replies:
                if isinstance(reply, exceptions.ClusterDownError | exceptions.ReadOnlyError):
                    raise reply
            return replies

    def _pipeline(self, node: Redis, routed: Sequence[tuple[str, Command]], replicated: bool) -> list[Any]:
        pipeline: Any = node.pipeline(transaction=False)
        pipeline.connection = connection = pipeline.connection_pool.get_connection()
        for _, command in routed:
            pipeline.execute_command(*command, *([connection.run] if command[0] == "EVALSHA" else []))
        if not (replicated and self._url.replicas):
            return list(pipeline.execute(raise_on_error=False))
        # WAIT covers only this connection's writes, and a script may have read another's, as for a repeat.
        key = routed[-1][0]
        pipeline.execute_command("INCR", f"{key[: key.index('}') + 2]}replicated")
        pipeline.execute_command("WAIT", self._url.replicas, self._replica_wait_ms)
        *replies, _, copies = pipeline.execute(raise_on_error=False)
        self._require_copies(copies)
        return list(replies)

    @property
    def _replica_wait_ms(self) -> int:
        return int(self._url.options["socket_timeout"] * 750)

    def _require_copies(self, copies: int | Exception) -> None:
        if isinstance(copies, Exception):
            raise copies
        if copies < self._url.replicas:
            raise TooFewReplicas(f"{copies} of the {self._url.replicas} replicas that its URL asks for")

    def _follow(self, reply: Any, key: str, command: Command, script: Script | None, replicated: bool) -> Any:
        """Repeat a call that did not run because its slot has moved, or is moving."""
        for attempt in range(_REDIRECTIONS):
            if isinstance(reply, exceptions.MovedError):
                self._discover((reply.host, reply.port))
                target = self._topology.primary_of(key)
                time.sleep(_MOVING_SLOT_WAIT_S * attempt)
                (reply,) = self._send(target, [(key, command)], script, replicated)
            elif isinstance(reply, exceptions.AskError | exceptions.TryAgainError):
                # The keys are split between two nodes, and no script can tell one that is absent from one
                # that is elsewhere. So the call waits for the move to end.
                if slot_of(key) in self._moving_slots and not attempt:
                    break
                self._moving_slots.add(slot_of(key))
                time.sleep(_MOVING_SLOT_WAIT_S)
                (reply,) = self._send(self._topology.primary_of(key), [(key, command)], script, replicated)
            else:
                break
        if isinstance(reply, Exception):
            raise self._unavailable(reply)
        if self._moving_slots:
            self._moving_slots.discard(slot_of(key))
        return reply

    def _discover(self, moved_to: Address | None = None) -> None:
        """After a failure the address may lead to another server. A cluster's are left to `_revive`."""
        if moved_to is None and (self.is_cluster or self._discovered_epoch == self.epoch):
            return
        with self._discovering:
            epoch = self.epoch
            try:
                self._topology.discover(frozenset(self._down), moved_to)
            except FAILURES as error:
                self.epoch += 1
                raise self._unavailable(error) from None
            self._discovered_epoch = epoch

    @contextmanager
    def _using(self, address: Address) -> Iterator[Redis]:
        if cause := self._why_down(address):
            raise StoreUnavailable(cause)
        try:
            yield self._topology.client(address)
        except FAILURES as error:
            self.epoch += 1
            failure = self._unavailable(error)
            if self.is_cluster:
                shown = shown_address(address)
                log.error("the campaigns on %s stop bidding: %s", shown, failure)
                if address == self._topology.primary_of(REGISTRY):
                    cure = f"the primary {shown} has all campaigns' settings, so restore or replace it"
                    failure = StoreUnavailable(f"{failure}; {cure}")
                self._down[address] = str(failure)
            raise failure from None

    def _why_down(self, address: Address) -> str | None:
        if (cause := self._down.get(address)) and self._reviving.acquire(blocking=False):
            threading.Thread(target=self._revive, name="ledger-reviver", daemon=True).start()
        return cause

    def _revive(self) -> None:
        try:
            down = frozenset(self._down)
            with suppress(*FAILURES):
                self._topology.discover(down)
            for address in down:
                with suppress(*FAILURES):
                    if address in self._topology.primaries():
                        self._probe(self._topology.client(address))
                    self.epoch += 1
                    del self._down[address]
                    log.info("the campaigns that were on %s bid again", shown_address(address))
            time.sleep(_REVIVE_EVERY_S)
        finally:
            self._reviving.release()

    def _probe(self, node: Any) -> None:
        node.connection_pool.disconnect(inuse_connections=False)
        node.ping()  # Refused while the node loads its data.
        if self._url.replicas:
            self._require_copies(node.wait(self._url.replicas, self._replica_wait_ms))

    def _unavailable(self, error: Exception) -> StoreUnavailable:
        cause = self._url.without_passwords(str(error).rstrip(". "))
        if isinstance(error, exceptions.AuthenticationError):
            state = (
                "refused the user name or password; give the right ones as redis://USER:PASSWORD@HOST:PORT"
            )
        elif isinstance(error, exceptions.OutOfMemoryError) or "OOM command" in cause:
            state = "is full; raise its maxmemory"
        elif isinstance(error, TooFewReplicas):
            state = f"is unavailable: a write reached {cause}; start a replica"
        elif isinstance(error, exceptions.ReadOnlyError):
            state = "is unavailable: it is a replica; give the primary's address, or a redis+sentinel:// URL"
        elif isinstance(error, exceptions.AskError | exceptions.TryAgainError):
            state = "is moving a slot; if the move has stopped, run `redis-cli --cluster fix`"
        else:
            state = f"is unavailable: {cause}"
        return StoreUnavailable(f"the ledger at {self.name} {state}")
