"""Logs as platforms and people export them. Each must give the same auctions, or say why it cannot."""

import gzip
import io
import json
import tracemalloc
import zipfile
from datetime import UTC, datetime

import numpy as np
import pyarrow
import pyarrow.csv
import pyarrow.parquet
import pytest
from numpy.testing import assert_array_equal

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading import ReadOptions, read_histogram, read_log, text_rows

ROWS = 60
PRICES = np.random.default_rng(0).lognormal(0.7, 0.5, ROWS).round(2)
TIMES_S = 1_805_000_000 + 3600 * np.arange(ROWS)
STAMPS = [f"{datetime.fromtimestamp(at, UTC):%Y-%m-%d %H:%M:%S}" for at in TIMES_S.tolist()]


def table(header, row="{t},{p}", rows=slice(None)):
    """In `row`, the time is `t` or `s`, and the price `p`; `imp`, `k` and `m` are p/10³, p·10³ and p·10⁶."""
    lines = [
        row.format(t=t, s=s, p=p, imp=f"{p / 1000:.5f}", k=round(p * 1e3), m=round(p * 1e6)) + "\n"
        for t, s, p in zip(STAMPS[rows], TIMES_S[rows].tolist(), PRICES[rows].tolist(), strict=True)
    ]
    return header + "\n" * bool(header) + "".join(lines)


CLEAN = table("time,price")


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(zipfile.ZipInfo(name), text)
    return content.getvalue()


def workbook(number_format="0.00", **sheets):
    """The least that makes an xlsx file. A datetime is a count of days in a date's style, as Excel has it."""

    def cell(at, value):
        if isinstance(value, datetime):
            return f'<c s="1"><v>{value.timestamp() / 86400 + 25569!r}</v></c>'
        return (
            f'<c t="inlineStr"><is><t>{value}</t></is></c>'
            if isinstance(value, str)
            else f'<c r="{at}" s="2"><v>{value}</v></c>'
        )

    listed = "".join(f'<sheet name="{name}" r:id="{name}"/>' for name in sheets)
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    links = "".join(
        f'<Relationship Id="{name}" Type="{kind}/worksheet" Target="worksheets/{name}.xml"/>'
        for name in sheets
    )
    parts = {
        "_rels/.rels": f'<Relationships><Relationship Id="w" Type="{kind}/officeDocument" '
        'Target="xl/workbook.xml"/></Relationships>',
        "xl/workbook.xml": f'<workbook xmlns:r="{kind}"><sheets>{listed}</sheets></workbook>',
        "xl/_rels/workbook.xml.rels": f"<Relationships>{links}</Relationships>",
        "xl/styles.xml": "<styleSheet>"
        f'<numFmts><numFmt numFmtId="164" formatCode="{number_format}"/></numFmts>'
        '<cellXfs><xf numFmtId="0"/><xf numFmtId="22"/><xf numFmtId="164"/></cellXfs>'
        # A conditional format, which numbers its own formats.
        '<dxfs><dxf><numFmt numFmtId="164" formatCode="0.0"/></dxf></dxfs></styleSheet>',
    }
    for name, rows in sheets.items():
        cells = (map(cell, [f"{letter}{line}" for letter in "ABCD"], row) for line, row in enumerate(rows, 1))
        data = "".join(f"<row>{''.join(row)}</row>" for row in cells)
        parts[f"xl/worksheets/{name}.xml"] = f"<worksheet><sheetData>{data}</sheetData></worksheet>"
    return zipped(parts)


def as_parquet(columns):
    pyarrow.parquet.write_table(columns, content := io.BytesIO())
    return content.getvalue()


def parquet(text):
    return as_parquet(pyarrow.csv.read_csv(io.BytesIO(text.encode())))


