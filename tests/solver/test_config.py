import re
from datetime import UTC, datetime

import pytest

from evenbid_service.config.service import ServedCampaign, ServiceConfig
from evenbid_solver.errors import EvenbidError
from evenbid_solver.io.config import load_config, validate
from evenbid_solver.io.config.spelling import tables_of
from evenbid_solver.model.campaign import Config, hours_of_week
from tests.harness import ROOT

CLEAN = """currency = "USD"

[[campaign]]
id = "Café"
budget = 500.0
start = 2027-03-14T00:00:00Z
end = 2027-03-21T00:00:00Z
max_bid = 10.0
learn = false

[[campaign.source]]
id = "Web"
rate = 500
auction = "first_price"
price = { law = "exponential", mean = 0.5 }
match = { formats = ["banner"] }

[[campaign.creative]]
id = "Big"
width = 300
height = 250
markup = '''<A HREF="#x">True\xa0# Sale,
[Banner]
```</A>'''

[[exchange]]
id = "One"
key = "hunter2"
"""
START, LAW = "2027-03-14T00:00:00Z", '{ law = "exponential", mean = 0.5 }'


@pytest.fixture
def load(tmp_path):
    def load(content, model=ServiceConfig):
        path = tmp_path / "evenbid.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_config(path, model)

    return load


def changed(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new, 1)


SAVED = {
    "UTF-8 mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "a legacy comment": "# 预算\n".encode("gbk") + CLEAN.encode(),
    "pasted": "```toml\n" + changed("budget =", "budget\xa0=") + "```\n",
    "separate accents": changed("é", "e\u0301"),
    "keys in capitals": re.sub(r"(\w+) = ", lambda key: key[0].upper(), CLEAN),
    "keys in other styles": changed("max_bid", "maxBid"),
    "one table in capitals": changed("[[campaign]]", "[[Campaign]]"),
    "single brackets": changed("[[campaign.source]]", "[campaign.source]"),
    "words in capitals": changed("first_price", "First-Price").replace("exponential", "EXPONENTIAL"),
    "one word for a list": changed('["banner"]', '"BANNER"'),
    "currency in lower case": changed("USD", "usd"),
    "False": changed("false", "False"),
    **{
        f"start = {start}": changed(START, start)
        for start in (
            "2027-03-14",
            "2027-03-14 05:30:00+05:30",
            '"14 March 2027"',
            '"3/14/2027"',
            "1804982400",
        )
    },
}
IN_CAMPAIGN, IN_SOURCE = "campaign 'Café'", "campaign 'Café', source 'Web'"
REFUSED = [
    ("budget", "budgte", f"{IN_CAMPAIGN}: unknown key 'budgte'; did you mean 'budget'?"),
    ("budget = 500.0", "", f"{IN_CAMPAIGN}, key budget: this key is missing; add it"),
    ("500.0", "-5", f"{IN_CAMPAIGN}, key budget: -5 is too small; give more than 0"),
    ("500.0", "true", f"{IN_CAMPAIGN}, key budget: true is not a number"),
    ("500.0", '"1,000"', f"{IN_CAMPAIGN}, key budget: '1,000' is not a number; write it as in 1234.5"),
    ("500.0", "1,000", "line 5, column 11, key 'budget': Expected newline"),
    ("500.0", "500.0\nBudget = 5", f"{IN_CAMPAIGN}, key budget: this key is given twice"),
    ('id = "Café"', "", "campaign 1, key id: this key is missing"),
    ('"Café"', "“Café”", "replace the curly quotes"),
    (START, '"01/02/2027"', f"{IN_CAMPAIGN}, key start: '01/02/2027' may have the day or the month first"),
    (START, "14/03/2027", "write a date as in 2027-03-01T09:30:00Z"),
    (START, "20270314", f"{IN_CAMPAIGN}, key start: '20270314' is not a date"),
    (START, "2028-01-01", f"{IN_CAMPAIGN}: end must be after start"),
    (START, '2027-03-14T02:30:00\ntime_zone = "America/New_York"', "skip or repeat 2027-03-14 02:30:00"),
    ("learn = false", 'time_zone = "Tokyo"', 'use a name such as "Asia/Tokyo"'),
    ("learn = false", 'hours = ["sat", "9am"]', f"{IN_CAMPAIGN}, key hours: '9am' is not a range of hours"),
    ("learn = false", 'policy = "fluid"\nobjective.kind = "least_cost"', "does not go with policy"),
    ("learn = false", 'objective = { kind = "least_cost", of = "conversions" }', "give a conversion_rate"),
    ("rate = 500", "rat = 500", f"{IN_SOURCE}: unknown key 'rat'; did you mean 'rate'?"),
    ("rate = 500", "rate = 500\ndaily_cap = 5", "unknown key 'daily_cap'; move it to the campaign table"),
    (
        "first_price",
        "frist_price",
        f"{IN_SOURCE}, key auction: 'frist_price' is not known; did you mean 'first_",
    ),
    (
        "exponential",
        "expnential",
        f"{IN_SOURCE}, key price: 'expnential' is not known; did you mean 'exponential'",
    ),
    ("mean = 0.5", "maen = 0.5", f"{IN_SOURCE}, key price: unknown key 'maen'; did you mean 'mean'?"),
    ("mean = 0.5", "mean = 0", f"{IN_SOURCE}, key price.mean: 0 is too small"),
    (LAW, "0.5", f"{IN_SOURCE}, key price: 0.5 is not a price law"),
    (LAW, '{ law = "histogram" }', f"{IN_SOURCE}, key price.file: give the path of a file"),
    (LAW, '{ law = "histogram", file = "no.csv" }', "no.csv: no such file"),
    ("formats", "format", f"{IN_SOURCE}, key match: unknown key 'format'; did you mean 'formats'?"),
    ('["banner"]', '["banner", "vidoe"]', f"{IN_SOURCE}, key match.formats (entry 2): 'vidoe' is not known"),
    ("width = 300", "width = 1.5", f"{IN_CAMPAIGN}, creative 'Big', key width: 1.5 is not a whole number"),
    ('"hunter2"', "1.2345", "exchange 'One', key key: the value is not text"),
    ('"hunter2"', "hunter2", "key 'key': Invalid value; put text in double quotes"),
]


