import pytest

from evenbid_solver.policy import Position, solve_policy
from evenbid_solver.tables import publish
from tests.harness import Clock, InProcess

CONFIG = """
[[campaign]]
id = "c"
budget = 0.002
duration = "100s"
max_bid = 10
learn = false
objective = { kind = "reach_goal", goal = 3 }

[[campaign.source]]
id = "s"
rate = 0.1
price = { law = "histogram", prices = [0.1, 0.3, 0.7, 1.5], counts = [1, 2, 3, 1] }
"""


def test_a_goal_is_bid_for_from_its_table_until_it_is_reached(tmp_path):
    service = InProcess(tmp_path, CONFIG, Clock())
    campaign = service.config.campaign()
    publish(campaign, service.state)
    opening = solve_policy(campaign).bid(Position(100, 0.002), 0)
    with service:
        bids = []
        for _ in range(3):
            bids.append(service.get_bid("c"))
            service.notify(bids[-1]["win_url"], 0.1).raise_for_status()
        assert bids[0]["price"] == pytest.approx(opening.price_cpm, abs=1e-5)
        assert {bid["policy"] for bid in bids} == {"objective"}
        assert service.bid("c").headers["x-no-bid-reason"] == "goal_reached"