SHEET = [
    ["Time", "Price"],
    *([datetime.fromtimestamp(s, UTC), p] for s, p in zip(TIMES_S.tolist(), PRICES.tolist(), strict=True)),
]
RECORDS = [{"time": t, "win": {"price": p}} for t, p in zip(STAMPS, PRICES.tolist(), strict=True)]
TOTAL = f"{PRICES.sum():.2f}"
FOOTER = "\nReport Time:,2027/04/01 09:00 UTC\nGroup By:,Date\nMetrics are not accredited\nPartner ID:,123\n"
EXPORTS = {
    "micros of CPM": table("time,Price (micros)", "{t},{m}"),
    "micros an impression": table("time,price_micros", "{t},{k}"),
    "cents": table("time,Price (cents)", "{t},{p}e2"),
    "per impression": table("time,Price per impression", "{t},{imp}"),
    "a row of units": table("time,price\nUTC,CPM micros", "{t},{m}"),
    "DV360": table(
        "Event Time,Event Type,DBM Bid Price (USD),DBM Media Cost (Partner Currency),DBM Media Cost (USD)",
        "{s}000000,VIEW,20000000000,1,{m}",
    ),
    "The Trade Desk": table(
        "ProcessedTime\tLogEntryTime\tMediaCostInBucks\tAdvertiserCurrency\tAuctionType",
        "2027-06-01 00:00:00\t{t}.0000000\t{imp}\tEUR\tFixedPrice",
    ),
    "Xandr": table(
        "auction_id_64\tdate_time\tevent_type\tmedia_cost_dollars_cpm\tbuyer_bid\treserve_price",
        "7\t{t}\timp\t{p}\t20\tNULL\n7\t{t}\tclick\t0\t0\t0\n7\t{t}\tpv_conv\t0\t0\t0",
    ),
    "Xandr's video": table(
        "date_time,event_type,media_cost_dollars_cpm,buyer_bid",
        "{t},imp,{p},20"
        + "".join(f"\n{{t}},{event},0,0" for event in ("served", "started", "25_pct", "skipped", "error")),
    ),
    "Beeswax": table(
        "bid_time,bid_time_utc,bid_price_micros_usd,win_cost_micros,win_cost_micros_usd",
        "2027-01-01 00:00:00,{t},20000,1,{k}",
    ),
    "a warehouse's lower case": table("logentrytime,mediacostinbucks", "{t},{imp}"),
    "a report of costs": table("Date Time,Impressions,Spend,Clicks", "{t},1000,{p},120"),
    "bids and notices": table(
        "time,auction_id,event_type,bid,price", "{t},{s},bid,20,\n{t},{s},impression,,{p}"
    ),
    "totals first": table(f"time,price\nTotal,{TOTAL}"),
    "totals first, unlabelled": table(f"time,price\n,{TOTAL}"),
    "totals first, among labels": table(f"source,time,price\nTotal,{STAMPS[0]},{TOTAL}", "x,{t},{p}"),
    "totals last, unlabelled": f"{CLEAN},{TOTAL}\n",
    "subtotals": table("exchange,time,price", "x,{t},{p}\nx Total,,{p}") + f"Grand Total:,,{TOTAL}\n",
    "a footer": f"{CLEAN},{TOTAL}\n{FOOTER}",
    "a footer below labels": table("source,time,price", "x,{t},{p}") + FOOTER,
    "a copyright": f"{CLEAN}© 2027 Example Inc.\n",
    "a row of types": table("time,price\ntimestamp,float"),
    "clicks by a flag": table("time,price,is_imp", "{t},{p},1\n{t},0,0"),
    "a date and a time in German": table("Datum,Uhrzeit,Preis").replace(" ", ","),
    "a count of rows": f"{CLEAN}({ROWS} rows)\n",
    "euros in a code page": table("time;Price (€)", "{t};{p} €").replace(".", ",").encode("cp1252"),
    "JSON Lines": "".join(json.dumps(record) + "\n" for record in RECORDS),
    "JSON with NaN": "".join(json.dumps(record | {"floor": np.nan}) + "\n" for record in RECORDS),
    "a JSON list": json.dumps({"count": ROWS, "rows": RECORDS}, indent=1),
    "nested JSON": "".join(
        json.dumps(
            {"time": t, "bid": {"price": 20}, "auction": {"clearing_price": {"amount_micros": p * 1e6}}}
        )
        + "\n"
        for t, p in zip(STAMPS, PRICES.round(2).tolist(), strict=True)
    ),
    "a price and its unit in euros": table("time,price.value,price.unit,price.cur", "{t},{p}e2,cents,EUR"),
    "Parquet structs": as_parquet(pyarrow.Table.from_pylist(RECORDS)),
    "a table's name on each column": table("log.time,log.price"),
    "DV360's eCPM": table("Date Time,Revenue eCPM (USD),Media Cost eCPM (USD)", "{t},99,{p}"),
    "psql": table(" time | price \n------+-------", " {t} | {p}") + f"({ROWS} rows)\n",
    "mysql": table("+---+---+\n| time | price |\n+---+---+", "| {t} | {p} |") + "+---+---+\n",
    "Markdown": table("| time | price |\n|---|--:|", "| {t} | {p} |"),
    "Hive": table("time\x01price\x01floor", "{t}\x01{p}\x01\\N"),
    "Snowflake": table("TIME,PRICE,FLOOR", "{t},{p},\\\\N"),
    "clicks in a file of their own": {"impressions.csv": CLEAN, "clicks.csv": table("time,price", "{t},9")},
    "zstd": pyarrow.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(
        {"a/log.csv.gz": gzip.compress(CLEAN.encode(), mtime=0), "__MACOSX/._log.csv": "x", "README": "1"}
    ),
    "xlsx": workbook(About=[["Made in", 2027]], Data=[["Auctions"], [], *SHEET, ["Total", 1e3]]),
    "two sheets": workbook(A=SHEET[:31], B=[SHEET[0], *SHEET[31:]]),
}


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, **options):
        for name, part in content.items() if isinstance(content, dict) else [("", content)]:
            (path := tmp_path / "log" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(part if isinstance(part, bytes) else part.encode())
        return read_log(tmp_path / "log", columns and columns.split(","), ReadOptions(**options))

    return read


def told(log):
    return "\n".join(log.reading.lines(len(log)))


@pytest.mark.parametrize("way", EXPORTS)
def test_an_export_gives_the_clean_logs_auctions(read, way):
    log = read(EXPORTS[way])
    assert log.price_cpm == pytest.approx(PRICES, rel=1e-12)
    assert log.time_s == pytest.approx(TIMES_S, abs=0.01)
    assert log.bid_cpm is None or set(log.bid_cpm) == {20}
    assert log.currency == ("EUR" if "euro" in way else "USD")


@pytest.mark.parametrize(
    ("way", "words"),
    [
        ("Xandr", "left out 60 rows whose 'event_type' is 'click'"),
        ("Xandr", "ignored   'auction_id_64'"),
        ("DV360", "price from 'DBM Media Cost (USD)' as nanos an impression"),
        ("micros an impression", "read as micros an impression, since as CPM in micros"),
        ("a footer", "left out 4 lines from line 64, as a footer"),
        ("totals first", "left out line 2, as totals"),
        ("a report of costs", "each row stands for the count in 'Impressions'"),
        ("xlsx", "sheet 'About'"),
        ("zip", "left out 'README' (not data)"),
    ],
)
def test_what_was_read_and_left_out_is_told(read, way, words):
    assert words in told(read(EXPORTS[way]))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table("time,price", "{t},{m}"), {}, "not believable in USD as CPM; give --price-unit cpm_micros"),
        (table("time,price", "{t},{k}"), {}, "--price-unit impression_micros"),
        (table("time,price", "{t},{imp}"), {}, "--price-unit impression"),
        (table("time,Price (CPM)", "{t},{m}"), {}, "--price-unit"),
        (table("time,price", "{t},{m}"), {"currency": "JPY"}, "not believable in JPY"),
        (table("time,price_micros", "{t},75000"), {}, "may be CPM in micros or micros an impression"),
        (table("time,price,bid", "{t},{p},9000000"), {}, "--price-unit bid="),
        (table("time,Price (EUR)"), {"currency": "USD"}, "is in EUR, but --currency"),
        (table("time,price", "{t},£{p}"), {"currency": "EUR"}, "is in GBP, but --currency"),
        (table("time,price_eur,bid_usd", "{t},{p},9"), {}, "is in USD, but .* is in EUR"),
        (
            table("time,price,currency", "{t},{p},USD\n{t},{k},jpy"),
            {},
            "line 3 is in JPY, but .* line 2 is in USD",
        ),
        ({"a": table("time,Price (EUR)"), "b": table("time,Price (GBP)")}, {}, "is in GBP, but .* is in EUR"),
        (
            {"a": CLEAN + CLEAN, "b": table("time,price", "{t},{m}")},
            {},
            "b: its median price.*not on the scale",
        ),
        (
            {"a.csv": CLEAN, "b.csv.gz": gzip.compress(CLEAN.encode(), mtime=0)[:-9]},
            {},
            "b.csv.gz.*cut short",
        ),
        (zipped({"a": CLEAN})[:-30], {}, "cut short"),
        (f"{CLEAN}\n{STAMPS[0]},abc\n", {}, "line 63.*is not a number"),
        (f"{CLEAN}{STAMPS[0][:12]}", {}, "line 62.*has 1 cell"),
        (f"{CLEAN},2.5\n", {}, "line 62, column 'time'"),
        ('{"price": 1}\n{"price": \n', {}, "line 2.*no JSON object"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 70 else "",
)
def test_money_in_doubt_and_damage_are_refused(read, text, options, message):
    with pytest.raises(EvenbidError, match=message):
        read(text, **options)


