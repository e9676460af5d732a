"""OpenRTB through the real service, from the request to the ledger."""

import json
import random
from collections import Counter
from typing import get_args
from urllib.parse import unquote

import jsonschema
import pytest

from evenbid_service.config.creative import NativeData
from tests.harness import InProcess, eventually
from tests.openrtb.generate import random_campaign, random_request, spoil
from tests.openrtb.oracle import MEDIA, broken_rules
from tests.openrtb.pipeline import NATIVE_ASSETS, RATES, banner_request, bids_of, creative, vast
from tests.openrtb.served import config_text, post, rich_campaign
from tests.openrtb.test_prices import GUIDE, HUNDRED_MICROS

ALL_RATES = RATES | {"USD": 1}


@pytest.fixture(scope="module")
def real_requests(shared):
    folder = shared / "data/openrtb/requests"
    return {str(path.relative_to(folder)): path.read_bytes() for path in sorted(folder.glob("*/*.json"))}


@pytest.fixture(scope="module")
def schema(shared):
    document = json.loads((shared / "data/openrtb/schema/bid-response.json").read_bytes())
    return jsonschema.validators.validator_for(document)(document)


def test_every_real_request_is_answered_for_the_least_campaign(tmp_path, real_requests, schema):
    statuses = Counter()
    with InProcess(tmp_path, config_text(rich_campaign())) as service:
        for name, body in real_requests.items():
            reply = post(service, body)
            statuses[reply.status_code] += 1
            if reply.status_code == 200:
                schema.validate(reply.json())
                assert not broken_rules(json.loads(body), reply.json(), {"USD": 1}), name
            else:
                assert (reply.status_code, reply.content) == (204, b""), name
                assert reply.headers["x-no-bid-reason"]
    assert statuses[200] >= 25 and statuses.total() == len(real_requests) >= 94


def suitable(kind, medium):
    """A creative made to measure for a slot."""
    if kind == "banner":
        size = (medium.get("format") or [medium])[0]
        return creative(width=size.get("w") or 300, height=size.get("h") or 250, adomain=["ours.example"])
    if kind == "native":
        layout = json.loads(medium["request"])
        images = [asset["img"] for asset in layout.get("native", layout)["assets"] if "img" in asset]
        assets = NATIVE_ASSETS | {"data": dict.fromkeys(get_args(NativeData), "5")}
        assets["images"] = [
            {
                "type": {1: "icon", 2: "logo"}.get(image.get("type"), "main"),
                "url": "https://example.com/a.png",
            }
            | {
                "width": image.get("w") or image.get("wmin", 9),
                "height": image.get("h") or image.get("hmin", 9),
            }
            for image in images
        ]
        return creative("native", native=assets)
    seconds = (medium.get("rqddurs") or [medium.get("minduration") or 1])[0]
    protocols = medium.get("protocols") or medium.get("protocol") or 3
    markup = vast(seconds, (medium.get("mimes") or [f"{kind}/mp4"])[0], bitrate=medium.get("minbitrate", 1))
    return creative(kind, markup=markup, protocol=protocols[0] if isinstance(protocols, list) else protocols)


def seat_for(request, imp):
    deals = imp.get("pmp", {}).get("deals") or [{}]
    return (request.get("wseat") or deals[0].get("wseat") or deals[0].get("wseats") or [None])[0]


def test_with_suitable_creatives_real_requests_draw_a_bid_in_each_format_offered(
    tmp_path, real_requests, schema
):
    # Each slot gets an exchange of its own, and a campaign that bids there only.
    slots, campaigns, placeholders = [], [], set()
    for name, body in real_requests.items():
        request = json.loads(body)
        for imp, kind in ((imp, kind) for imp in request["imp"] for kind in MEDIA.values() if kind in imp):
            try:
                made = suitable(kind, imp[kind])
            except json.JSONDecodeError:
                placeholders.add(name)
                continue
            label = f"slot{len(slots)}"
            source = {"id": "all", "match": {"exchanges": label}}
            campaigns.append(
                rich_campaign(id=label, creative=[made], seat=seat_for(request, imp), max_bid=500)
            )
            campaigns[-1]["source"][0] |= source
            slots.append((label, name, request, imp["id"], kind))
    exchanges = [{"id": label} for label, *_ in slots]
    missed = set()
    with InProcess(tmp_path, config_text(*campaigns, exchange=exchanges, currency_rates=RATES)) as service:
        for label, name, request, imp_id, kind in slots:
            reply = post(service, request, label)
            response = reply.json() if reply.status_code == 200 else None
            if (str(imp_id), kind) not in {(bid["impid"], MEDIA[bid["mtype"]]) for bid in bids_of(response)}:
                missed.add((name, kind, reply.headers.get("x-no-bid-reason")))
                continue
            schema.validate(response)
            assert not broken_rules(request, response, ALL_RATES), name
    # One asks for at least 5 seconds in a pod of 1; three hold filler text for a native request.
    assert missed == {("prebid-server/smaato-video.json", "video", "no_creative")}
    assert len(placeholders) == 3
    assert {kind for *_, kind in slots} == set(MEDIA.values())


