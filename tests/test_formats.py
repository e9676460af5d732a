"""What a release stored must open in every later one. The files in formats/ are never regenerated."""

import json
import sqlite3
from contextlib import closing

from tests.harness import ROOT, Clock, InProcess

FORMATS = ROOT / "tests/formats"


def test_a_ledger_and_its_tokens_of_format_1(tmp_path):
    (tmp_path / "state").mkdir()
    with closing(sqlite3.connect(tmp_path / "state/ledger.sqlite3")) as database:
        database.executescript((FORMATS / "ledger-1.sql").read_text())
    urls = json.loads((FORMATS / "win-urls-1.json").read_text())
    with InProcess(tmp_path, 'currency = "USD"', Clock(1_800_000_010.0)) as service:
        status = service.campaign("spring")
        assert (status["budget"], status["spent"], status["held"], status["wins"]) == (60, 0.0015, 0.002, 1)
        outcomes = [service.notify(urls[name], 1).headers["x-notice-outcome"] for name in ("settled", "open")]
        assert outcomes == ["repeat", "charged"]
        status = service.campaign("spring")
        assert (status["spent"], status["held"], status["late_wins"]) == (0.0025, 0, 0)
        assert service.get_bid("spring")["price"] == 2
