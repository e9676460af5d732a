"""`evenbid solve`: write each campaign's tables."""

from dataclasses import asdict
from typing import Annotated

import typer

from evenbid_service.cli.options import DEFAULT_STATE_DIR, ConfigPath, JsonFlag, OnlyCampaign, StateDir, load
from evenbid_service.console import print_json, stderr, stdout, warn


def solve(
    config: ConfigPath,
    campaign_id: OnlyCampaign = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=256, help="Processes to solve in. The default is one a core.")
    ] = None,
    state_dir: StateDir = DEFAULT_STATE_DIR,
    as_json: JsonFlag = False,
) -> None:
    """Write each campaign's tables. A campaign whose model has not changed is not solved again."""
    from rich.progress import MofNCompleteColumn, Progress
    from rich.table import Table

    from evenbid_solver.tables.parallel import publish_all

    loaded = load(config)
    campaigns = [loaded.campaign(campaign_id)] if campaign_id is not None else list(loaded.campaigns)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=stderr, transient=True, disable=not stderr.is_terminal) as progress:
        task = progress.add_task("Solving", total=len(campaigns))
        reports = publish_all(campaigns, state_dir, jobs, lambda done: progress.advance(task, done))

    for report in reports:
        for warning in report.warnings:
            warn(f"campaign {report.campaign!r}: {warning}")
    if as_json:
        print_json({"campaigns": [{**asdict(r), "file": r.file and str(r.file)} for r in reports]})
        return
    table = Table("campaign", "policy", "status", box=None, pad_edge=False)
    for heading in ("size", "estimated error"):
        table.add_column(heading, justify="right")
    for report in reports:
        untouched = "nothing to solve" if report.policy == "feedback" else "up to date"
        table.add_row(
            report.campaign,
            report.policy,
            f"solved in {report.seconds:.1f} s" if report.solved else untouched,
            f"{report.size_bytes / 1e6:.1f} MB" if report.size_bytes else "",
            "" if report.estimated_error is None else f"{report.estimated_error:.3%}",
        )
    stdout.print(table if reports else "The configuration has no campaigns.")
