"""What every reader shares: encodings, separators, titles, numbers. Histograms carry the cases."""

import bz2
import gzip
import lzma
import zipfile

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.reading import ReadOptions, read_histogram, read_log, read_traffic

BATCH_ROWS = 20_000

CLEAN = "price,count\n0.5,10\n1.25,1200\n1500.5,30\n"
EXPECTED = ([0.5, 1.25, 1500.5], [10, 1200, 30])
EUROPEAN = "price;count\n0,5;10\n1,25;1200\n1500,5;30\n"
SAVED = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",", " "),
    "aligned columns": "  price   count\n    0.5      10\n   1.25    1200\n 1500.5      30  \n",
    "space after the separator": CLEAN.replace(",", ", "),
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": "0,5 10\n1,25 1200\n1500,5 30\n",
    "quoted decimal commas": 'price,count\n"0,5",10\n"1,25",1200\n"1500,5",30\n',
    "thousands commas": 'price,count\n0.5,10\n1.25,"1,200"\n"1,500.5",30\n',
    "thousands points": "price;count\n0,5;10\n1,25;1.200\n1.500,5;30\n",
    "thousands spaces": "price;count\n0,5;10\n1,25;1\xa0200\n1\u202f500,5;30\n",
    "currency signs": "price,count\n$0.5,10\n$1.25,1200\n$1500.5,30\n",
    "exponents": "price,count\n5E-1,1e1\n1.25,1.2E+3\n1500.5,30\n",
    "no header": CLEAN.removeprefix("price,count\n"),
    "header in capitals, with units": CLEAN.replace("price,count", "PRICE (CPM) , Count"),
    "header in German": EUROPEAN.replace("price;count", "Preis;Anzahl"),
    "header as a comment": "# " + CLEAN.replace(",", " "),
    "reversed and extra columns": 'note,count,price\na,10,0.5\n,1200,1.25\n"b,\nc",30,1500.5\n',
    "title": "Prices, March 2027\n\n" + CLEAN,
    "title that is a column's name": "Price\n" + CLEAN,
    "export details": "Exported:,2027-03-01\nRows:,3\n\n" + CLEAN,
    "title and no header": "Prices for March 2027\n" + CLEAN.removeprefix("price,count\n"),
    "row of units": CLEAN.replace("count\n", "count\nCPM,-\n"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "empty rows": "\n" + CLEAN.replace("10\n", "10\n\n  \n,\n") + ",\n\n",
    "empty last column": CLEAN.replace("\n", ",\n"),
    "totals": CLEAN + "Total,1240\n",
    "two files joined": CLEAN.replace("1200", "1000") + "\ufeffprice,count\n1.25,200\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "UTF-8 mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "cp1252": ("Enchères\n" + EUROPEAN.replace("1200", "1\xa0200")).encode("cp1252"),
    "gbk": ("价格表\n" + CLEAN).encode("gbk"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of UTF-16": gzip.compress(EUROPEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}
REFUSED = {
    "price,count\n1,2\nabout 3,4\n": "line 3, column 'price': 'about 3' is not a number",
    "x1,5\n2,6\n": "line 1, column 1: 'x1' is not a number",
    "price,count\n1,#DIV/0!\n": "line 2, column 'count': '#DIV/0!' is not a number",
    "price,count\n1,\n": "line 2, column 'count': an empty cell is no count",
    "price,count\n-1,2\n": "line 2, column 'price': '-1' is no price",
    "price,count\ninf,2\n": "line 2, column 'price': 'inf' is too large",
    "price,count\n1,5,20\n": "line 2: '1,5,20' has 3 cells where the table has 2",
    "price,count\n1,2\n3\n4,5\n": "line 3: '3' has 1 cell where the table has 2",
    'price,count\n1,2\n"3,4\n5,6\n': "line 3: a quotation mark is not closed",
    "price;count\n1;1.200\n2;30\n": "line 2, column 'count': '1.200' may be 1200 or",
    "price\tcount\n1\t1,200\n2\t30\n": "line 2, column 'count': '1,200' may be 1200 or",
    "price;count\n0,5;1\n1.25;2\n": "line 3, column 'price': '1.25' does not fit the column's decimal mark",
    "price,count\n$1,2\n€2,3\n": "line 3, column 'price': '€2' is in another currency",
    "price,count\ncents,-\n1,2\n": "prices are CPM, but it has 'price cents'",
    "price,count,Price\n1,2,3\n": "two columns are named 'price'",
    "1,2,3\n": "a histogram has two columns",
    "price,count\n": "no price has a count",
    "": "the file is empty",
    '{"price": [1]}': "this is JSON",
    gzip.compress(CLEAN.encode() * 99)[:-12]: "cut short",
    CLEAN.encode("utf-16")[:-1] + b"\xdc": "damaged|not a number",
}


def saved(folder, content):
    path = folder / "saved.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("way", SAVED)
def test_a_file_saved_any_way_reads_as_the_clean_one(tmp_path, way):
    assert read_histogram(saved(tmp_path, SAVED[way])) == EXPECTED


@pytest.mark.parametrize(("content", "message"), REFUSED.items(), ids=list(REFUSED.values()))
def test_what_is_wrong_or_ambiguous_is_refused_with_its_place(tmp_path, content, message):
    with pytest.raises(EvenbidError, match=rf"saved\.csv.*(?:{message})"):
        read_histogram(saved(tmp_path, content))


@pytest.mark.parametrize(("mark", "count"), [(",", 1200), (".", 1.2)])
def test_a_stated_decimal_mark_settles_a_doubt(tmp_path, mark, count):
    path = saved(tmp_path, "price;count\n1;1.200\n")
    assert read_histogram(path, ReadOptions(decimal=mark)) == ([1], [count])


def test_line_numbers_stay_true_past_blank_rows_and_quoted_line_breaks(tmp_path):
    rows = ["1,1,\n"] * (BATCH_ROWS - 1) + ['1,1,"a\nb\nc"\n', "\n"] + ["1,1,\n"] * (2 * BATCH_ROWS)
    text = "title\nprice,count,note\n" + "".join(rows)
    assert read_histogram(saved(tmp_path, text)) == ([1], [3 * BATCH_ROWS])
    with pytest.raises(EvenbidError, match=f"line {text.count(chr(10)) + 1},"):
        read_histogram(saved(tmp_path, text + "x,1,\n"))


def test_files_that_are_no_table_are_named_for_what_they_are(tmp_path):
    with zipfile.ZipFile(tmp_path / "prices.xlsx", "w") as workbook:
        workbook.writestr("xl/workbook.xml", "")
    for name, message in {
        "prices.xlsx": "save the sheet as CSV",
        "absent": "no such file",
        "": "a folder",
    }.items():
        with pytest.raises(EvenbidError, match=message):
            read_histogram(tmp_path / name)


PIECES = [*',;\t "\n\n\n#-.%', "\xa0", "\0", "0", "1", "24", "1,200", "1e400", "nan", "total", "mon", "9:00"]
PIECES += [
    "price",
    "count",
    "time",
    "date",
    "hour",
    "bid",
    "won",
    "source",
    "2027-03-01",
    "1/2/27",
    "20270301",
]


@settings(max_examples=300, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.sampled_from(PIECES), max_size=30).map("".join) | st.binary(max_size=40))
def test_any_bytes_give_sound_values_or_a_message(tmp_path, content):
    path = saved(tmp_path, content)
    for read, is_sound in (
        (read_histogram, lambda table: min(table[0]) >= 0 and sum(table[1]) > 0),
        (read_traffic, lambda week: len(week) == 168 and sum(week) > 0),
        (read_log, len),
    ):
        try:
            assert is_sound(read(path))
        except EvenbidError as error:
            assert str(error).startswith(str(path)) and str(error).isprintable()


def test_the_public_histograms_read_as_they_are(shared):
    for name, auctions in (("2997", 312437), ("1458", 3083056)):
        prices, counts = read_histogram(shared / f"data/ipinyou/{name}.prices.csv")
        assert (prices, sum(counts)) == (list(range(301)), auctions)
