"""Currency codes that are also words: they change nothing alone, and the user is told of them."""

import pytest
from numpy.testing import assert_array_equal

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading import ReadOptions, read_log
from evenbid_solver.io.reading.spend_reports import read_spend_report
from tests.solver.test_reading_exports import CLEAN, PRICES, ROWS, table

HALVES = table("time,price", rows=slice(30)), table("time,price", rows=slice(30, None))


@pytest.fixture
def read(tmp_path):
    def read(files, **options):
        for name, text in files.items():
            (path := tmp_path / name).parent.mkdir(exist_ok=True)
            path.write_text(text)
        return read_log(path if len(files) == 1 else tmp_path, options=ReadOptions(**options))

    return read


def assert_doubts(log, code):
    assert log.currency == "USD"
    assert_array_equal(log.price_cpm, PRICES)
    (note,) = log.reading.notes
    assert f"may mean the currency {code}" in note and "--currency" in note


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("aud_segment.csv", "AUD"),
        ("wins_in_cad_software.csv", "CAD"),
        ("wins_AUD.csv", "AUD"),
        ("try-2.csv", "TRY"),
        ("eur_west.csv", "EUR"),
        ("wins_sgd.csv", "SGD"),
        ("php/wins.csv", "PHP"),
    ],
)
def test_a_word_in_a_name_gets_a_note(read, name, code):
    assert_doubts(read({name: CLEAN}), code)
    assert f"currency {code}" not in str(read({name: CLEAN}, currency=code).reading.notes)


@pytest.mark.parametrize("name", ["all_wins.csv", "top.csv", "ttd_wins.csv", "audio.csv", "bob/logs/a.csv"])
def test_other_names_get_none(read, tmp_path, name):
    (tmp_path / "bob").mkdir()
    assert read({name: CLEAN}).reading.notes == []


@pytest.mark.parametrize("name", ["prices_in_aud.csv", "currency-cad-2027.csv", "gbp_wins.csv"])
def test_a_name_that_states_a_currency_is_asked_about(read, name):
    with pytest.raises(EvenbidError, match=r"its name suggests.*--currency"):
        read({name: CLEAN})


def test_files_named_with_two_words_are_one_log(read):
    log = read(dict(zip(["aud_segment.csv", "cad_users.csv"], HALVES, strict=True)))
    assert (len(log), len(log.reading.notes)) == (ROWS, 2)


@pytest.mark.parametrize(
    "names",
    [
        ("wins_aud.csv", "wins_usd.csv"),
        ("AUD/wins.csv", "CAD/wins.csv"),
        ("sydney_AUD.csv", "toronto_CAD.csv"),
        ("wins_aud_march.csv", "wins_usd_april.csv"),
    ],
)
def test_files_named_by_their_currencies_are_not_pooled(read, names):
    with pytest.raises(EvenbidError, match="never pooled"):
        read(dict(zip(names, HALVES, strict=True)))


