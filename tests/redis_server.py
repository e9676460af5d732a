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
        self.process = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        settings = {"bind": "127.0.0.1", "port": self.port, "logfile": "redis.log", **self.settings}
        arguments = [str(part) for name, value in settings.items() for part in (f"--{name}", value)]
        self.process = subprocess.Popen([self.program, *arguments], cwd=self.folder)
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


@contextmanager
def redis_cluster(folder, size=3):
    """Primaries that share the hash slots evenly."""
    with ExitStack() as stack:
        nodes = []
        for index in range(size):
            node = RedisServer(Path(folder) / f"node{index}", cluster_enabled="yes", cluster_port=free_port())
            nodes.append(stack.enter_context(node))
            node.command("CLUSTER ADDSLOTSRANGE", index * SLOTS // size, (index + 1) * SLOTS // size - 1)
            node.command("CLUSTER SET-CONFIG-EPOCH", index + 1)
            for other in nodes[:-1]:
                node.command("CLUSTER MEET", "127.0.0.1", other.port, other.settings["cluster-port"])
        wait_for_cluster(nodes)
        yield nodes


def wait_for_cluster(nodes):
    eventually(lambda: all(node.command("CLUSTER INFO")["cluster_state"] == "ok" for node in nodes))
