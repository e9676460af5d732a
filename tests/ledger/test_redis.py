"""What can go wrong with a Redis, on servers that the tests start."""

import shutil
import signal
import subprocess
import time
from contextlib import closing

import pytest

from evenbid_service.ledger import Result, StoreUnavailable, open_store
from evenbid_solver.errors import EvenbidError
from tests.harness import eventually, free_port, needs
from tests.ledger.books import (
    all_faults,
    balance,
    bid,
    grant,
    money,
    place,
    put,
    tell,
    until,
    worker,
)
from tests.redis_server import RedisServer, redis_cluster, wait_for_cluster

PASSWORD, QUOTED_PASSWORD = "hunter/2@#x", "hunter%2F2%40%23x"


def snapshot(server):
    """A function that brings the server back as it is now."""
    copy = shutil.copytree(server.folder, server.folder.with_name("snapshot"))

    def roll_back():
        server.kill()
        shutil.copytree(copy, server.folder, dirs_exist_ok=True)
        server.start()

    return roll_back


def works(call):
    try:
        call()
    except StoreUnavailable:
        return False
    return True


@pytest.mark.parametrize("fault", ["killed", "frozen", "full"])
async def test_an_outage_stops_bids_spools_notices_and_ends_by_itself(redis, tmp_path, fault):
    begin, end = {
        "killed": (redis.kill, redis.start),
        "frozen": [
            lambda sign=sign: redis.process.send_signal(sign) for sign in (signal.SIGSTOP, signal.SIGCONT)
        ],
        "full": [lambda limit=limit: redis.command("CONFIG SET", "maxmemory", limit) for limit in (1, 0)],
    }[fault]
    with closing(open_store(redis.url, tmp_path)) as store:
        put(store, 100)
        async with worker(store, tmp_path) as ledger:
            placed = await place(ledger, 60)
            begin()
            await until(lambda: ledger.trouble)
            assert ("is full" if fault == "full" else "is unavailable") in ledger.trouble
            assert (await ledger.settle(placed)).result is Result.SPOOLED
            assert not await place(ledger, 30)
            end()
            await until(lambda: not ledger.trouble and balance(store).wins)
            assert (balance(store).spent_nanos, balance(store).late) == (60, 0)
            assert await place(ledger, 30)


async def test_a_worker_can_start_and_spool_while_redis_is_away(redis, tmp_path):
    with closing(open_store(redis.url, tmp_path)) as store:
        put(store, 100)
        placed = bid(store, 60)
    redis.kill()
    assert not works(lambda: open_store(redis.url, tmp_path))
    with closing(open_store(redis.url, tmp_path, patient=True)) as store:
        async with worker(store, tmp_path) as ledger:
            assert (await ledger.settle(placed)).result is Result.SPOOLED
            redis.start()
            await until(lambda: not ledger.trouble and money(store) == (60, 0))


async def test_a_service_that_missed_the_outage_does_not_lapse_anothers_holds(redis, tmp_path):
    with closing(open_store(redis.url, tmp_path)) as store:
        put(store, 100)
        async with worker(store, tmp_path) as ledger:
            await place(ledger, 100, window_s=1.0)
    redis.kill()
    time.sleep(2)
    redis.start()
    with closing(open_store(redis.url, tmp_path / "newcomer")) as newcomer:
        assert not grant(newcomer, 1)


def test_a_rollback_is_noticed_even_after_others_have_written_past_it(redis, tmp_path):
    with closing(open_store(redis.url, tmp_path)) as witness:
        put(witness, 100)
        tell(witness, bid(witness, 10))
        roll_back = snapshot(redis)
        tell(witness, bid(witness, 30))
    roll_back()
    with closing(open_store(redis.url, tmp_path / "newcomer")) as newcomer:
        for _ in range(5):
            tell(newcomer, bid(newcomer, 1), "loss")
        with closing(open_store(redis.url, tmp_path)) as witness:
            for call in (lambda: grant(witness, 1), newcomer.pulse):
                with pytest.raises(StoreUnavailable, match="evenbid ledger resume"):
                    call()
            assert newcomer.lost_spend() == {"c": 30}
            newcomer.resume()
            witness.pulse()
            assert money(witness) == (40, 0)
            assert (witness.lost_spend(), witness.halted(), all_faults(witness)) == ({}, None, [])