@pytest.mark.parametrize("currency", [None, "USD"])
@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("Prices in aud segment 4\n" + CLEAN, "AUD"),
        ("Spend in PHP bidder\n" + CLEAN, "PHP"),
        ("Costs (try 2)\n" + CLEAN, "TRY"),
        ("Prices in Bob's campaign\n" + CLEAN, "BOB"),
        ("Prices (Ron)\n" + CLEAN, "RON"),
        ("Spend in TTD\n" + CLEAN, "TTD"),
        ("Prices in KR\n" + CLEAN, "SEK"),
        ("Prices in EUR region\n" + CLEAN, "EUR"),
        ("Currency: ALL\n" + CLEAN, "ALL"),
        (table("time,aud_price"), "AUD"),
        (table("time,Price (TTD)"), "TTD"),
        (table("time,price,bid_try", "{t},{p},1"), "TRY"),
        (table("time,price_usd,aud_floor", "{t},{p},1"), "AUD"),
        (table("time,price,unit", "{t},{p},aud"), "AUD"),
        (table("time,price,site_currency", "{t},{p},EUR"), "EUR"),
    ],
    ids=range(15),
)
def test_a_word_in_a_title_or_heading_gets_a_note(read, text, code, currency):
    assert_doubts(log := read({"log.csv": text}, currency=currency), code)
    assert (log.bid_cpm, log.floor_cpm) == (None, None)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("Prices in AUD\n" + CLEAN, "AUD"),
        ("Prices in cad for March\n" + CLEAN, "CAD"),
        ("Spend (AUD) last week\n" + CLEAN, "AUD"),
        ("Currency: try\n" + CLEAN, "TRY"),
        (CLEAN + "\nAll prices are in CAD.\n", "CAD"),
        (table("time,price_aud"), "AUD"),
        (table("time,aud_price,currency", "{t},{p},EUR"), "EUR"),
        (table("time,price,Bid (CAD)", "{t},{p},9"), "CAD"),
        (table("time,price,unit", "{t},{p},AUD"), "AUD"),
        ("Prices in SEK 2025-03\n" + CLEAN, "SEK"),
        ("Prices in AUD currency\n" + CLEAN, "AUD"),
        (table("time,AUD Price"), "AUD"),
        (table("time,CAD$ price"), "CAD"),
    ],
    ids=range(13),
)
def test_a_statement_still_counts(read, text, code):
    assert read({"log.csv": text}).currency == code
    with pytest.raises(EvenbidError):
        read({"log.csv": text}, currency="USD")


@pytest.mark.parametrize(
    ("text", "currency"),
    [
        (table("price,bid_aud", "{p},9"), "AUD"),
        (table("price_aud,bid_aud", "{p},9"), None),
        (table("price,bid_aud,currency", "{p},9,AUD"), None),
        ("Currency: AUD\n" + table("price,bid_aud", "{p},9"), None),
    ],
    ids=range(4),
)
def test_a_bid_named_with_the_logs_currency_is_read(read, text, currency):
    log = read({"log.csv": text}, currency=currency)
    assert (log.currency, set(log.bid_cpm), log.reading.notes) == ("AUD", {9}, [])


def test_an_audiences_fee_is_not_the_price(read):
    assert read({"log.csv": table("bid,won,aud_cpm", "{p},1,0.5")}).price_cpm is None


@pytest.mark.parametrize("other", ["vid", "VID"])
def test_a_unit_column_of_kinds_of_ad_is_ignored(read, other):
    log = read({"log.csv": f"price,unit\n2,AUD\n3,{other}\n"})
    assert (log.currency, log.reading.ignored_columns) == ("USD", ["unit"])
    assert "may mean the currency AUD" in log.reading.notes[0]


def test_a_unit_column_of_two_currencies_is_refused_whatever_else_it_holds(read):
    with pytest.raises(EvenbidError):
        read({"log.csv": "price,unit\n2,AUD\n3,USD\n4,other\n"})


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("bill.csv", "Spend in aud segment 4\n\ndate,spend\n2025-03-13,1\n"),
        ("bill.csv", "date,aud_spend\n2025-03-13,1\n"),
        ("aud_bill.csv", "date,spend\n2025-03-13,1\n"),
    ],
    ids=range(3),
)
def test_a_spend_report_follows_the_same_rule(tmp_path, name, text):
    (path := tmp_path / name).write_text(text)
    report = read_spend_report(path, "x", [], ReadOptions(currency="USD"))
    assert [row.nanos for row in report.rows] == [10**9]
    (doubt,) = report.currency_doubts
    assert "may mean the currency AUD" in doubt


def test_a_spend_report_with_two_columns_of_money_asks_which(tmp_path):
    (path := tmp_path / "bill.csv").write_text("date,aud_cost,spend\n2025-03-13,7,1\n")
    with pytest.raises(EvenbidError, match="aud_cost"):
        read_spend_report(path, "x", [], ReadOptions(currency="USD"))