@pytest.mark.parametrize(
    ("unit", "cell"),
    [("cpm_micros", "m"), ("impression", "imp"), ("impression_micros", "k"), ("impression_nanos", "m")],
)
def test_a_stated_unit_converts_every_column_but_those_that_it_cannot_fit(read, unit, cell):
    log = read(table("price,bid,floor", f"{{{cell}}},{{{cell}}},0.25"), price_unit=unit)
    assert_array_equal([log.price_cpm, log.bid_cpm, log.floor_cpm], [PRICES, PRICES, [0.25] * ROWS])


def test_a_stated_unit_is_obeyed_with_a_warning_and_can_be_one_columns(read):
    log = read(table("price,floor", "{m},{k}"), price_unit="cpm,floor=cpm_micros")
    assert (log.price_cpm[0], log.floor_cpm[0]) == pytest.approx((PRICES[0] * 1e6, PRICES[0] / 1000))
    assert "is unusual" in told(log)


@pytest.mark.parametrize(
    ("header", "row", "options", "currency"),
    [
        ("price", "{p}e2", {"currency": "jpy"}, "JPY"),
        ("price", "¥{k}", {}, "JPY"),
        ("price", "Rp {k}0", {}, "IDR"),
        ("Clearing Price (IDR)", "{k}0", {}, "IDR"),
        ("price,cur", "{p},gbp", {}, "GBP"),
        ("price", "${p}", {"currency": "CAD"}, "CAD"),
        ("price_usd,price_eur", "1,{p}", {"currency": "EUR"}, "EUR"),
        ("price,currency", "{p},EUR\n{k},JPY", {"currency": "EUR"}, "EUR"),
    ],
)
def test_the_currency_comes_from_the_flag_the_header_the_cells_or_a_column(
    read, header, row, options, currency
):
    log = read(table(header, row), **options)
    assert (log.currency, len(log), len(set(log.price_cpm))) == (currency, ROWS, len(set(PRICES)))
    assert "unusual" not in told(log)


