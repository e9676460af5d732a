"""`evenbid simulate`: policies compared on the same seeded auctions."""

import csv
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from evenbid_service.cli.flight_options import (
    A_MONDAY,
    Alone,
    Seed,
    Start,
    rivalries_in,
    schedule_from,
    text_table,
)
from evenbid_service.cli.options import (
    DEFAULT_STATE_DIR,
    CampaignId,
    ConfigPath,
    JsonFlag,
    StateDir,
    check_positive,
    load,
)
from evenbid_service.console import print_json, progress_bar, stderr, stdout
from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.plotting import check_can_plot
from evenbid_solver.io.writable import check_can_write
from evenbid_solver.wording import number

if TYPE_CHECKING:
    from evenbid_solver.evaluation.simulation.compare import PolicyComparison
    from evenbid_solver.model.campaign import Campaign

_MARKET = "A market other than the campaign's own"
_SCORES = {"value": "value", "least_cost": "mean 1/I", "reach_goal": "chance of goal"}
_PROGRESS_STEPS = 1000


def simulate(
    config: ConfigPath,
    campaign_id: CampaignId = None,
    runs: Annotated[
        int | None,
        typer.Option(min=2, help="Flights to simulate. The default is 10 to 2,000, by their size."),
    ] = None,
    seed: Seed = 0,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAMES",
            help="Only these, of objective, table, learning, fluid, feedback, constant and hindsight.",
        ),
    ] = None,
    start: Start = A_MONDAY,
    alone: Alone = False,
    exact_up_to: Annotated[
        int,
        typer.Option(min=0, max=5_000_000, metavar="AUCTIONS", help="A longer flight is simulated in steps."),
    ] = 200_000,
    market: Annotated[
        Path | None,
        typer.Option(
            metavar="CONFIG", help="Draw auctions from this file's sources.", rich_help_panel=_MARKET
        ),
    ] = None,
    rate: Annotated[
        float | None, typer.Option(help="Auctions a second, on each source.", rich_help_panel=_MARKET)
    ] = None,
    mean_price: Annotated[
        float | None,
        typer.Option(metavar="CPM", help="Exponential prices with this mean.", rich_help_panel=_MARKET),
    ] = None,
    paths: Annotated[Path | None, typer.Option(metavar="FILE", help="Write every run's path as CSV.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the paths and the scores.")] = None,
    state_dir: StateDir = DEFAULT_STATE_DIR,
    as_json: JsonFlag = False,
) -> None:
    """Run a campaign on seeded auctions, and compare its policies with a constant bid and hindsight."""
    from evenbid_solver.evaluation.forecast.advice import rivalry_advice
    from evenbid_solver.evaluation.forecast.frequency import under_caps
    from evenbid_solver.evaluation.simulation.compare import compare
    from evenbid_solver.evaluation.simulation.rivals import Rivalry
    from evenbid_solver.evaluation.simulation.setting import in_market

    check_can_write(paths)
    if plot:
        check_can_plot(plot)
    loaded = load(config)
    campaign, truth = loaded.campaign(campaign_id), None
    if market:
        other = load(market)
        if other.currency != loaded.currency:
            raise EvenbidError(
                f"{market} is in {other.currency} and {config} in {loaded.currency}; use one currency"
            )
        campaign, truth = in_market(
            campaign, other.campaign(campaign.id if len(other.campaigns) > 1 else None)
        )
    if rate is not None or mean_price is not None:
        truth = _with_flags(truth or campaign, rate, mean_price)
    rivalry = Rivalry()
    if not alone:
        rivalry = rivalries_in(loaded, start, [campaign.id]).get(campaign.id, rivalry)
        campaign, truth = rivalry.thinned(campaign), truth and rivalry.thinned(truth)
    schedule = schedule_from(campaign, start)
    campaign, truth = under_caps(campaign, schedule), truth and under_caps(truth, schedule)

    done = 0.0
    with progress_bar("Simulating") as show:

        def advance(share: float) -> None:
            nonlocal done
            done += share
            show(int(done * _PROGRESS_STEPS), _PROGRESS_STEPS)

        comparison = compare(
            campaign,
            schedule,
            market=truth,
            names=[name.strip().lower() for names in policy or () for name in names.split(",")],
            runs=runs,
            seed=seed,
            exact_up_to=exact_up_to,
            state_dir=state_dir,
            advance=advance,
        )
    if paths:
        _write_paths(comparison, paths)
        stderr.print(f"wrote {paths}", soft_wrap=True)
    if plot:
        from evenbid_solver.evaluation.simulation.plot import plot_comparison

        plot_comparison(comparison, _SCORES[campaign.objective.kind], loaded.currency, plot)
        stderr.print(f"wrote {plot}", soft_wrap=True)
    warnings = [advice.message for advice in rivalry_advice(rivalry)]
    (print_json if as_json else _print)(
        {**comparison.summary(), "lost_to": rivalry.lost_to, "warnings": warnings}
    )


