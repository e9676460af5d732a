"""Runs cases/PRESET.toml through the whole service. Each table is one case, over that file's `ready` table.

`ready` holds the `exchange` and `creative` keys with which the preset wants for nothing.

Given (all optional; the default is one 300x250 banner, on one impression):
    exchange, creative, service   keys laid over those of `ready`; "" takes one out
    seats                         one campaign for each, with a deal of its own named after it
    request, imp                  JSON laid over the default request and its impression; imps: how many
Expected:
    bid, response   fields of the first bid and of the response; "" stands for absent
    bids, no_bid    how many there are, or a list of right counts; or the reason for none
    holds, lacks    text that a field of the first bid holds, or does not
    notices         in order: a `url` field ("adm" for the billing URL in it), `macros`, and `spent` after
    warns           part of each of `check`'s warnings about the exchange; the default is none
    ready_body
"""

import json
import re
import tomllib
from pathlib import Path

import pytest

from evenbid_service.config.checks import load_for_serving, serving_warnings
from evenbid_service.exchanges.presets import presets
from tests.exchanges.market import open_market
from tests.openrtb.pipeline import creative
from tests.openrtb.served import rich_campaign
from tests.openrtb.test_cases import body_of, listed

GIVEN = {"exchange", "creative", "service", "seats", "request", "imp", "imps"}
EXPECTED = {"bid", "response", "bids", "no_bid", "holds", "lacks", "notices", "warns", "ready_body"}
FILES = {
    path.stem: tomllib.loads(path.read_text(encoding="utf-8"))
    for path in sorted((Path(__file__).parent / "cases").glob("*.toml"))
}
CASES = {f"{preset}: {name}": (preset, name) for preset in FILES for name in FILES[preset] if name != "ready"}


def test_every_preset_has_cases():
    assert FILES.keys() == presets().keys()


@pytest.mark.parametrize("preset", FILES)
def test_a_preset_is_only_keys_that_a_user_could_write(tmp_path, preset):
    ready = FILES[preset]["ready"]
    served = rich_campaign(creative=[creative(**ready.get("creative", {}))])
    replies = []
    for name, keys in (("named", {"preset": preset}), ("spelt", presets()[preset])):
        (tmp_path / name).mkdir()
        with open_market(tmp_path / name, served, exchange=keys | ready.get("exchange", {})) as market:
            replies.append(market.auction())
    assert replies[0] and replies[0] == replies[1]


def keys_of(preset, case, table):
    keys = FILES[preset]["ready"].get(table, {}) | case.get(table, {})
    return {key: None if value == "" else value for key, value in keys.items()}


def request_of(case):
    request = json.loads(body_of(case))
    if "seats" in case:
        request["imp"][0]["pmp"] = {"deals": [{"id": seat} for seat in case["seats"]]}
    request["imp"] = [request["imp"][0] | {"id": str(number)} for number in range(case.get("imps", 1))]
    return request


def campaigns_of(preset, case):
    ad = keys_of(preset, case, "creative")
    if ad.get("format", "banner") != "banner" and "markup" not in case["creative"]:
        ad.pop("markup", None)
        ad.pop("landing_url", None)
    if "seats" not in case:
        return [rich_campaign(creative=[creative(**ad)])]
    source = rich_campaign()["source"][0]
    return [
        rich_campaign(
            id=seat, seat=seat, creative=[creative(**ad)], source=[source | {"match": {"deals": seat}}]
        )
        for seat in case["seats"]
    ]


@pytest.mark.parametrize(("preset", "name"), CASES.values(), ids=CASES)
def test_case(tmp_path, preset, name):
    case = FILES[preset][name]
    assert case.keys() <= GIVEN | EXPECTED and case.keys() & EXPECTED
    exchange, service = (
        {"preset": preset} | keys_of(preset, case, "exchange"),
        keys_of(preset, case, "service"),
    )
    with open_market(tmp_path, *campaigns_of(preset, case), exchange=exchange, service=service) as market:
        warnings = [text for text in serving_warnings(load_for_serving(market.config_path)) if "'x'" in text]
        assert len(warnings) == len(case.get("warns", [])), warnings
        assert all(part in text for part, text in zip(case.get("warns", []), warnings, strict=True)), warnings
        ready = market.service.request("GET", "/openrtb2/x/ready")
        assert (ready.status, ready.body.decode()) == (200, case.get("ready_body", ready.body.decode()))

        bids = market.auction(request_of(case))
        assert (len(bids), market.reason) == (0, case["no_bid"]) if "no_bid" in case else bids
        if not bids:
            assert market.books()["held"] == 0
            return
        assert len(bids) in listed(case.get("bids", 1))
        assert len(market.reply.body) <= presets()[preset].get("max_response_bytes", 10**6)
        if "seats" not in case:
            assert market.books()["held"] >= sum(bid["price"] for bid in bids) / 1000 - 1e-9
        bid = bids[0] | {"ext": {k: v for k, v in bids[0].get("ext", {}).items() if "token" not in k}}
        for found, table in ((bid, "bid"), (market.reply.json(), "response")):
            assert {key: found.get(key) or "" for key in case.get(table, {})} == case.get(table, {})
        assert all(text in bid[field] for field, text in case.get("holds", {}).items()), bid
        assert not any(text in bid[field] for field, text in case.get("lacks", {}).items()), bid
        for notice in case.get("notices", []):
            url = re.search(r"https://[^\s\"\]]*/billing\?[^\s\"\]]*|$", bid["adm"])[0]
            assert (
                market.notify(
                    url if notice["url"] == "adm" else bid[notice["url"]], notice.get("macros")
                ).status
                == 204
            )
            assert market.books()["spent"] == pytest.approx(notice["spent"])
