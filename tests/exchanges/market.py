"""One exchange's side of a sandboxed service."""

import re
from contextlib import contextmanager

from evenbid_service.testing import Sandbox
from tests.openrtb.pipeline import banner_request, bids_of
from tests.openrtb.served import config_text

PUBLIC_URL = "https://bidder.example"
_MACRO = re.compile(r"\$\{[^}]*\}|%%\w+%%")


class Market:
    def __init__(self, service, config_path):
        self.service, self.config_path = service, config_path

    def auction(self, request=None, **headers):
        """The bids. The reply stays in `reply`, and its reason in `reason`."""
        self.reply = reply = self.service.request("POST", "/openrtb2/x", request or banner_request(), headers)
        self.reason = reply.headers.get("x-no-bid-reason")
        assert reply.status in (200, 204), reply
        return bids_of(reply.json()) if reply.status == 200 else []

    def notify(self, url, macros=None):
        """Call a URL with these macros filled in, and the others left empty."""
        return self.service.request("GET", _MACRO.sub(lambda macro: (macros or {}).get(macro[0], ""), url))

    def admin(self, method, path, body=None):
        reply = self.service.request(method, path, body, self.service.admin_headers)
        assert reply.status < 300, reply
        return reply.json()

    def books(self, campaign_id="spring"):
        return self.admin("GET", f"/v1/campaigns/{campaign_id}")


@contextmanager
def open_market(folder, *campaigns, exchange=None, service=None, **options):
    path = folder / "evenbid.toml"
    settings = {"public_url": PUBLIC_URL, **(service or {})}
    path.write_text(config_text(*campaigns, exchange=[{"id": "x", **(exchange or {})}], service=settings))
    with Sandbox(path, folder / "state", **options) as sandbox:
        yield Market(sandbox, path)
