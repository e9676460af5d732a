from contextlib import closing

from evenbid_service.dashboard.counts import PooledCounts
from evenbid_service.dashboard.series import FLIGHT, Series
from evenbid_service.ledger import open_store
from tests.dashboard.scene import SandboxScene
from tests.harness import ADMIN, Service, eventually
from tests.redis_server import RedisServer
from tests.service.configs import campaign, flat

HIGH_FLOOR = {"floor": 5}


def funnel(scene):
    latest = scene.latest()
    return [latest.get(name, 0) for name in ("bids", "no_bids/below_floor", "wins", "bid_cpm_sum")]


def ledger_of(scene):
    return closing(open_store(None, scene.state, clock=lambda: scene.sandbox.now_s))


def test_counts_go_on_over_restarts_of_the_keeper_and_of_the_service(tmp_path):
    with SandboxScene(tmp_path, flat()) as scene:
        scene.buy("spring", 3)
        scene.bid("spring", **HIGH_FLOOR)
        scene.round(1)
        assert funnel(scene) == [3, 1, 3, 6]
    with SandboxScene(tmp_path, flat(), start_s=scene.sandbox.now_s) as scene:
        scene.buy("spring", 2)
        scene.round(1)
        assert funnel(scene) == [5, 1, 5, 10]
        series = scene.data("campaign", id="spring")["series"]
        assert (series["bids"], series["spent"]) == ([0, 3, 5], [0, 0.003, 0.005])
        with ledger_of(scene) as store:  # A new keeper finds the run that the last one has counted.
            assert PooledCounts(store, scene.state).totals(0)["spring"]["bid_cpm_sum"] == 10


def test_services_on_one_redis_show_the_same_sum_even_after_one_has_gone(tmp_path):
    with (
        RedisServer(tmp_path / "redis") as redis,
        SandboxScene(tmp_path / "a", flat(), ledger=redis.url) as first,
    ):
        with SandboxScene(tmp_path / "b", flat(), ledger=redis.url) as second:
            first.buy("spring", 2)
            second.buy("spring", 3)
            second.bid("spring", **HIGH_FLOOR)
            for scene in (first, second, first):
                scene.round()
            assert funnel(first) == funnel(second) == [5, 1, 5, 10]
            second.round(1)
            first.round(1)
            assert len(first.data("campaign", id="spring")["series"]["time_s"]) == 2
        for after_s in (7200, 1):  # At a census, and between two.
            first.round(after_s)
            assert funnel(first) == [5, 1, 5, 10]


def test_a_keeper_left_out_of_the_list_by_a_race_adds_itself_again(tmp_path):
    with SandboxScene(tmp_path, flat()) as scene, ledger_of(scene) as store:
        scene.buy("spring")
        scene.round()
        store.put_documents({"history/folders": b""})
        other = PooledCounts(store, tmp_path / "elsewhere")
        assert "spring" not in other.totals(0)
        scene.round(1)
        assert other.totals(1)["spring"]["bid_cpm_sum"] == 2


def test_refused_requests_do_not_count_as_having_arrived(tmp_path):
    with SandboxScene(tmp_path, flat()) as scene:
        assert scene.http.post("/v1/bid", content=b"{").status_code == 400
        assert scene.bid("autumn").status_code == 204
        scene.buy("spring")
        scene.round()
        assert (scene.latest()["requests"], scene.latest()["auctions"]) == (2, 1)


def test_a_finished_flight_is_written_no_more_until_it_is_extended(tmp_path):
    with SandboxScene(tmp_path, flat(flight='duration = "10s"')) as scene:

        def points():
            return len(scene.data("campaign", id="spring")["series"]["time_s"])

        for _ in range(4):
            scene.round(4)
        assert points() == 4
        scene.admin("PATCH", "/spring", json={"duration": "1h"}).raise_for_status()
        scene.round(4)
        scene.round(4)
        assert points() == 6


def test_many_campaigns_are_written_a_few_at_a_time_and_none_is_left_out(tmp_path):
    config = "".join(flat(f"c{n}", flight='duration = "1h"') for n in range(40))
    with SandboxScene(tmp_path, config) as scene, ledger_of(scene) as store:
        keys = [FLIGHT.key(f"c{n}") for n in range(40)]
        assert len(store.documents(keys)) == 15
        assert len(scene.data("overview")["campaigns"]) == 40
        for _ in range(7):
            scene.round(1)
        lengths = [len(Series(FLIGHT, d).times_s) for d in store.documents(keys).values()]
        assert (len(lengths), sum(lengths)) == (40, 8 * 15)
        assert min(lengths) >= 2


def test_the_real_keeper_records_by_itself_and_its_history_survives_a_restart(tmp_path):
    def stored_bids():
        reply = service.http.get("/dashboard/data/campaign?id=spring", headers=ADMIN)
        return reply.json()["series"].get("bids", [])

    with Service(tmp_path, campaign(source="")) as service:
        service.get_bid("spring")
        before = eventually(lambda: (bids := stored_bids())[-1:] == [1] and bids)
        service.kill()
        service.start()
        service.get_bid("spring")
        after = eventually(lambda: (bids := stored_bids())[-1] == 2 and bids)
        assert after == sorted(after)
        assert after[0] == before[0]
        assert 1 in after
