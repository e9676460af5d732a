from datetime import UTC, datetime

import numpy as np
import pyarrow.parquet
import pytest
from numpy.testing import assert_array_equal

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading import ReadOptions, read_log

BATCH_ROWS = 20_000

NAN = np.nan
MOMENT = datetime(2027, 3, 14, 13, 30, tzinfo=UTC)
MOMENT_S = MOMENT.timestamp()
EVENTS = "time,campaign,source,auction,floor,conversion_rate,bid_id,event,bid,price,sample\n"


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(path, columns and columns.split(","), ReadOptions(**options))

    return read


def timed(*times):
    return "time;price\n" + "".join(f"{time};1\n" for time in times)


def test_every_column_is_found_by_any_of_its_names(read):
    log = read(
        "Timestamp,Campaign ID,Exchange,Auction Type,Bid Floor,pCTR (%),Bid,Result,Win Price,Clicked,UA\n"
        "2027-03-14T13:30:00Z,spring,Web,2,0.1,2,1.5,WON,1.25,TRUE,x\n"
        "2027-03-14T13:30:01Z,spring,web,First Price,,,2,lost,,,y\n"
    )
    assert (log.time_s.tolist(), log.clock) == ([MOMENT_S, MOMENT_S + 1], "dates")
    assert (log.campaign_ids, log.source_ids, log.source.tolist()) == (("spring",), ("Web", "web"), [0, 1])
    assert_array_equal([log.floor_cpm, log.conversion_rate], [[0.1, 0], [0.02, NAN]])
    assert_array_equal([log.bid_cpm, log.price_cpm], [[1.5, 2], [1.25, NAN]])
    assert_array_equal([log.won, log.click, ~log.first_price], [[True, False]] * 3)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("0 70 0.002\n", "click,price,pctr"),
        ("a b c\n0 70 0.002\n", "-,price,pctr"),
        ("pctr,id,price,click\n0.002,9,70,0\n", "click,price,pctr"),
        ("Cost,pctr,price\n70,0.002,5\n", "price=cost"),
        ("price,pctr,time\n70,0.002,soon\n", "time="),
        ("auction,price,pctr\n8f3a,70,0.002\n", None),
    ],
)
def test_columns_by_position_by_name_or_renamed(read, text, columns):
    log = read(text, columns)
    assert (log.price_cpm.tolist(), log.conversion_rate.tolist()) == ([70], [0.002])


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("0 70 0.002\n", None, "no header.*--columns click,price,pctr"),
        ("0 70 0.002\n", "click,price", "--columns names 2.*3 columns"),
        ("0 70 0.002\n", "click,pirce,pctr", "did you mean 'price'"),
        ("Cost,bid\n1,2\n", None, "needs a price column.*price=Cost"),
        ("price,pctr\n1,2\n", None, "line 2, column 'pctr': '2' is above 1"),
        ("price,click\n,0\n", None, "line 2, column 'price': an empty cell is no price"),
        ("bid,won\n1,maybe\n", None, "line 2, column 'won': 'maybe' is not understood"),
        ("bid,won\n1,1\n2,\n", None, "line 3, column 'won': an empty cell is no outcome"),
        ("price,bid\n", None, "no auctions"),
    ],
)
def test_a_log_that_cannot_be_understood_says_why(read, text, columns, message):
    with pytest.raises(EvenbidError, match=message):
        read(text, columns)


def test_a_filler_in_place_of_an_unseen_price_is_not_a_price(read):
    log = read("bid,won,price,at\n2,0,0,2\n2,0,-1,2\n2,0,2,2\n2,1,2,1\n2,0,3,2\n2,1,2,2\n2,1,0,2\n2,1,1,1\n")
    assert_array_equal(log.price_cpm, [NAN, NAN, NAN, NAN, 3, 2, 0, 1])


def test_without_outcomes_a_price_within_the_bid_is_a_win(read):
    assert read("bid,price\n2,1\n2,2\n2,3\n2,\n,1\n").won.tolist() == [True, True, False, False, False]


