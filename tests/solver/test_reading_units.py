"""Units and currencies that a log states away from its headings, and money that it leaves in doubt."""

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading import ReadOptions, logs, read_log
from tests.solver.test_reading_exports import PRICES, ROWS, table, told, workbook

CENTS = table("time,price", "{t},{p}e2")


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, **options):
        (path := tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, columns and columns.split(","), ReadOptions(**options))

    return read


@pytest.mark.parametrize(
    "text",
    [
        table("price,price_unit", "{p}e2,cents"),
        table("price,unit", "{m},micros"),
        table("price,Unit", "{k},impression_micros"),
        table("price,price_basis", "{imp},Per Impression"),
        table("Media Cost,Cost Unit", '{p},"USD per 1,000 impressions"'),
        table("price,unit,ad_unit", "{p},top_banner,micro"),
        table("media_cost,cost_type", "{imp},CPM"),
        table("impressions,spend,unit", "1000,{p},impressions"),
        "Total spend (cents),1200\n\n" + table("time,site,price", "{t},a,{p}"),
        table("paid", "{imp}"),
        table("paid", "{p}"),
        "Unit: cents\n\n" + CENTS,
        "All prices in cents (CPM)\n" + CENTS,
        "Prices are per impression.\n" + table("time,price", "{t},{imp}"),
        "Ad unit: micro\nValues in per mille of sales\n" + table("time,price"),
        "Prices are CPM\n" + table("time,impressions,spend", "{t},100,{p}e-1"),
        table("time,price_cents", "{t},{p}e2") + "\nAll prices are in cents.\n",
    ],
    ids=range(17),
)
def test_the_unit_is_taken_from_where_the_log_states_it(read, text):
    assert_allclose(read(text).price_cpm, PRICES)


@pytest.mark.parametrize("waiting_rows", [1, 10**6])
def test_each_row_is_read_in_its_own_unit(read, monkeypatch, waiting_rows):
    monkeypatch.setattr(logs, "_ROWS_TO_SETTLE_UNITS", waiting_rows)
    rows = ["{p},20,0.5,CPM", "{imp},0.02,0.5,impression", "{m},20000000,500000,CPM micros"]
    log = read("price,bid,floor,unit\n" + "".join(table("", row) * 40 for row in rows))
    assert_allclose(log.price_cpm, [*PRICES] * 120)
    assert (set(log.bid_cpm), set(log.floor_cpm)) == ({20}, {0.5})
    assert "price as CPM or currency units an impression or CPM in micros" in told(log)


def test_a_floor_may_have_a_unit_column_of_its_own(read):
    assert set(read(table("price,floor,floor_unit", "{p},2,cents")).floor_cpm) == {0.02}


def test_one_ad_unit_with_the_name_of_a_price_unit_changes_nothing(read):
    assert read("price,unit\n2,top\n3,side\n4,micro\n").price_cpm.tolist() == [2, 3, 4]


def test_a_winning_bid_is_in_the_unit_that_covers_its_price(read):
    assert set(read(table("price_cents,bid,won", "{p}e2,20,1")).bid_cpm) == {20}
    assert set(read(table("price_cents,bid,won", "{p}e2,20,0")).bid_cpm) == {0.2}


@pytest.mark.parametrize("heading", ["price", "paid"])
@pytest.mark.parametrize(("price", "if_each"), [(0.03, "30.00"), (0.07, "70.00")])
def test_a_cheap_price_is_cpm_with_a_warning_that_it_may_be_for_one_impression(read, heading, price, if_each):
    log = read(text := f"{heading}\n{price}\n")
    assert log.price_cpm.tolist() == [price]
    assert f"it is {if_each} CPM" in told(log) and "--price-unit impression" in told(log)
    assert read(text, price_unit="impression").price_cpm.tolist() == [float(if_each)]


def test_a_media_cost_of_video_is_for_one_impression(read):
    assert_allclose(read(table("Media Cost", "{p}e-2")).price_cpm, 10 * PRICES)


