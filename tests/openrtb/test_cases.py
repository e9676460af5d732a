"""Runs the protocol cases in cases/*.toml. Each table is one case.

Given (all optional; the default is one 300x250 creative and one 300x250 impression):
    request, imp    JSON laid over the default request and its impression; body: the whole text
    creative        changes to the usual creative of its format, or a list of such. A film may have
                    `files` and `linear`, the attributes of those elements, and more VAST `beside` it
    match, source, seat, exchange, currency, https_notices, price_cpm (what the campaign will pay; 10)
    version         the request's x-openrtb-version
Expected:
    bid             fields of the one bid and of its offer, or a list of such; "" stands for absent
    no_bid          the reasons of the impressions with no offer; rule: what `explain` names
    same_as         JSON for `request` and `imp` that must give the very same answer
    refused         part of the message of a 400
"""

import json
import re
import tomllib
from pathlib import Path

import pytest
from msgspec.structs import asdict

from evenbid_service.matching.explaining import stops_of
from evenbid_service.openrtb.parse import BadRequest
from tests.openrtb.pipeline import Bidder, banner_request, bids_of, campaign, creative, vast

GIVEN = {"request", "imp", "body", "creative", "match", "source", "seat", "exchange", "currency"}
OPTIONS = {"https_notices", "price_cpm", "version"}
EXPECTED = {"bid", "no_bid", "rule", "same_as", "refused"}
CASES = {
    f"{path.stem}: {name}": case
    for path in sorted((Path(__file__).parent / "cases").glob("*.toml"))
    for name, case in tomllib.loads(path.read_text(encoding="utf-8")).items()
}


def listed(value):
    return value if isinstance(value, list) else [value]


def body_of(case):
    if "body" in case:
        return case["body"].encode()
    imp = json.loads(case.get("imp", "{}"))
    request = banner_request(imp)
    if "banner" not in imp and imp.keys() & {"video", "audio", "native"}:
        del request["imp"][0]["banner"]
    return json.dumps(request | json.loads(case.get("request", "{}"))).encode()


def creative_of(files=(), linear="", beside="", **changes):
    if files or linear or beside:
        markup = vast(linear=linear).replace("</Creatives>", f"<Creative>{beside}</Creative></Creatives>")
        elements = "".join(f"<MediaFile {attributes}/>" for attributes in files)
        changes["markup"] = re.sub("<MediaFile .*</MediaFile>", elements, markup) if files else markup
    return creative(**changes)


def bidder_of(case):
    served = campaign(
        creative=[creative_of(**changes) for changes in listed(case.get("creative", {}))],
        source=case.get("source", [{"id": "all", "match": case.get("match", {})}]),
        seat=case.get("seat"),
    )
    return Bidder(served, exchange=case.get("exchange"), currency=case.get("currency", "USD"))


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_case(case):
    assert case.keys() <= GIVEN | OPTIONS | EXPECTED and case.keys() & EXPECTED
    bidder, options = bidder_of(case), {key: case[key] for key in OPTIONS & case.keys()}
    if "refused" in case:
        with pytest.raises(BadRequest, match=case["refused"]):
            bidder.answer(body_of(case))
        return
    response, candidates, reasons = bidder.answer(body_of(case), **options)
    assert reasons == listed(case.get("no_bid", []))
    if "same_as" in case:
        clean_response, clean_candidates, clean_reasons = bidder.answer(body_of(case["same_as"]), **options)
        assert (response, candidates, reasons) == (clean_response, clean_candidates, clean_reasons)
        assert response or reasons
    else:
        found = [
            asdict(candidate) | bid for candidate, bid in zip(candidates, bids_of(response), strict=True)
        ]
        wanted = listed(case.get("bid", []))
        assert len(found) == len(wanted)
        for bid, fields in zip(found, wanted, strict=True):
            if isinstance(fields.get("adm"), dict):
                bid["adm"] = json.loads(bid["adm"])
            assert {key: "" if bid.get(key) is None else bid[key] for key in fields} == fields
    if "rule" in case:
        request, results = bidder.match(body_of(case))
        config, https_notices = bidder.config, case.get("https_notices", True)
        (stop,) = stops_of(
            config, config.campaigns[0], request, results[0][0], config.exchanges[0], https_notices
        )
        assert (stop.reason, stop.rule) == (reasons[0], case["rule"])
