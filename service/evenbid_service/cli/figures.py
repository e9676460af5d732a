"""`evenbid figures`: the paper's figures, for any campaign."""

import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from evenbid_service.cli.flight_options import A_MONDAY, Seed, Start, schedule_from
from evenbid_service.cli.options import DEFAULT_STATE_DIR, ConfigPath, JsonFlag, OnlyCampaign, StateDir, load
from evenbid_service.console import print_json, stdout, warn
from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.writable import check_can_fill


class Format(StrEnum):
    """The values of --format."""

    PNG = "png"
    SVG = "svg"
    PDF = "pdf"


def figures(
    config: ConfigPath,
    campaign_id: OnlyCampaign = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")] = Path("figures"),
    kind: Annotated[
        Format, typer.Option("--format", case_sensitive=False, help="The kind of file.")
    ] = Format.PNG,
    seed: Seed = 0,
    start: Start = A_MONDAY,
    state_dir: StateDir = DEFAULT_STATE_DIR,
    as_json: JsonFlag = False,
) -> None:
    """Draw each campaign's value surface, bid surface, and cash and inventory paths at three zooms."""
    from evenbid_solver.evaluation.figures import draw_figures
    from evenbid_solver.evaluation.simulation.setting import has_law, ready_policy
    from evenbid_solver.model.market import total_rate

    check_can_fill(out, "--out")
    loaded = load(config)
    written: dict[str, list[str]] = {}
    stems: set[str] = set()
    for campaign in loaded.campaigns if campaign_id is None else (loaded.campaign(campaign_id),):
        schedule = schedule_from(campaign, start)
        if not has_law(campaign) or not total_rate(campaign) * schedule.flight_s:
            warn(f"campaign {campaign.id!r} is left out: it has no price law, or no auctions in its flight")
            continue
        stem = re.sub(r"[^\w-]", "_", campaign.id)[:50]
        while stem.casefold() in stems:
            stem += "_"
        stems.add(stem.casefold())
        out.mkdir(parents=True, exist_ok=True)
        paths = {name: out / f"{stem}-{name}.{kind}" for name in ("value", "bid", "paths")}
        modelled = campaign.model_copy(update={"policy": "auto"}) if campaign.uses_feedback else campaign
        for path in draw_figures(
            ready_policy(modelled, state_dir), modelled, schedule, seed, loaded.currency, paths
        ):
            written.setdefault(campaign.id, []).append(str(path))
            if not as_json:
                stdout.print(f"wrote {path}", soft_wrap=True)
    if not written:
        raise EvenbidError(f"{config} has no campaign to draw; give one a source with a rate and a price")
    if as_json:
        print_json({"figures": written})
