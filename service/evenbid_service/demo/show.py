"""The demo from start to end: solve, serve, run the exchange, and set the result against the forecast."""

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

from evenbid_service.config.credentials import ADMIN_TOKEN_FILE
from evenbid_service.config.service import load_service_config
from evenbid_service.console import print_json, stderr, stdout
from evenbid_service.demo.exchange import Caller, SimulatedExchange
from evenbid_service.demo.serving import CAMPAIGN, serving, write_config
from evenbid_solver.evaluation.simulation.auctions import AuctionGenerator
from evenbid_solver.model.campaign import Campaign
from evenbid_solver.model.money import to_amount
from evenbid_solver.model.schedule import Schedule
from evenbid_solver.policy import Position, open_policy
from evenbid_solver.tables import publish

_LINES_WITHOUT_A_TERMINAL = 10


def show(state_dir: Path, duration_s: float, port: int, seed: int, *, stay: bool, as_json: bool) -> None:
    console = stderr if as_json else stdout
    config_path = write_config(state_dir, duration_s)
    campaign = load_service_config(config_path).campaign()
    generator = AuctionGenerator(campaign)
    console.print(
        f"Solving: {campaign.budget:g} USD to spend over {duration_s:g} s, "
        f"in a market of {generator.rate:g} auctions a second."
    )
    publish(campaign, state_dir)
    forecast = open_policy(campaign, state_dir).expected_value(Position(duration_s, campaign.budget)) or 0.0

    with serving(config_path, state_dir, port) as url, closing(Caller(url)) as caller:
        token = (state_dir / ADMIN_TOKEN_FILE).read_text()
        console.print(f"Serving. Dashboard: {url}/dashboard#token={token}", soft_wrap=True)

        def status() -> Any:
            return caller.call(f"/v1/campaigns/{CAMPAIGN}", headers={"authorization": f"Bearer {token}"})

        schedule = Schedule(
            campaign, *(datetime.fromisoformat(status()[k]).timestamp() for k in ("start", "end"))
        )
        exchange = SimulatedExchange(caller)
        auctions = chain.from_iterable(generator.flight(schedule, np.random.default_rng(seed)))
        with ThreadPoolExecutor(1) as thread, _Meter(console, campaign, schedule) as meter:
            running = thread.submit(exchange.run, auctions, schedule.end_s)
            try:
                while not wait([running], 0.2).done:
                    meter.show(status(), exchange.last_bid_cpm)
                running.result()
            finally:
                exchange.stopping.set()
            meter.show(final := status(), exchange.last_bid_cpm)

        result = {
            "budget": campaign.budget,
            "spent": final["spent"],
            "billed_by_exchange": to_amount(exchange.billed_nanos),
            "auctions": exchange.auctions,
            "impressions": final["wins"],
            "forecast_impressions": forecast,
            "largest_gap_from_even": meter.largest_gap,
        }
        if as_json:
            print_json(result)
        else:
            _summarise(result)
        if stay:
            console.print("\nThe service and its dashboard stay up. Ctrl-C stops them.")
            while True:
                time.sleep(3600)


class _Meter(Progress):
    """Bars for time and spend in a terminal, and a line now and then anywhere else."""

    def __init__(self, console: Console, campaign: Campaign, schedule: Schedule) -> None:
        columns = (TextColumn("{task.description}"), BarColumn(), TaskProgressColumn())
        super().__init__(
            *columns, TextColumn("{task.fields[note]}"), console=console, disable=not console.is_terminal
        )
        self.largest_gap = 0.0
        self._budget, self._schedule, self._lines = campaign.budget, schedule, 0
        self._time = self.add_task("time ", total=1, note="")
        self._spend = self.add_task("spent", total=1, note="")

    def show(self, status: dict[str, Any], bid_cpm: float) -> None:
        elapsed, spent = status["target_spent"] / self._budget, status["spent"] / self._budget
        self.largest_gap = max(self.largest_gap, abs(spent - elapsed))
        bidding = f"bidding {bid_cpm:.3f} CPM"
        bought = f"{status['spent']:.4f} USD, {status['wins']:,} impressions"
        self.update(self._time, completed=elapsed, note=bidding)
        self.update(self._spend, completed=spent, note=bought)
        if self.disable and (lines := int(elapsed * _LINES_WITHOUT_A_TERMINAL)) > self._lines:
            self._lines = lines
            self.console.print(f"time {elapsed:4.0%}  spent {spent:6.1%}  {bought}, {bidding}")


def _summarise(result: dict[str, Any]) -> None:
    spent, budget = result["spent"], result["budget"]
    impressions, forecast = result["impressions"], result["forecast_impressions"]
    share = impressions / forecast
    for line in (
        "",
        f"Spent        {spent:.6f} of a budget of {budget:.6f} USD ({spent / budget:.1%})",
        f"Billed       {result['billed_by_exchange']:.6f} USD, by the exchange's own books",
        f"Impressions  {impressions:,} against the solver's forecast of {forecast:,.0f} ({share:.1%})",
        f"Pace         never more than {result['largest_gap_from_even']:.1%} of the budget off the even line",
    ):
        stdout.print(line, soft_wrap=True)
