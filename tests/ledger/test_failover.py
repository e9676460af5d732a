"""Redis with replicas, Sentinel, and a cluster whose slots move and whose primaries fail."""

import asyncio
import json
import subprocess
from contextlib import closing, suppress
from functools import partial

import pytest

from evenbid_service.ledger import Result, StoreUnavailable, open_store
from evenbid_service.ledger.redis_store.connection import REGISTRY, campaign_prefix
from evenbid_service.ledger.redis_store.topology import slot_of
from evenbid_service.ledger.spool import Spool
from evenbid_solver.errors import EvenbidError
from tests.exchanges.market import open_market
from tests.harness import eventually, free_port, needs
from tests.ledger.books import all_faults, balance, bid, bid_on, grant, money, place, put, tell, until, worker
from tests.openrtb.pipeline import banner_request
from tests.openrtb.served import rich_campaign
from tests.redis_server import SLOTS, redis_cluster, redis_with_sentinel, replica_of, wait_for_replicas


def wins(store, campaign="c"):
    with suppress(StoreUnavailable):
        return balance(store, campaign).wins


async def test_a_failover_under_traffic_is_followed_and_loses_no_acknowledged_notice(tmp_path):
    with redis_with_sentinel(tmp_path) as (sentinel, (primary, *_)):
        for url, cause in (
            (sentinel.url + "-typo", "no primary named"),
            (f"redis://127.0.0.1:{sentinel.port}", "is a Sentinel"),
        ):
            with pytest.raises(EvenbidError, match=cause):
                open_store(url, tmp_path)
        # The first Sentinel that is listed is down.
        url = sentinel.url.replace("//", f"//127.0.0.1:{free_port()},") + "?replicas=1"
        with closing(open_store(url, tmp_path)) as store:
            put(store, 1000)
            held = grant(store, 300)
            async with worker(store, tmp_path) as ledger:
                settling = []
                for number in range(300):
                    settling.append(asyncio.create_task(ledger.settle(bid_on(held, 1))))
                    await asyncio.sleep(0.001)
                    if number == 150:
                        await settling[0]
                        primary.kill()
                assert Result.SPOOLED in {outcome.result for outcome in await asyncio.gather(*settling)}
                await asyncio.to_thread(sentinel.replace_primary, primary)
                primary.start()  # As a primary, until Sentinel tells it otherwise.
                await until(lambda: not ledger.trouble and wins(store) == 300)
            assert (money(store), all_faults(store), store.halted()) == ((300, 0), [], None)


def test_a_write_that_no_replica_has_is_not_acknowledged(redis, tmp_path):
    redis.command("CONFIG SET", "repl-diskless-sync-delay", 0)
    with replica_of(redis, tmp_path / "replica") as replica:
        wait_for_replicas(redis, 1)
        with pytest.raises(StoreUnavailable, match="it is a replica"):
            open_store(replica.url, tmp_path)
        with closing(open_store(f"{redis.url}?replicas=1", tmp_path)) as store:
            put(store, 100)
            placed = bid(store, 10)
            replica.kill()
            with pytest.raises(StoreUnavailable, match="0 of the 1 replicas"):
                tell(store, placed)


def test_a_loss_is_noticed_at_the_new_primarys_address(redis, tmp_path):
    redis.command("CONFIG SET", "repl-diskless-sync-delay", 0)
    with replica_of(redis, tmp_path / "replica") as replica:
        with closing(open_store(redis.url, tmp_path)) as store:
            store.guard.adopt(store.ledger_id(), store.name)
            put(store, 100)
            eventually(lambda: replica.command("EXISTS", f"{REGISTRY}opened"))
            replica.command("REPLICAOF", "NO", "ONE")
            tell(store, bid(store, 30))
        with closing(open_store(replica.url, tmp_path)) as store:
            assert ("ledger resume" in store.halted(), store.lost_spend()) == (True, {"c": 30})