@pytest.mark.parametrize(
    ("text", "message", "cure", "factor"),
    [
        (table("impressions,paid", "100,{p}"), "may be a CPM, or the cost of all", "impression", 10),
        (table("price,price_unit", "{k},millis"), "line 2.*is no unit", "impression_micros", 1),
        (table("price,pricing_model", "{p},CPM") + "0.4,CPC\n", "line 62.*is no unit", "cpm", 1),
        (table("price_cpm,unit", "{p},impression"), "contradicts the heading", "cpm", 1),
        (CENTS + "\nAll prices are in euro cents.\n", "footer.*--price-unit cpm_cents", "cpm_cents", 1),
        (table("price", "{p}") + table("", "{m}", slice(9)), "9 of 69 prices.*far above", "cpm", 1),
        (table("price", "{p}") + table("", "{imp}", slice(20)), "of 80 prices.*far below", "cpm", 1),
    ],
    ids=range(7),
)
def test_money_in_doubt_is_refused_until_its_unit_is_given(read, text, message, cure, factor):
    with pytest.raises(EvenbidError, match=message):
        read(text)
    assert_allclose(read(text, price_unit=cure).price_cpm[:ROWS], factor * PRICES)


def test_auctions_that_clear_at_a_cent_are_in_no_other_unit(read):
    assert len(read(table("price", "{p}e1") + "0.01\n" * 30)) == ROWS + 30


def test_the_services_own_log_is_cpm_however_cheap(read):
    rows = "auction,{s},{t},c,s,1,\nwin,{s},{t},c,s,,0.03"
    assert set(read(table("event,bid_id,time,campaign,source,bid,price", rows)).price_cpm) == {0.03}


@pytest.mark.parametrize(
    ("header", "row", "options", "floors"),
    [
        ("price,cur,bidfloor,bidfloorcur", "{p},USD,0.5,USD\n{p},USD,70,JPY", {}, [0.5, 0]),
        ("price,bidfloor,bidfloorcur", "{p},0.5,EUR\n{p},0.7,", {"currency": "EUR"}, [0.5, 0]),
        ("price_eur,floor,floor_currency", "{p},0.5,\n{p},0.7,GBP", {}, [0.5, 0]),
        ("price_usd,floor,currency_code", "{p},0.5,USD\n{p},70,JPY", {}, [0.5, 0]),
    ],
)
def test_a_floor_in_another_currency_is_left_out_and_its_price_kept(read, header, row, options, floors):
    log = read(table(header, row), **options)
    assert_array_equal([log.floor_cpm, log.price_cpm], [floors * ROWS, PRICES.repeat(2)])
    assert "left out 60 floors in" in told(log)


def test_a_floors_currency_is_read_though_its_first_cells_are_empty(read):
    log = read("price,cur,floor,floor_cur\n" + "2,EUR,1,\n" * 200 + "2,EUR,70,JPY\n")
    assert log.floor_cpm.tolist() == [1] * 200 + [0]


def test_a_floors_currency_does_not_stand_for_the_prices(read):
    text = table("price,bidfloor,bidfloorcur", "{p},0.5,EUR")
    with pytest.raises(EvenbidError, match=r"line 2.*--currency"):
        read(text)
    assert set(read(text, currency="EUR").floor_cpm) == {0.5}


@pytest.mark.parametrize("cell", ["978", "unknown", "Jamaican Dollar"])
def test_a_currency_that_is_not_understood_is_not_taken_for_dollars(read, cell):
    with pytest.raises(EvenbidError, match="is no currency"):
        read(text := table("price,currency", f"{{p}},{cell}"))
    assert read(text, "currency=", currency="EUR").currency == "EUR"


@pytest.mark.parametrize(
    ("code", "currency"),
    [
        ("#,##0.00\\ [$€-407]", "EUR"),
        ("_-&quot;£&quot;* #,##0.00_-", "GBP"),
        ("[$CHF-807] 0.00", "CHF"),
        ("[$R$-416]#,##0.00", "BRL"),
        ("[$-407]0.00", "USD"),
        ("#,##0.00\\ _€", "USD"),
    ],
)
def test_a_sheets_number_format_gives_its_currency(read, code, currency):
    log = read(workbook(code, Data=[["Price"], *([price] for price in PRICES.tolist())]))
    assert (log.currency, log.price_cpm.tolist()) == (currency, PRICES.tolist())


@pytest.mark.parametrize("heading", ["Price (CPC)", "Price (thousands)", "price_micro_cents", "Cost (000s)"])
def test_a_named_column_in_a_unit_that_is_not_read_is_refused(read, heading):
    with pytest.raises(EvenbidError, match="a unit that is not read"):
        read(table(f"time,{heading}"), f"price={heading}")
