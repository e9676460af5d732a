"""Exports that name their currency, their counts and their kinds of row in less usual places."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading import ReadOptions, read_log
from tests.solver.test_reading_exports import CLEAN, PRICES, ROWS, table


@pytest.fixture
def read(tmp_path):
    def read(*texts):
        for at, text in enumerate(texts):
            (tmp_path / f"{at}.csv").write_text(text, encoding="utf-8")
        return read_log(tmp_path)

    return read


@pytest.mark.parametrize(
    ("text", "currency"),
    [
        (table("time,price,Billing Currency", "{t},{p},EUR"), "EUR"),
        (table("Datum,Preis,Währung", "{t},{p},CHF"), "CHF"),
        (table("time,price,currency_iso", "{t},{p},GBP"), "GBP"),
        (table("time,price,bidfloorcur,recur", "{t},{p},GBP,no"), "USD"),
        (table("time,price,currency", "{t},{p},Canadian Dollar"), "CAD"),
        (table("time,price,currency", "{t},{p},Swedish Krona"), "SEK"),
        (table("media_cost_dollars_cpm,buyer_spend,buyer_currency", "{p},{p},EUR"), "USD"),
        (table("price,currency_id,currency_code", "{p},4,GBP"), "GBP"),
        ("Auctions,Cost (EUR)\n" + CLEAN, "EUR"),
        ("Prices are in Australian dollars\n" + CLEAN, "AUD"),
        (table("Advertiser Currency,Partner Currency,CPM (Partner Currency)", "EUR,GBP,{p}"), "GBP"),
        (table("Advertiser Currency,CPM (Partner Currency)", "EUR,{p}"), "USD"),
        (table("advertiser_currency,buyer_currency,buyer_spend", "JPY,EUR,{p}"), "EUR"),
        ("Wins in March\nCurrency: EUR\n\n" + CLEAN, "EUR"),
        ("Currency,GBP\n\n" + table("time,site,price", "{t},a,{p}"), "GBP"),
        ("Advertiser Currency: EUR\n\n" + table("time,price (USD)"), "USD"),
        ("Prices paid in Paris\n\n" + CLEAN, "USD"),
        (CLEAN + "\nAll prices are in EUR.\n", "EUR"),
    ],
    ids=range(18),
)
def test_the_currency_is_found_where_the_export_says_it(read, text, currency):
    log = read(text)
    assert log.currency == currency
    assert_array_equal(log.price_cpm, PRICES)


def test_pence_are_parts_of_a_pound(read):
    log = read("Price (pence)\n250\n310\n")
    assert (log.currency, log.price_cpm.tolist()) == ("GBP", [2.5, 3.1])


@pytest.mark.parametrize(
    "texts",
    [
        [table("time,price,bid_currency", "{t},{p},EUR") + table("", "{t},{p},GBP")],
        ["Currency: EUR\n" + CLEAN, "Currency: GBP\n" + table("time,price", rows=slice(9, None))],
        [table("price,currency", "{p},") + table("", "{p},") * 2 + "2,EUR\n2,GBP\n"],
        [table("price,price_currency,bid,bid_currency", "{p},USD,600,JPY")],
        [table("price_usd,bid,currency", "{p},600,JPY")],
        [table("price,unit", "{p},EUR CPM\n{p},GBP CPM")],
    ],
    ids=["column", "titles", "late", "the bid's", "the account's", "units"],
)
def test_two_currencies_are_not_pooled(read, texts):
    with pytest.raises(EvenbidError, match="never pooled"):
        read(*texts)


def test_a_file_that_borrows_its_neighbours_currency_is_named(read):
    log = read(table("time,price (EUR)", rows=slice(30)), table("time,price", rows=slice(30, None)))
    (note,) = log.reading.notes
    assert "1.csv" in note and "other files' EUR" in note


@pytest.mark.parametrize("count", ["Total Impressions", "Impressions Served", "num_imps", "Impressionen"])
def test_a_reports_cost_is_spread_over_its_impressions(read, count):
    log = read(table(f"time,{count},Media Cost", "{t},500,{p}"))
    assert_allclose(log.price_cpm, 2 * PRICES)
    assert_array_equal(log.weight, 500)


@pytest.mark.parametrize(
    ("column", "kinds", "copies"),
    [
        ("type", ["Banner", "Video Ad"], 2),
        ("type", ["awareness", "conversion"], 2),
        ("type", ["display", "click"], 1),
        ("action", ["bid", "skip"], 2),
        ("action", ["impression", "click"], 1),
    ],
)
def test_only_rows_that_are_no_auctions_are_left_out(read, column, kinds, copies):
    log = read(f"time,{column},price\n" + "".join(table("", f"{{t}},{kind},{{p}}") for kind in kinds))
    assert len(log) == copies * ROWS


def test_bids_that_carry_their_own_prices_wait_for_no_notice(read):
    log = read(table("time,log_type,auction_id,bid,price", "{t},bid,{s},2,{p}"))
    assert_array_equal(log.won, np.less_equal(PRICES, 2))


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        ("cur", ["old", "new"]),
        ("currency", ["840", "USD"]),
        ("country_currency", ["EUR", "GBP"]),
        ("site_currency", ["EUR", "GBP"]),
        ("unit", ["micro", "banner"]),
        ("adjusted_bid", ["yes", "no"]),
        ("event", ["video_request", "banner_request"]),
    ],
)
def test_a_column_that_says_nothing_against_a_plain_log_changes_nothing(read, column, cells):
    log = read(f"time,price,{column}\n" + "".join(table("", f"{{t}},{{p}},{cell}") for cell in cells))
    doubted = [code for code in cells if code in ("EUR", "GBP")]
    assert (log.currency, log.bid_cpm, len(log.reading.notes)) == ("USD", None, len(doubted))
    assert all(code in note for code, note in zip(doubted, log.reading.notes, strict=True))
    assert_array_equal(log.price_cpm, [*PRICES] * 2)


def test_a_business_unit_is_no_unit_of_prices(read):
    assert_array_equal(read("Business unit: Nano\n" + CLEAN).price_cpm, PRICES)


def test_wins_that_join_no_bid_get_a_note_with_the_cure(read, tmp_path):
    log = read(table("time,event,auction_id,bid,price", "{t},bid,a{s},1,\n{t},win,b{s},20,{p}"))
    assert "--columns bid_id=" in log.reading.notes[0]
    assert read_log(tmp_path, ["bid_id="]).won.tolist() == [False, True] * ROWS


def test_a_running_count_of_wins_is_no_count_of_impressions(read):
    log = read("price,wins\n" + "".join(f"{price},{at // 2}\n" for at, price in enumerate(PRICES)))
    assert (len(log), log.weight) == (ROWS, None)


def test_a_currency_in_a_files_name_is_asked_about_and_never_pooled(tmp_path):
    (tmp_path / "wins_EUR.csv").write_text(table("time,price", rows=slice(30)))
    with pytest.raises(EvenbidError, match=r"suggests EUR.*--currency"):
        read_log(tmp_path)
    assert read_log(tmp_path, options=ReadOptions(currency="GBP")).currency == "GBP"
    (tmp_path / "wins-gbp.csv").write_text(table("time,price", rows=slice(30, None)))
    with pytest.raises(EvenbidError, match="never pooled"):
        read_log(tmp_path, options=ReadOptions(currency="GBP"))


def test_headings_in_a_windows_code_page_are_known(tmp_path):
    (tmp_path / "a.csv").write_text(table("Preis;Enchère;Währung", "{p};9;CHF"), "cp1252")
    log = read_log(tmp_path)
    assert (log.currency, set(log.bid_cpm)) == ("CHF", {9})
    assert log.reading.columns["bid"] == "Enchère"
