"""What a configuration must satisfy to be served, beyond being well formed."""

import os
import time
from collections.abc import Iterator
from pathlib import Path

from evenbid_service.config.campaign_warnings import campaign_warnings
from evenbid_service.config.service import ServiceConfig, load_service_config, require_servable
from evenbid_solver.errors import EvenbidError
from evenbid_solver.evaluation.forecast.window import holding_window_s, start_up_warnings
from evenbid_solver.model.schedule import Schedule


def load_for_serving(path: Path) -> ServiceConfig:
    config = load_service_config(path)
    exchange_ids = {exchange.id for exchange in config.exchanges}
    for campaign in config.campaigns:
        require_servable(campaign, str(path))
        for source in campaign.sources:
            if unknown := set(source.match.exchanges) - exchange_ids:
                raise EvenbidError(
                    f"{path}: campaign {campaign.id!r}, source {source.id!r}: match.exchanges names "
                    f"{min(unknown)!r}, which is no exchange; use one of: {', '.join(sorted(exchange_ids))}"
                )
    for exchange in config.exchanges:
        # Each reads the environment, and refuses a variable that is unset.
        _ = exchange.request_key, exchange.price_keys
    return config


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


def serving_warnings(config: ServiceConfig) -> Iterator[str]:
    goes_live = config.service.public_url or any(exchange.request_key for exchange in config.exchanges)
    if goes_live and (routes := _keyless_routes(config)):
        yield (
            f"no key guards {routes}, and whoever can reach that can spend the budget; "
            "set EVENBID_BID_KEY or service.bid_key"
        )
    for campaign in config.campaigns:
        yield from campaign_warnings(campaign, config)
    now_s = time.time()
    yield from start_up_warnings(
        (campaign, Schedule(campaign, *campaign.flight(now_s)), holding_window_s(campaign, config))
        for campaign in config.campaigns
        if campaign.flight(now_s)[1] > now_s
    )
