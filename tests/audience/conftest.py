import pytest

from tests.redis_server import RedisServer


@pytest.fixture(scope="package")
def redis_server(tmp_path_factory):
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        yield server


@pytest.fixture(params=["sqlite", "redis"])
def ledger_url(request, tmp_path):
    """An empty ledger that several nodes can share."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/ledger.sqlite"
    server = request.getfixturevalue("redis_server")
    server.command("FLUSHALL")
    return server.url
