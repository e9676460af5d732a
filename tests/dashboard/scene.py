"""A service whose clock, and whose keeper's rounds, move only when a test says so."""

from evenbid_service.keeper.history import History
from tests.harness import ADMIN, Clock, InProcess, Sandboxed


class _Actions:
    def buy(self, campaign_id, count=1, price=1):
        for _ in range(count):
            self.notify(self.get_bid(campaign_id)["win_url"], price).raise_for_status()

    def data(self, name, **query):
        return self.http.get(f"/dashboard/data/{name}", params=query, headers=ADMIN).raise_for_status().json()

    def latest(self, campaign_id="spring"):
        return self.data("campaign", id=campaign_id)["latest"]


class SandboxScene(_Actions, Sandboxed):
    """Its keeper has been round once when it opens."""

    def round(self, after_s=0):
        self.wait(after_s)
        self.sandbox.upkeep()


class Scene(_Actions, InProcess):
    """For what a sandbox lacks: a socket for a browser, or a keeper that has never been round."""

    def __init__(self, folder, config, clock=None, ledger_url=None):
        super().__init__(folder, config, clock or Clock(), ledger_url)

    def __enter__(self):
        super().__enter__()
        self.history = History(self.setup, self.runtime.store, self.clock)
        return self

    def round(self, after_s=0):
        self.clock.now_s += after_s
        self.call(self.runtime.ledger.flush())
        self.history.follow()
        self.history.record()
