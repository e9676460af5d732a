import pytest

from evenbid_service.testing import Sandbox
from tests.openrtb.served import config_text, rich_campaign


@pytest.mark.parametrize(("budget", "prices"), [(20, 2), (0.5, 32)])
def test_a_price_is_used_again_only_while_the_budget_barely_moves(tmp_path, budget, prices):
    source = {"id": "all", "rate": budget * 5, "price": {"law": "exponential", "mean": 2.0}}
    config = config_text(rich_campaign(budget=budget, duration="1h", source=[source]))
    (tmp_path / "evenbid.toml").write_text(config)
    with Sandbox(tmp_path / "evenbid.toml", tmp_path) as service:
        replies = [service.request("POST", "/v1/bid", {"campaign": "spring"}) for _ in range(32)]
    assert len({reply.json()["price"] for reply in replies}) == prices
