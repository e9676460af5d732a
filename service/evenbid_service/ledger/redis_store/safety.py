"""The settings without which a Redis can lose money."""

import logging
from typing import Any

from redis import Redis, exceptions

from evenbid_service.ledger.store import StoreUnavailable

log = logging.getLogger("evenbid.ledger")

SAFE_SETTINGS = {
    "appendonly": "yes",
    "appendfsync": "always",
    "no-appendfsync-on-rewrite": "no",
    "maxmemory-policy": "noeviction",
}


def info(node: Redis, section: str) -> dict[str, Any]:
    """Nothing, where INFO is denied or renamed."""
    try:
        found: Any = node.info(section)
    except exceptions.ResponseError:
        return {}
    return dict(found)


def refuse_unsafe_settings(node: Redis, name: str) -> None:
    found = _settings(node)
    if wrong := [setting for setting, value in found.items() if value != SAFE_SETTINGS[setting]]:
        raise StoreUnavailable(
            f"the Redis at {name} can lose money with {_listed(found, wrong)}; set "
            f"{_listed(SAFE_SETTINGS, wrong)}, or accept the risk with --accept-unsafe-ledger"
        )
    if unread := [setting for setting in SAFE_SETTINGS if setting not in found]:
        message = "the settings of the Redis at %s can't be read; it can lose money unless it has %s"
        log.warning(message, name, _listed(SAFE_SETTINGS, unread))


def _settings(node: Redis) -> dict[str, str]:
    """Those that can be read. Managed services deny CONFIG, but INFO shows two of them."""
    found = {}
    if (logged := info(node, "persistence").get("aof_enabled")) is not None:
        found["appendonly"] = "yes" if logged else "no"
    if policy := info(node, "memory").get("maxmemory_policy"):
        found["maxmemory-policy"] = policy
    try:
        for setting in SAFE_SETTINGS:
            reply: Any = node.config_get(setting)
            found.update(reply)
    except exceptions.ResponseError:
        pass
    return found


def _listed(settings: dict[str, str], names: list[str]) -> str:
    return ", ".join(f"`{name} {settings[name]}`" for name in names)