def test_seeded_requests_draw_no_500_and_no_bid_that_breaks_a_rule(tmp_path):
    rng, statuses = random.Random(7), Counter()
    campaigns = [random_campaign(rng, number) for number in range(12)]
    for served in campaigns:
        served["budget"] = rng.choice([30, 300, 3000])
        served["source"] = [rich_campaign()["source"][0] | source for source in served["source"]]
    with InProcess(tmp_path, config_text(*campaigns, currency_rates=RATES)) as service:
        for _ in range(300):
            request = random_request(rng)
            reply = post(service, request)
            assert reply.status_code in (200, 204)
            assert not reply.content or not broken_rules(request, reply.json(), ALL_RATES), request
            statuses[post(service, spoil(rng, request)).status_code] += 1
    assert statuses.keys() == {200, 204, 400}


@pytest.mark.parametrize(
    ("request_", "price", "spent"),
    [
        (banner_request({"qty": {"multiplier": 30.3}}, dooh={}), "2.50", 0.07575),
        (banner_request(cur=["EUR"]), "2.50", 0.0027),
        (banner_request(test=1), "2.50", 0),
        (
            banner_request({"pmp": {"private_auction": 1, "deals": [{"id": "d", "at": 3, "bidfloor": 4}]}}),
            "",
            0.004,
        ),
    ],
    ids=["a screen's multiplier", "another currency", "a test", "a fixed price"],
)
def test_what_a_win_costs(tmp_path, request_, price, spent):
    with InProcess(tmp_path, config_text(rich_campaign(), currency_rates=RATES)) as service:
        (bid,) = bids_of(post(service, request_).json())
        for url in (bid["burl"], bid["nurl"]):
            assert service.notify(url, price).status_code == 204
        assert service.campaign("spring")["spent"] == spent


def test_an_encrypted_price_is_charged_and_a_plain_one_is_not_believed(tmp_path):
    exchange = GUIDE.model_dump(exclude_defaults=True)
    with InProcess(tmp_path, config_text(rich_campaign(), exchange=[exchange])) as service:
        (bid,) = bids_of(post(service, banner_request(), "google").json())
        assert service.notify(bid["burl"].replace("%%WINNING_PRICE%%", "1")).status_code == 204
        assert service.campaign("spring")["estimated_wins"] == 1
        assert service.notify(bid["burl"].replace("%%WINNING_PRICE%%", HUNDRED_MICROS)).status_code == 204
        assert service.campaign("spring")["spent"] == 0.0001


def test_a_conversion_url_in_the_markup_is_counted(tmp_path):
    config = config_text(rich_campaign(creative=[creative(markup="${EVENBID_CONVERSION_URL_ENC}")]))
    with InProcess(tmp_path, config) as service:
        (bid,) = bids_of(post(service, banner_request()).json())
        service.notify(bid["nurl"], 1).raise_for_status()
        service.notify(unquote(bid["adm"])).raise_for_status()
        assert service.campaign("spring")["conversions"] == 1


def test_the_highest_campaign_takes_the_open_auction_and_a_deal_keeps_its_own_bid(tmp_path):
    dealer = rich_campaign(id="dealer", max_bid=1)
    dealer["source"][0]["match"] = {"deals": "d"}
    campaigns = [rich_campaign(id=name, max_bid=price) for name, price in [("low", 2), ("high", 3)]]
    request = banner_request({"pmp": {"deals": [{"id": "d", "bidfloor": 0.5}]}})
    with InProcess(tmp_path, config_text(dealer, *campaigns)) as service:

        def answered():
            return {(bid["cid"], bid.get("dealid")) for bid in bids_of(post(service, request).json())}

        eventually(lambda: answered() == {("high", None), ("dealer", "d")})