def test_a_reports_rows_weigh_their_impressions(read):
    log = read('Date,Impressions,eCPM\n2027-03-01,"1,200",2\n2027-03-02,0,\n2027-03-03,30,4\n')
    assert (log.weight.tolist(), log.price_cpm.tolist(), log.counts_impressions) == ([1200, 30], [2, 4], True)


def test_the_usual_words_for_outcomes_and_auction_types(read):
    log = read("bid,status,at\n2,Winner,FIRST_PRICE\n2,outbid,Second Price Plus\n2,timeout,3\n2,LOSS,\n")
    assert_array_equal(
        [log.won, log.first_price, log.bid_cpm], [[1, 0, 0, 0], [1, 0, 0, 0], [2, 2, np.nan, 2]]
    )


def test_an_advertiser_named_total_is_no_row_of_totals(read):
    assert len(read(table("campaign,time,price", "Total,{t},{p}"))) == ROWS
    later = table("", "Total Energies,{t},{p},")
    assert len(read(table("campaign,time,price,site", "7,{t},{p},a.example") * 2 + later)) == 3 * ROWS


@pytest.mark.parametrize(
    "text",
    [
        "source,price\nTotal,2\nweb,3\n",
        "source,price\nweb,2\nre:,3\n",
        "price,impressions\n2,1\n3,0\n",
        "price,bid\n0.5,300\n0.6,300\n",
    ],
)
def test_rows_that_only_look_odd_are_auctions(read, text):
    assert len(read(text)) == 2


