"""`evenbid backtest`: replay a log through evenbid and the baselines."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from evenbid_service.cli import log_options
from evenbid_service.cli.options import (
    DEFAULT_STATE_DIR,
    AuctionType,
    CampaignId,
    JsonFlag,
    StateDir,
    check_positive,
    load,
)
from evenbid_service.console import print_json, progress_bar, stderr, stdout, warn
from evenbid_solver.errors import EvenbidError


class FeedbackKind(StrEnum):
    """What a policy is told after each auction."""

    full = "full"
    censored = "censored"


def _episodes(metavar: str, help_text: str, **limits: Any) -> Any:
    return typer.Option(metavar=metavar, help=help_text, rich_help_panel="Episodes", **limits)


def backtest(
    log_path: log_options.LogPath,
    episode: Annotated[
        int | None, _episodes("N", "Auctions in an episode. Default: the whole log.", min=1, max=10**9)
    ] = None,
    budget: Annotated[float | None, _episodes("AMOUNT", "Each episode's budget, in currency units.")] = None,
    budget_share: Annotated[
        str | None, _episodes("SHARE", "In place of --budget, a share of the prior market's cost, as 1/32.")
    ] = None,
    max_bid: Annotated[float | None, _episodes("CPM", "Default: the highest prior price.")] = None,
    prior: Annotated[Path | None, _episodes("FILE", "A histogram of earlier prices: price,count.")] = None,
    prior_ctr: Annotated[
        str | None, _episodes("RATE", "The earlier click rate, as 0.0044 or 1386/312437.")
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Replay a campaign of this configuration, not episodes."),
    ] = None,
    campaign_id: CampaignId = None,
    feedback: Annotated[
        FeedbackKind, typer.Option(help="censored hides the prices of lost auctions.")
    ] = FeedbackKind.censored,
    auction: Annotated[
        AuctionType | None, typer.Option(help="Default: the log's, the source's, or second price.")
    ] = None,
    train: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="First rows to learn from and not replay.")
    ] = None,
    linear_bid: Annotated[
        float | None, typer.Option(metavar="CPM", help="Fix the linear baseline's bid at the mean pCTR.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw value and spend to a .png, .svg or .pdf.")
    ] = None,
    as_json: JsonFlag = False,
    _state_dir: StateDir = DEFAULT_STATE_DIR,
    price_unit: log_options.PriceUnit = None,
    currency: log_options.Currency = None,
    columns: log_options.Columns = None,
    encoding: log_options.Encoding = None,
    decimal: log_options.Decimal = None,
    date_order: log_options.DateOrder = None,
    time_unit: log_options.TimeUnit = None,
    time_zone: log_options.TimeZone = "UTC",
) -> None:
    """Replay a log through the service's policy and learner, beside the usual baselines."""
    from evenbid_solver.evaluation.backtest.plot import plot_backtest
    from evenbid_solver.evaluation.backtest.run import run_policies
    from evenbid_solver.evaluation.backtest.scenario import as_campaign, in_equal_episodes
    from evenbid_solver.io.plotting import check_can_plot
    from evenbid_solver.io.reading import read_histogram
    from evenbid_solver.model.law_specs import Histogram

    if config and any(
        flag is not None for flag in (episode, budget, budget_share, max_bid, prior, prior_ctr)
    ):
        raise EvenbidError("--config sets the budget and the model; remove it, or the options for episodes")
    if not config and (budget is None) == (budget_share is None):
        raise EvenbidError("give one of --budget, --budget-share and --config")
    check_positive("--budget", budget)
    check_positive("--max-bid", max_bid)
    check_positive("--linear-bid", linear_bid)
    share = _read_ratio("--budget-share", budget_share, 100)
    click_rate = _read_ratio("--prior-ctr", prior_ctr, 1)
    if plot:
        check_can_plot(plot)
    campaign = None
    if config:
        configured = load(config)
        campaign = configured.campaign(campaign_id)
        currency = log_options.agreed_currency(currency, configured.currency, config)
    histogram = None
    if prior:
        prices, counts = read_histogram(prior)
        histogram = Histogram(prices=tuple(prices), counts=tuple(counts))

    log = log_options.read_with_progress(
        log_path,
        columns,
        on_disk=True,
        price_unit=price_unit,
        currency=currency,
        encoding=encoding,
        decimal=decimal,
        date_order=date_order,
        time_unit=time_unit,
        time_zone=time_zone,
    )
    log_options.say(stderr, log_options.reading_lines(log))
    read, has_clicks = log_options.reading_json(log), log.click is not None
    terms: dict[str, Any] = {
        "train": train,
        "auction": auction and auction.value,
        "tells_prices": feedback == "full",
    }
    if campaign:
        scenario = as_campaign(log, campaign, **terms)
    else:
        scenario = in_equal_episodes(
            log, episode=episode, budget=budget, budget_share=share, max_bid=max_bid, prior=histogram,
            prior_ctr=click_rate, campaign_id=campaign_id, **terms,
        )  # fmt: skip
    auctions, rules = scenario.auctions, scenario.rules
    del log
    for note in scenario.notes:
        warn(note)
    with progress_bar("Replaying") as advance:
        scores = run_policies(scenario, linear_base_cpm=linear_bid, progress=advance)
    if unpriced := scores.unpriced:
        warn(
            f"{unpriced:,} auctions were not won and show no price; every policy loses them, whatever it bids"
        )
    result = {
        "auctions": len(auctions),
        "unpriced_auctions": unpriced,
        "episodes": -(-len(auctions) // (rules.episode_rows or len(auctions))),
        "budget": rules.budget,
        "feedback": feedback.value,
        "policies": scores.by_policy(),
        "read": read,
    }
    if plot:
        plot_backtest(plot, scores, rules.budget)
    if as_json:
        print_json(result)
    else:
        _print_table(result, has_clicks=has_clicks)


def _read_ratio(flag: str, text: str | None, most: float) -> float | None:
    if text is None:
        return None
    above, slash, below = text.partition("/")
    try:
        ratio = float(above) / (float(below) if slash else 1.0)
    except (ValueError, ZeroDivisionError):
        raise EvenbidError(f"{flag} is {text!r}; write a number or a fraction, as in 0.03 or 1/32") from None
    check_positive(flag, ratio, most)
    return ratio


def _print_table(result: dict[str, Any], *, has_clicks: bool) -> None:
    from rich.table import Table

    def percent(row: dict[str, Any], key: str) -> str:
        margin = row[f"{key}_margin"]
        return f"{100 * row[key]:.1f}" + ("" if margin is None else f" ±{100 * margin:.1f}")

    table = Table("policy", box=None, pad_edge=False, collapse_padding=True)
    for heading in (
        "impressions",
        "clicks",
        "expected\nclicks",
        "spent",
        "value, % of\nhindsight",
        "evenbid's\nlead",
    ):
        table.add_column(heading, justify="right", overflow="fold")
    for name, row in result["policies"].items():
        clicks = f"{row['clicks']:,.0f}" if has_clicks else "-"
        counts = f"{row['impressions']:,.0f}", clicks, f"{row['expected_clicks']:,.2f}"
        lead = "" if name in ("evenbid", "hindsight") else percent(row, "evenbid_lead")
        share = "" if name == "hindsight" else percent(row, "share_of_hindsight")
        table.add_row(name, *counts, f"{row['spent']:,.3f}", share, lead)
    episodes = f"{result['episodes']:,} episodes, each" if result["episodes"] > 1 else "one flight,"
    stdout.print(f"{result['auctions']:,} auctions in {episodes} with a budget of {result['budget']:,.6g}")
    stdout.print(
        f"Feedback is {result['feedback']}." + " ± is a 95% interval." * (result["episodes"] > 1) + "\n"
    )
    stdout.print(table)