@pytest.mark.parametrize("way", SAVED)
def test_a_file_saved_any_way_loads_as_the_clean_one(load, way):
    assert load(SAVED[way]) == load(CLEAN)


def test_ids_and_markup_are_left_as_written(load):
    campaign = load(CLEAN).campaign("Café")
    assert (campaign.sources[0].id, campaign.creatives[0].id) == ("Web", "Big")
    assert campaign.creatives[0].markup == CLEAN.split("'''")[1]


@pytest.mark.parametrize(("old", "new", "message"), REFUSED, ids=[case[2][-40:] for case in REFUSED])
def test_one_mistake_gets_one_line_with_its_place_and_cure(load, old, new, message):
    with pytest.raises(EvenbidError) as refusal:
        load(changed(old, new))
    (line,) = str(refusal.value).splitlines()
    assert "evenbid.toml" in line and message in line and "hunter2" not in line


def test_several_mistakes_are_told_together(load):
    with pytest.raises(EvenbidError, match=r"(?s)'leran'.*key max_bid.*key price\.mean"):
        load(changed("learn", "leran").replace("10.0", "0").replace("0.5", "nan"))


def test_a_legacy_code_page_in_a_value_or_an_empty_file_is_refused(load):
    with pytest.raises(EvenbidError, match=r"line 4: .*save the file as UTF-8"):
        load(CLEAN.encode("cp1252"))
    with pytest.raises(EvenbidError, match="empty"):
        load("\n")


def test_dates_with_no_offset_are_in_the_campaigns_zone(load):
    text = changed("learn = false", 'time_zone = "america/new_york"').replace("T00:00:00Z", "")
    campaign = load(text).campaign()
    assert campaign.start == datetime(2027, 3, 14, 5, tzinfo=UTC)
    assert (campaign.end - campaign.start).total_seconds() == (7 * 24 - 1) * 3600


def test_named_files_are_found_from_the_configuration_and_held_inline(load, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/prices.csv").write_text("price;count\n2;1.200\n1;5\n")
    (tmp_path / "day.csv").write_text("1\n2\n" * 12)
    text = changed(LAW, """{ Law = "Histogram", File = 'data\\prices.csv', decimal = "," }""")
    campaign = load(text.replace("learn = false", 'traffic = "day.csv"')).campaign()
    assert (campaign.sources[0].price.prices, campaign.sources[0].price.counts) == ((1, 2), (5, 1200))
    assert campaign.traffic == (1, 2) * 84
    assert validate(ServedCampaign, campaign.model_dump(mode="json"), "the body") == campaign


@pytest.mark.parametrize(
    "keys",
    [{"traffic": "day.csv"}, {"source": {"id": "a", "rate": 1, "price": {"law": "histogram", "file": "x"}}}],
)
def test_data_from_elsewhere_may_name_no_file(keys):
    with pytest.raises(EvenbidError, match=r"^the body: .*only a configuration file may name a file"):
        validate(ServedCampaign, {"id": "a", "budget": 1, "duration": "1h", "max_bid": 1, **keys}, "the body")


def test_the_solver_alone_passes_over_the_services_keys(load):
    assert load(changed("width", "anything"), Config).campaign().budget == 500


def test_hours_may_wrap_round_midnight_and_the_week():
    assert hours_of_week("Sun 22-2") == {166, 167, 0, 1}
    assert hours_of_week("sat-mon") == {*range(120, 168), *range(24)}


def words_in_code(*pages):
    text = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in pages)
    return set(re.findall(r"\w+", " ".join(code for _, code in re.findall(r"(`+)([^`]+)\1", text))))


def test_every_key_is_in_the_docs():
    here, elsewhere = words_in_code("configuration.md"), words_in_code("targeting.md", "exchanges.md")
    assert not [
        (table, key)
        for key, table in tables_of(ServiceConfig)
        if key not in (elsewhere if re.search("creative|match|exchange", table) else here)
    ]
