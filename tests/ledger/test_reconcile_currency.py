import pytest

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading import ReadOptions
from evenbid_solver.io.reading.spend_reports import read_spend_report
from tests.ledger.test_reconcile import REPORT, opened


@pytest.fixture
def books(tmp_path):
    with opened(tmp_path) as books:
        yield books


def test_a_report_that_may_be_in_another_currency_is_not_booked(books):
    for report in ("Spend in SEK 2025-03\n\n" + REPORT, REPORT.replace("Spend", "AUD Spend")):
        with pytest.raises(EvenbidError, match="nothing is converted"):
            books.run(report, "--book")
    site = "Date,Spend,Site Currency\n2025-03-14,0.016,EUR\n"
    for report in (REPORT.replace("Spend", "aud_spend"), "Spend in PHP bidder\n\n" + REPORT, site):
        assert "may mean the currency" in books.run(report, "--book").stderr
    assert books.spent() == [14, 4]
    assert "Booked +0.008000" in books.run(site.replace("Spend", "Spend (USD)"), "--book").stdout


@pytest.mark.parametrize(
    "report",
    [
        "Revenue in EUR\n\n" + REPORT.replace("Spend", "Revenue"),
        "Invoice currency EUR\n\n" + REPORT,
        "Billed in euros\n\n" + REPORT,
        "Billed in Hong Kong dollars\n\n" + REPORT,
        "Charges in Swiss francs\n\n" + REPORT,
        REPORT + "Total,12,€0.024\n",
        "Date,Spend,Unit\n2025-03-14,0.016,€\n",
        "Date,Spend,Unit\n2025-03-14,0.016,EUR micros\n",
        "Date,Spend,Publisher Currency\n2025-03-14,0.016,£\n",
    ],
    ids=range(9),
)
def test_another_currency_is_a_doubt_however_it_is_worded(books, report):
    assert "may mean the currency" in books.run(report, "--book").stderr
    assert books.spent() == [14, 4]


def test_words_and_the_ledgers_own_currency_raise_no_doubt(books):
    title = "Try the new report, Ron\nCountry: KR\nId: 3f9c0d01-aed4-4b1e\nRevenue in US dollars ($)\n\n"
    assert "Booked +0.008000" in books.run(title + REPORT + "Total,12,$0.024\n", "--book").stdout


@pytest.mark.parametrize(("currency", "is_in_doubt"), [("AUD", False), ("EUR", True)])
def test_a_sign_is_a_doubt_only_if_it_cannot_be_the_ledgers(tmp_path, currency, is_in_doubt):
    (path := tmp_path / "bill.csv").write_text("Date,Spend,Unit\n2025-03-14,0.016,$\n")
    report = read_spend_report(path, "x", [], ReadOptions(currency=currency))
    assert bool(report.currency_doubts) == is_in_doubt


def test_confirming_the_currency_settles_that_doubt_and_no_other(books):
    in_cents = "Date,Impressions,TTD Cost\n2025-03-13,4,0.8\n"
    flags = "--book", "--columns", "spend=TTD Cost"
    warnings = books.run(in_cents, *flags).stderr
    assert "may mean the currency TTD" in warnings
    assert "another scale" in warnings
    warnings = books.run(in_cents, *flags, "--currency", "usd").stderr
    assert "TTD" not in warnings
    assert "another scale" in warnings
    assert books.spent() == [14, 4]
    for report in (REPORT.replace("Spend", "RON Spend"), "Spend in RON Deals\n\n" + REPORT):
        warnings = books.run(report, "--book").stderr
        assert "may mean the currency RON" in warnings
        assert "--force" not in warnings
    assert "Booked +0.008000" in books.run(report, "--book", "--currency", "USD").stdout


def test_confirming_the_currency_overrules_no_plain_statement(books):
    for report in (
        REPORT.replace("Spend", "Spend (AUD)"),
        REPORT.replace("Spend", "EUR Spend"),
        REPORT.replace("Spend", "Spend (CAD cents)"),
        REPORT.replace("Spend", "Spend (RON cents)"),
        "All amounts in AUD unless stated\n\n" + REPORT,
        "Amounts in RON excluding tax\n\n" + REPORT,
        "Currency: SEK Swedish krona\n\n" + REPORT,
        "Currency: EUR\n\nDate,Spend\n2025-03-13,USD 0.008\n2025-03-14,0.016\n",
        "Currency: EUR\n\nDate,Spend,Currency\n2025-03-14,0.016,\n",
        "RON deals\n\nDate,Spend,Currency\n2025-03-14,0.016,RON\n",
    ):
        with pytest.raises(EvenbidError, match=r"export the report in USD$"):
            books.run(report, "--book", "--force", "--currency", "USD")
    with pytest.raises(EvenbidError, match="--currency is EUR, but the ledger is in USD"):
        books.run(REPORT, "--book", "--currency", "EUR")
