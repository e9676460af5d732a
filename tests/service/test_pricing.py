import pytest

from evenbid_service.testing import Sandbox
from tests.openrtb.served import config_text, rich_campaign
from tests.service.configs import banner_request

START_S = 1_800_000_000.0


@pytest.mark.parametrize(("budget", "prices"), [(20, 2), (0.5, 32)])
def test_a_price_is_used_again_only_while_the_budget_barely_moves(tmp_path, budget, prices):
    source = {"id": "all", "rate": budget * 5, "price": {"law": "exponential", "mean": 2.0}}
    config = config_text(rich_campaign(budget=budget, duration="1h", source=[source]))
    (tmp_path / "evenbid.toml").write_text(config)
    with Sandbox(tmp_path / "evenbid.toml", tmp_path) as service:
        replies = [service.request("POST", "/v1/bid", {"campaign": "spring"}) for _ in range(32)]
    assert len({reply.json()["price"] for reply in replies}) == prices


def test_competing_campaigns_share_by_their_budgets_though_their_prices_are_used_again(tmp_path):
    source = {"id": "all", "rate": 10_000, "price": {"law": "exponential", "mean": 2.0}}
    campaigns = [
        rich_campaign(id=name, budget=budget, duration="1h", source=[source])
        for name, budget in (("small", 2000), ("large", 6000))
    ]
    (tmp_path / "evenbid.toml").write_text(config_text(*campaigns))
    bids = []
    with Sandbox(tmp_path / "evenbid.toml", tmp_path, start_s=START_S) as service:
        for number in range(4000):
            service.advance_to(START_S + number / 10_000)
            reply = service.request("POST", "/openrtb2/default", banner_request(id=str(number)))
            bids.append(reply.json()["seatbid"][0]["bid"][0])
    settled = bids[2000:]
    assert sum(bid["cid"] == "large" for bid in settled) / len(settled) == pytest.approx(0.75, abs=0.05)
    assert len({bid["price"] for bid in settled}) < len(settled) / 4