def campaign_on(node):
    """The first id whose books are on this one of three nodes."""
    return next(name for n in range(99) if slot_of(campaign_prefix(name := f"c{n}")) * 3 // SLOTS == node)


@pytest.mark.parametrize("has_registry", [False, True])
async def test_a_primary_that_is_down_stops_only_its_own_campaigns(tmp_path, has_registry):
    registry = slot_of(REGISTRY) * 3 // SLOTS
    failing = registry if has_registry else (registry + 1) % 3
    stopped, other = campaign_on(failing), campaign_on((registry + 2) % 3)
    with (
        redis_cluster(tmp_path, cluster_require_full_coverage="no") as nodes,
        closing(open_store(nodes[failing].url, tmp_path)) as store,
    ):
        put(store, 100, stopped), put(store, 100, other)
        async with worker(store, tmp_path) as ledger:
            placed = await place(ledger, 10, stopped)
            nodes[failing].kill()
            assert (await ledger.settle(placed)).result is Result.SPOOLED
            assert not await place(ledger, 50, stopped)
            assert ledger.account(stopped).refusal == "ledger_unavailable"
            for _ in range(3):
                assert (await ledger.settle(await place(ledger, 20, other))).result is Result.CHARGED
                await asyncio.to_thread(store.pulse)
            assert (ledger.trouble, store.read_feed("exposures", {stopped: None, other: None}, 1)) == (
                None,
                {},
            )
            if not has_registry:
                put(store, 100, stopped, active=False)
            nodes[failing].start()
            await until(lambda: wins(store, stopped) == 1)
            assert bool(grant(store, 1, stopped)) == has_registry
            assert (balance(store, stopped).spent_nanos, balance(store, stopped).late) == (10, 0)
            assert not await place(ledger, 91, stopped)
            assert ledger.account(stopped).refusal == ("budget_spent" if has_registry else "paused")


@pytest.mark.parametrize("has_registry", [False, True])
def test_reads_and_forecasts_show_the_campaigns_that_are_up_and_name_the_others(
    tmp_path, evenbid, has_registry
):
    registry = slot_of(REGISTRY) * 3 // SLOTS
    failing = registry if has_registry else (registry + 1) % 3
    stopped, other = campaign_on(failing), campaign_on((registry + 2) % 3)
    campaigns = rich_campaign(id=stopped), rich_campaign(id=other)
    with (
        redis_cluster(tmp_path, cluster_require_full_coverage="no") as nodes,
        open_market(tmp_path, *campaigns, ledger=nodes[failing - 1].url) as market,
    ):
        service, get = market.service, partial(market.admin, "GET")
        for id_ in (stopped, other):
            url = service.request("POST", "/v1/bid", {"campaign": id_}).json()["win_url"]
            market.notify(url, {"${AUCTION_PRICE}": "2"})
        before = market.books(other)["definition"], get(f"/v1/campaigns/{other}/history")
        nodes[failing].kill()
        service.advance_to(service.now_s + 20)
        service.upkeep()
        listed = {each["id"]: (each["state"], each.get("spent")) for each in get("/v1/campaigns")}
        assert listed == {stopped: ("unavailable", None), other: ("active", 0.002)}
        report, overview = get("/v1/report?by=campaign,creative"), get("/dashboard/data/overview")
        assert [(row["campaign"], row["spent"]) for row in report["rows"]] == [(other, 0.002)]
        assert [(row["id"], row["spent"]) for row in overview["campaigns"]] == [(other, 0.002)]
        assert report["unavailable"] == overview["unavailable"] == [stopped]
        assert get(f"/dashboard/data/campaign?id={other}")["status"]["spent"] == 0.002
        read = partial(service.request, "GET", headers=service.admin_headers)
        lines = read("/v1/report.csv?by=campaign").body.decode().splitlines()
        assert [line.split(",")[0] for line in lines] == ["campaign", f"(unavailable: {stopped})", other]
        assert read(f"/v1/report?campaign={stopped}").status == 503
        assert f'evenbid_campaign_spent{{campaign="{other}"}} 0.002' in read("/metrics").body.decode()
        detail = market.books(other)
        assert (detail["spent"], detail["definition"], get(f"/v1/campaigns/{other}/history")) == (
            0.002,
            *before,
        )
        assert b",0.002000000,USD," in read(f"/v1/campaigns/{other}/spend.csv").body

        def forecast(id_, **keys):
            return service.request("POST", f"/dashboard/data/forecast?id={id_}", keys, service.admin_headers)

        rest, new = forecast(other, budget=1).json(), forecast("", budget=1, duration="1d", max_bid=2).json()
        assert (rest["budget"], new["budget"]) == (0.998, 1)
        for found in (rest, new):
            assert f"leaves out competition from '{stopped}', whose" in found["warnings"][0]["message"]
        down = f"127.0.0.1:{nodes[failing].port}"
        for refused in (read(f"/v1/campaigns/{stopped}"), forecast(stopped)):
            assert (refused.status, down in refused.json()["detail"]) == (503, True)
        assert read("/v1/campaigns/unheard-of").status == (503 if has_registry else 404)
        printed = evenbid(
            "report", "--json", "--state", tmp_path / "state", "--ledger", nodes[failing - 1].url
        )
        if has_registry:
            cause = f"the primary {down} has all campaigns' settings, so restore or replace it"
            assert (printed.returncode, printed.stdout) == (2, "")
            assert cause in " ".join(printed.stderr.split())
            # A top-up that reached the books just before the failure, and not this worker.
            books, key = nodes[(registry + 2) % 3], f"{campaign_prefix(other)}book"
            books.command(
                "SET", key, json.dumps(json.loads(books.command("GET", key)) | {"limit_nanos": "9" * 15})
            )
            for refused in (read(f"/v1/campaigns/{other}"), forecast(other)):
                assert (refused.status, cause in refused.json()["detail"]) == (503, True)
        else:
            assert (printed.returncode, json.loads(printed.stdout)["unavailable"]) == (2, [stopped])
            explained = market.admin("POST", "/dashboard/data/explain", banner_request())
            reasons = {each["campaign"]: each["reason"] for each in explained["impressions"][0]["campaigns"]}
            assert reasons == {other: None, stopped: "ledger_unavailable"}


async def test_a_reshard_under_traffic_ends_and_charges_each_win_once_without_dangerous_commands(tmp_path):
    program, slot = needs("redis-cli", "apt-get install redis-tools"), slot_of(campaign_prefix("c"))
    with redis_cluster(tmp_path, size=2, first_slots=(0, slot)) as nodes:
        for node in nodes:
            node.command("ACL SETUSER", "bidder", "on", ">pass", "~evenbid:*", "+@all", "-@dangerous")
        with closing(open_store(nodes[0].url.replace("//", "//bidder:pass@"), tmp_path)) as store:
            put(store, 10**6)
            held, won = grant(store, 10**5), []
            async with worker(store, tmp_path) as ledger:

                async def win():  # Each in a minute of its own, so that keys appear while the slot moves.
                    won.append(bid_on(held, 1, window_s=60.0 * (len(won) + 1)))
                    await ledger.settle(won[-1])

                await asyncio.gather(*(win() for _ in range(200)))
                target, source = (node.command("CLUSTER MYID") for node in nodes)
                command = [program, "--cluster", "reshard", f"127.0.0.1:{nodes[0].port}", "--cluster-yes"]
                command += ["--cluster-from", source, "--cluster-to", target, "--cluster-slots", "1"]
                with subprocess.Popen(command, stdout=subprocess.DEVNULL) as reshard:
                    while reshard.poll() is None:
                        await win()
                assert (reshard.returncode, nodes[1].command("KEYS", "*{c:c}*")) == (0, [])
                await asyncio.gather(*map(ledger.settle, won))
                with closing(Spool(tmp_path)) as spool:
                    await until(lambda: not spool.has_notices())
            assert (money(store)[0], all_faults(store)) == (len(won), [])