def test_a_folder_is_read_once_and_each_stray_file_is_named(read):
    first, second = table("time,price", rows=slice(30)), table("time,price", rows=slice(30, None))
    log = read(
        {
            "exchange=a/dt=2027-03-14/part-0.csv": first,
            "exchange=a/dt=2027-03-14/part-0.parquet": parquet(first),
            "exchange=a/dt=2027-03-14/part-0 (1).csv.gz": gzip.compress(first.encode()),
            "exchange=a/dt=2027-03-14/part-0.xlsx": workbook(A=SHEET[:31]),
            "exchange=b%20c/dt=2027-03-15/part-0.csv": second,
            "exchange=b%20c/_SUCCESS": "",
            "exchange=b%20c/empty.csv": "time,price\n",
            "summary.csv": "date,impressions,spend\n2027-03-14,60,0.13\n",
            "notes.txt": "Exported in March\n2027\n",
            "schema.json": '{"fields": [{"name": "price"}]}',
        }
    )
    assert_array_equal([log.price_cpm, log.source], [PRICES, [0] * 30 + [1] * 30])
    assert (log.source_ids, log.reading.files, len(log.reading.ignored_files)) == (("a", "b c"), 2, 8)
    assert all(name.split("/log/")[1] in told(log) for name in log.reading.ignored_files)


def test_files_that_only_share_a_name_or_their_prices_are_both_read(read):
    later = CLEAN.replace("2027-", "2028-")
    assert len(read({"a.csv": CLEAN, "a.csv.gz": gzip.compress(later.encode())})) == 2 * ROWS


def test_of_a_file_and_its_first_part_the_whole_is_read(read):
    assert len(read({"a.csv": table("time,price", rows=slice(55)), "b.csv": CLEAN})) == ROWS


