"""What a configuration must satisfy to be served, beyond being well formed."""

import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from evenbid_service.config.campaign_warnings import campaign_warnings
from evenbid_service.config.exchange_warnings import account_warnings
from evenbid_service.config.service import ServedCampaign, ServiceConfig, load_service_config
from evenbid_service.exchanges.prices import unreadable_macro
from evenbid_solver.errors import EvenbidError, InvalidKeys, Place
from evenbid_solver.evaluation.forecast.window import holding_window_s, start_up_warnings
from evenbid_solver.model.schedule import Schedule


def load_for_serving(path: Path) -> ServiceConfig:
    config = load_service_config(path)
    for campaign in config.campaigns:
        check_campaign(campaign, config, str(path))
    for exchange in config.exchanges:
        # Each reads the environment, and refuses a variable that is unset.
        _ = exchange.request_key, exchange.price_keys
    return config


def check_campaign(
    campaign: ServedCampaign, config: ServiceConfig, where: str, unless_in: ServedCampaign | None = None
) -> None:
    """Refuse a campaign that this service can't serve, whether it came from the file or the admin API.

    A problem that `unless_in`, its earlier form, had too is let be: it must not stop a cut in the budget.
    """
    problems = list(campaign_problems(campaign, config))
    if problems and unless_in:
        earlier = set(campaign_problems(unless_in, config))
        problems = [problem for problem in problems if problem not in earlier]
    if problems:
        lines = (f"{where}: {_about(campaign, place)}{text}" for place, text in problems)
        raise InvalidKeys("\n".join(lines), problems)


def campaign_problems(campaign: ServedCampaign, config: ServiceConfig) -> Iterator[tuple[Place, str]]:
    if campaign.objective.kind != "value":
        from evenbid_solver.numerics.objective import check_size

        try:
            check_size(campaign)
        except EvenbidError as error:
            yield ("objective",), str(error).removeprefix(f"campaign {campaign.id!r}: ")
    # `quote` and `simulate` take the paper's unbounded problem, but the service always has a limit.
    if campaign.overspend_penalty is not None and campaign.max_overspend == 0:
        cure = "set max_overspend, or remove overspend_penalty"
        yield ("max_overspend",), f"overspend_penalty plans to overspend, but max_overspend is 0; {cure}"
    exchange_ids = {exchange.id for exchange in config.exchanges}
    for index, source in enumerate(campaign.sources):
        if unknown := set(source.match.exchanges) - exchange_ids:
            cure = f"use one of: {', '.join(sorted(exchange_ids))}"
            problem = f"match.exchanges names {min(unknown)!r}, which is no exchange; {cure}"
            yield ("source", index, "match", "exchanges"), problem


def _about(campaign: ServedCampaign, place: Place) -> str:
    match place:
        case ("source", int(index), *_):
            return f"campaign {campaign.id!r}, source {campaign.sources[index].id!r}: "
        case ("creative", int(index), *_):
            return f"campaign {campaign.id!r}, creative {campaign.creatives[index].id!r}: "
    return f"campaign {campaign.id!r}: "


def bid_key(config: ServiceConfig) -> str | None:
    """The key of `/v1/bid`, and of each exchange that has none of its own."""
    return os.environ.get("EVENBID_BID_KEY", "").strip() or config.service.bid_key


def _keyless_routes(config: ServiceConfig) -> str:
    keyless = [f"/openrtb2/{exchange.id}" for exchange in config.exchanges if not exchange.request_key]
    return "" if bid_key(config) else ", ".join(["/v1/bid", *keyless])


def require_keys(config: ServiceConfig, host: str) -> None:
    if routes := _keyless_routes(config):
        raise EvenbidError(
            f"on {host}, anyone could draw bids from {routes} and spend the budget; "
            "set EVENBID_BID_KEY or service.bid_key, or pass --allow-unauthenticated"
        )


def serving_warnings(config: ServiceConfig, clock: Callable[[], float] = time.time) -> Iterator[str]:
    goes_live = config.service.public_url or any(exchange.request_key for exchange in config.exchanges)
    if goes_live and (routes := _keyless_routes(config)):
        yield (
            f"no key guards {routes}, and whoever can reach that can spend the budget; "
            "set EVENBID_BID_KEY or service.bid_key"
        )
    yield from filter(None, map(unreadable_macro, config.exchanges))
    yield from account_warnings(config)
    for campaign in config.campaigns:
        yield from campaign_warnings(campaign, config)
    now_s = clock()
    yield from start_up_warnings(
        (campaign, Schedule(campaign, *campaign.flight(now_s)), holding_window_s(campaign, config))
        for campaign in config.campaigns
        if campaign.flight(now_s)[1] > now_s
    )
