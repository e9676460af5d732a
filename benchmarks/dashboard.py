"""What watching 1,000 campaigns costs in CPU time, against listing them through the admin API."""

import statistics
import tempfile
import time

from tests.dashboard.scene import Scene
from tests.harness import ADMIN
from tests.service.configs import campaign

CAMPAIGNS = 1000
ROUNDS = 7


def cpu_ms(work):
    taken_s = []
    for _ in range(ROUNDS):
        began_s = time.process_time()
        work()
        taken_s.append(time.process_time() - began_s)
    return 1000 * statistics.median(taken_s)


def main():
    config = "".join(campaign(f"c{n}", flight='duration = "90d"') for n in range(CAMPAIGNS))
    with tempfile.TemporaryDirectory() as folder, Scene(folder, config) as scene:

        def keepers_round():
            for live in scene.runtime.campaigns.by_id.values():
                live.counts[0] += 1
            scene.round(scene.history.round_s)

        def get(path):
            return lambda: scene.http.get(path, headers=ADMIN).raise_for_status()

        def post(path):
            return lambda: scene.http.post(path, headers=ADMIN, json={"budget": 60}).raise_for_status()

        def without_the_keeper():
            scene.clock.now_s += 60
            get("/dashboard/data/overview")()

        keepers_round()
        baseline_ms = cpu_ms(get("/v1/campaigns"))
        print(f"{'GET /v1/campaigns':36}{baseline_ms:8.1f} ms   (each request includes its client)")
        for name, work in {
            f"keeper: a round, every {scene.history.round_s:g} s": keepers_round,
            "worker: all campaigns": get("/dashboard/data/overview"),
            "worker: one campaign": get("/dashboard/data/campaign?id=c999"),
            "worker: its prices and bid surface": get("/dashboard/data/market?id=c999"),
            "worker: a scrape of /metrics": get("/metrics"),
            "worker: a forecast, made elsewhere": post("/dashboard/data/forecast?id=c999"),
            "worker: all campaigns, keeper stale": without_the_keeper,
        }.items():
            taken_ms = cpu_ms(work)
            print(f"{name:36}{taken_ms:8.1f} ms   {taken_ms / baseline_ms:.2f} ×")


if __name__ == "__main__":
    main()
