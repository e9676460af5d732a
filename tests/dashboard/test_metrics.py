import os
import signal
import subprocess
from collections import Counter

from prometheus_client.parser import text_string_to_metric_families

from evenbid_service.telemetry import layout
from tests.harness import ROOT, InProcess, Service, eventually, needs
from tests.service.configs import flat

ODD_ID = 'say "\\n" {a=b} é'


def samples_of(text):
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def test_any_scrape_shows_all_workers_also_after_one_has_died(tmp_path):
    promtool = needs("promtool", "apt-get install prometheus")
    with Service(tmp_path, flat(ODD_ID), "--workers", 2) as service:

        def through(worker, work):
            """The other worker is stopped meanwhile, so this one takes a new connection."""
            other = service.worker_pids()[1 - worker]
            os.kill(other, signal.SIGSTOP)
            try:
                service.http.close()
                service.connect(service.port)
                return work()
            finally:
                os.kill(other, signal.SIGCONT)

        def decline(times):
            return [service.bid(ODD_ID, floor=9).status_code for _ in range(times)]

        def check(declined):
            text = service.http.get("/metrics").text
            linted = subprocess.run(
                [promtool, "check", "metrics"], input=text, text=True, capture_output=True
            )
            assert (linted.returncode, linted.stderr) == (0, "")
            assert [
                service.metric("evenbid_campaign_no_bids_total", campaign=ODD_ID),
                service.metric("evenbid_requests_total", route="bid", status="204"),
                service.metric("evenbid_request_duration_seconds_count", route="bid"),
            ] == [declined] * 3

        through(0, lambda: decline(3))
        through(1, lambda: decline(4))
        assert len(list(service.state.glob("run/*/campaigns/*.counts"))) == 2
        for worker in (0, 1):
            through(worker, lambda: check(7))

        dead = service.worker_pids()[0]
        os.kill(dead, signal.SIGKILL)
        service.http.close()
        service.connect(service.port)
        check(7)
        eventually(lambda: service.worker_pids()[0] != dead, 180)
        through(0, lambda: (decline(2), check(9)))
        through(1, lambda: check(9))


def test_the_manual_lists_every_metric_and_the_series_of_a_campaign(tmp_path):
    with InProcess(tmp_path, flat() + flat("autumn")) as service:
        service.bid("autumn", floor=9)
        service.bid("unheard of")
        text = service.http.get("/metrics").text
    manual = (ROOT / "docs" / "monitoring.md").read_text()
    names = {line.split()[2] for line in text.splitlines() if line.startswith("# TYPE")}
    assert names == {line.split("`")[1] for line in manual.splitlines() if line.startswith("| `evenbid_")}

    samples = samples_of(text)
    series = Counter(sample.labels.get("campaign") for sample in samples)
    assert series.keys() == {None, "spring", "autumn"}
    assert series["autumn"] == series["spring"] + 1
    assert f"**{series['spring']} series**" in manual
    assert f"**{series[None]} series**" in manual
    assert f"at most {series['spring'] + len(layout.NO_BID_COLUMN)}" in manual
    assert min(float(sample.labels["le"]) for sample in samples if "le" in sample.labels) == 50e-6


def test_a_sum_of_bids_outgrows_64_bits_and_shares_no_column(tmp_path):
    for worker in (0, 1):
        row = layout.Counters(tmp_path, worker).campaign("spring")
        layout.bid_cpm_sum(row)[0] += 1e30
        for column in (*layout.BID_COLUMN.values(), *layout.NO_BID_COLUMN.values()):
            row[column] += 1
    assert max(layout.NO_BID_COLUMN.values()) < layout.BID_CPM_SUM_COLUMN
    row = layout.campaign_totals(tmp_path)["spring"]
    assert (row[layout.BID_CPM_SUM_COLUMN], row[0]) == (2e30, 2)
