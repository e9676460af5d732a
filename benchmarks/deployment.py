"""Two services of two workers on one ledger, and the faults and operations that they are put through."""

import json
import os
import secrets
import signal
import sqlite3
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

from evenbid_service.ledger import open_store
from tests.harness import Service, evenbid, eventually
from tests.redis_server import RedisServer, redis_with_sentinel, wait_for_replicas

STORES = ("redis", "sentinel", "sqlite")
OUTAGE_S = 4.0


class Deployment:
    """The services start on `first_campaigns`, and are given `campaigns` before any auction."""

    def __init__(self, folder, first_campaigns, campaigns, store, exits):
        self.folder, self.done, self.wrong = Path(folder), Counter(), []
        self.exchange = self.sentinel = None
        self._exchange_id, self._secret_changed_s = "default", 0.0
        self._first_campaigns, self._campaigns = first_campaigns, campaigns
        if store == "sentinel":
            self.sentinel, self.servers = exits.enter_context(redis_with_sentinel(self.folder / "redis"))
            self.url = f"{self.sentinel.url}?replicas=1"
        elif store == "redis":
            self.servers = [exits.enter_context(RedisServer(self.folder / "redis"))]
            self.url = self.servers[0].url
        else:
            self.servers, self.url = [], f"sqlite://{self.folder}/ledger.sqlite3"
        flags = ("--workers", 2, "--ledger", self.url)
        self.services = [Service(self.folder / name, first_campaigns, *flags) for name in "ab"]
        with ThreadPoolExecutor() as pool:
            list(pool.map(exits.enter_context, self.services))
        self._reload()

    def inflict(self, fault, index):
        getattr(self, fault)(self.services[index % 2])
        self.done[fault] += 1

    def settled_books(self):
        """Each campaign's statement, once every spool has drained."""
        for service in self.services:
            with closing(sqlite3.connect(service.state / "spool.sqlite3", timeout=60)) as spool:
                eventually(lambda spool=spool: not spool.execute("SELECT 1 FROM batches").fetchall())
        with closing(open_store(self.url, self.folder)) as store:
            return {statement.campaign: statement for statement in store.statements()}

    # Faults

    def kill_worker(self, service):
        pids = service.worker_pids()
        os.kill(pids[self.done["kill_worker"] // 2 % 2], signal.SIGKILL)
        eventually(lambda: service.worker_pids() != pids, 180)

    def kill_service(self, service):
        service.kill()
        service.start()

    def freeze_service(self, service):
        os.killpg(service.process.pid, signal.SIGSTOP)
        time.sleep(OUTAGE_S)
        os.killpg(service.process.pid, signal.SIGCONT)

    def stop_store(self, _):
        with self._store_unavailable():
            time.sleep(OUTAGE_S)

    def kill_service_with_a_spool(self, service):
        with self._store_unavailable():
            time.sleep(OUTAGE_S)
            service.kill()
        service.start()

    def fail_over(self, _):
        """The dead primary is started again as a primary, as systemd would, until Sentinel demotes it."""
        old = self._primary()
        old.kill()
        self.sentinel.replace_primary(old)
        old.settings.pop("replicaof", None)
        old.start()
        wait_for_replicas(self._primary(), len(self.servers) - 1)

    def garble_prices(self, _):
        self.exchange.garbles_prices = True
        time.sleep(OUTAGE_S)
        self.exchange.garbles_prices = False

    # Operations

    def change_secret(self, _):
        """One service at a time, so that each gets notices that the other signed with the other secret."""
        eventually(lambda: self.exchange.oldest_notice_s() > self._secret_changed_s, 180)
        secret = secrets.token_hex(32)
        for service in self.services:
            service.stop()
            service.env |= {
                "EVENBID_PREVIOUS_SECRET": service.env["EVENBID_SECRET"],
                "EVENBID_SECRET": secret,
            }
            service.start()
        self._secret_changed_s = time.monotonic()

    def rename_exchange(self, _):
        """Bills for the old name's bids keep coming after it has left the file."""
        self.exchange.id = self._exchange_id = f"ssp-{self.done['rename_exchange']}"
        self._reload()
        eventually(lambda: self.exchange.bids_by_name[self._exchange_id], 180)

    def start_on_an_old_file(self, service):
        """It has twice the budgets, and a campaign that was removed. The service then keeps it."""
        service.stop()
        service.config_path.write_text(self._exchange_table() + self._first_campaigns)
        last_week_s = time.time() - 7 * 86400
        os.utime(service.config_path, (last_week_s, last_week_s))
        service.start()

    def start_on_the_wrong_ledger(self, service):
        service.stop()
        refused = evenbid(
            "serve", service.config_path, "--state", service.state, "--port", 0, env=service.env
        )
        if refused.returncode != 2 or "has served the ledger at" not in refused.stderr:
            self.wrong.append(f"a start without --ledger was not refused: {refused.stderr}")
        service.start()

    def back_up(self, service):
        """The copy must add up, and have every win that was booked before the export began."""
        file, restored = self.folder / "books.jsonl", self.folder / f"restored-{self.done['back_up']}"
        before = self._wins()
        runs = [evenbid("ledger", "export", file, "--state", service.state, "--ledger", self.url)]
        after = self._wins()
        runs += [
            evenbid("ledger", *words, "--state", restored)
            for words in (("import", file), ("verify", "--json"))
        ]
        if failed := [run.stdout + run.stderr for run in runs if run.returncode]:
            self.wrong.append(f"a backup could not be made and restored: {failed[0]}")
        elif (
            not before
            <= sum(each["wins"] for each in json.loads(runs[-1].stdout)["campaigns"].values())
            <= after
        ):
            self.wrong.append(f"a backup lacks some of {before} wins: {runs[-1].stdout}")

    def _wins(self):
        with closing(open_store(self.url, self.folder)) as store:
            return sum(statement.book.wins for statement in store.statements())

    def _reload(self):
        for service in self.services:
            answer = service.reload(self._exchange_table() + self._campaigns)
            assert answer["message"] == "reloaded", answer

    def _exchange_table(self):
        return f'[[exchange]]\nid = "{self._exchange_id}"\n'

    def _primary(self):
        port = self.sentinel.primary_port() if self.sentinel else self.servers[0].port
        return next(server for server in self.servers if server.port == port)

    @contextmanager
    def _store_unavailable(self):
        if self.servers:
            primary = self._primary()
            primary.kill()
            yield
            primary.settings.pop("replicaof", None)
            primary.start()
            wait_for_replicas(primary, len(self.servers) - 1)
        else:
            with closing(sqlite3.connect(self.folder / "ledger.sqlite3", timeout=60)) as connection:
                connection.execute("BEGIN IMMEDIATE")
                yield