@pytest.mark.parametrize("forget_spend", [False, True])
async def test_an_emptied_redis_halts_until_the_operator_resumes(redis, tmp_path, forget_spend):
    with closing(open_store(redis.url, tmp_path)) as store:
        store.join("secret", "USD")
        put(store, 100), put(store, 100, "paused", active=False)
        async with worker(store, tmp_path) as ledger:
            await ledger.settle(await place(ledger, 40))
            open_bid = await place(ledger, 20)
            redis.command("FLUSHALL")
            assert (await ledger.settle(open_bid)).result is Result.SPOOLED
            assert "came back empty" in ledger.trouble
            with closing(open_store(redis.url, tmp_path / "operator")) as operator:
                operator.resume(forget_spend=forget_spend)
            await until(lambda: not ledger.trouble)
            assert balance(store).spent_nanos == (20 if forget_spend else 60)
            assert await place(ledger, 40)
            assert not await place(ledger, 1, "paused")
            assert store.identity() == {"secret": "secret", "currency": "USD"}


def test_putting_the_right_files_back_needs_no_decision(redis, tmp_path):
    with closing(open_store(redis.url, tmp_path)) as store:
        put(store, 100)
        tell(store, bid(store, 10))
        restore = snapshot(redis)
        redis.command("FLUSHALL")
        assert store.halted()
        restore()
        eventually(lambda: works(store.pulse))
        assert money(store) == (10, 0)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("appendonly", "no"),
        ("appendfsync", "everysec"),
        ("no-appendfsync-on-rewrite", "yes"),
        ("maxmemory-policy", "allkeys-lru"),
    ],
)
def test_settings_that_can_lose_money_need_the_flag(redis, tmp_path, name, value):
    with closing(open_store(redis.url, tmp_path)) as running:
        redis.kill()
        redis.settings[name] = value
        redis.start()
        for call in (lambda: open_store(redis.url, tmp_path), running.pulse):
            with pytest.raises(EvenbidError, match=f"`{name} {value}`.*--accept-unsafe-ledger"):
                call()
    with closing(open_store(redis.url, tmp_path, accept_unsafe=True)) as store:
        assert put(store, 1).revision == 1


def test_settings_that_cannot_be_read_draw_a_warning(redis, tmp_path, caplog):
    redis.command("ACL SETUSER", "bidder", "on", ">pass", "~evenbid:*", "+@all", "-config", "-info")
    with closing(open_store(redis.url.replace("//", "//bidder:pass@"), tmp_path)) as store:
        put(store, 100)
        assert tell(store, bid(store, 10)).result is Result.CHARGED
    assert caplog.text.count("can't be read") == 1


def test_where_config_is_denied_the_eviction_policy_is_read_from_info(redis, tmp_path):
    redis.command("ACL SETUSER", "bidder", "on", ">pass", "~evenbid:*", "+@all", "-config")
    redis.command("CONFIG SET", "maxmemory-policy", "allkeys-lru")
    with pytest.raises(EvenbidError, match="`maxmemory-policy allkeys-lru`"):
        open_store(redis.url.replace("//", "//bidder:pass@"), tmp_path)


@pytest.mark.parametrize("lost", ["book", "*"])
def test_a_missing_book_is_a_rollback_even_to_a_newcomer(redis, tmp_path, lost):
    with closing(open_store(redis.url, tmp_path)) as witness:
        put(witness, 100)
        tell(witness, bid(witness, 60))
    redis.command("DEL", *redis.command("KEYS", "evenbid:{c:c}:" + lost))
    with closing(open_store(redis.url, tmp_path / "newcomer")) as newcomer:
        newcomer.changed_campaigns()
        assert not works(newcomer.pulse)
        assert not works(lambda: grant(newcomer, 1))
        with closing(open_store(redis.url, tmp_path)) as witness:
            witness.resume()
        newcomer.pulse()
        assert (money(newcomer), all_faults(newcomer)) == ((60, 0), [])
        assert (bool(grant(newcomer, 41)), bool(grant(newcomer, 40))) == (False, True)


def test_a_service_that_was_down_at_the_resume_still_reports_what_it_saw(redis, tmp_path):
    for name in ("early", "late"):
        (tmp_path / name).mkdir()
        with closing(open_store(redis.url, tmp_path / name)) as store:
            put(store, 100)
            tell(store, bid(store, 30))
    redis.command("FLUSHALL")
    for name in ("early", "late"):
        with closing(open_store(redis.url, tmp_path / name)) as store:
            assert (bool(store.halted()), store.lost_spend()) == (True, {"c": 30})
            store.resume()
    with closing(open_store(redis.url, tmp_path / "early")) as store:
        assert (store.halted(), money(store)) == (None, (60, 0))


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("redis://{}?decode_responses=true", "decode_responses must be false"),
        ("redis://{}?ssl_ca_certs=ca.pem", "needs TLS"),
        ("rediss://{}?ssl_ca_certs=missing.pem", "a file that exists"),
        ("redis://{}?replicas=one", "replicas must be a whole number"),
        ("redis://{}?replica=1", "replica is not among replicas"),
        ("redis://{}?socket_timeout=0", "socket_timeout must be"),
        ("redis://{}/99", "database that its Redis lacks"),
        ("redis+sentinel://{}", "HOST:PORT/NAME"),
    ],
)
def test_a_url_that_cannot_work_is_refused_with_the_cause(standing_redis, tmp_path, url, message):
    with pytest.raises(EvenbidError, match=message):
        open_store(url.format(f"127.0.0.1:{standing_redis[0].port}"), tmp_path)