@pytest.mark.parametrize(
    "written",
    [
        *("2027-03-14T13:30:00Z", "2027-03-14 13:30", "2027-03-14t19:00:00+0530", "2027-03-14 13:30:00 UTC"),
        *("14/03/2027 13:30", "3/14/27 1:30 PM", "14.03.2027 13:30:00", "2027/3/14 13:30:00,000"),
        *(
            "14-Mar-27 13:30",
            "March 14th, 2027 at 1:30pm",
            "Sun, 14 Mar 2027 08:30:00 -0500",
            "2027年3月14日 13:30",
        ),
        *(
            "1805031000",
            "1805031000,0",
            "1805031000000",
            "1805031000000000",
            "1805031000000000000",
            "1.805031E9",
        ),
        *("202703141330", "20270314133000000", "20,270,314,133,000,000", "46460.5625", "46460,5625"),
    ],
)
def test_one_moment_written_any_way(read, written):
    assert read(timed(written)).time_s.tolist() == [MOMENT_S]


@pytest.mark.parametrize(
    "row", ["2027-03-14,13:30", "14.3.2027,1:30 pm", "46460,0.5625", "20270314,13:30:00Z"]
)
def test_a_date_and_a_time_of_day_make_one_time(read, row):
    assert read(f"date,time,price\n{row},1\n").time_s.tolist() == [MOMENT_S]


def test_a_late_row_settles_the_order_of_day_and_month(read):
    log = read(timed(*["03/01/2027 13:30"] * (2 * BATCH_ROWS), "03/14/2027 13:30"))
    assert set(log.time_s) == {MOMENT_S - 13 * 86400, MOMENT_S}


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (
            ["01/01/2027", "01/02/2027"],
            "line 3.*'01/02/2027' may have the day or the month first.*--date-order",
        ),
        (["14/03/2027", "03/14/2027"], "line 3.*no date in the file's order"),
        (["2027-02-30"], "line 2.*not a date"),
        (["2027-03-14 13:30 CST"], "line 2.*write an offset"),
        (["1805031000", "1805031000000"], "line 3.*not a time from"),
        (["2.01310E+16"], "line 2.*not a time from"),
        (["45000", "45600"], "line 2.*seconds or spreadsheet days.*--time-unit"),
    ],
)
def test_a_doubtful_time_is_refused(read, times, message):
    with pytest.raises(EvenbidError, match=message):
        read(timed(*times))


def test_options_settle_doubtful_times(read):
    assert (
        read(timed("01/02/1980"), date_order="dmy").time_s
        - read(timed("01/02/1980"), date_order="mdy").time_s
        == 30 * 86400
    )
    log = read(timed("45000", "45600"), time_unit="s")
    assert (log.time_s.tolist(), log.clock) == ([45000, 45600], "elapsed")


def test_local_times_follow_their_zone_through_a_change_of_clocks(read):
    text = timed("2027-03-14 01:30", "2027-03-14 09:30", "2027-03-14T13:30:00Z")
    assert read(text, time_zone="america/new_york").time_s.tolist() == [
        MOMENT_S - 7 * 3600,
        MOMENT_S,
        MOMENT_S,
    ]


def test_hours_alone_run_on_over_midnight(read):
    log = read("hour,price\n22,1\n23,1\n0,1\n")
    assert ((log.time_s / 3600).tolist(), log.clock) == ([22, 23, 24], "time_of_day")


def test_a_code_page_is_asked_for_only_where_its_text_is_kept(read):
    assert len(read("city,price\nOrléans,1\n".encode("cp1252"))) == 1
    labelled = "source,price\nweb,1\ncafé,1\n".encode("cp1252")
    with pytest.raises(EvenbidError, match=r"line 3, column 'source'.*--encoding"):
        read(labelled)
    assert read(labelled, encoding="cp1252").source_ids == ("web", "café")