def reversed_table(rows=slice(None)):
    return "price,time\n" + "".join(reversed(table("", "{p},{s}", rows).splitlines(keepends=True)))


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ([CLEAN, reversed_table()], "left out '1' (a copy of"),
        ([table("price", "{p}"), table("price", "{p}", slice(None, None, -1))], "left out '1' (a copy of"),
        ([reversed_table(slice(20, 45)), CLEAN], "left out '0' (a copy of"),
        ([table("time,price", rows=slice(None, None, 2)), CLEAN], "left out '0' (a copy of"),
        ([reversed_table(slice(30)), reversed_table(slice(30, None)), CLEAN], "left out '0', '1' (a copy of"),
        ([table("time,price", rows=slice(45)), reversed_table(slice(20, None))], "25 rows that are also in"),
    ],
    ids=["reordered", "no times", "a part", "a sample", "merged", "overlapping"],
)
def test_rows_that_two_files_hold_are_read_once(read, files, words):
    log = read({str(at): text for at, text in enumerate(files)})
    assert_array_equal(np.sort(log.price_cpm), np.sort(PRICES))
    assert len(log) == ROWS and words in told(log)


def test_a_reordered_copy_of_bids_and_notices_is_read_once(read):
    header, *rows = EXPORTS["bids and notices"].splitlines(keepends=True)
    log = read({"a": header + "".join(rows), "b": header + "".join(reversed(rows))})
    assert_array_equal(log.price_cpm, PRICES)


@pytest.mark.parametrize(("seconds", "prices"), [(5, 3), (60, 20), (600, 300), (4000, 1)])
def test_the_parts_of_a_busy_hour_are_no_copies(read, seconds, prices):
    random, sizes = np.random.default_rng(0), [2000, 2000, 1000, 300, 25]
    rows = [random.integers([1_805_000_000, 1], [1_805_000_000 + seconds, prices + 1], (n, 2)) for n in sizes]
    files = ["time,price\n" + "".join(f"{s},{1 + cents / 100}\n" for s, cents in part) for part in rows]
    assert len(read({str(at): text for at, text in enumerate(files)})) == sum(sizes)


def test_a_partition_gives_the_date_that_its_files_lack(read):
    log = read({"dt=2027-03-14/hour=13/a.csv": "price\n1\n", "dt=2027-03-15/hour=00/a.csv": "price\n1\n"})
    assert log.time_s.tolist() == [1_805_029_200, 1_805_068_800]


def test_a_histogram_opens_from_a_workbook(tmp_path):
    (tmp_path / "h.xlsx").write_bytes(workbook(A=[["Price", "Count"], [1.234, 1200], [2, 30]]))
    assert read_histogram(tmp_path / "h.xlsx") == ([1.234, 2], [1200, 30])


ODD_LINES = [
    "",
    ",,,",
    "# a comment",
    "time,source,price,note",
    '2027-03-14T13:30:00+01:00,"a ""b""",1,"x\ny"',
    "2027-03-14 13:30, a, $1.5,x",
    "14/03/2027,a,1e0,caf\udce9",
    "Total,,99,",
    '2027-03-14,a,"1"2,x',
    "2027-03-14,a,0x10,x",
    "2027-03-14,a,1",
    "2027-03-14,a,,x",
    "2027-02-30,a,1,x",
    ",a,1,x",
    "2027-03-14,caf\udce9,1,x",
]


@pytest.mark.parametrize("odd", ODD_LINES, ids=ascii)
def test_a_large_file_reads_as_it_would_row_by_row(read, monkeypatch, odd):
    body = table("", '{t},"a",{p},x') * 20
    content = f"time,source,price,note\n{body}{odd}\n{body}".encode(errors="surrogateescape")

    def outcome():
        try:
            log = read(content)
        except EvenbidError as error:
            return str(error)
        return log.time_s.tolist(), log.price_cpm.tolist(), log.source.tolist(), log.source_ids, told(log)

    at_once = outcome()
    monkeypatch.setattr(text_rows.TextRows, "_split_at_once", lambda *_: None)
    assert at_once == outcome()


def test_an_endless_line_is_refused_before_it_is_held(tmp_path):
    with gzip.open(tmp_path / "log.gz", "wb", 1) as file:
        file.write(b"time,price\n" + b"1" * 50_000_000)
    tracemalloc.start()
    with pytest.raises(EvenbidError, match="a line is over"):
        read_log(tmp_path / "log.gz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000_000
