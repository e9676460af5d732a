"""Configurations for the tests that go through the real service."""

import json

from tests.openrtb.pipeline import campaign


def toml(value):
    """Inline TOML. A JSON string is a TOML string too."""
    if isinstance(value, dict):
        pairs = (f"{key} = {toml(item)}" for key, item in value.items() if item is not None)
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return json.dumps(value, ensure_ascii=False)


def config_text(*campaigns, **settings):
    return "".join(
        f"{key} = {toml(value)}\n" for key, value in ({"campaign": [*campaigns]} | settings).items()
    )


def rich_campaign(**changes):
    """Its budget buys every auction, so it is willing to pay `max_bid`."""
    source = {"id": "all", "rate": 1, "price": {"law": "exponential", "mean": 2.0}}
    return campaign(**{"budget": 10**6, "learn": False, "policy": "fluid", "source": [source], **changes})


def post(service, request, exchange="default", **options):
    """Ask again if a busy machine made the grant late."""
    body = request if isinstance(request, bytes) else json.dumps(request).encode()
    while True:
        reply = service.http.post(f"/openrtb2/{exchange}", content=body, **options)
        if reply.headers.get("x-no-bid-reason") not in ("grant_pending", "overloaded"):
            return reply
