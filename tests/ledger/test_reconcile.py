import json
import os
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from evenbid_service.cli import reconcile as command
from evenbid_service.ledger import StoreUnavailable, open_store
from evenbid_service.ledger.adjustments import adjust
from evenbid_service.ledger.recovery import lost_win
from evenbid_service.ledger.steps import Step
from evenbid_service.reporting import reconciling
from evenbid_service.testing import Sandbox
from evenbid_solver.errors import EvenbidError
from tests.solver.test_fit_command import run
from tests.solver.test_reading_exports import workbook

NOON_S = datetime(2025, 3, 13, 12, tzinfo=UTC).timestamp()
CAMPAIGN = """
[[campaign]]
id = "{id}"
budget = 1
duration = "9d"
max_bid = 50
time_zone = "{zone}"
policy = "fluid"
learn = false
[[campaign.source]]
id = "s"
rate = 0.00001
price = {{ law = "exponential", mean = 1 }}
[[campaign.creative]]
id = "k"
width = {width}
height = 250
markup = "<b>"
"""
WIDTHS = {"a": 300, "b": 600}


class Books:
    """On exchange x, campaign a wins 3 impressions a day for two days and b wins 1, each at 2 CPM."""

    def __init__(self, folder, service):
        self.folder, self.service = folder, service
        for day in range(2):
            service.advance_to(NOON_S + 86400 * day)
            for campaign in "aaab":
                self.win(campaign)
        self.win("a", "y")

    def bid(self, campaign, exchange="x"):
        request = {"id": "r", "imp": [{"id": "1", "banner": {"w": WIDTHS[campaign], "h": 250}}]}
        return self.service.request("POST", f"/openrtb2/{exchange}", request)

    def win(self, campaign, exchange="x"):
        url = self.bid(campaign, exchange).json()["seatbid"][0]["bid"][0]["nurl"]
        self.service.request("GET", url.replace("${AUCTION_PRICE}", "2").replace("${AUCTION_MIN_TO_WIN}", ""))

    def run(self, content, *flags):
        (path := self.folder / "report").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return run("ledger", "reconcile", path, "--exchange", "x", "--state", self.folder / "state", *flags)

    def reconcile(self, content, *flags):
        return json.loads(self.run(content, "--json", *flags).stdout)

    def spent(self):
        campaigns = self.service.request("GET", "/v1/campaigns", headers=self.service.admin_headers).json()
        return [campaign["spent_nanos"] / 1e6 for campaign in campaigns]


@contextmanager
def opened(folder, zone="UTC", ledger=None, x_keys=""):
    campaigns = (CAMPAIGN.format(id=id_, width=width, zone=zone) for id_, width in WIDTHS.items())
    exchanges = f'[[exchange]]\nid = "x"\n{x_keys}\n[[exchange]]\nid = "y"\n'
    (folder / "c.toml").write_text(exchanges + "".join(campaigns))
    with Sandbox(folder / "c.toml", folder / "state", start_s=NOON_S, ledger=ledger) as service:
        yield Books(folder, service)


@pytest.fixture
def books(tmp_path):
    with opened(tmp_path) as books:
        yield books


REPORT = "Date,Impressions,Spend\n2025-03-13,4,0.008\n2025-03-14,8,0.016\n"
EXPORTS = [
    REPORT,
    "Buyer report\n\nDay;Imps;Media Cost (USD)\n14.03.2025;8;0,016\n13.03.2025;4;0,008\nTotal;12;0,024\n",
    "day\timpressions\tcost_micros\n20250313\t4\t8000\n20250314\t8\t16000\n".encode("utf-16"),
    'Date,Impressions,Revenue,Revenue eCPM\n"Mar 13, 2025",4,$0.008,$2\n3/14/25,8,$0.016,$2\n'
    ",12,$0.024,$2\n\nTime zone:,UTC\n",
    "Date,Hour,SSP,Impressions,Spend\n2025-03-13,12,X,4,0.008\n2025-03-14,0,X,5,0.01\n2025-03-14,23,X,3,0.006\n"
    "2025-03-14,1,Y,1,9\n",
    workbook(
        Cover=[["Invoice", 7]],
        Days=[
            ["Date", "Impressions", "Amount"],
            [datetime(2025, 3, 13, tzinfo=UTC), 4, 0.008],
            [datetime(2025, 3, 14, tzinfo=UTC), 8, 0.016],
        ],
    ),
]


def test_a_report_exported_any_way_shows_the_same_differences_and_changes_nothing(books):
    for content in EXPORTS:
        result = books.reconcile(content)
        rows = [
            (row["day"], row["books"], row["report"], row["percent"], row["report_impressions"])
            for row in result["rows"]
        ]
        assert rows == [("2025-03-13", 0.008, 0.008, 0, 4), ("2025-03-14", 0.008, 0.016, 100, 8)], content
        assert result["total"]["percent"] == 50
    assert "2025-03-14 0.008000 0.016000 +0.008000 +100.00% 4 8" in " ".join(books.run(REPORT).stdout.split())
    assert books.spent() == [14, 4]


