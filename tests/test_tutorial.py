import re

from tests.harness import ROOT, free_port
from tests.test_docs import run_shell


def test_the_tutorial_goes_from_an_export_to_a_reconciled_report(tmp_path):
    page = (ROOT / "docs/tutorial.md").read_text()
    script = "exec 2>&1\n" + "".join(re.findall(r"```sh\n(.*?)```", page, re.S))
    output = run_shell(script, tmp_path, free_port())
    assert re.search(r"```text\n(.*?)```", page, re.S)[1] in output
    counts = [output.count(text) for text in ("warning:", "it has no creative", "would count twice")]
    assert counts == [3, 1, 2]
    assert "+125.00%" in output and "Booked +0.000500 EUR" in output
    rows = [line.split() for line in output.splitlines()[-3:]]
    assert [row[:3] for row in rows[:2]] == [["north", "(adjustment)", "1"], ["north", "north", "1"]]
    assert rows[2][:5] == ["total", "2", "0", "0", "0.000900"]
    assert "# Approved by the client.\n[[campaign.creative]]" in (tmp_path / "build/spring.toml").read_text()
