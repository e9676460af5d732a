"""Redis servers and clusters on loopback, for tests and benchmarks."""

import socket
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.harness import eventually, free_port, needs

SAFE = {"appendonly": "yes", "appendfsync": "always", "save": ""}
SLOTS = 16384


class RedisServer:
    """A server that keeps its port and folder when it is killed and started again."""

    def __init__(self, folder, **settings):
        self.program = needs("redis-server", "apt-get install redis-server")
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self.settings = SAFE | {name.replace("_", "-"): value for name, value in settings.items()}
        self.arguments, self.process = [], None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        settings = {"bind": "127.0.0.1", "port": self.port, "logfile": "redis.log", **self.settings}
        arguments = [part for name, value in settings.items() for part in (f"--{name}", *_words(value))]
        self.process = subprocess.Popen([self.program, *self.arguments, *arguments], cwd=self.folder)
        eventually(self._is_ready)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def command(self, *arguments):
        import redis

        with redis.Redis("127.0.0.1", self.port, password=self.settings.get("requirepass")) as client:
            return client.execute_command(*arguments)

    def _is_ready(self):
        assert self.process.poll() is None, (self.folder / "redis.log").read_text()
        try:
            with socket.create_connection(("127.0.0.1", self.port), timeout=5) as connection:
                connection.sendall(b"PING\r\n")
                return connection.recv(100).startswith((b"+PONG", b"-NOAUTH"))
        except OSError:
            return False


def _words(value):
    return map(str, value if isinstance(value, tuple) else [value])


@contextmanager
def redis_cluster(folder, size=3, first_slots=None, **settings):
    """Primaries that share the hash slots evenly, unless given the first of each."""
    edges = [*(first_slots or [index * SLOTS // size for index in range(size)]), SLOTS]
    with ExitStack() as stack:
        nodes = []
        for index in range(size):
            node = RedisServer(
                Path(folder) / f"node{index}", cluster_enabled="yes", cluster_port=free_port(), **settings
            )
            nodes.append(stack.enter_context(node))
            node.command("CLUSTER ADDSLOTSRANGE", edges[index], edges[index + 1] - 1)
            node.command("CLUSTER SET-CONFIG-EPOCH", index + 1)
            for other in nodes[:-1]:
                node.command("CLUSTER MEET", "127.0.0.1", other.port, other.settings["cluster-port"])
        wait_for_cluster(nodes)
        yield nodes


def wait_for_cluster(nodes):
    eventually(lambda: all(node.command("CLUSTER INFO")["cluster_state"] == "ok" for node in nodes))


class Sentinel(RedisServer):
    """One that decides alone. It fails over only when told to hurry, and so never for a busy machine."""

    def __init__(self, folder, primary):
        super().__init__(folder)
        lines = [
            f"sentinel monitor books 127.0.0.1 {primary.port} 1",
            "sentinel down-after-milliseconds books 600000",
            "sentinel failover-timeout books 5000",
        ]
        (self.folder / "sentinel.conf").write_text("\n".join(lines) + "\n")
        self.settings, self.arguments = {}, ["sentinel.conf", "--sentinel"]
        self.url = f"redis+sentinel://127.0.0.1:{self.port}/books"

    def replace_primary(self, dead):
        """Return once a replica has taken a dead primary's place."""
        self.command("SENTINEL", "SET", "books", "down-after-milliseconds", 1000)
        eventually(lambda: self.primary_port() != dead.port, 120)
        self.command("SENTINEL", "SET", "books", "down-after-milliseconds", 600_000)

    def primary_port(self):
        return int(self.command("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "books")[1])


def replica_of(primary, folder):
    return RedisServer(folder, replicaof=("127.0.0.1", primary.port), repl_diskless_sync_delay=0)


def wait_for_replicas(primary, count):
    """Until that many acknowledge writes."""
    eventually(lambda: primary.command("WAIT", count, 100) >= count)


@contextmanager
def redis_with_sentinel(folder, replicas=2):
    """A Sentinel, and its servers with the primary first."""
    with ExitStack() as stack:
        primary = stack.enter_context(RedisServer(Path(folder) / "node0", repl_diskless_sync_delay=0))
        others = [
            stack.enter_context(replica_of(primary, Path(folder) / f"node{n + 1}")) for n in range(replicas)
        ]
        wait_for_replicas(primary, replicas)
        sentinel = stack.enter_context(Sentinel(Path(folder) / "sentinel", primary))
        eventually(lambda: len(sentinel.command("SENTINEL", "REPLICAS", "books")) == replicas)
        yield sentinel, [primary, *others]
