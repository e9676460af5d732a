"""The demo's first part, which runs on a passed-in clock. The test of the wheel runs the whole demo."""

import time

import pytest

from evenbid_service.demo.campaigns import HEAD
from evenbid_service.demo.last_week import fly_last_week
from evenbid_service.testing import Sandbox


def test_last_week_leaves_seven_days_of_reports_with_clicks_and_conversions(tmp_path):
    config_path = tmp_path / "demo.toml"
    config_path.write_text(HEAD + fly_last_week(tmp_path, 1000, seed=1))
    with Sandbox(config_path, tmp_path, time.time()) as service:
        report = service.request("GET", "/v1/report?by=day", headers=service.admin_headers).json()
    total = report["total"]
    assert len(report["rows"]) == 7
    assert total["spent"] == pytest.approx(2, 0.1) and total["spent"] <= 2
    assert 0 < total["conversions"] < total["clicks"] < 0.05 * total["impressions"]
