"""`evenbid check`."""

from evenbid_service.cli.options import DEFAULT_STATE_DIR, ConfigPath, JsonFlag, StateDir
from evenbid_service.console import print_json, stdout, warn
from evenbid_solver.errors import EvenbidError


def check(config: ConfigPath, state: StateDir = DEFAULT_STATE_DIR, as_json: JsonFlag = False) -> None:
    """Check a configuration as `serve` would, and change nothing."""
    from evenbid_service.config.checks import load_for_serving, serving_warnings
    from evenbid_service.config.credentials import secret_warnings
    from evenbid_service.exchanges.prices import unreadable_macro
    from evenbid_service.ledger.database import require_sqlite

    require_sqlite()
    checked = load_for_serving(config)
    # `serve` only warns of these, as a running service must be able to restart on the file that it has.
    if macros := list(filter(None, map(unreadable_macro, checked.exchanges))):
        raise EvenbidError("\n".join(f"{config}: {problem}" for problem in macros))
    campaigns = [campaign.id for campaign in checked.campaigns]
    exchanges = [exchange.id for exchange in checked.exchanges]
    warnings = [*secret_warnings(), *serving_warnings(checked)]
    if as_json:
        print_json({"valid": True, "campaigns": campaigns, "exchanges": exchanges, "warnings": warnings})
        return
    for warning in warnings:
        warn(warning)
    stdout.print(
        f"{config} is valid. Campaigns: {len(campaigns)}. Exchanges: {', '.join(exchanges)}.", soft_wrap=True
    )
