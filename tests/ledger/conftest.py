import asyncio
import inspect
import sys
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

from evenbid_service.cli.app import main
from evenbid_service.ledger import open_store
from tests.ledger.books import Clock, all_faults
from tests.redis_server import RedisServer, redis_cluster


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    test = pyfuncitem.obj
    if not inspect.iscoroutinefunction(test):
        return None
    asyncio.run(test(**{name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}))
    return True


@pytest.fixture(scope="session")
def standing_redis(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield [server]


@pytest.fixture(scope="session")
def standing_cluster(tmp_path_factory):
    with redis_cluster(tmp_path_factory.mktemp("cluster")) as nodes:
        yield nodes


@pytest.fixture
def redis(tmp_path):
    """A server of the test's own, to kill or damage."""
    with RedisServer(tmp_path / "redis") as server:
        yield server


@pytest.fixture
def evenbid(monkeypatch, capsys):
    """Runs the command in this process, which spares its imports."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["evenbid", *map(str, arguments)])
        monkeypatch.setattr(sys, "excepthook", sys.excepthook)  # Typer replaces it.
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main()
        stdout, stderr = capsys.readouterr()
        return SimpleNamespace(returncode=ended.value.code, stdout=stdout, stderr=stderr)

    return run


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def empty_store(request, tmp_path):
    """Opens an empty store of a kind, and checks its books when the block ends."""

    @contextmanager
    def opened(kind, **options):
        servers = [] if kind == "sqlite" else request.getfixturevalue(f"standing_{kind}")
        for server in servers:
            server.command("FLUSHALL")
        url = servers[0].url if servers else None
        with closing(open_store(url, Path(tempfile.mkdtemp(dir=tmp_path)), **options)) as store:
            yield store
            assert all_faults(store) == []

    return opened


@pytest.fixture(params=["sqlite", "redis"])
def store(request, empty_store, clock):
    with empty_store(request.param, clock=clock) as store:
        yield store