def _with_flags(campaign: "Campaign", rate: float | None, mean_price: float | None) -> "Campaign":
    from evenbid_solver.model.law_specs import Exponential
    from evenbid_solver.model.market import bands_without_laws

    check_positive("--rate", rate)
    check_positive("--mean-price", mean_price)
    sources = []
    for source in campaign.sources:
        if source.price is None and not (rate and mean_price):
            raise EvenbidError(
                f"source {source.id!r} has no rate and price; give both --rate and --mean-price"
            )
        changes: dict[str, Any] = {"rate": rate or source.rate}
        if mean_price:
            changes |= {"price": Exponential(mean=mean_price), **bands_without_laws(source)}
        sources.append(source.model_copy(update=changes))
    return campaign.model_copy(update={"sources": tuple(sources)})


def _write_paths(comparison: "PolicyComparison", path: Path) -> None:
    from evenbid_solver.evaluation.simulation.paths import QUANTITIES

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["policy", "run", "time", "even_spend", *QUANTITIES])
        for name, paths in comparison.paths.items():
            shared = (
                (paths.time_s - comparison.schedule.start_s).round(6),
                comparison.even_spend(paths.time_s),
            )
            for run, so_far in enumerate(paths.so_far.swapaxes(0, 1)):
                for row in zip(*shared, *so_far, strict=True):
                    writer.writerow([name, run, *(f"{value:.12g}" for value in row)])


def _cell(estimate: dict[str, float], sign: str = "") -> str:
    margin = (estimate["high"] - estimate["low"]) / 2
    mean = estimate["mean"]
    shown = sign * (mean > 1e-10) + number(mean, 3) if sign else number(mean)
    return f"{shown}\n±{number(margin, 2)}"


def _print(summary: dict[str, Any]) -> None:
    policies, score = summary["policies"], _SCORES[summary["objective"]]
    first = next(iter(policies))
    counts = [
        "impressions",
        *(["conversions"] if any(p["conversions"]["mean"] for p in policies.values()) else []),
    ]
    rows = [
        [
            name,
            _cell(result["score"]),
            "" if name == first else _cell(result["difference"], "+"),
            "" if result["expected_score"] is None else number(result["expected_score"]),
            *(_cell(result[key]) for key in ("spent", *counts)),
        ]
        for name, result in policies.items()
    ]
    stdout.print(
        f"{summary['campaign']}: {summary['runs']:,} runs of {number(summary['auctions'], 2)} auctions, "
        f"a budget of {number(summary['budget'])}, seed {summary['seed']}",
        end="\n\n",
    )
    stdout.print(text_table(["policy", score, f"against {first}", "in theory", "spent", *counts], rows), "")
    if "constant" in policies:
        stdout.print(f"The best constant bid is {number(policies['constant']['bid'])} CPM.")
    for warning in summary["warnings"]:
        stdout.print(f"warning: {warning}", style="yellow")
    stdout.print("± is half of a 95% confidence interval. All policies meet the same auctions.", style="dim")
    if summary["method"] == "steps":
        stdout.print(
            "The flight is longer than --exact-up-to, so it ran in steps: each bid stood for a short "
            "stretch, whose wins and cost were drawn at once. Hindsight is then its fluid limit.",
            style="dim",
        )
