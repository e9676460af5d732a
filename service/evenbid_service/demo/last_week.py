"""A week of two finished campaigns, run on a fast clock, so that the reports have days to show."""

import math
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np

from evenbid_service.config.credentials import Credentials
from evenbid_service.demo.campaigns import HEAD, finished_campaigns, pooled
from evenbid_service.demo.exchange import SimulatedExchange
from evenbid_service.testing import Sandbox
from evenbid_solver.evaluation.simulation.auctions import AuctionGenerator
from evenbid_solver.model.schedule import Schedule

_MEMORY = "/dev/shm"
_DAY_S = 86400
_WEEK_S = 7 * _DAY_S
_UPKEEP_EVERY_S = 6 * 3600
_BUDGET_AN_AUCTION = 0.003
_TRAFFIC = [
    round(day * (1 + 0.5 * math.sin((hour - 9) * math.pi / 12)), 2)
    for day in (0.9, 1.0, 1.0, 1.1, 1.4, 0.8, 0.6)
    for hour in range(24)
]


def fly_last_week(state_dir: Path, auctions: int, seed: int, now_s: float) -> str:
    """Leaves their books in the state folder's ledger, and gives their configuration."""
    # Each auction takes several commits, and a disk would sync them one by one.
    with tempfile.TemporaryDirectory(dir=_MEMORY if os.access(_MEMORY, os.W_OK) else None) as scratch:
        campaigns = _fly(Path(scratch), auctions, seed, now_s // _DAY_S * _DAY_S)
        shutil.copytree(scratch, state_dir, dirs_exist_ok=True)
    return campaigns


def _fly(state_dir: Path, auctions: int, seed: int, end_s: float) -> str:
    start_s, budget, rate = end_s - _WEEK_S, auctions * _BUDGET_AN_AUCTION, auctions / _WEEK_S
    campaigns = finished_campaigns(budget, rate, start_s, end_s, _TRAFFIC)
    config_path = state_dir / "last-week.toml"
    config_path.write_text(HEAD + campaigns)
    market = pooled(budget, rate, _WEEK_S, _TRAFFIC)
    week = AuctionGenerator(market).whole_flight(
        Schedule(market, start_s, end_s), np.random.default_rng(seed)
    )

    Credentials.load(state_dir)  # The sandbox then signs with the secret that the service will have.
    with Sandbox(config_path, state_dir, start_s, seed) as service:

        def send(url: str, body: bytes | None) -> tuple[bytes, str]:
            reply = service.request("POST" if body else "GET", url, body)
            return reply.body, reply.headers.get("location", "")

        exchange, upkeep_s = SimulatedExchange(send, seed), start_s
        for auction in week:
            service.advance_to(auction.time_s)
            if auction.time_s >= upkeep_s:
                upkeep_s += _UPKEEP_EVERY_S
                service.upkeep()
            for notices in exchange.clear(auction):
                notices()
        service.advance_to(end_s)
        service.upkeep()
    config_path.unlink()
    return campaigns
