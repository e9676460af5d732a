"""The demo's first part, which runs on a passed-in clock. The test of the wheel runs the whole demo."""

import pytest

from evenbid_service.demo.campaigns import HEAD
from evenbid_service.demo.last_week import fly_last_week
from evenbid_service.testing import Sandbox

NOW_S = 1_800_000_000


def test_last_week_leaves_seven_days_of_reports_with_clicks_and_conversions(tmp_path):
    config_path = tmp_path / "demo.toml"
    config_path.write_text(HEAD + fly_last_week(tmp_path, 700, seed=1, now_s=NOW_S))
    with Sandbox(config_path, tmp_path, NOW_S) as service:
        report = service.request("GET", "/v1/report?by=day", headers=service.admin_headers).json()
    total = report["total"]
    assert len(report["rows"]) == 7
    assert total["spent"] == pytest.approx(2.1, 0.1) and total["spent"] <= 2.1
    assert 0 < total["conversions"] < total["clicks"] < 0.05 * total["impressions"]
