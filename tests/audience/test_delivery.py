"""A cap takes more and more of the traffic as users reach it. The budget must still be spent."""

import numpy as np
import pytest

from evenbid_service.testing import Sandbox
from tests.audience.serving import ask, notify

FLIGHT = """
[[campaign]]
id = "c"
budget = 1.0
duration = "3000s"
max_bid = 10
policy = "fluid"
learn = {learn}
frequency_cap = {{ impressions = 1, per = "1d" }}
source = [{{ id = "s", rate = 1, price = {{ law = "uniform", low = 0, high = 10 }} }}]
creative = [{{ id = "ad", width = 300, height = 250, markup = "ad", adomain = "example.com" }}]
"""


@pytest.mark.parametrize("learn", ["true", "false"])
def test_a_capped_campaign_raises_its_bids_to_spend_its_budget(tmp_path, learn):
    """Bids that made no allowance for the cap would spend under three quarters."""
    (path := tmp_path / "flight.toml").write_text(FLIGHT.format(learn=learn))
    draw, winners = np.random.default_rng(0), []
    with Sandbox(path, tmp_path / "state") as service:
        for step in range(150):
            service.advance_to(service.now_s + 20 * bool(step))
            if step % 5 == 0:
                service.upkeep()
            for user, price in zip(draw.integers(500, size=20), draw.uniform(0, 10, 20), strict=True):
                for bid in ask(service, f"user-{user}")[0]:
                    notify(service, bid["burl" if bid["price"] >= price else "lurl"], round(price, 6))
                    winners += [user] * int(bid["price"] >= price)
        spent = service.request("GET", "/v1/campaigns/c", b"", service.admin_headers).json()["spent"]
    assert 0.82 < spent <= 1 and len(winners) == len(set(winners))
