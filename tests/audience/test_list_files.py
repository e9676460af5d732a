"""Lists from files: as people save them, and on their way through the ledger to the API and other nodes."""

import gzip

import pytest

from evenbid_service.config.service import load_service_config
from evenbid_service.testing import Sandbox
from evenbid_solver.errors import EvenbidError
from tests.audience.serving import ask, write_config

TWO = ("a.example", "b.example")


def read(folder, content, key="domains", options=""):
    (folder / "list.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    path = write_config(folder, match=f'{key} = {{ file = "list.txt"{options} }}')
    return getattr(load_service_config(path).campaigns[0].sources[0].match, key)


@pytest.mark.parametrize(
    "content",
    [
        "a.example\nb.example",
        "\ufeffa.example \r\n\r\n\u200bB.EXAMPLE\xa0\r\na.example\r\n\x1a",
        "a.example\rb.example\r",
        "# Sites\nhttps://www.a.example/news # a remark, with a comma\n*.b.example\n",
        "Domain\na.example\nb.example\nTotal\n",
        "Our sites, May\n\nDomains\na.example\nDomains\nb.example\n",
        "a.example\nDomain\nb.example\n",
        '"a.example",,\n"b.example",,\n,,\n',
        "a.example, b.example\n",
        'Sites\nSite,Domain,Note\nThe A,a.example,"two\nlines"\nNone,,\nThe B,b.example\nTotal,2,\n',
        "sep=;\nRank;Domain\n1,5;a.example\n2,5;b.example\n",
        "| Rank | Domain |\n|---|---|\n| 1 | a.example |\n| 2 | b.example |\n",
        "Rank\tURL\n1\ta.example\n2\tb.example\n".encode("utf-16"),
        gzip.compress(b"a.example\nb.example\n", mtime=0),
        "Name,Domain\nCafé,a.example\nB,b.example\n".encode("cp1252"),
    ],
    ids=range(15),
)
def test_a_file_as_people_save_it(tmp_path, content):
    assert read(tmp_path, content) == TWO


def test_columns_encodings_and_spreadsheets_codes(tmp_path):
    assert read(tmp_path, "1,a.example\n2,b.example\n", options=", column = 2") == TWO
    assert read(tmp_path, "Domain,Mine\nx.y,a.example\nx.z,b.example", options=', column = "mine"') == TWO
    assert read(tmp_path, "Köln\nSt. Louis".encode("cp1252"), "cities", ', encoding = "cp1252"') == (
        "Köln",
        "St. Louis",
    )
    assert read(tmp_path, 'ZIP\n="02134"\n\'02135\n10001.0\n', "postcodes") == ("02134", "02135", "10001")


@pytest.mark.parametrize(
    ("content", "key", "options", "message"),
    [
        ("a.example\n\nnot a domain\n", "domains", "", r"list\.txt, line 3: 'not a domain' is not a domain"),
        ("Publishers\na.example\n", "domains", "", "line 1: .* if it is a heading"),
        ("1,a.example\n2,b.example\n", "domains", "", "line 1: .* choose a column"),
        ("Domain,Rank\na.example,1\n", "domains", ', column = "site"', "no column is headed 'site'"),
        ("Domain,Rank\na.example,1\n", "domains", ", column = 3", "no column 3"),
        ('Domain,Note\na.example,"open\nb.example,x\n', "domains", "", "line 2: a quotation mark"),
        ("Name,Domain\nA, Inc.,a.example\n", "domains", "", "line 2: .* more cells than the header"),
        ("Domain\n", "domains", "", "would allow everything"),
        ("", "blocked_domains", "", "would allow everything"),
        ("zip\n02134\n", "cities", "", "line 2: '02134' is not a city"),
        ("1.23457E+11\n", "blocked_bundles", "", "rounded by a spreadsheet"),
        ("Köln\n".encode("cp1252"), "cities", "", "line 1: .* not UTF-8"),
        (b"PK\x03\x04", "domains", "", "a workbook"),
        ("a.example", "domains", ", colum = 1", "did you mean 'column'"),
        ("a.example", "domains", ", column = 0", "a number from 1"),
        ("a.example", "domains", ', encoding = "latin-99"', "give encoding"),
    ],
)
def test_what_is_not_plain_is_refused(tmp_path, content, key, options, message):
    with pytest.raises(EvenbidError, match=f"campaign 'spring', source 'web', key match.{key}: .*{message}"):
        read(tmp_path, content, key, options)


def test_a_list_reaches_the_api_and_other_nodes_through_the_ledger(tmp_path):
    sites = [f"site{number}.example" for number in range(2000)]
    (listed := tmp_path / "sites.txt").write_text("\n".join(sites))
    config = write_config(tmp_path, match='blocked_domains = [{ file = "sites.txt" }, "own.example"]')
    (bare := tmp_path / "bare.toml").write_text('currency = "USD"')
    ledger = f"sqlite:///{tmp_path}/ledger.sqlite"

    def blocked(service):
        names = ("site7.example", "own.example", "new.example")
        return [name for name in names if ask(service, site={"domain": name})[1] == "no_match"]

    with (
        Sandbox(config, tmp_path / "a", ledger=ledger) as one,
        Sandbox(bare, tmp_path / "b", ledger=ledger) as two,
    ):
        assert blocked(one) == blocked(two) == ["site7.example", "own.example"]
        listed.write_text("new.example")
        one.reload()
        two.upkeep()
        assert blocked(one) == blocked(two) == ["own.example", "new.example"]

        def patch(entries):
            sources = [{"id": "web", "match": {"blocked_domains": entries}}]
            change = {"policy": "feedback", "source": sources}
            return two.request("PATCH", "/v1/campaigns/spring", change, two.admin_headers)

        refused = patch({"file": str(listed)})
        assert refused.status == 422 and b"only a configuration file" in refused.body
        assert patch(sites).json()["definition"]["source"][0]["match"]["blocked_domains"] == sites
        assert blocked(two) == ["site7.example"]


def test_a_long_list_is_refused_at_its_first_faults_and_its_change_is_summed_up(tmp_path):
    sites = [f"site{number}.example" for number in range(5000)]
    with Sandbox(write_config(tmp_path), tmp_path / "state") as service:

        def patch(entries):
            change = {"policy": "feedback", "source": [{"id": "web", "match": {"blocked_domains": entries}}]}
            return service.request("PATCH", "/v1/campaigns/spring", change, service.admin_headers).json()

        refused = patch([*sites[:1499], *(f"no site {number}" for number in range(5000))])
        assert [error["path"][-1] for error in refused["errors"]] == [1499]
        patch(sites), patch([*sites[1:], "new.example"])
        history = service.request("GET", "/v1/campaigns/spring/history", headers=service.admin_headers).json()
        (field,) = history["changes"][0]["fields"]
        assert field["to"] == "5,000 entries, 1 added: new.example"