def test_a_difference_is_shared_as_the_campaigns_spent_and_booked_once(books):
    assert "Booked +0.008000 USD" in books.run(REPORT, "--book").stdout
    assert books.spent() == [20, 6]
    assert "The books agree" in books.run(EXPORTS[1], "--book").stdout
    books.win("b")
    assert "booked before" in books.run(REPORT, "--book").stderr
    assert books.spent() == [20, 8]
    books.run(REPORT.replace("8,0.016", "10,0.02"), "--book")
    assert sum(books.spent()) == 30
    books.run(REPORT, "--book", "--force")
    assert sum(books.spent()) == 26
    assert books.reconcile(REPORT)["total"]["books_impressions"] == 12
    run("ledger", "verify", "--state", books.folder / "state")


def test_a_figure_that_was_booked_is_refused_whole_when_another_campaigns_late_bill_comes(books):
    books.service.advance_to(books.service.now_s + 86400)
    books.win("b")
    report = "date,spend\n2025-03-15,0.006\n"
    books.run(report, "--book")
    books.win("a")
    assert "except for any day's figure that was booked before" in books.run(report).stdout
    assert "Nothing was booked" in books.run(report, "--book").stdout
    assert books.spent() == [16, 10]
    assert "Booked -0.002000" in books.run(report, "--book", "--force").stdout
    assert books.spent() == [17, 7]


def test_a_figure_that_was_forced_does_not_undo_a_later_one(books):
    books.run(REPORT, "--book", "--force")
    books.run(REPORT.replace("8,0.016", "10,0.02"), "--book")
    assert "booked before" in books.run(REPORT, "--book").stderr
    assert sum(books.spent()) == 30


def run_before_the_next_post(books, monkeypatch, report, *flags):
    def after_the_other_run(*arguments):
        monkeypatch.undo()
        books.run(report, *flags)
        return reconciling.adjust(*arguments)

    monkeypatch.setattr(reconciling, "adjust", after_the_other_run)


@pytest.mark.parametrize("was_booked", [False, True])
def test_two_runs_that_force_one_figure_at_once_book_it_once(books, monkeypatch, was_booked):
    if was_booked:
        books.run(REPORT, "--book")
        books.win("b")
    run_before_the_next_post(books, monkeypatch, REPORT, "--book", "--force")
    late = books.run(REPORT, "--book", "--force")
    assert "another run has just adjusted" in late.stderr and "--force" not in late.stderr
    assert sum(books.spent()) == pytest.approx(26)


def test_two_figures_that_are_booked_in_the_same_moment_are_reported_with_the_cure(books, monkeypatch):
    run_before_the_next_post(books, monkeypatch, REPORT.replace("8,0.016", "10,0.02"), "--book")
    assert "book the right report again with --book --force" in books.run(REPORT, "--book").stderr
    books.run(REPORT, "--book", "--force")
    assert books.spent() == [20, 6]


def test_an_outage_while_booking_says_to_run_again(books, monkeypatch):
    def only_for_a(store, campaign, *more):
        if campaign != "a":
            raise StoreUnavailable("the ledger is unavailable")
        return adjust(store, campaign, *more)

    with monkeypatch.context() as outage, pytest.raises(EvenbidError, match="Part may have been booked"):
        outage.setattr(reconciling, "adjust", only_for_a)
        books.run(REPORT, "--book")
    assert "Booked +0.002000" in books.run(REPORT, "--book").stdout
    assert books.spent() == [20, 6]


def test_two_counts_of_impressions_that_are_booked_in_the_same_moment_are_reported(books, monkeypatch):
    report = "Date,Impressions,Spend\n2025-03-13,{},0.008\n"

    run_before_the_next_post(books, monkeypatch, report.format(12), "--book")
    result = books.run(report.format(8), "--book")
    assert "at the same moment" in result.stderr
    assert "Nothing was booked" not in result.stdout


def test_a_figure_can_be_forced_again_and_again(books):
    for _ in range(3):
        for report, spent in ((REPORT, 26), (REPORT.replace("8,0.016", "10,0.02"), 30)):
            books.run(report, "--book", "--force")
            assert sum(books.spent()) == spent


def test_a_day_that_is_refused_after_one_campaigns_share_says_what_was_booked(books, monkeypatch):
    def only_for_a(store, campaign, *more):
        return campaign == "a" and adjust(store, campaign, *more)

    monkeypatch.setattr(reconciling, "adjust", only_for_a)
    assert "Booked +0.006000 USD, but see the warning" in books.run(REPORT, "--book").stdout
    assert books.spent() == [20, 4]