def test_tls_and_a_password_come_by_url(tmp_path):
    key, certificate, port = tmp_path / "key.pem", tmp_path / "certificate.pem", free_port()
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=test -addext"
    openssl = [needs("openssl", "apt-get install openssl"), *request.split(), "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*openssl, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    tls = {"tls_port": port, "tls_cert_file": certificate, "tls_key_file": key, "tls_auth_clients": "no"}
    with RedisServer(tmp_path / "redis", requirepass=PASSWORD, **tls):
        url = f"rediss://:{QUOTED_PASSWORD}@127.0.0.1:{port}/2"
        with closing(open_store(f"{url}?ssl_ca_certs={certificate}", tmp_path)) as store:
            put(store, 100)
            assert tell(store, bid(store, 10)).result is Result.CHARGED
            assert store.name == f"rediss://127.0.0.1:{port}/2"
        with pytest.raises(StoreUnavailable, match="certificate"):
            open_store(url, tmp_path)


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("redis://:hunter-wrong@{}", "refused the user name or password"),
        ("redis://{}?password=hunter-wrong", "refused the user name or password"),
        ("redis://{}", "refused the user name or password"),
        (f"redis://:{PASSWORD}@{{}}", "percent-encode"),
        (f"redis://:{QUOTED_PASSWORD}@{{}}/books", "DATABASE"),
        (f"redis://:{QUOTED_PASSWORD}@{{}}?colour=red", "unknown or wrong option"),
        ("postgres://user:hunter@{}", "must be redis://"),
    ],
)
def test_no_error_shows_a_password(tmp_path, url, message):
    with RedisServer(tmp_path / "redis", requirepass=PASSWORD) as server:
        with pytest.raises(EvenbidError, match=message) as caught:
            open_store(url.format(f"127.0.0.1:{server.port}"), tmp_path)
        assert "hunter" not in str(caught.value)
        assert caught.value.__cause__ is None


def test_a_newer_format_is_refused(redis, tmp_path):
    redis.command("HSET", "evenbid:{ledger}:meta", "format", 3)
    with pytest.raises(EvenbidError, match=r"format 3.*upgrade"):
        open_store(redis.url, tmp_path)


def test_a_cluster_through_a_moved_slot_a_restart_and_a_node_that_lost_its_books(tmp_path):
    with redis_cluster(tmp_path) as nodes, closing(open_store(nodes[0].url, tmp_path)) as store:
        names = [f"c{index}" for index in range(12)]
        bids = [put(store, 100, name) and bid(store, 10, name) for name in names]
        assert all(node.command("KEYS", "*:book") for node in nodes)

        source, target = nodes[:2]
        slot = source.command("CLUSTER KEYSLOT", source.command("KEYS", "*:book")[0])
        target_id = target.command("CLUSTER MYID")
        target.command("CLUSTER SETSLOT", slot, "IMPORTING", source.command("CLUSTER MYID"))
        source.command("CLUSTER SETSLOT", slot, "MIGRATING", target_id)
        keys = source.command("CLUSTER GETKEYSINSLOT", slot, 100)
        source.command("MIGRATE", "127.0.0.1", target.port, "", 0, 5000, "KEYS", *keys)
        for node in (target, source, nodes[2]):
            node.command("CLUSTER SETSLOT", slot, "NODE", target_id)
        assert [tell(store, each, "win", 7).result for each in bids] == [Result.CHARGED] * 12

        source.kill()
        assert not works(lambda: store.balances(names))
        source.start()
        wait_for_cluster(nodes)
        eventually(lambda: works(lambda: store.balances(names)))
        assert [money(store, name) for name in names] == [(7, 0)] * 12

        lost = len(target.command("KEYS", "*:book"))
        target.command("FLUSHALL")
        assert not all(works(lambda name=name: grant(store, 1, name)) for name in names)
        assert list(store.lost_spend().values()) == [7] * lost
