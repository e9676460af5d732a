"""The demo from start to end: solve, serve, run the exchange, and set the result against the forecast."""

import math
import os
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.table import Column, Table

from evenbid_service.config.credentials import ADMIN_TOKEN_FILE
from evenbid_service.config.service import load_service_config
from evenbid_service.console import print_json, stderr, stdout
from evenbid_service.demo.campaigns import (
    AUCTIONS_A_SECOND,
    BUDGET_A_SECOND,
    HEAD,
    RUNNING,
    pooled,
    running_campaigns,
)
from evenbid_service.demo.exchange import Caller, SimulatedExchange
from evenbid_service.demo.last_week import fly_last_week
from evenbid_service.demo.serving import serving
from evenbid_solver.evaluation.simulation.auctions import AuctionGenerator
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.money import to_amount
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import Position, solve_policy
from evenbid_solver.tables import publish

_LINES_WITHOUT_A_TERMINAL = 10
_MOST_AUCTIONS_LAST_WEEK = 2500
_STAY_S = 30 * 86400
_RESULT_KEYS = ("id", "budget", "spent", "impressions", "clicks", "conversions")
_IDS = [advertiser.id for advertiser in RUNNING]

Statuses = list[dict[str, Any]]


def show(state_dir: Path, duration_s: float, port: int, seed: int, *, stay: bool, as_json: bool) -> None:
    console = stderr if as_json else stdout
    # With none of the user's settings, the demo cannot reach a real ledger.
    for name in [name for name in os.environ if name.startswith("EVENBID_")]:
        del os.environ[name]
    market = pooled(duration_s * BUDGET_A_SECOND, AUCTIONS_A_SECOND, duration_s)
    config_path = _prepare(console, state_dir, market, duration_s, seed)
    forecast = solve_policy(market).expected_value(Position(duration_s, market.budget)) or 0.0
    generator, rng = AuctionGenerator(market), np.random.default_rng(seed)

    with serving(config_path, state_dir, port) as url, closing(Caller(url)) as caller:
        token = (state_dir / ADMIN_TOKEN_FILE).read_text()
        console.print(f"Serving. Dashboard: {url}/dashboard#token={token}", soft_wrap=True)

        def statuses() -> Statuses:
            listed = caller.call("/v1/campaigns", headers={"authorization": f"Bearer {token}"})
            by_id = {status["id"]: status for status in listed}
            return [by_id[id_] for id_ in _IDS]

        start_s = datetime.fromisoformat(statuses()[0]["start"]).timestamp()
        schedule = Schedule(market, start_s, start_s + duration_s)
        exchange = SimulatedExchange(caller.send, seed)
        auctions = chain.from_iterable(generator.flight(schedule, rng))
        with ThreadPoolExecutor(1) as thread, _Meter(console, schedule) as meter:
            running = thread.submit(exchange.run, auctions, schedule.end_s)
            try:
                while not wait([running], 0.2).done:
                    meter.show(statuses())
                running.result()
            finally:
                exchange.stopping.set()
            meter.show(final := statuses())

        result = {
            "budget": round(sum(status["budget"] for status in final), 9),
            "spent": to_amount(sum(status["spent_nanos"] for status in final)),
            "billed_by_exchange": to_amount(exchange.billed_nanos),
            "auctions": exchange.auctions,
            "impressions": sum(status["wins"] for status in final),
            "forecast_impressions": forecast,
            "largest_gap_from_even": meter.largest_gap,
            "campaigns": [{key: status[key] for key in _RESULT_KEYS} for status in final],
        }
        if as_json:
            print_json(result)
        else:
            _summarise(result)
        if stay:
            console.print(
                "\nThe auctions go on, so a campaign that you create in the dashboard bids. Ctrl-C stops."
            )
            afterwards = Schedule(market, time.time(), time.time() + _STAY_S)
            SimulatedExchange(caller.send, seed).run(
                chain.from_iterable(generator.flight(afterwards, rng)), math.inf
            )


def _prepare(console: Console, state_dir: Path, market: Campaign, duration_s: float, seed: int) -> Path:
    console.print("Flying two campaigns through last week on a fast clock, to fill the reports.")
    auctions = int(min(duration_s * AUCTIONS_A_SECOND / 3, _MOST_AUCTIONS_LAST_WEEK))
    config_path = state_dir / "demo.toml"
    finished = fly_last_week(state_dir, auctions, seed, time.time())
    config_path.write_text(HEAD + running_campaigns(duration_s) + finished)
    console.print(
        f"Solving: {len(_IDS)} campaigns share {AUCTIONS_A_SECOND} auctions a second, "
        f"with {market.budget:g} USD for {duration_s:g} s."
    )
    config = load_service_config(config_path)
    for id_ in _IDS:
        publish(config.campaign(id_), state_dir)
    return config_path


class _Meter(Progress):
    """Bars for time and each budget in a terminal, and a line now and then anywhere else."""

    def __init__(self, console: Console, schedule: Schedule) -> None:
        columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn())
        super().__init__(
            *columns, TextColumn("{task.fields[note]}"), console=console, disable=not console.is_terminal
        )
        self.largest_gap = 0.0
        self._schedule, self._lines = schedule, 0
        self._time, *self._spends = (self.add_task(name, total=1, note="") for name in ("time", *_IDS))

    def show(self, statuses: Statuses) -> None:
        elapsed = 1 - self._schedule.time_left_s(time.time()) / self._schedule.flight_s
        self.update(self._time, completed=elapsed)
        for task, status in zip(self._spends, statuses, strict=True):
            bought = f"{status['spent']:.2f} USD, {status['wins']:,} impressions, {status['clicks']:,} clicks"
            self.update(task, completed=status["spent"] / status["budget"], note=bought)
        gap = sum(status["spent"] - status["target_spent"] for status in statuses)
        self.largest_gap = max(self.largest_gap, abs(gap) / sum(status["budget"] for status in statuses))
        if self.disable and (lines := int(elapsed * _LINES_WITHOUT_A_TERMINAL)) > self._lines:
            self._lines = lines
            spends = "  ".join(f"{each['id']} {each['spent'] / each['budget']:4.0%}" for each in statuses)
            self.console.print(f"time {elapsed:4.0%}  spent: {spends}")


def _summarise(result: dict[str, Any]) -> None:
    headings = ("spent, USD", "of budget", "impressions", "clicks", "conversions")
    table = Table(
        "campaign", *(Column(heading, justify="right") for heading in headings), box=None, pad_edge=False
    )
    for row in result["campaigns"]:
        table.add_row(
            row["id"],
            *(f"{row['spent']:.4f}", f"{row['spent'] / row['budget']:.1%}", f"{row['impressions']:,.0f}"),
            *(f"{row['clicks']:,}", f"{row['conversions']:,}"),
        )
    stdout.print()
    stdout.print(table)
    spent, budget = result["spent"], result["budget"]
    impressions, forecast = result["impressions"], result["forecast_impressions"]
    share = impressions / forecast
    for line in (
        "",
        f"Spent        {spent:.6f} of budgets of {budget:.6f} USD ({spent / budget:.1%})",
        f"Billed       {result['billed_by_exchange']:.6f} USD, by the exchange's own books",
        f"Impressions  {impressions:,}, {share:.1%} of the {forecast:,.0f} forecast for one pooled budget",
        f"Pace         never more than {result['largest_gap_from_even']:.1%} of the money off the even line",
    ):
        stdout.print(line, soft_wrap=True)
