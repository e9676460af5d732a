"""A sandbox with short ways to bid, notify and read the books."""

import re

from evenbid_service.testing import Sandbox
from tests.service.configs import banner_request


class Shop(Sandbox):
    def __init__(self, folder, config, name="state", **options):
        self.file, self.state = folder / f"{name}.toml", folder / name
        self.file.write_text(config)
        super().__init__(self.file, self.state, **options)

    def bid(self, exchange="default", imp=(), **keys):
        """The bid, or the reason for none."""
        reply = self.request("POST", f"/openrtb2/{exchange}", banner_request(imp, **keys))
        return reply.headers.get("x-no-bid-reason") or reply.json()["seatbid"][0]["bid"][0]

    def notify(self, url, price="", **macros):
        """The outcome, or the status of a reply that names none."""
        for name, value in macros.items():
            url = url.replace(f"${{AUCTION_{name.upper()}}}", str(value))
        reply = self.request("GET", re.sub(r"\$\{AUCTION_PRICE[^}]*\}", str(price), url))
        return reply.headers.get("x-notice-outcome", reply.status)

    def get(self, path):
        return self.request("GET", path, headers=self.admin_headers)

    def books(self, *keys, campaign="spring"):
        status = self.get(f"/v1/campaigns/{campaign}").json()
        return tuple(status[key] for key in keys)

    def report(self, query, *keys):
        return [tuple(row[key] for key in keys) for row in self.get(f"/v1/report?{query}").json()["rows"]]

    def wait(self, seconds):
        self.advance_to(self.now_s + seconds)

    def change(self, config):
        self.file.write_text(config)
        self.reload()