def test_a_label_is_one_however_it_is_stored(read):
    log = read("source,price\ncafé,1\n cafe\u0301 ,1\n\x1b[1mcafé\x1b[0m,1\n1,1\n1.0,1\n'-a,1\n")
    assert log.source_ids == ("café", "1", "-a")


def test_parquet_reads_as_its_text_does(tmp_path):
    columns = {"Time": [MOMENT] * 2, "source": pyarrow.array(["a", "b"]).dictionary_encode(), "x": [[1], []]}
    columns |= {"bid": [1.234, 2.0], "won": [True, False], "price": pyarrow.array([0.1, None], "float32")}
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "log")
    log = read_log(tmp_path / "log")
    assert (log.source_ids, log.won.tolist()) == (("a", "b"), [True, False])
    assert_array_equal([log.time_s, log.bid_cpm, log.price_cpm], [[MOMENT_S] * 2, [1.234, 2], [0.1, NAN]])
    (tmp_path / "log").write_bytes((tmp_path / "log").read_bytes()[:-9])
    with pytest.raises(EvenbidError, match="unreadable as Parquet"):
        read_log(tmp_path / "log")


def test_the_services_notices_join_their_auctions_across_files(tmp_path):
    (tmp_path / "a.csv").write_text(
        EVENTS + "9,c,s,,,,11,win,,0.5,0.1\n9,c,s,,,,11,win,,,0.1\n9,c,s,,,,11,conversion,,,0.1\n"
        "9,c,s,,,,13,loss,,3,0.1\n9,c,s,,,,14,win,,2,0.1\n9,c,s,,,,15,win,,,0.1\n9,c,s,,,,99,win,,1,0.1\n"
        "6,c,s,second_price,0,,,auction,,,0.1\n7,c,s,second_pr"
    )
    kinds = ["second_price"] * 3 + ["first_price", "second_price"]
    rows = [f"{at},c,s,{kind},0,,{10 + at},auction,2,,0.1\n" for at, kind in enumerate(kinds, 1)]
    (tmp_path / "b.csv").write_text(EVENTS + "".join(rows) + "9,c,s,,,,15,loss,,3,0.1\n")
    (tmp_path / "c.csv").write_text(EVENTS)
    told = []
    log = read_log(tmp_path, progress=lambda done, total: told.append(done / total))
    assert (log.time_s.tolist(), set(log.weight)) == ([1, 2, 3, 4, 5, 6], {10})
    assert_array_equal([log.won, log.click], [[1, 0, 0, 1, 1, 0], [1, 0, 0, 0, 0, 0]])
    assert_array_equal([log.price_cpm, log.bid_cpm], [[0.5, NAN, 3, NAN, NAN, NAN], [2] * 5 + [NAN]])
    assert 0 < told[0] < told[-1] <= 1


def test_a_folders_files_must_agree(tmp_path):
    (tmp_path / "a.csv").write_text("price\n1\n")
    (tmp_path / "b.csv").write_text("price,bid\n1,2\n")
    with pytest.raises(EvenbidError, match="differ in the column bid"):
        read_log(tmp_path)


def test_the_public_logs_read_as_they_are(shared):
    folder = shared / "data/ipinyou"
    bare = read_log(folder / "2997.log.txt", ["click", "price", "pctr"])
    assert_array_equal(
        [bare.click, bare.price_cpm, bare.conversion_rate], np.loadtxt(folder / "2997.log.txt").T
    )
    hourly = read_log(folder / "1458.log.csv")
    assert (len(hourly), (hourly.source == hourly.source_ids.index("")).sum()) == (300_000, 100_000)
    floored = read_log(folder / "2259.floors.csv")
    assert floored.time_s[0] == pytest.approx(
        datetime(2013, 10, 19, 0, 1, 3, 642000, UTC).timestamp(), abs=1e-3
    )
    assert (len(floored), floored.floor_cpm[1], floored.bid_cpm[1], floored.price_cpm[1]) == (
        8355,
        5,
        277,
        73,
    )