def test_a_difference_is_booked_once_on_redis(tmp_path, redis):
    with opened(tmp_path, ledger=redis.url) as books:
        for _ in range(2):
            books.run(REPORT, "--book", "--ledger", redis.url)
        assert books.spent() == [20, 6]


@pytest.mark.parametrize(("window", "hours"), [("1m", 1), ("1m", 19), ("24h", 23)])
@pytest.mark.parametrize("kind", ["sqlite", "redis"])
def test_a_day_whose_bills_can_arrive_gets_a_warning(tmp_path, request, monkeypatch, kind, window, hours):
    url = request.getfixturevalue("redis").url if kind == "redis" else None
    report, flags = "date,spend\n2025-03-14,0.012\n", ["--book", *(["--ledger", url] if url else [])]
    with opened(tmp_path, ledger=url, x_keys=f'notice_window = "{window}"') as books:
        service = books.service
        monkeypatch.setattr(command, "time", SimpleNamespace(time=lambda: service.now_s))
        bill = books.bid("b").json()["seatbid"][0]["bid"][0]["burl"].replace("${AUCTION_PRICE}", "2")
        service.advance_to(service.now_s + 3600)
        if hours == 19:
            service.request("GET", bill)
        service.advance_to(service.now_s + (hours - 1) * 3600)
        assert "would count twice" in books.run(report, *flags[1:]).stderr
        service.request("GET", bill)
        assert books.spent() == [14, 6]
        service.advance_to(service.now_s + 86400)
        later = books.run(report, *flags)
        assert "Booked +0.002000" in later.stdout and not later.stderr
        assert sum(books.spent()) == pytest.approx(22)


def test_todays_lost_bill_counts_at_once_and_is_taken_back_if_it_comes_after_all(tmp_path, monkeypatch):
    report = "date,spend\n2025-03-14,0.010\n"
    with opened(tmp_path) as books:
        service = books.service
        monkeypatch.setattr(command, "time", SimpleNamespace(time=lambda: service.now_s))
        bill = books.bid("b").json()["seatbid"][0]["bid"][0]["burl"].replace("${AUCTION_PRICE}", "2")
        booked = books.run(report, "--book")
        assert "Booked +0.002000" in booked.stdout and "would count twice" in booked.stderr
        service.request("GET", bill)
        assert sum(books.spent()) == pytest.approx(22)
        service.advance_to(service.now_s + 2 * 86400)
        assert "Booked -0.002000" in books.run(report, "--book", "--force").stdout
        assert sum(books.spent()) == pytest.approx(20)


def test_a_day_is_not_booked_while_a_won_bid_waits_for_its_bill(tmp_path, monkeypatch):
    with opened(tmp_path, x_keys='charge_on = "billing"') as books:
        monkeypatch.setattr(command, "time", SimpleNamespace(time=lambda: books.service.now_s))
        for notice in ("burl", "nurl"):
            bid = books.bid("b").json()["seatbid"][0]["bid"][0]
            books.service.request("GET", bid[notice].replace("${AUCTION_PRICE}", "2"))
        before = books.spent()
        assert "won bids are held" in books.run("date,spend\n2025-03-14,0.010\n", "--book").stderr
        assert books.spent() == before


@pytest.mark.parametrize(
    "keys", ['[service]\nretention = "48h"', 'charge_on = "billing"\nbilling_window = "42h"']
)
@pytest.mark.parametrize("kind", ["sqlite", "redis"])
def test_the_wait_for_bills_follows_the_services_settings(tmp_path, request, monkeypatch, kind, keys):
    url = request.getfixturevalue("redis").url if kind == "redis" else None
    report, flags = "date,spend\n2025-03-14,0.014\n", ["--book", *(["--ledger", url] if url else [])]
    with opened(tmp_path, ledger=url, x_keys=keys) as books:
        service, path = books.service, tmp_path / "c.toml"
        monkeypatch.setattr(command, "time", SimpleNamespace(time=lambda: service.now_s))
        bids = [books.bid("b").json()["seatbid"][0]["bid"][0] for _ in range(2)]
        prompt, bill = (bid["burl"].replace("${AUCTION_PRICE}", "2") for bid in bids)
        service.request("GET", prompt)
        path.write_text(path.read_text().replace("42h", "1h"))  # Open bids keep their terms.
        service.reload()
        service.advance_to(service.now_s + 47 * 3600)
        assert "over for 48 hours" in books.run(report, *flags[1:]).stderr
        assert service.request("GET", bill).headers["x-notice-outcome"] == "charged"
        service.advance_to(service.now_s + 14 * 3600)
        assert "Booked +" in books.run(report, *flags).stdout
        assert books.reconcile(report, *flags[1:])["total"]["difference"] == 0


def test_a_lost_bill_counts_against_the_budget(books):
    books.run("Date,Campaign,Impressions,Spend\n2025-03-14,b,499,0.998\n2025-03-14,theirs,1,5\n", "--book")
    books.service.advance_to(books.service.now_s + 600)
    books.service.upkeep()
    assert (books.spent(), books.bid("b").status, books.bid("a").status) == ([14, 1000], 204, 200)


def test_doubtful_differences_are_shown_and_not_booked(books, monkeypatch):
    monkeypatch.setattr(command.time, "time", lambda: books.service.now_s)
    for content, flags, words in (
        ("date,spend\n2025-03-14,0.006\n", (), "the day is not over"),
        ("date,spend\n2025-03-13,0.8\n", (), "another scale"),
        ("date,spend\n2025-03-12,0\n2025-03-14,0.008\n", (), "no row for the day"),
        (REPORT, ("--exchange", "X"), "nothing of 'X' in these days, but have 'x', 'y'"),
        (REPORT, ("--time-zone", "America/New_York"), "start at different hours"),
        ("date,spend\n2025-03-20,0.006\n", (), "--campaign"),
    ):
        assert words in books.run(content, "--book", *flags).stderr
    assert books.spent() == [14, 4]
    books.run("date,spend\n2025-03-13,0.4\n", "--book", "--spend-unit", "cents")
    assert books.spent() == [11, 3]


def test_hours_in_another_zone_fall_into_the_campaigns_days(tmp_path):
    with opened(tmp_path, "Asia/Tokyo") as books:
        hours = "hour_utc,spend\n2025-03-13 12:00,0.008\n2025-03-13 15:00,0.001\n2025-03-14 12:00,0.008\n"
        rows = books.reconcile(hours)["rows"]
    assert [(row["day"], row["difference"], row["doubt"]) for row in rows] == [
        ("2025-03-13", 0, None),
        ("2025-03-14", 0.001, None),
    ]


def test_a_report_of_part_of_a_day_gives_no_money_back(tmp_path):
    with opened(tmp_path, "Asia/Tokyo") as books:
        for hours in (
            "2025-03-13 12:00,0.004\n2025-03-13 15:00,0",
            "2025-03-12 15:00,0\n2025-03-13 12:00,0.004",
        ):
            assert "part of the day" in books.run(f"hour_utc,spend\n{hours}\n", "--book").stderr
        (path := tmp_path / "early.csv").write_text("date,spend\n2025-03-13,0.004\n")
        os.utime(path, (NOON_S, NOON_S))
        result = run("ledger", "reconcile", path, "--exchange", "x", "--state", tmp_path / "state", "--book")
        assert "not over when the report was saved" in result.stderr
        assert books.spent() == [14, 4]
        books.run(
            "hour_utc,spend\n2025-03-12 15:00,0\n2025-03-13 12:00,0.004\n2025-03-13 14:00,0\n", "--book"
        )
        assert books.spent() == [11, 3]


def test_lost_spend_is_charged_on_the_campaigns_own_day_and_is_not_booked_again(tmp_path):
    with opened(tmp_path, "Pacific/Kiritimati") as books:
        now_s = books.service.now_s
        with closing(open_store(None, tmp_path / "state", clock=lambda: now_s)) as store:
            store.transact([Step("a", notices=[lost_win(store, "a", 8_000_000, now_s)])])
            (day,) = [row.day for row in store.spend_by_day("a") if row.source == "(lost)"]
        assert day == datetime(2025, 3, 15, tzinfo=UTC).toordinal()
        assert "charged again on 2025-03-15" in books.run("date,spend\n2025-03-14,0.016\n", "--book").stderr
        assert books.spent() == [22, 4]


def test_a_report_that_could_mean_two_things_is_refused(books):
    for content, message in (
        ("date,Spend (EUR)\n2025-03-13,1\n", "in EUR, and the books are in USD"),
        ("date,spend,currency\n2025-03-13,1,USD\n2025-03-14,1,JPY\n", "in JPY"),
        ("date,spend,Billing Currency\n2025-03-13,1,EUR\n", "in EUR"),
        ("Currency: GBP\n\ndate,spend\n2025-03-13,1\n", "in GBP"),
        ("date,spend\n2025-03-13,1\n\nAll amounts are in CHF.\n", "in CHF"),
        ("date,Gross Revenue,Net Revenue\n2025-03-13,1,2\n", "may each be what is billed"),
        ("date,spend\n03/04/2025,1\n", "--date-order"),
        ("date,campaign,spend\n2025-03-13,77,1\n", "--columns campaign="),
        ("date,impressions,spend\n2025-03-13,5,\n", "line 2.*is no amount"),
        ("site,spend\nx,1\n", "needs a date and the spend"),
    ):
        with pytest.raises(EvenbidError, match=message):
            books.run(content, "--book")
